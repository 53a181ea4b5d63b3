"""The second-order conditions at a steady state, from the second variation in the frequency domain.

A small change Re(v exp(st)) in the free controls, with s = discount/2 + i omega, changes the discounted rent in
proportion to the Hermitian form v* P(omega) v. At a maximum no P has a positive eigenvalue. As omega grows, the
leading term of P is d2H/du2 (the Legendre-Clebsch condition). Where that vanishes it is the term of Goh and then of
Kelley (the generalised Legendre-Clebsch condition). One calculation thus covers regular, singular and mixed controls,
and delays.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ...models.expressions.algebra import without_delays
from ...models.expressions.calculus import derivative
from ...models.expressions.tree import Node, name
from .constant_controls import TRACE
from .problem import Problem, table_of
from .solutions import Solutions

PASSES, FAILS, UNDECIDED = 1, 0, -1
FREQUENCIES = np.array([0.003, 0.03, 0.1, 0.2, 0.35, 0.6, 1, 1.7, 3, 10, 47, 310, 2300])  # in the model's fastest rate
HIGH_FREQUENCIES = 3  # the last ones, which stand for the limit
DEFINITE = 1e-9  # of the terms of the form


class Curvature(NamedTuple):
    legendre_clebsch: Int[np.ndarray, " solution"]
    optimal: Int[np.ndarray, " solution"]  # whether it passes at the lower frequencies too
    singular: Bool[np.ndarray, "control solution"]  # free, with H linear in it


@lru_cache(maxsize=16)
def _trees(problem: Problem) -> tuple[list[Node], list[Node]]:
    """The Jacobian and the Hessian of H, by the states, the delayed states and the controls."""
    variables = [*map(name, problem.model.states), *problem.delays, *map(name, problem.controls)]
    rates = problem.model.rates
    gradient = [derivative([problem.hamiltonian(problem.economics.rent, rates)], v)[0] for v in variables]
    return tuple(  # pyright: ignore[reportReturnType]
        without_delays([slope for v in variables for slope in derivative(trees, v)]) for trees in (rates, gradient)
    )


def curvature(problem: Problem, parameters: np.ndarray, found: Solutions) -> Curvature:
    """With every control on a bound, the first-order conditions leave nothing to check."""
    limit = np.where(found.isolated & ~found.kinked, PASSES, UNDECIDED).astype(np.int8)
    result = Curvature(limit, limit.copy(), np.zeros_like(found.free))
    which = np.flatnonzero(found.free.any(axis=0) & (limit == PASSES))
    if len(which):
        with np.errstate(all="ignore"):
            top, result.singular[:, which] = _largest_eigenvalues(problem, parameters, found.take(which))
        high = top[-HIGH_FREQUENCIES:]
        limit[which] = np.select([(high > DEFINITE).any(axis=0), (high < -DEFINITE).any(axis=0)], [FAILS, PASSES], -1)
        result.optimal[which] = np.where((top > DEFINITE).any(axis=0), FAILS, limit[which])
    return result


def _largest_eigenvalues(problem: Problem, parameters: np.ndarray, found: Solutions) -> tuple[np.ndarray, np.ndarray]:
    """Of P at each frequency, relative to its terms. Absent populations stay absent."""
    (n, count), m, rows = found.state.shape, len(found.control), parameters[found.point]
    present = (found.state != 0) | ~problem.populations[:, None]
    values = problem.named(rows, np.where(present, found.state, TRACE * problem.sizes), found.control)
    values |= dict(zip(problem.prices, np.where(present, found.price, 0), strict=True))
    sources = [*range(n), *(problem.model.states.index(node.label) for node in problem.delays)]
    lags = np.r_[np.zeros((n, count)), table_of([node.args[0] for node in problem.delays], values, count)].T
    moving = np.r_[present[sources], found.free].T
    jacobian, hessian = (
        table_of(trees, values, count).T.reshape(count, moving.shape[1], -1) for trees in _trees(problem)
    )
    jacobian = np.where(moving[:, :, None] & present.T[:, None], jacobian, 0).swapaxes(1, 2)
    hessian = np.where(moving[:, :, None] & moving[:, None], hessian, 0)
    finite = np.isfinite(jacobian).all(axis=(1, 2)) & np.isfinite(hessian).all(axis=(1, 2))
    jacobian[~finite] = hessian[~finite] = 0

    gather, discount = np.eye(n)[sources], problem.discounts(rows)
    links = abs(jacobian[:, :, :-m]) @ gather
    rate = np.sqrt(links * links.swapaxes(1, 2)).max(axis=(1, 2)) + discount  # the same in any units of the states
    rate[rate == 0] = 1
    top = np.empty((len(FREQUENCIES), count))
    for k, frequency in enumerate(FREQUENCIES):
        s = (discount / 2 + 1j * frequency * rate)[:, None]
        shift = np.exp(-s * lags)
        pencil = s[:, :, None] * np.eye(n) - (jacobian[:, :, :-m] * shift[:, None]) @ gather
        pencil[np.linalg.det(pencil) == 0] = np.eye(n) * np.nan
        response = np.linalg.solve(pencil, jacobian[:, :, -m:].astype(complex))
        change = np.concatenate([response[:, sources] * shift[:, :, None], found.free.T[:, None] * np.eye(m)], axis=1)
        form = change.conj().swapaxes(1, 2) @ hessian @ change
        terms = (abs(change) * (abs(hessian) @ abs(change))).sum(axis=1) ** 0.5
        terms[terms == 0] = 1
        form = np.nan_to_num(form / terms[:, None] / terms[:, :, None]) - ~found.free.T[:, None] * np.eye(m)
        top[k] = form[:, 0, 0].real if m == 1 else np.linalg.eigvalsh(form)[:, -1]
    return top, found.free & (np.diagonal(hessian, axis1=1, axis2=2)[:, -m:] == 0).T
