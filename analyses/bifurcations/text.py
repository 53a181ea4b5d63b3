"""Bifurcations as a list."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from ..text import Result


class BifurcationsResult(Result):
    def _lines(self) -> Iterator[str]:
        return _report(self)


def _values(values: dict[str, float], digits: int) -> str:
    return ", ".join(f"{name} = {value:.{digits}g}" for name, value in values.items())


def _counted(count: int, one: str, many: str) -> str:
    return f"{count or 'no'} {one if count == 1 else many}"


def _report(result: dict[str, Any]) -> Iterator[str]:
    ranges = " and ".join(f"{low:g} <= {name} <= {high:g}" for name, (low, high) in result["ranges"].items())
    yield f"{result['model']}, for {ranges}, in the {result['domain']} domain"
    if len(result["ranges"]) == 1:
        found = _counted(len(result["branches"]), "branch of equilibria", "branches of equilibria")
        yield f"{found}, {_counted(len(result['points']), 'bifurcation', 'bifurcations')}".capitalize()
    else:
        types = Counter(curve["type"] for curve in result["curves"])
        yield "Curves: " + (", ".join(f"{count} {kind}" for kind, count in sorted(types.items())) or "none")
        for curve in result["curves"]:
            first, last = (_values({k: v[end] for k, v in curve["parameters"].items()}, 6) for end in (0, -1))
            yield f"  {curve['type']:8}" + (f"a loop through {first}" if curve["closed"] else f"from {first} to {last}")
    for number, point in enumerate(result["points"], 1):
        yield f"\n{number}. {point['type']} at {_values(point['parameters'], 12)}"
        yield from (f"   {line}" for line in _details(point))
    if result["non_isolated"]:
        yield "\nThere are also lines or surfaces of equilibria, which are not followed."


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
