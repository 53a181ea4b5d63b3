"""What the user says about the state space: the ranges to sample, and expressions of the states."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...kernels.basins.box import Side
from ...models.expressions.algebra import substitute, without_delays
from ...models.expressions.evaluation import evaluate
from ...models.expressions.parser import parse
from ...models.expressions.tree import Node, name, names_in
from ...models.parsed import ParsedModel
from ...models.spelling import plain_name, suggest
from ...models.values import located
from ..analysis import Points, option
from ..ranges import sample_range

MOST_SAMPLES = 2**20


@dataclass(frozen=True)
class RegionOptions:
    state_range: tuple[str, ...] = option((), "where to sample the states: u=LOW:HIGH[:log],v=... (default: widely)")


def ranges_of(model: ParsedModel, options: RegionOptions) -> dict[str, Side]:
    ranges = {}
    for text in options.state_range:
        typed, _, spec = text.partition("=")
        if (state := plain_name(typed.strip())) not in model.states:
            raise InputError(f"state_range: {model.name} has no state '{state}'.{suggest(state, model.states)}")
        ends, (low, high) = sample_range(spec, f"state_range {state}"), model.bounds[state]
        ranges[state] = Side(min(ends[:2]), max(ends[:2]), ends.log)
        if ranges[state].low < low or ranges[state].high > high:
            raise InputError(f"state_range {state}: {spec} goes outside its bounds [{low:g}, {high:g}]. Narrow it.")
    return ranges


def check_count(count: int, key: str) -> None:
    if not 2 <= count <= MOST_SAMPLES:
        raise InputError(f"{key}: {count} is out of range. Give 2 to {MOST_SAMPLES:,}.")


def expression_of(model: ParsedModel, text: str, key: str, more: Iterable[str] = ()) -> Node:
    """An expression of the states, the parameters, the outputs and the names in `more`."""
    with located(key):
        tree = parse(text, known=["t", *model.states, *model.parameters, *model.outputs, *more])
    own = {*model.states, *model.parameters}
    [tree] = substitute([tree], {name(key): node for key, node in model.outputs.items() if key not in own})
    if "t" in names_in([tree]) or without_delays([tree]) != [tree]:
        raise InputError(f"{key}: it depends on t or on the past. Write it with the present states alone.")
    return tree


def require_plain_flow(model: ParsedModel, points: Points, key: str) -> None:
    model.refuse_pulses(f"a check of the flow alone ({key})", "Use the analysis 'basins', which follows the pulses.")
    lags = evaluate(model.lags, dict(zip(model.parameters, points.parameters.T, strict=True)), np)
    if model.depends_on_time or any(np.any(lag != 0) for lag in lags):
        raise InputError(
            f"{key}: the flow of {model.name} depends on t or on the past, so the state alone does not decide it. "
            "Set its delays to 0, or use the analysis 'basins'."
        )
