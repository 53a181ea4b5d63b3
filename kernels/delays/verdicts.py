"""Turns the verdicts on equilibria without their delays into those with them."""

import numpy as np
from jaxtyping import Float, Int

from ...models.parsed import ParsedModel
from ..equilibria.finding import Equilibria
from ..stability.kinds import NOT_STABLE, STABLE, UNDECIDED, Kind
from ..status import Status
from .linear import lag_table, linearise, within_loops
from .roots import rightmost_roots

NEAR_ZERO = 1e-5  # of the Jacobian's norm: how well a zero eigenvalue is known, where two equilibria meet
TURNING = 1e-5  # an imaginary part under this share of the real part is rounding's split of a double root
ITEMS_AT_ONCE = 8192  # so that the tables stay in the cache


def with_delays(
    model: ParsedModel,
    found: Equilibria,
    status: np.ndarray,
    parameters: Float[np.ndarray, "point parameter"],
    count: int,
) -> tuple[Equilibria, Int[np.ndarray, " point"]]:
    """Where a point has a delay, its `count` rightmost characteristic roots take the place of the eigenvalues.

    Routh and Hurwitz's test is for polynomials, so such a point has no polynomial and no verdict from it.
    """
    delayed = np.flatnonzero(lag_table(model, parameters)[found.point].any(axis=1))
    if not len(delayed):
        return found, status
    found, status = found.take(np.arange(len(found.point))), status.copy()
    room = ((0, max(0, count - len(found.real))), (0, 0))
    found = found._replace(
        **{k: np.pad(getattr(found, k), room, constant_values=np.nan) for k in ("real", "imaginary")}
    )
    found.hurwitz[delayed], found.polynomial[:, delayed], found.routh[:, delayed] = UNDECIDED, np.nan, np.nan
    # With a delay, the motion along a switch has a characteristic equation of another kind, which is not solved.
    sliding = delayed[found.sliding[delayed]]
    found.real[:, sliding], found.imaginary[:, sliding] = np.nan, np.nan
    found.stable[sliding], found.kind[sliding] = UNDECIDED, Kind.SINGULAR
    delayed = delayed[np.isfinite(found.real[0, delayed])]
    for first in range(0, len(delayed), ITEMS_AT_ONCE):
        items = delayed[first : first + ITEMS_AT_ONCE]
        linear = linearise(model, parameters[found.point[items]], found.state[:, items])
        # Where no loop of feedback passes through a delay, the eigenvalues are all the roots that there are.
        matters = within_loops(linear).lags.any(axis=1)
        items, spectrum = items[matters], rightmost_roots(linear.take(matters), count)
        leading, before = spectrum.roots[:, 0], found.kind[items]

        stable = spectrum.stable
        neutral = _has_zero_eigenvalue(found.take(items)) & ~(np.real(leading) > NEAR_ZERO * found.norm[items])
        stable[neutral | (before == Kind.NON_ISOLATED)] = UNDECIDED
        turning = abs(np.imag(leading)) > TURNING * abs(np.real(leading))
        smooth = np.isfinite(linear.matrices[matters]).all(axis=(1, 2, 3))
        found.kind[items] = np.select(
            [before == Kind.NON_ISOLATED, ~smooth, stable == STABLE, stable != NOT_STABLE, before == Kind.SADDLE],
            [Kind.NON_ISOLATED, Kind.SINGULAR, Kind.STABLE_NODE + turning, Kind.NON_HYPERBOLIC, Kind.SADDLE],
            Kind.UNSTABLE_NODE + turning,
        )
        found.stable[items], found.real[:, items], found.imaginary[:, items] = stable, np.nan, np.nan
        found.real[:count, items], found.imaginary[:count, items] = np.real(spectrum.roots).T, np.imag(spectrum.roots).T
        unreached = found.point[items[smooth & np.isnan(leading)]]
        status[unreached[status[unreached] == Status.OK]] = Status.DELAY_TOO_LONG
    return found, status


def _has_zero_eigenvalue(found: Equilibria) -> np.ndarray:
    """Zero is a root at every delay or at none, and the verdict without delays knows the equilibrium's error."""
    small = np.hypot(found.real, found.imaginary) <= NEAR_ZERO * found.norm
    return (found.kind == Kind.NON_HYPERBOLIC) & small.any(axis=0)
