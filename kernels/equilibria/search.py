"""The kernel that finds the roots on one face of one parameter set in each lane. The face is data, not code."""

from functools import partial
from itertools import count, islice
from math import isqrt
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..backends.compiling import unfused
from ..backends.device import Device
from ..backends.lanes import LaneKernel, every, pick, some, total
from .balance import balance, idle_states, live_coefficients
from .newton import STYLES, InitialGuess, NewtonResult, newton
from .screening import SAME_ROOT_ERRORS
from .system import EquilibriumSystem

SPREADS = (1.5, 3.0, 1.0, 7.0, 2.0)  # the decades on either side of their centre that successive starts cover
MOVED_STATES = 1.4  # how many states a start moves away from the known roots, on average
JITTER = 0.1  # in the logarithms of the other states
LARGEST_ERROR = 0.02  # a state known less well than this cannot be told from an absent one
# A root counts towards a proof if its error is under epsilon to these powers. Newton's method is sure of a simple root
# beside it once the error is well under the square root, and the solution of linear equations only needs sure signs.
SURE, SURE_IF_LINEAR = 0.6, 0.25


class FaceRoots(NamedTuple):
    number: Int[Array, " lane"]  # one more than the capacity if some did not fit
    state: Float[Array, "root state lane"]
    error: Float[Array, "root state lane"]
    freedom: Int[Array, "root lane"]  # the dimension of the set of equilibria that the root stands for
    proved: Bool[Array, " lane"]  # that there are no others


class _FaceSearch(NamedTuple):
    roots: FaceRoots
    held: Float[Array, "state lane"]  # the free states of the first root that is not isolated; otherwise zero
    n_starts: Int[Array, " lane"]
    started: Int[Array, " lane"]
    followed: Int[Array, " lane"]  # the follow-up starts made
    sure: Bool[Array, " lane"]  # every root so far is regular, and accurate


def search_kernel(system: EquilibriumSystem, capacity: int) -> LaneKernel:
    n = len(system.states)
    size = len(system.coefficients) + n + capacity * (2 * n + 1)
    return LaneKernel(
        f"search {capacity} {system.identity}", lambda on: partial(search_face, system, capacity, on), size
    )


def _spread_evenly(trial: Array, n: int, family: int, dtype: np.dtype) -> Float[Array, "state lane"]:
    """Points in the unit cube, from multiples of the square roots of the primes. The first is near the centre."""
    primes = (k for k in count(2) if all(k % divisor for divisor in range(2, isqrt(k) + 1)))
    steps = np.sqrt(list(islice(primes, family * n, (family + 1) * n))) % 1
    place = 0.5 + (trial.astype(dtype) + 1 / 128) * steps.astype(dtype)[:, None]
    return place - jnp.floor(place)


