"""The equilibria of one parameter set, as tables."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NotRequired, TypedDict

from ...models.spelling import listed
from ..text import Result, table

SWITCHES_SHOWN = 5

_VERDICTS = {True: "stable", False: "not stable", None: "undecided"}
_PROOFS = {
    (True, True): "Complete: it is proved that there are no others.",
    (True, False): "Complete: it is proved that there is none.",
    **dict.fromkeys(
        [(False, True), (False, False)],
        "Not proved complete: an equilibrium may be missing. The proof fails at a bifurcation, on a line of equilibria "
        "and for many states.",
    ),
}
_SLIDING = (
    "sliding: it lies on a switch, where the rates of the two sides balance, and outputs mix the sides in the same "
    "shares. The eigenvalues are those along the switch, and it is stable only if both sides push towards the switch."
)
_NOTES = {
    "non-isolated": "one point is shown of a line or a surface of equilibria.",
    "singular": "the equations have no Jacobian there (0/0, an infinite slope or a kink).",
    "non-hyperbolic": "an eigenvalue's real part is zero, as far as rounding can tell.",
}


class HurwitzVerdict(TypedDict):
    coefficients: list[float]
    minors: list[float]
    stable: bool | None


class EquilibriumEntry(TypedDict):
    state: dict[str, Any]  # a counter's entry is None, and every other is a float
    outputs: dict[str, float]
    eigenvalues: list[list[float]]
    stable: bool | None
    perturbed: bool
    kind: str
    dimension: int
    hurwitz: HurwitzVerdict
    delays: NotRequired[dict[str, Any]]
    sliding: bool


class ConservedTotal(TypedDict):
    weights: dict[str, float]
    total: float


class EquilibriaOfModel(TypedDict):
    """What `analyze` returns."""

    model: str
    parameters: dict[str, float]
    domain: str
    bounds: dict[str, list[float]]
    delays: NotRequired[dict[str, float]]
    status: str
    regime: str
    equilibria: list[EquilibriumEntry]
    complete: bool
    conserved: list[ConservedTotal]
    counters: list[str]


class EquilibriaResult(Result):
    def _lines(self) -> Iterator[str]:
        return _report(self)


def _report(result: dict[str, Any]) -> Iterator[str]:
    equilibria = result["equilibria"]
    usual = [0.0 if result["domain"] == "nonnegative" else -math.inf, math.inf]
    bounds = [f"{low:g} <= {x} <= {high:g}" for x, (low, high) in result["bounds"].items() if [low, high] != usual]
    count = "1 equilibrium" if len(equilibria) == 1 else f"{len(equilibria) or 'no'} equilibria"
    count += "" if result["complete"] else " found"
    yield f"{result['model']}: {count} in the {result['domain']} domain" + (" with " + ", ".join(bounds)) * bool(bounds)
    yield f"Regime: {result['regime']}"
    yield _PROOFS[result["complete"], bool(equilibria)]
    for law in result["conserved"]:
        yield f"Conserved: {_sum(law['weights'])} = {law['total']:.10g}, as at the start. The results hold for it."
    if result["counters"]:
        yield f"Counters, which no rate depends on, are left out: {listed(result['counters'])}."
    if not equilibria:
        return

    first, delayed = equilibria[0], any(result.get("delays", {}).values())
    yield from _numbered(
        [*first["state"], "kind", "by roots" if delayed else "by eigenvalues", "by Routh-Hurwitz", *first["outputs"]],
        [
            [
                *("-" if value is None else f"{value:.10g}" for value in e["state"].values()),
                *(
                    e["kind"] + ", sliding" * e["sliding"],
                    _VERDICTS[e["stable"]] + "*" * e["perturbed"],
                    "does not apply" if delayed else _VERDICTS[e["hurwitz"]["stable"]],
                ),
                *("-" if math.isnan(value) else f"{value:.6g}" for value in e["outputs"].values()),
            ]
            for e in equilibria
        ],
    )
    title = "rightmost characteristic roots" if delayed else "eigenvalues"
    yield from _numbered([title], [[_eigenvalues(e["eigenvalues"])] for e in equilibria])
    if delayed:
        yield from ("", "Routh-Hurwitz applies only at zero delay, where the characteristic equation is a polynomial.")
    else:
        yield from _numbered(
            ["characteristic polynomial", "Hurwitz minors"],
            [
                [", ".join(f"{x:.6g}" for x in e["hurwitz"][key]) or "none" for key in ("coefficients", "minors")]
                for e in equilibria
            ],
        )
    for name, entry in first.get("delays", {}).items():
        if "note" in entry:
            yield from ("", entry["note"])
        else:
            rows = [[_switches(name, e["delays"][name])] for e in equilibria]
            yield from _numbered([f"as {name} grows from 0"], rows)
    notes = [f"{kind}: {note}" for kind, note in _NOTES.items() if any(e["kind"] == kind for e in equilibria)]
    if any(e["sliding"] for e in equilibria):
        notes.append(_SLIDING)
    if any(e["perturbed"] for e in equilibria):
        notes.append("*: found by following small perturbations, since no eigenvalue decides.")
    yield from ["", *notes] if notes else []


def _sum(weights: dict[str, float]) -> str:
    terms = (f"{'-' if w < 0 else '+'} {f'{abs(w):.6g} ' * (abs(w) != 1)}{state}" for state, w in weights.items())
    return " ".join(terms).removeprefix("+ ")


def _switches(name: str, entry: dict[str, Any]) -> str:
    events = [
        f"{'loses' if switch['direction'] == 'destabilising' else 'gains'} stability "
        f"at {name} = {switch['delay']:.12g} (frequency {switch['frequency']:.10g})"
        for switch in entry["switches"]
    ]
    if len(events) > SWITCHES_SHOWN:
        events[SWITCHES_SHOWN:] = [f"and so on: {entry['n_switches'] or 'very many'} switches in all"]
    return "; ".join(events) or entry["dependence"]


def _eigenvalues(pairs: Sequence[Sequence[float]]) -> str:
    shown = (f"{real:.8g} +/- {imag:.8g}i" if imag else f"{real:.8g}" for real, imag in pairs if not imag < 0)
    return ", ".join(shown) or "none"


def _numbered(header: list[str], rows: list[list[str]]) -> Iterator[str]:
    return table([["#", *header], *([str(number), *row] for number, row in enumerate(rows, 1))])
