"""Explicit Runge-Kutta steps across lanes, with the coefficients of diffrax's solvers."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from ...backends.compiling import unfused
from ...backends.device import Device
from .stepping import Lanes, Rates, States, Step, Stepper, StepStart, Tolerance


def explicit_stepper(solver: diffrax.AbstractERK, rates: Rates, device: Device) -> Stepper:
    """For a solver whose last stage is the end of the step, and so the first stage of the next."""
    tableau = solver.tableau
    assert isinstance(tableau, diffrax.ButcherTableau) and tableau.fsal and tableau.ssal
    middle_weights = _middle_weights(solver, tableau.num_stages)
    # The time is worked out inside, where it costs nothing if the model does not use it.
    rates_at = unfused(lambda t, share, h, y, context: rates(t + share * h, y, context), device)

    def step(start: StepStart, tolerance: Tolerance) -> Step:
        t, h, y, f, context = start
        stages, end = [f], y
        for weights, share in zip(tableau.a_lower, tableau.c, strict=True):
            end = combine(weights, h, stages, y, device)
            stages.append(rates_at(t, float(share), h, end, context))
        middle = combine(middle_weights, h, stages, y, device)
        error = combine(tableau.b_error, h, stages, None, device)
        return Step(end, stages[-1], error, (middle, rates_at(t, 0.5, h, middle, context)))

    term = diffrax.ODETerm(lambda t, y, args: y)
    return Stepper(step, solver.order(term) or 1, interpolates=True)


def combine(weights: np.ndarray, h: Lanes, stages: Sequence[States], base: States | None, device: Device) -> States:
    """The base, if there is one, plus h times the weighted sum of the stages."""

    used = np.flatnonzero(weights).tolist()  # the others' memory can serve again

    def total(h: Lanes, stages: Sequence[States], base: States | None) -> States:
        change = h * reduce(add, (float(weights[i]) * stage for i, stage in zip(used, stages, strict=True)))
        return change if base is None else base + change

    return unfused(total, device)(h, [stages[i] for i in used], base)


def _middle_weights(solver: diffrax.AbstractERK, stages: int) -> np.ndarray:
    """The solver's interpolation is linear in the stages, so unit stages give away its weights."""

    def middle(k: jax.Array) -> jax.Array:
        zeros = jnp.zeros(stages)
        return solver.interpolation_cls(t0=0.0, t1=1.0, y0=zeros, y1=zeros, k=k).evaluate(0.5)

    return np.asarray(jax.jit(middle)(np.eye(stages)))
