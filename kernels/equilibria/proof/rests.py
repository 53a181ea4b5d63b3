"""Bounds on the factors that are no powers of the states, by interval arithmetic on them and on their slopes."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ....models.expressions.tree import Node
from ...backends.compiling import unfused
from ...backends.device import Device
from ...backends.lanes import some, total
from ...numerics.intervals import Interval, enclose
from ...numerics.rounding import EPSILON
from ..system import EquilibriumSystem
from .face import ARITHMETIC, FaceTerms
from .power_sums import Group, power_sums
from .regions import HUGE, TINY, UNBOUNDED, Region, Tangent


class Rest(NamedTuple):
    """It is the states' magnitudes to `powers`, times what the other fields describe."""

    powers: Float[Array, "state lane"]
    bounds: Interval
    centre: Array
    slopes: Float[Array, "state lane"]  # by the logarithms
    error: Array  # of centre + slopes . shift
    slope_error: Array
    spread: Float[Array, "state lane"]  # how far each state can move it


def bounded_rests(
    system: EquilibriumSystem, groups: Sequence[Group], face: FaceTerms, region: Region, device: Device
) -> list[Rest]:
    if not groups:
        return []
    flags = {d.flag: flag for d, flag in zip(power_sums(system).denominators, face.flags, strict=False)}

    def enclosed(trees: Sequence[Node], states: Sequence[Interval]) -> dict[Node, Interval]:
        values = system.named(states, list(face.coefficients)) | flags
        return dict(zip(trees, enclose(trees, values, jnp, partial(unfused, device=device)), strict=True))

    box = _states(face, region.centre, region.down * (1 + 4 * EPSILON), region.up * (1 + 4 * EPSILON))
    trees = [group.rest for group in groups]
    slopes = [slope for group in groups for slope in (*group.slopes.values(), *(group.decay or ())[1:2])]
    at_centre, over_box = enclosed(trees, _states(face, region.centre, 0.0, 0.0)), enclosed([*trees, *slopes], box)

    @cache
    def described(tree: Node, decay: object) -> Rest:
        group = next(group for group in groups if (group.rest, group.decay) == (tree, decay))
        return unfused(lambda centre: _described(group, face, region, box, centre, over_box), device)(at_centre[tree])

    return [described(group.rest, group.decay) for group in groups]


def _states(face: FaceTerms, centre: Array, down: Array | float, up: Array | float) -> list[Interval]:
    margin = 4 * EPSILON * (2 + abs(centre))
    least, most = jnp.exp(centre - down - margin), jnp.maximum(jnp.exp(centre + up + margin), TINY)
    least = jnp.where(least < TINY, 0, jnp.minimum(least, HUGE))
    low, high = (
        jnp.where(face.sign > 0, a, jnp.where(face.sign < 0, -b, 0)) for a, b in ((least, most), (most, least))
    )
    return list(map(Interval, low, high))


def _without_powers(
    group: Group, face: FaceTerms, region: Region, box: Sequence[Interval], bounds: Mapping[Node, Interval]
) -> tuple[Array, Interval]:
    """A power that it vanishes with on an unbounded side, and what is left, which avoids 0 times infinity there."""
    own, powers, index = bounds[group.rest], jnp.zeros_like(region.centre), np.arange(len(box))[:, None]
    low, high = own[:2]
    if (j := group.vanishes_with) is not None:
        # By the mean value theorem it is the state times its slope somewhere between zero and the state.
        slope = bounds[group.slopes[j]]
        holds = (region.down[j] > UNBOUNDED / 2) & own.continuous & (ARITHMETIC.abs(slope).high < HUGE)
        low = jnp.where(holds, jnp.where(face.sign[j] < 0, -slope.high, slope.low), low)
        high = jnp.where(holds, jnp.where(face.sign[j] < 0, -slope.low, slope.high), high)
        powers += (index == j) & holds
    elif group.decay is not None:
        # Where it falls faster than the power rises, their product is greatest at the near end.
        j, rate, power = group.decay
        holds = (region.up[j] > UNBOUNDED / 2) & own.continuous & (ARITHMETIC.mul(box[j], bounds[rate]).high < -power)
        most = jnp.maximum(2 * jnp.maximum(jnp.exp(power * region.centre[j]), TINY) * high, TINY)
        low, high = jnp.where(holds, 0, low), jnp.where(holds, most, high)
        powers -= power * ((index == j) & holds)
    low, high, empty = (jnp.broadcast_to(part, powers[0].shape) for part in (low, high, own.empty))
    return powers, own._replace(low=low, high=high, empty=empty)


