"""Explicit Runge-Kutta steps across lanes."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from ...backends.compiling import unfused
from ...backends.device import Device
from .stepping import Lanes, Rates, States, Step, Stepper, StepStart, Tolerance
from .tableaux import Row, Tableau


def explicit_stepper(tableau: Tableau, rates: Rates, device: Device) -> Stepper:
    # The time is worked out inside, where it costs nothing if the model does not use it.
    rates_at = unfused(lambda t, share, h, y, context: rates(t + share * h, y, context), device)

    def step(start: StepStart, tolerance: Tolerance) -> Step:
        t, h, y, f, context = start
        stages, end = [f], y
        for weights, share in zip(tableau.weights, tableau.times, strict=True):
            end = combine(weights, h, stages, y, device)
            stages.append(rates_at(t, share, h, end, context))
        middle = combine(tableau.middle, h, stages, y, device)
        error = combine(tableau.error, h, stages, None, device)
        return Step(end, stages[-1], error, (middle, rates_at(t, 0.5, h, middle, context)))

    return Stepper(step, tableau.order, interpolates=True)


def combine(weights: Row, h: Lanes, stages: Sequence[States], base: States | None, device: Device) -> States:
    """The base, if there is one, plus h times the weighted sum of the stages."""

    used = np.flatnonzero(weights).tolist()  # the others' memory can serve again

    def total(h: Lanes, stages: Sequence[States], base: States | None) -> States:
        change = h * reduce(add, (float(weights[i]) * stage for i, stage in zip(used, stages, strict=True)))
        return change if base is None else base + change

    return unfused(total, device)(h, [stages[i] for i in used], base)