def search_face(
    system: EquilibriumSystem,
    capacity: int,
    device: Device,
    coefficients: Float[Array, "column lane"],
    signs: Int[Array, "state lane"],
    direct: Bool[Array, " lane"],
    n_starts: Int[Array, " lane"],
    most_roots: Int[Array, " lane"],
    hint: Float[Array, " state"],
    ceiling: Float[Array, " state"],
) -> FaceRoots:
    """Starts are spread around the hint. Each further root adds one, halfway to the root before it.

    The roots are proved to be all if the equations are `direct` and regular, or if there are `most_roots` of them.
    """
    n, dtype = len(signs), coefficients.dtype
    sign, epsilon = signs.astype(dtype), jnp.finfo(dtype).eps
    live = live_coefficients(system, coefficients, abs(sign))
    equations = partial(unfused(partial(balance, system), device), coefficients, live)
    idle = idle_states(system, coefficients, signs)
    slots, enough = jnp.arange(capacity, dtype=jnp.int32)[:, None], jnp.minimum(most_roots, capacity + 1)

    def is_following(search: _FaceSearch) -> Array:
        return (search.n_starts > 1) & (search.followed < search.roots.number - 1)

    def is_wanted(search: _FaceSearch) -> Array:
        # A face that has shown several roots may well have more.
        allowed = search.n_starts * jnp.maximum(search.roots.number, 1)
        return (is_following(search) | (search.started < allowed)) & (search.roots.number < enough)

    def next_start(search: _FaceSearch) -> InitialGuess:
        roots, trial, following = search.roots, search.started, is_following(search)
        place, parent, luck = (_spread_evenly(trial, n, family, dtype) for family in range(3))
        spread = pick(jnp.asarray(SPREADS, dtype), trial % len(SPREADS)) * float(np.log(10))
        # Loosely coupled states combine their values freely, so most starts borrow each from some known root.
        borrowing = (roots.number > 0) & (trial % (1 + jnp.minimum(roots.number, 3)) != 0)
        borrowed = abs(pick(roots.state, (parent * roots.number).astype(jnp.int32)))
        spread = jnp.where(borrowing & (luck * total(abs(sign)) > MOVED_STATES), JITTER, spread)
        fresh = jnp.where(borrowing, borrowed, hint[:, None]) * jnp.exp((2 * place - 1) * spread)
        fresh = sign * jnp.where(fresh > ceiling[:, None], ceiling[:, None] * place, fresh)

        halfway = sign * jnp.sqrt(pick(roots.state, search.followed) * pick(roots.state, search.followed + 1))
        state = jnp.where(search.held != 0, search.held, jnp.where(following, halfway, fresh))
        return InitialGuess(
            state, is_wanted(search), direct & (trial == 0), jnp.where(following, 0, trial % len(STYLES))
        )

    def record(search: _FaceSearch, found: NewtonResult) -> _FaceSearch:
        roots, state = search.roots, found.state
        on_face = every((jnp.sign(state) == sign) & jnp.isfinite(state))
        in_reach = every(abs(state) <= (1 + SAME_ROOT_ERRORS * LARGEST_ERROR) * ceiling[:, None])
        is_root = found.converged & on_face & in_reach & every(abs(found.error) < LARGEST_ERROR)
        tolerance = SAME_ROOT_ERRORS * (abs(roots.error) + abs(found.error)) + epsilon**0.6
        known = some(every(abs(roots.state - state) <= tolerance * abs(state), 1) & (slots < roots.number))
        # Two sets of equilibria on one face are told apart only at equal values of their free states.
        is_free, any_held = some(found.free), some(search.held != 0)
        comparable = ~is_free | ~any_held | every(jnp.where(found.free, state, 0) == search.held)
        new = is_root & ~known & comparable
        regular = found.converged & every((found.free == idle) & (abs(state) < np.inf) & ((state != 0) == (sign != 0)))
        solved = direct & (search.started == 0) & regular & every(abs(found.error) < epsilon**SURE_IF_LINEAR)
        here = new & (slots == roots.number)
        roots = FaceRoots(
            roots.number + new,
            jnp.where(here[:, None], state, roots.state),
            jnp.where(here[:, None], found.error, roots.error),
            jnp.where(here, sum(found.free.astype(jnp.int32)), roots.freedom),
            roots.proved | solved,
        )
        # Linear equations can have a line of roots that meets the face elsewhere, or a step can leave their domain.
        unsettled = (found.converged & is_free & ~(on_face & in_reach)) | ~every(jnp.isfinite(state))
        return _FaceSearch(
            roots,
            jnp.where(new & ~any_held & found.free, state, search.held),
            jnp.where((search.started == 0) & unsettled & ~solved, n_starts, search.n_starts),
            search.started + (is_wanted(search) & ~is_following(search)),
            search.followed + is_following(search),
            search.sure & (~new | regular & every(abs(found.error) < epsilon**SURE)),
        )

    blank = jnp.zeros((capacity, *sign.shape), dtype)
    no = jnp.zeros_like(direct)
    none = FaceRoots(jnp.zeros_like(n_starts), blank, blank, jnp.zeros((capacity, len(direct)), jnp.int32), no)
    last = lax.while_loop(
        lambda search: is_wanted(search).any(),
        lambda search: record(search, newton(equations, next_start(search), device)),
        _FaceSearch(none, jnp.zeros_like(sign), jnp.where(direct, 1, n_starts), none.number, none.number, ~no),
    )
    return last.roots._replace(proved=last.roots.proved | last.sure & (last.roots.number == most_roots))