def _described(
    group: Group,
    face: FaceTerms,
    region: Region,
    box: Sequence[Interval],
    centre: Interval,
    bounds: Mapping[Node, Interval],
) -> Rest:
    radius, zero = region.radius, jnp.zeros_like(region.centre[0])
    slopes = [
        ARITHMETIC.mul(x, bounds[group.slopes[j]]) if j in group.slopes else Interval(zero, zero)
        for j, x in enumerate(box)
    ]
    low, high = (jnp.stack([slope[end] for slope in slopes]) for end in (0, 1))
    steepest = jnp.where(radius == 0, 0, jnp.maximum(abs(low), abs(high)) * radius)
    slope_error = total(jnp.where(radius == 0, 0, (high - low) / 2 * radius) + 4 * EPSILON * steepest)
    powers, own = _without_powers(group, face, region, box, bounds)
    width, size = (own.high - own.low) / 2, ARITHMETIC.abs(own).high

    # The tangent is used where it holds and is about as tight as the plain bounds, or better.
    smooth = own.continuous & ~some(powers != 0) & ~some((radius > UNBOUNDED / 2) & (steepest > 0))
    smooth &= (slope_error < HUGE) & (slope_error <= 2 * width + 1e-9 * size) & (centre.high - centre.low < HUGE)
    middle = jnp.where(smooth, centre.low + centre.high, own.low + own.high) / 2
    middle = jnp.where(abs(middle) < HUGE, middle, jnp.clip(centre.low + centre.high, -HUGE, HUGE) / 2)
    middle = jnp.where(middle == middle, middle, 0)
    plain_error = jnp.maximum(own.high - middle, middle - own.low)
    error = jnp.where(smooth, (centre.high - centre.low) / 2 + slope_error, plain_error)

    # Where there is no slope to go by, as across a jump, every state that it depends on is to blame, the widest most.
    depends = np.array([j in group.slopes for j in range(len(radius))])[:, None] & (radius > 0)
    whole = jnp.minimum(2 * width, HUGE) * (1 + radius / (1 + radius))
    return Rest(
        powers,
        Interval(own.low, own.high, empty=own.empty),
        middle,
        jnp.where(smooth & (radius > 0), (low + high) / 2, 0),
        error + 4 * EPSILON * abs(middle),
        jnp.where(smooth, slope_error, np.inf),
        jnp.where(depends, jnp.minimum(jnp.where(own.continuous, 2 * steepest, np.inf), whole), 0),
    )


def times_rest(a: Tangent, a_size: Array, b: Rest, radius: Array, live: Array) -> Tangent:
    """`a_size` bounds the magnitude of the first factor."""
    middle, b_size = a.value + a.bias, ARITHMETIC.abs(b.bounds).high
    a_moves, b_moves = total(abs(a.slopes) * radius), total(abs(b.slopes) * radius)
    rounding = 8 * EPSILON * (abs(a.value) + abs(a.bias) + a_moves) * (abs(b.centre) + b_moves) + TINY
    crossed = a_moves * (b_moves + b.error)
    product = Tangent(
        a.value * b.centre,
        a.bias * b.centre,
        a.slopes * b.centre + middle * b.slopes,
        a.error * b_size + abs(middle) * b.error + crossed + rounding,
        a.slope_error * b_size + crossed + a_size * b.slope_error + (a.error + a_moves) * b_moves,
    )
    return Tangent(*(jnp.where(live, part, 0) for part in product))
