"""Bifurcations as a list."""

from collections import Counter
from collections.abc import Iterator, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

from ..text import Result
from .tables import PARTS, rows_of, write_csv

if TYPE_CHECKING:
    import pandas

# How a branch of cycles can end. In the second group, it goes on and could not be followed.
_ENDS = {
    "range": "the end of the range",
    "hopf": "a Hopf point",
    "period-doubling": "a period doubling",
    "homoclinic": "a homoclinic orbit",
    "heteroclinic": "a heteroclinic loop",
    "extinction": "the loss of a species",
    "infinite-period": "a period that grows without bound",
    "unbounded": "a cycle that grows without bound",
    "domain": "the edge of the domain",
    "neutral": "a family of neutral cycles",
    "birth": "the birth of its cycle",
    "loop": "its own start",
}
_FAILURES = {
    "stalled": "Newton's method found no next cycle",
    "mesh": "the cycle needs a finer mesh than is allowed",
    "events": "the cycle touches a switch or sets off another pulse, and no cycle was found just beyond",
    "steps": "it took too many steps",
}


class BifurcationsResult(Result):
    def _lines(self) -> Iterator[str]:
        return _report(self)

    def tables(self) -> dict[str, "pandas.DataFrame"]:
        """The points, branches, curves and cycles that there are, under their keys, with one row a point."""
        import pandas

        return {part: pandas.DataFrame(list(rows_of(self, part))) for part in PARTS if self[part]}

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Writes them all as one table, as `--csv` does."""
        write_csv(self, path)


def _values(values: Mapping[str, float | None], digits: int) -> str:
    return ", ".join(f"{name} = {value:.{digits}g}" for name, value in values.items() if value is not None)


def _counted(count: int, one: str, many: str) -> str:
    return f"{count or 'no'} {one if count == 1 else many}"


def _report(result: dict[str, Any]) -> Iterator[str]:
    ranges = " and ".join(f"{low:g} <= {name} <= {high:g}" for name, (low, high) in result["ranges"].items())
    yield f"{result['model']}, for {ranges}, in the {result['domain']} domain"
    for law in result["conserved"]:
        terms = " + ".join(name if weight == 1 else f"{weight:g} {name}" for name, weight in law["weights"].items())
        varied = any(f"initial_{name}" in result["ranges"] for name in law["weights"])
        total = "its value at the start, which is varied" if varied else f"{law['total']:g}, its value at the start"
        yield f"{terms.replace('+ -', '- ')} is conserved, and held at {total}"
    if result["counters"]:
        yield f"Left out, since no rate depends on it: {', '.join(result['counters'])}"
    if len(result["ranges"]) == 1:
        found = _counted(len(result["branches"]), "branch of equilibria", "branches of equilibria")
        counts = f"{found}, {_counted(len(result['points']), 'bifurcation', 'bifurcations')}".capitalize()
        yield counts if result["searched"] else "The model is forced or pulsed, so it has cycles and no equilibria"
    else:
        types = Counter(curve["type"] for curve in result["curves"])
        yield "Curves: " + (", ".join(f"{count} {kind}" for kind, count in sorted(types.items())) or "none")
        for curve in result["curves"]:
            first, last = (_values({k: v[end] for k, v in curve["parameters"].items()}, 6) for end in (0, -1))
            yield f"  {curve['type']:7} " + (
                f"a loop through {first}" if curve["closed"] else f"from {first} to {last}"
            )
    for number, point in enumerate(result["points"], 1):
        yield f"\n{number}. {point['type']} at {_values(point['parameters'], 12)}"
        yield from (f"   {line}" for line in _details(point))
    if result["non_isolated"]:
        yield "\nThere are also lines or surfaces of equilibria, which are not followed."
    yield from _cycles(result)
    yield from (f"\nNote: {doubt}" for doubt in doubts(result))
    if searched := result["searched"]:
        share = "all" if result["proved"] == searched else f"{result['proved']:,} of the"
        yield (
            f"\nIt is proved that no equilibrium is missed at {share} {searched:,} parameter sets searched. "
            "What lies between them"
            + ", and that no cycle is missed," * bool(result["cycle_branches"])
            + " is evidence."
        )


def _cycles(result: Mapping[str, Any]) -> Iterator[str]:
    branches, points = result["cycle_branches"], result["cycle_points"]
    if branches or not result["searched"] and len(result["ranges"]) == 1:
        found = _counted(len(branches), "branch of cycles", "branches of cycles")
        yield f"\nFound {found}, with {_counted(len(points), 'bifurcation', 'bifurcations')}"
    for branch in branches:
        first, last = (
            f"{_ENDS.get(end['cause'], 'a stop')} at {_values(end['parameters'], 8)}" for end in branch["ends"]
        )
        verdicts = " and ".join(
            word for key, word in ((True, "stable"), (False, "unstable")) if key in branch["stable"]
        )
        periods = " to ".join(dict.fromkeys(f"{end(branch['period']):.5g}" for end in (min, max)))
        absent = [name for name, values in branch["maximum"].items() if {*values, *branch["minimum"][name]} == {0}]
        without = f" without {', '.join(absent)}," * bool(absent)
        path = (
            f"a loop through {_values(branch['ends'][0]['parameters'], 8)}"
            if branch["ends"][0]["cause"] == "loop"
            else f"from {first} to {last}"
        )
        yield f"  {verdicts or 'neutral'},{without} of period {periods}: {path}"
    for number, point in enumerate(points, len(result["points"]) + 1):
        yield f"\n{number}. {point['type']} at {_values(point['parameters'], 7 if 'saddles' in point else 10)}"
        if "saddles" in point:
            yield "   the period grows without bound, near " + " and ".join(
                f"({_values(x, 6)})" for x in point["saddles"]
            )
        else:
            yield f"   period = {point['period']:.10g}; " + (
                "a stable cycle is involved" if point["changes_stability"] else "the cycle is unstable on both sides"
            )
        if "species" in point:
            yield f"   the threshold of invasion, and of eradication, for {' and '.join(point['species'])}"
    for low, high in result["coexistence"]:
        (name,) = result["ranges"]
        yield f"\nA stable cycle and a stable equilibrium coexist for {low:.8g} < {name} < {high:.8g}."


def doubts(result: Mapping[str, Any]) -> list[str]:
    """Where cycles could not be followed, and why."""
    ends = [end for path in (*result["cycle_branches"], *result["curves"]) for end in path.get("ends", ())]
    found = [
        f"cycles could not be followed beyond {_values(end['parameters'], 8)}: {_FAILURES[end['cause']]}."
        for end in ends
        if end["cause"] in _FAILURES
    ]
    if lost := result["cycles_lost"]:
        places = "; ".join(_values(values, 6) for values in lost[:3]) + f" and {len(lost) - 3} more" * (len(lost) > 3)
        found.append(f"there are cycles at or beside {places} that Newton's method could not solve for.")
    return list(dict.fromkeys(found))


def _details(point: dict[str, Any]) -> Iterator[str]:
    doubt = "" if point["converged"] else "; its defining equations are singular, so fewer digits hold"
    yield f"{_values(point['state'], 10)} (residual {point['residual']:.0e}{doubt})"
    if "regimes" in point:
        yield "regime: " + (" -> ".join(point["regimes"]) if point["changes_regime"] else "not changed by it")
    if "kind" in point:
        yield point["kind"] + (f", where {' and '.join(point['species'])} may enter or leave" * bool(point["species"]))
    if "l1" not in point:
        yield from [f"omega = {point['omega']:.10g}"] if "omega" in point else []
        return
    yield _values({key.replace("_", " "): point[key] for key in ("omega", "period", "crossing_speed")}, 10)
    if point["criticality"] == "undecided":
        yield f"l1 = {point['l1']:.2g} is too small to trust (error {point['l1_error']:.0e}): higher terms decide"
        return
    name, side = next(iter(point["parameters"])), "larger" if point["mu2"] > 0 else "smaller"
    yield f"l1 = {point['l1']:.8g}: {point['criticality']}, with a cycle at {side} {name}"
    yield _values({key: point[key] for key in ("mu2", "beta2", "T2")}, 8)
