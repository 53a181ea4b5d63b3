"""The period with which a model's equations depend on time."""

import numpy as np

from ...models.expressions.algebra import div, without_delays
from ...models.expressions.calculus import derivative
from ...models.expressions.evaluation import evaluate
from ...models.expressions.tree import ONE, Node, names_in, number, walk
from ...models.parsed import ParsedModel

MOST_BEATS = 24  # of the longest period, in search of one that all the others divide
COMMENSURATE = 1e-9
_TURNS = {"sin": number(2 * np.pi), "cos": number(2 * np.pi), "tan": number(np.pi), "floor": ONE, "ceil": ONE}


def forcing_periods(model: ParsedModel, parameters: np.ndarray) -> np.ndarray:
    """For each member, the shortest time that holds whole periods of every periodic function of t, or NaN.

    It is a candidate only. If time also enters in some other way, the trajectory does not repeat with it.
    """
    members = parameters.shape[1]
    values = dict(zip(model.parameters, parameters, strict=False))
    periods = [abs(np.broadcast_to(period, members)) for period in evaluate(_periods(model), values, np)]
    common = np.full(members, np.nan)
    if periods:
        periods = np.where(np.isfinite(periods) & (np.array(periods) > 0), periods, np.nan)
        longest = np.fmax.reduce(periods)
        for beats in range(MOST_BEATS, 0, -1):
            shares = beats * longest / periods
            common = np.where((abs(shares - np.round(shares)) > COMMENSURATE * shares).any(0), common, beats * longest)
    return common


def _periods(model: ParsedModel) -> list[Node]:
    periods = []
    for node in walk(without_delays(model.rates)):
        if node.op in (*_TURNS, "mod") and "t" in names_in(node.args[:1]):
            turn = node.args[1] if node.op == "mod" else _TURNS[node.op]
            period = div(turn, derivative(node.args[:1], "t")[0])
            if names_in([period]) <= set(model.parameters):
                periods.append(period)
    return periods
