"""The conditions on a steady harvest as a system for the search for equilibria, which proves its list complete."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...models.expressions.algebra import add, substitute, where
from ...models.expressions.tree import name, names_in
from ...models.parsed import ParsedModel
from ..status import Status
from .constant_controls import SteadySearch
from .roots import Conditions, SteadyRoots

MOST_UNKNOWNS = 7  # with more, there are too many combinations of faces and bounds to try
# In the longest equations, multiplied out. A proof with twice as many takes a minute to compile, and far longer to run
# than Newton's method. Only one parameter set, which compiles nothing, gets it without a larger search effort.
MOST_TERMS = 32


class ProvedRoots(NamedTuple):
    point: Int[np.ndarray, " root"]
    roots: SteadyRoots
    free: Bool[np.ndarray, "control root"]
    complete: Bool[np.ndarray, " point"]


def presence(state: str) -> str:
    """The name of a parameter that conditions may use. They are solved with it at 1 and at 0."""
    return f"#present {state}"


def is_affordable(systems: Sequence[Conditions], search: SteadySearch) -> bool:
    from ..equilibria.proof.power_sums import power_sums
    from ..equilibria.system import system_of

    if not systems or any(len(conditions.unknowns) > MOST_UNKNOWNS for conditions in systems):
        return False
    # Each piece of a piecewise model is a proof of its own.
    sizes = (power_sums(system).longest * system.n_pieces**0.5 for system in map(system_of, map(_as_model, systems)))
    return sum(sizes) <= MOST_TERMS * search.effort**2 * (1 + search.once)


def proved_roots(
    search: SteadySearch, conditions: Conditions, parameters: np.ndarray, held: Float[np.ndarray, "choice control"]
) -> ProvedRoots:
    """The roots with each control either free within its bounds, or held at one of the given values."""
    from ..equilibria.roots import find_roots

    problem, count = conditions.problem, len(parameters)
    model = _as_model(conditions)
    flags = [(0, 1)] * (len(model.parameters) - parameters.shape[1] - len(problem.controls))
    cases = np.array(list(product(*np.r_[held, np.full((1, held.shape[1]), np.nan)].T, *flags))).T
    cases, present = np.split(cases, [len(problem.controls)])
    is_free = np.isnan(cases)
    base = np.where(is_free, problem.limits[0], cases)
    rows = problem.with_controls(parameters.repeat(cases.shape[1], axis=0), np.tile(base, count))
    rows = np.c_[rows, np.tile(np.r_[is_free, present], count).T]
    device = replace(search.device, unoptimised=search.once)
    found, status, complete = find_roots(model, rows, search.effort, device)

    point, case = np.divmod(found.point, cases.shape[1])
    z, free = found.state.astype(float), is_free[:, case]
    # A free control that lands exactly on its lower bound repeats the root at which it is held there.
    kept = ~(free & (z[conditions.controls] == 0) & (held == problem.limits[0].T).any(axis=0)[:, None]).any(axis=0)
    z[conditions.controls] += base[:, case]
    kept &= problem.is_within_bounds(parameters[point], z[conditions.states])
    roots = SteadyRoots(z[:, kept], np.ones(kept.sum(), bool), found.freedom[kept] == 0)
    return ProvedRoots(point[kept], roots, free[:, kept], (complete & (status == Status.OK)).reshape(count, -1).all(1))


@lru_cache(maxsize=32)
def _as_model(conditions: Conditions) -> ParsedModel:
    """A control is its parameter's value plus an unknown, which a further parameter frees or holds at zero."""
    problem, model = conditions.problem, conditions.problem.model
    above = {control: f"#above {control}" for control in problem.controls}
    shifted = {name(control): add(name(control), name(label)) for control, label in above.items()}
    equations = substitute(conditions.equations, shifted)
    bounds, sizes = dict(model.bounds), dict(model.initial)
    switches = [f"#free {control}" for control in problem.controls]
    for k, (control, (low, high)) in enumerate(problem.economics.controls.items()):
        free, place = name(switches[k]), conditions.controls.start + k
        equations[place] = where(free, equations[place], name(above[control]))
        bounds[above[control]], sizes[above[control]] = (0.0, high - low), 0.3 * (high - low)
    switches += [flag for flag in map(presence, model.states) if flag in names_in(equations)]
    unknowns = tuple(above.get(unknown, unknown) for unknown in conditions.unknowns)
    return replace(
        model,
        states=unknowns,
        rates=tuple(equations),
        parameters={**model.parameters, **dict.fromkeys(switches, 1.0)},
        initial={unknown: sizes.get(unknown, 1.0) for unknown in unknowns},
        bounds={unknown: bounds.get(unknown, (0.0, 1.0)) for unknown in unknowns},
        outputs={},
        economics=None,
    )
