"""The kernel that takes one box of one face apart in each lane, depth first, until every part is accounted for.

A face is the box from zero to infinity, so no root lies outside the range that is searched. A root that floats cannot
hold, or one that is not simple, leaves a box open, and the face unproved.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...backends.compiling import unfused
from ...backends.device import Device
from ...backends.lanes import LaneKernel, every, largest, pick, some, total
from ...numerics.rounding import EPSILON, with_sizes
from ..search import FaceRoots
from ..system import EquilibriumSystem
from .enclosures import enclosure
from .face import FaceTerms, face_terms
from .power_sums import power_sums
from .pruning import Krawczyk, has_one_sign, krawczyk
from .regions import UNBOUNDED, Region

# Every box is examined with this margin, so that a root on its edge is inside. It is also the least radius: a root is
# proved if it moves by much less under rounding, and its slopes change by much less over this distance.
MARGIN = 1e-7
FIRST_CUT = 0.3137  # from the logarithm of the hint, so that round numbers do not fall on the cuts
FIRST_STRIDE = 1.5  # an unbounded side is cut this far out, plus its distance from the hint
FURTHEST = 750.0  # no float has a logarithm beyond this
TAIL = 4.0  # an unbounded side that begins this far from the hint counts for half
SHRUNK = 0.6  # a box that one side of shrinks to this share is examined again before it is cut
MOST_OPEN = 4  # boxes of the least size. More are a multiple root or a continuum, and the lane gives up
CLEAR_OF_POLE = 1e-6  # of its terms' size: a smaller denominator may be zero


class Proof(NamedTuple):
    roots: FaceRoots
    n_boxes: Int[Array, " lane"]  # that were examined
    n_pending: Int[Array, " lane"]
    pending: Float[Array, "depth 2 state lane"]  # the boxes that the limits left unexamined
    open: Bool[Array, " lane"]  # some part can be neither excluded nor proved to hold one root
    abandoned: Bool[Array, " lane"]  # going on with the pending boxes would be of no use


class _Branching(NamedTuple):
    stack: Float[Array, "depth 2 state lane"]
    height: Int[Array, " lane"]
    logs: Float[Array, "root state lane"]
    error: Float[Array, "root state lane"]
    n_roots: Int[Array, " lane"]
    n_boxes: Int[Array, " lane"]
    n_open: Int[Array, " lane"]
    beyond: Bool[Array, " lane"]  # a box outside the range of floats is open


def proof_kernel(system: EquilibriumSystem, capacity: int, depth: int) -> LaneKernel:
    n = len(system.states)
    size = len(system.coefficients) + (3 + 2 * depth + 2 * capacity) * n
    key = f"proof {capacity} {depth} {system.identity}"
    return LaneKernel(key, lambda on: partial(prove_face, system, capacity, depth, on), size)


def whole_face(system: EquilibriumSystem, signs: Any, xp: Any) -> Float[Any, "2 state lane"]:
    """The box of the logarithms of the magnitudes that the bounds allow."""
    low, high = np.array(system.bounds, float).T
    with np.errstate(divide="ignore"):
        above, below = (
            np.clip(np.log(np.maximum(ends, 0)), -UNBOUNDED, UNBOUNDED) for ends in ([low, high], [-high, -low])
        )
    return xp.where(signs < 0, below[:, :, None], above[:, :, None])


def prove_face(
    system: EquilibriumSystem,
    capacity: int,
    depth: int,
    device: Device,
    coefficients: Float[Array, "column lane"],
    signs: Int[Array, "state lane"],
    box: Float[Array, "2 state lane"],
    most_boxes: Int[Array, " lane"],
    hint: Float[Array, " state"],
) -> Proof:
    """It stops early with `capacity` roots, or `depth` boxes pending. It works in double precision on any device."""
    face = unfused(partial(face_terms, system), device)(coefficients.astype(float), signs)
    usual = jnp.log(hint.astype(float))[:, None]
    levels, slots = (jnp.arange(count, dtype=jnp.int32)[:, None] for count in (depth, capacity))
    once = partial(unfused, device=device)

    def is_running(old: _Branching) -> Array:
        has_room = (old.height < depth) & (old.n_roots < capacity) & (old.n_boxes < most_boxes)
        return (old.height > 0) & has_room & (old.n_open < MOST_OPEN)

    def examine(old: _Branching) -> _Branching:
        running = is_running(old)
        low, high = once(pick)(old.stack, old.height - 1)
        region = once(_region)(low, high, usual, face.unknown)
        bounds = once(partial(enclosure, system, device=device))(face, region)
        test = once(partial(krawczyk, device=device))(face, region, bounds)
        excluded = bounds.empty | some((bounds.low > 0) | (bounds.high < 0)) | test.excluded
        excluded |= once(partial(has_one_sign, device=device))(face, region, bounds)

        new_low, new_high, logs = once(_contracted)(low, high, region.centre, test, face.unknown)
        place, score = once(_cuts)(new_low, new_high, bounds.influence, usual)
        inner, outer, too_far = once(partial(_halves, device=device))(new_low, new_high, place, score, usual)

        def decide() -> tuple[Array, ...]:
            gone, least = excluded | some(new_low > new_high), every(high - low <= 2 * MARGIN)
            known = some(every(abs(old.logs - logs) < MARGIN, 1) & (slots < old.n_roots))
            shrunk = some((high - low > 2 * MARGIN) & (new_high - new_low < SHRUNK * (high - low)))
            kept = running & ~gone
            return (
                kept & least & test.unique & ~known,
                kept & least & ~test.unique,
                kept & ~least & shrunk,
                kept & ~least & ~shrunk,
            )

        is_root, is_open, shrunk, stuck = once(decide)()
        cut, here = stuck & ~too_far, (is_root & (slots == old.n_roots))[:, None]
        top = once(jnp.where)(cut, outer, jnp.stack([new_low, new_high]))
        stack = jnp.where((running & (levels == old.height - 1))[:, None, None], top, old.stack)
        return _Branching(
            jnp.where((cut & (levels == old.height))[:, None, None], inner, stack),
            old.height + cut - (running & ~cut & ~shrunk),
            jnp.where(here, logs, old.logs),
            jnp.where(here, test.error, old.error),
            old.n_roots + is_root,
            old.n_boxes + running,
            old.n_open + is_open,
            old.beyond | stuck & too_far,
        )

    box = jnp.where(face.unknown, jnp.clip(box.astype(float), -UNBOUNDED, UNBOUNDED), jnp.clip(usual, *box))
    box = jnp.where(signs == 0, 0, box)
    none, blank = jnp.zeros_like(most_boxes), jnp.zeros((capacity, *signs.shape))
    workable = ~face.undefined & ~face.doubtful
    first = _Branching(
        jnp.broadcast_to(box, (depth, *box.shape)), none + workable, blank, blank, none, none, none, none != 0
    )
    last = lax.while_loop(lambda state: is_running(state).any(), examine, first)

    state = (face.sign * jnp.exp(last.logs)).astype(coefficients.dtype)
    held = every((signs == 0) | (abs(state) >= jnp.finfo(state.dtype).tiny) & jnp.isfinite(state), 1)
    sound = (held & _clear_of_poles(system, face, state.astype(float))) | (slots >= last.n_roots)
    error = last.error + jnp.copysign(EPSILON * abs(last.logs) + jnp.finfo(state.dtype).eps, last.error)
    abandoned = (last.n_open >= MOST_OPEN) | face.doubtful & ~face.undefined
    is_open = abandoned | (last.n_open > 0) | last.beyond | ~every(sound)
    roots = FaceRoots(
        last.n_roots,
        jnp.where(sound[:, None], state, np.nan),
        jnp.where(face.unknown, error, 0).astype(state.dtype),
        jnp.broadcast_to(total(((signs != 0) & ~face.unknown).astype(jnp.int32)), sound.shape),
        ~is_open & (last.height == 0),
    )
    return Proof(roots, last.n_boxes, last.height, last.stack, is_open, abandoned)


def _region(low: Array, high: Array, usual: Array, unknown: Array) -> Region:
    to_zero, to_infinity = low <= -UNBOUNDED, high >= UNBOUNDED
    centre = jnp.where(to_zero, jnp.where(to_infinity, usual, high), jnp.where(to_infinity, low, (low + high) / 2))
    radius = jnp.where(to_zero | to_infinity, 0, (high - low) / 2) + MARGIN
    return Region(
        centre, *(jnp.where(unknown, jnp.where(side, UNBOUNDED, radius), 0) for side in (to_zero, to_infinity))
    )


def _contracted(low: Array, high: Array, centre: Array, test: Krawczyk, unknown: Array) -> tuple[Array, Array, Array]:
    """The part of the box that can hold a root, and Newton's estimate of it."""
    reach = jnp.where(unknown, test.radius + 4 * EPSILON * (abs(centre) + abs(test.shift)), np.inf)
    low, high = jnp.maximum(low, centre + test.shift - reach), jnp.minimum(high, centre + test.shift + reach)
    return low, high, centre + test.step


