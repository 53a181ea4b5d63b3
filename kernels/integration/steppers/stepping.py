"""What a method of integration is to the loop: one pure function that tries one step in every lane."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..system import Context

Lanes = Float[Array, " lane"]
States = Float[Array, "state lane"]
Rates = Callable[[Lanes, States, Context], States]
Tolerance = Callable[
    [States], States
]  # the error allowed in a step that reaches these states, for methods that iterate


class StepStart(NamedTuple):
    t: Lanes
    h: Lanes
    y: States
    f: States
    context: Context


class Step(NamedTuple):
    y: States
    f: States
    error: States
    middle: tuple[States, States] | None = None  # y and f halfway, for observers; without them it is never computed


class Stepper(NamedTuple):
    step: Callable[[StepStart, Tolerance], Step]
    error_order: float  # the power of h by which the error estimate shrinks
    interpolates: bool = False  # whether its steps have a middle, and its error estimate vouches for all between


def in_two_halves(stepper: Stepper) -> Stepper:
    """The same method with a middle to each step, found by stepping there."""

    def step(start: StepStart, tolerance: Tolerance) -> Step:
        def half(here: StepStart, _: None) -> tuple[StepStart, Step]:
            taken = stepper.step(here, tolerance)
            return here._replace(t=here.t + here.h, y=taken.y, f=taken.f), taken

        _, (y, f, error, _) = lax.scan(half, start._replace(h=start.h / 2), length=2)
        return Step(y[1], f[1], jnp.maximum(abs(error[0]), abs(error[1])), (y[0], f[0]))

    return stepper._replace(step=step)
