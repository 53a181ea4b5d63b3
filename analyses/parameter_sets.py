"""From a model and the values of what is varied to the rows that the analyses take."""

from collections.abc import Mapping

import numpy as np

from ..errors import InputError
from ..models.expressions.evaluation import evaluate
from ..models.expressions.printer import show
from ..models.expressions.tree import names_in
from ..models.parsed import ParsedModel
from .analysis import Points


def points_with(model: ParsedModel, varied: Mapping[str, np.ndarray]) -> Points:
    """The model's values, except for the parameters and the starts (keyed by their states) in `varied`."""
    count = len(next(iter(varied.values()))) if varied else 1

    def table(defaults: Mapping[str, float]) -> np.ndarray:
        rows = np.empty((count, len(defaults)))
        rows[:] = list(defaults.values())
        for column, name in enumerate(defaults):
            if name in varied:
                rows[:, column] = varied[name]
        return rows

    return Points(table(model.parameters), table({state: model.initial[state] for state in model.states}))


def default_points(model: ParsedModel) -> Points:
    return points_with(model, {})


def check_delays_and_pulses(model: ParsedModel, points: Points) -> None:
    """Refuse the points at which a delay is negative or not finite, or at which a pulse has no proper schedule."""
    values = dict(zip(model.parameters, points.parameters.T, strict=True))
    for lag, length in zip(model.all_lags, evaluate(model.all_lags, values, np), strict=True):
        lengths = np.atleast_1d(length)
        if len(bad := np.flatnonzero(~((lengths >= 0) & (lengths < np.inf)))):
            place = ", ".join(f"{name} = {values[name][bad[0]]:g}" for name in sorted(names_in([lag])))
            raise InputError(
                f"{model.name}: at {place}, the delay {show(lag, 80)} comes to {lengths[bad[0]]:g}. A delay looks "
                "back in time: choose values that keep it finite and zero or more."
            )
    for pulse in model.pulses:
        timing = [node for node in pulse.schedule if node is not pulse.when]
        for node, times in zip(timing, map(np.atleast_1d, evaluate(timing, values, np)), strict=True):
            if len(bad := np.flatnonzero(~np.isfinite(times) | (times < 0) | (times == 0) & (node is pulse.every))):
                place = ", ".join(f"{name} = {values[name][bad[0]]:g}" for name in sorted(names_in([node])))
                raise InputError(
                    f"{model.name}: at {place}, {show(node, 80)} in [pulses.{pulse.name}] comes to {times[bad[0]]:g}. "
                    "Choose values that keep a pulse's times finite and zero or more, and its interval above zero."
                )