def _cuts(low: Array, high: Array, influence: Array, usual: Array) -> tuple[Array, Array]:
    """Where each side would be cut, and how much that promises."""
    to_zero, to_infinity, width = low <= -UNBOUNDED, high >= UNBOUNDED, high - low
    end = jnp.where(to_zero, high, jnp.where(to_infinity, low, (low + high) / 2))
    stride = FIRST_STRIDE + abs(end - usual)
    place = jnp.where(to_zero, end - stride, jnp.where(to_infinity, end + stride, end))
    # Cutting an unbounded side leaves one, so such sides count for less the further out they are.
    score = jnp.where(influence < np.inf, influence, 0) + 1e-3 * width / (1 + width)
    score = jnp.where(to_zero ^ to_infinity, score / (1 + abs(end - usual) / TAIL), score)
    return jnp.where(to_zero & to_infinity, usual + FIRST_CUT, place), jnp.where(width > 2 * MARGIN, score, -1)


def _halves(low: Array, high: Array, place: Array, score: Array, usual: Array, device: Device) -> tuple[Array, ...]:
    """The half nearer to the hint, the other, and whether the side that needs cutting lies beyond the floats."""
    index = np.arange(len(low), dtype=np.int32)[:, None]
    side = index == unfused(lambda score: largest(jnp.where(score == largest(score), index, 0)), device)(score)
    below, above = jnp.stack([low, jnp.where(side, place, high)]), jnp.stack([jnp.where(side, place, low), high])
    below_first = some(side & (place > usual))
    too_far = some(side & ((low > FURTHEST) | (high < -FURTHEST)))
    return jnp.where(below_first, below, above), jnp.where(below_first, above, below), too_far


def _clear_of_poles(system: EquilibriumSystem, face: FaceTerms, state: Float[Array, "root state lane"]) -> Any:
    """Whether no denominator is zero. One that is makes a root of the sums of powers, and none of the equations."""
    denominators, clear = power_sums(system).denominators, True
    values = system.named(list(state.swapaxes(0, 1)), list(face.coefficients))
    for flag, (value, size) in zip(face.flags, with_sizes([d.tree for d in denominators], values, jnp), strict=False):
        clear &= (flag == 0) | (abs(value) > CLEAR_OF_POLE * size)
    return clear
