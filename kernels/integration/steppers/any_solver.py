"""Steps of any diffrax solver, implicit ones among them, mapped over the lanes."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ....errors import InputError
from ....models.spelling import suggest
from ..system import Context
from .stepping import Rates, Step, Stepper, StepStart, Tolerance

# The Runge-Kutta families and these fit. The rest need noise, more than the present state, or a system split in two.
_FIT = (diffrax.AbstractRungeKutta, diffrax.Euler, diffrax.ImplicitEuler, diffrax.ReversibleHeun)
_NEWTON_SHARE = 0.1  # of the error that a step may have, the share left to the iteration for each stage


def solver_classes() -> dict[str, type[diffrax.AbstractSolver]]:
    """The solvers of ordinary differential equations, by their names in lower case."""
    classes = {label: value for label, value in vars(diffrax).items() if isinstance(value, type)}
    return {
        k.lower(): value for k, value in classes.items() if issubclass(value, _FIT) and not k.startswith("Abstract")
    }


def solver_named(name: str) -> Any:
    classes = solver_classes()
    if name not in classes:
        raise InputError(
            f"solver: diffrax has no solver '{name}' for first-order ordinary differential equations."
            f"{suggest(name, classes)} Choose auto or one of: {', '.join(sorted(classes))}."
        )
    if issubclass(classes[name], diffrax.AbstractImplicitSolver):
        # The step below scales every state so that its tolerance is 1.
        return classes[name](root_finder=diffrax.VeryChord(rtol=0.0, atol=_NEWTON_SHARE, kappa=1.0))  # pyright: ignore
    return classes[name]()


def diffrax_stepper(solver: Any, rates: Rates) -> Stepper:
    is_adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    solver = solver if is_adaptive else diffrax.HalfSolver(solver)

    def terms(field: Any) -> Any:
        if isinstance(getattr(solver, "tableau", None), diffrax.MultiButcherTableau):  # all goes to the implicit part
            return diffrax.MultiTerm(diffrax.ODETerm(lambda t, z, args: jnp.zeros_like(z)), diffrax.ODETerm(field))
        return diffrax.ODETerm(field)

    def one_member(t: Array, h: Array, y: Array, f: Array, context: Context, unit: Array) -> Step:
        # The solver sees the change of state over a step of length 1, in units of the tolerance. Its linear algebra
        # then treats a population of 1e-50 like one of 1e9.
        term = terms(lambda s, z, args: h * rates(t + s * h, y + unit * z, context) / unit)
        zero, one, z = *jnp.array([0, 1], y.dtype), jnp.zeros_like(y)
        memory = solver.init(term, zero, one, z, None)
        z, error, dense, _, result = solver.step(term, zero, one, z, None, memory, False)
        error = jnp.where(result == diffrax.RESULTS.successful, unit * error, jnp.inf)

        step = Step(y + unit * z, rates(t + h, y + unit * z, context), error)
        if isinstance(solver, diffrax.AbstractImplicitSolver):
            # In a stiff model the rates magnify the smallest error in the state, and the interpolation does not.
            curve = solver.interpolation_cls(t0=zero, t1=one, **dense).evaluate
            step = step._replace(f=unit * jax.jvp(curve, (one,), (one,))[1] / h)

        # Pivoting can leak rounding error into an absent species, which would then invade.
        absent = (y == 0) & (f == 0)
        absent &= rates(t + h, jnp.where(absent, 0, step.y), context) == 0
        error = jnp.abs(error) + jnp.where(absent, jnp.abs(step.y), 0)
        return Step(jnp.where(absent, 0, step.y), jnp.where(absent, 0, step.f), error)

    def step(start: StepStart, tolerance: Tolerance) -> Step:
        unit = tolerance(jnp.where(start.y == 0, start.h * start.f, start.y))
        return jax.vmap(one_member, in_axes=-1, out_axes=-1)(*start, unit)

    return Stepper(step, solver.error_order(terms(lambda t, z, args: z)))
