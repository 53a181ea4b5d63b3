"""Harvests as tables."""

from collections.abc import Iterator
from typing import Any

from ...models.parsed import ParsedModel
from ..text import Result, table

_TITLES = {
    "bionomic": "bionomic (open-access) equilibria",
    "msy": "the largest catch and rent at a stable equilibrium",
    "steady": "steady states of the maximum principle",
    "path": "the optimal path",
}
_YES_NO = {True: "yes", False: "no", None: "undecided"}
MOST_ARCS_SHOWN = 12


class HarvestResult(Result):
    def __init__(self, content: dict[str, Any], model: ParsedModel) -> None:
        super().__init__(content)
        self._model = model

    def _lines(self) -> Iterator[str]:
        return _report(self)

    def _yield_curves(self) -> dict[str, Any]:
        """What `plot` needs for a steady goal. They are computed only now."""
        from .steady_report import yield_curves

        return yield_curves(self._model, self)


def _report(result: dict[str, Any]) -> Iterator[str]:
    goal, solutions = result["goal"], result["solutions"]
    discount = f", at a discount rate of {result['discount']:g}" if goal in ("steady", "path") else ""
    yield f"{result['model']}: {_TITLES[goal]}{discount}, in the {result['domain']} domain"
    if solutions:
        yield from _path(result) if goal == "path" else _steady(goal, solutions)
    proved = "no equilibrium gives more" if goal == "msy" else "no solution is missing"
    yield from ["", f"It is proved that {proved}."] if result.get("complete") else []
    notes = [f"{k}: {s['reason']}." for k, s in enumerate(solutions, 1) if s.get("reason")] + result["notes"]
    yield from ["", *notes] if notes else []


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_text(item)}" for key, item in value.items()) or "-"
    if isinstance(value, list):
        return ", ".join(map(_text, value)) or "none"
    if isinstance(value, float):
        return f"{value:.9g}" if value == value else "-"
    return _YES_NO[value] if isinstance(value, bool | None) else str(value)


def _table(rows: list[list[tuple[str, Any]]]) -> Iterator[str]:
    """Each row pairs the headings with its values."""
    return table([[heading for heading, _ in rows[0]], *([_text(value) for _, value in row] for row in rows)])


def _steady(goal: str, solutions: list[dict[str, Any]]) -> Iterator[str]:
    extras = {
        "bionomic": {"open": "open", "entry pays": "entry_pays", "isolated": "isolated"},
        "msy": {"largest": "objective", "attained": "attained"},
        "steady": {"locally optimal": "optimal"},
    }[goal]
    yield from _table(
        [
            [
                ("#", k),
                *s["controls"].items(),
                *s["state"].items(),
                *((key, s[key]) for key in ("catch", "rent", "kind") if s[key] is not None),
                *((heading, s[key]) for heading, key in extras.items()),
            ]
            for k, s in enumerate(solutions, 1)
        ]
    )
    if goal == "steady":
        yield from _table(
            [
                [
                    ("#", k),
                    *((f"shadow price of {state}", price) for state, price in s["shadow_prices"].items()),
                    ("controls", s["control_kinds"]),
                    ("Legendre-Clebsch", {True: "passes", False: "fails", None: "undecided"}[s["legendre_clebsch"]]),
                ]
                for k, s in enumerate(solutions, 1)
            ]
        )


def _path(result: dict[str, Any]) -> Iterator[str]:
    (path,) = result["solutions"]
    yield ""
    yield f"Value to t = {result['t_end']:g}: {path['value']:.8g} (the optimiser's: {path['transcribed_value']:.8g})"
    yield f"Verified: {_text(path['verified'])}. Converged: {_text(path['converged'])}. Intervals: {path['intervals']}"
    yield f"Residual of the maximum principle: {path['residual']:.1e} of the value"
    yield f"Values from the starts, on a coarse mesh: {', '.join(f'{value:.6g}' for value in path['start_values'])}"
    yield from _table(
        [
            [("control", label), ("from", f"{arc['start']:.5g}"), ("to", f"{arc['end']:.5g}"), ("arc", arc["kind"])]
            for label, arcs in path["arcs"].items()
            for arc in arcs[:MOST_ARCS_SHOWN]
        ]
    )
    if any(len(arcs) > MOST_ARCS_SHOWN for arcs in path["arcs"].values()):
        yield f"Only a control's first {MOST_ARCS_SHOWN} arcs are shown. --json has them all."
    yield from _table(
        [
            [("state", x), ("start", series[0]), ("smallest", path["minimum"][x]), ("final", series[-1])]
            + [("shadow price at the start", f"{path['shadow_prices'][x][0]:.5g}")]
            for x, series in path["state"].items()
        ]
    )
    floors = bool(result["floor"] or result["final_floor"])
    rows = [
        [("constant harvest", "best" if c["best"] else "named"), *c["controls"].items(), ("value", c["value"])]
        + [("meets the floors", c["meets_floors"])] * floors
        for c in result["constants"]
    ]
    yield from _table(rows) if rows else []
