"""What the form of a model says about how to study it."""

import math
from collections.abc import Callable

import numpy as np

from ..analyses.stability.batch import check_has_equilibria
from ..errors import InputError
from ..models.expressions.algebra import without_delays
from ..models.expressions.calculus import derivative
from ..models.expressions.evaluation import evaluate
from ..models.expressions.tree import ONE, name, names_in, walk
from ..models.parsed import ParsedModel


def has_equilibria(model: ParsedModel) -> bool:
    try:
        check_has_equilibria(model)
    except InputError:
        return False
    return not model.pulses


def is_delayed(model: ParsedModel) -> bool:
    """At its own values."""
    return any(evaluate(model.lags, model.parameters, np))


def rounded(value: float, digits: int = 2, way: Callable[[float], float] = round) -> float:
    """To so many significant digits. `way` may be `math.floor` or `math.ceil`."""
    if not value or not math.isfinite(value):
        return float(value)
    unit = 10.0 ** (math.floor(math.log10(abs(value))) + 1 - digits)
    return float(f"{way(round(value / unit, 6)) * unit:.{digits + 1}g}")


def time_scale(model: ParsedModel) -> float:
    """A first length for a run: many times the model's typical rate at its start, its delays and its forcing."""
    from ..kernels.behaviour.forcing import forcing_periods

    values, rates = {**model.parameters, **model.initial, "t": 0.0}, without_delays(model.rates)
    jacobian = np.array([evaluate(derivative(rates, state), values, np) for state in model.states], float)
    speeds = abs(np.linalg.eigvals(np.nan_to_num(jacobian, posinf=0, neginf=0)))
    speeds = speeds[speeds > 1e-9 * speeds.max()]
    times = [50 / float(np.exp(np.log(speeds).mean())) if speeds.size else 100.0]
    clocks = [*model.lags, *(pulse.every for pulse in model.pulses if pulse.every is not None)]
    times += [20 * length for length in evaluate(clocks, model.parameters, np)]
    times += [1.5 * t for pulse in model.pulses for t in evaluate(pulse.at, model.parameters, np)]
    times += (20 * forcing_periods(model, np.array(list(model.parameters.values()), float)[:, None])).tolist()
    return min(rounded(float(np.nanmax(times)), 1, math.ceil), last_time(model))


def last_time(model: ParsedModel) -> float:
    """Where the first table of data ends that does not repeat."""
    return min((float(table.times[-1]) for table in model.data.values() if not table.repeat), default=math.inf)


def admissible_range(model: ParsedModel, parameter: str) -> tuple[float, float]:
    """The values that keep the meaning of the equations, as far as their form shows it.

    A control keeps its bounds, and any other parameter its sign. A share p in (1 - p) stays under 1, and a
    difference of two parameters that is divided by, as in x/(T2 - T1), does not pass through zero.
    """
    if model.economics and parameter in model.economics.controls:
        return model.economics.controls[parameter]
    value, own = model.parameters[parameter], name(parameter)
    low, high = (0.0, math.inf) if value >= 0 else (-math.inf, 0.0)
    nodes = walk(model.trees)
    divisors = {node.args[1] for node in nodes if node.op == "div"}
    for node in (node for node in nodes if node.op == "sub" and own in node.args):
        other = node.args[node.args[0] is own]
        if node.args[0] is ONE or (node in divisors and names_in([other]) <= model.parameters.keys() - {parameter}):
            edge = evaluate([other], model.parameters, np)[0]
            edge += 0.02 * (value - edge)
            low, high = (
                (low, min(high, edge)) if edge > value else (max(low, edge), high) if edge < value else (low, high)
            )
    return low, high
