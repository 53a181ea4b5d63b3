"""Tells from the form of the equations which states are populations, and which stand for time."""

from collections.abc import Collection, Mapping

from ....models.expressions.algebra import simplified
from ....models.expressions.tree import ZERO, Node, name, names_in, walk

_KEEP_SIGN = ("add", "pow", "sqrt", "cbrt", "tanh", "log1p", "expm1", "min")


def rates_at_zero(rates: Mapping[str, Node]) -> dict[str, Node]:
    """Each rate where its own state is zero. It leaves out constant rates, and states that a method has added."""
    own = {state: rate for state, rate in rates.items() if " " not in state and rate.op != "number"}
    return {state: simplified([rate], {name(state): ZERO})[0] for state, rate in own.items()}


def sign_keeping(at_zero: Mapping[str, Node], nonnegative: Collection[str], moving: Mapping[str, str]) -> set[str]:
    """The states that only gain from each other while at zero, taking the parameters to be positive.

    If one does change its sign, it is still solved rightly, at the cost of a few steps. `moving` gives the state
    for the name of each present or delayed state.
    """
    kept = {*at_zero, *nonnegative}
    while True:
        allowed = {label for label, state in moving.items() if state in kept}
        lost = {state for state in kept - set(nonnegative) if not _is_gain(at_zero[state], allowed, moving)}
        if not lost:
            return kept
        kept -= lost


def _is_gain(root: Node, populations: Collection[str], states: Collection[str]) -> bool:
    gain: dict[Node, bool] = {}
    coefficient: dict[Node, bool] = {}  # free of states, as a seasonal rate of contact is
    for node in walk([root]):
        parts = [gain[arg] for arg in node.args]
        coefficient[node] = node.label not in states and all(coefficient[arg] for arg in node.args)
        if not node.args:
            gain[node] = node.value >= 0 and node.label != "t" and (coefficient[node] or node.label in populations)
        elif node.op in ("mul", "div"):
            factors = (gain[arg] or (coefficient[arg] and arg.op not in ("neg", "number")) for arg in node.args)
            gain[node] = all(factors) and any(gain[arg] and not coefficient[arg] for arg in node.args) or all(parts)
        elif node.op == "where":
            gain[node] = all(parts[1:])
        else:
            gain[node] = node.op == "exp" or (node.op in _KEEP_SIGN and all(parts))
    return gain[root]


def clocks(rates: Mapping[str, Node], inputs: Collection[str]) -> list[str]:
    """The states that are functions of time alone, such as a time carried as a state, or a sum of degree-days."""
    reads = {state: names_in([rate]) & {*rates, *inputs} for state, rate in rates.items()}
    found: list[str] = []
    while more := [state for state in rates if state not in found and reads[state] <= set(found)]:
        found += more
    return found
