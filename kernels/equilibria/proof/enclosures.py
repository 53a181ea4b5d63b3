"""Bounds on the equations over one box of logarithms in each lane.

Each equation is divided by the power of the states in its largest term at the box's reference point. That term is then
constant, and the others are exponentials of linear functions, which stay bounded towards zero or infinity wherever the
largest term stays the largest. Rounding is covered by widening every exponent by a bound on its error.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...backends.compiling import unfused
from ...backends.device import Device
from ...backends.lanes import largest, pick, some, total
from ...numerics.intervals import Interval
from ...numerics.rounding import EPSILON
from ..system import EquilibriumSystem
from .face import ARITHMETIC, FaceTerms
from .power_sums import Group, power_sums
from .regions import HUGE, TINY, UNBOUNDED, Region, Tangent
from .rests import bounded_rests, times_rest

NEARLY_LINEAR = 3.0  # the most that a term's logarithm may move for its tangent to be used
SATURATION = 4.0  # a state that moves a term's logarithm by more than this counts as moving it by about this much
WIDE = 1.0  # a state whose logarithm can fall by more than this counts as able to vanish


class Split(NamedTuple):
    """An equation as a sum over the `outer` states of an interval times a power of state/centre, and one last interval.

    The power is 1 towards zero. Towards infinity it is the state's highest, so that the intervals stay bounded.
    """

    low: Float[Array, "row state+1 lane"]
    high: Float[Array, "row state+1 lane"]
    at_centre: Float[Array, "row state+1 lane"]


Rows = TypeVar("Rows", Tangent, Split)


class Enclosure(NamedTuple):
    low: Float[Array, "row lane"]
    high: Float[Array, "row lane"]
    tangent: Tangent
    split: Split
    empty: Bool[Array, " lane"]  # an equation has no value anywhere in the box
    influence: Float[Array, "state lane"]  # how much each state's width adds to the uncertainty


def enclosure(system: EquilibriumSystem, face: FaceTerms, region: Region, device: Device) -> Enclosure:
    """Each stage is computed once and kept, since two copies of one sum can round and so choose differently."""
    once = partial(unfused, device=device)
    groups, n = power_sums(system).groups, len(system.states)
    rests = bounded_rests(system, groups[n:], face, region, device)
    members = [[k for k, group in enumerate(groups) if group.row == i] for i in range(n)]

    def by_group(plain: float, others: Sequence[Array]) -> Array:
        """One value for the groups that have no rest, and then the others'."""
        return jnp.stack([jnp.full_like(others[0], plain)] * n + list(others))

    live, exponents, weight, ceiling = face.live, face.exponents, 0.0, jnp.ones((len(groups), 1, 1))
    if rests:
        live &= by_group(True, [(r.bounds.low != 0) | (r.bounds.high != 0) | r.bounds.empty for r in rests])[:, None]
        exponents += by_group(0, [rest.powers for rest in rests]).swapaxes(0, 1)[:, :, None]
        sizes = by_group(1, [abs(rest.centre) + jnp.minimum(rest.error, 1) for rest in rests])
        weight = jnp.log(jnp.clip(sizes, 1e-30, 1e30).astype(jnp.float32))[:, None]
        ceiling = by_group(1, [jnp.minimum(ARITHMETIC.abs(rest.bounds).high, HUGE) for rest in rests])[:, None]

    logs, sizes, rank = once(_logarithms)(face.size, exponents, region.centre, live, weight)
    offset, leading = once(partial(_leading, groups))(rank, exponents)
    relative = once(_relative)(exponents, leading)
    terms = once(_Terms.of)(face, live, logs - offset, sizes)
    top, bottom, reach = terms.magnitudes(relative, region, device)
    tangents = _tangent(terms, relative, top, bottom, reach, device)
    low, high = (total(ends, 1) for ends in terms.signed(top, bottom))
    outer, rising = once(outer_states)(face, region)
    splits, steadiness = _split(terms, exponents, region, outer, rising, device)
    influence = once(_influence)(jnp.minimum(top * ceiling, 1), relative, region)
    rows = []
    for i, ks in enumerate(members):
        bounds, tangent, split = Interval(low[i], high[i]), _at(tangents, i), _at(splits, i)
        moves, unsteady = (
            reduce(jnp.add, [influence[:, k] for k in ks]),
            reduce(jnp.add, [steadiness[:, k] for k in ks]),
        )
        for k in ks[1:]:
            rest, own, part = rests[k - n], Interval(low[k], high[k]), _at(splits, k)
            bounds = ARITHMETIC.add(bounds, ARITHMETIC.mul(own, rest.bounds))
            product = times_rest(_at(tangents, k), ARITHMETIC.abs(own).high, rest, region.radius, some(live[k]))
            tangent = Tangent(*map(jnp.add, tangent, product))
            both = ARITHMETIC.add(Interval(*split[:2]), ARITHMETIC.mul(Interval(*part[:2]), rest.bounds))
            split = Split(both.low, both.high, split.at_centre + part.at_centre * rest.centre)
            by_rest = _saturated(
                jnp.minimum(ARITHMETIC.abs(own).high, 1 / jnp.maximum(ceiling[k, 0], TINY)) * rest.spread
            )
            moves, unsteady = moves + by_rest, unsteady + by_rest
        # Where an equation vanishes with the outer states, its part that is linear in them needs no narrowing.
        vanishes = ~rising & (split.low[n] == 0) & (split.high[n] == 0)
        rows.append((bounds.low, bounds.high, *tangent, *split, jnp.where(vanishes, unsteady, moves)))
    low, high, *parts, influence = map(jnp.stack, zip(*rows, strict=True))
    empty = reduce(jnp.logical_or, (r.bounds.empty & some(live[n + k]) for k, r in enumerate(rests)), face.undefined)
    return Enclosure(low, high, Tangent(*parts[:5]), Split(*parts[5:]), empty, total(influence))


def outer_states(face: FaceTerms, region: Region) -> tuple[Bool[Array, "state lane"], Bool[Array, " lane"]]:
    """The states that can grow without bound, and whether there are any. If not, those that can vanish."""
    unbounded = region.up > UNBOUNDED / 2
    rising = some(unbounded)
    return face.unknown & jnp.where(rising, unbounded, region.down > WIDE), rising


def _at(record: Rows, k: int) -> Rows:
    return record._make(array[k] for array in record)


def _saturated(change: Array) -> Array:
    return jnp.minimum(change, SATURATION)


def _influence(share: Array, exponents: Array, region: Region) -> Float[Array, "state group lane"]:
    return total(share * jnp.minimum(abs(exponents) * (region.down + region.up)[:, None, None], SATURATION), 2)


def _logarithms(size: Array, exponents: Array, centre: Array, live: Array, weight: Array) -> tuple[Array, Array, Array]:
    """Of each term at the centre; what their rounding error is proportional to; and with the rests, to rank them by."""
    parts = exponents * centre[:, None, None]
    logs = size + total(parts)
    return logs, abs(size) + total(abs(parts)), jnp.where(live, logs + weight, -UNBOUNDED)


def _leading(groups: Sequence[Group], rank: Array, exponents: Array) -> tuple[Array, Array]:
    """For each group, the logarithm and the exponents of the largest term in its row."""
    best = dict.fromkeys(range(len(exponents)), jnp.full_like(rank[0, 0], -UNBOUNDED))
    chosen = dict.fromkeys(best, jnp.zeros_like(exponents[:, 0, 0]))
    for k, (i, _, terms, *_) in enumerate(groups):
        for t in range(len(terms)):
            chosen[i] = jnp.where(rank[k, t] > best[i], exponents[:, k, t], chosen[i])
            best[i] = jnp.maximum(best[i], rank[k, t])
    return jnp.stack([best[g.row] for g in groups])[:, None], jnp.stack([chosen[g.row] for g in groups], 1)[:, :, None]


def _relative(exponents: Array, leading: Array) -> Array:
    """Exponents such as (p + 1) - 1 and p, which differ by rounding alone, count as equal."""
    return jnp.where(abs(exponents - leading) <= 4 * EPSILON * abs(exponents), 0, exponents - leading)


class _Terms(NamedTuple):
    least: Float[Array, "group term lane"]
    most: Float[Array, "group term lane"]
    logs: Float[Array, "group term lane"]  # at the centre
    at_centre: Float[Array, "group term lane"]
    slack: Float[Array, "group term lane"]  # covers the error of `logs`, of exp and of the sum of the terms

    @classmethod
    def of(cls, face: FaceTerms, live: Array, logs: Array, sizes: Array) -> "_Terms":
        slack = EPSILON * (8 + live.shape[1] + (len(face.sign) + 4) * sizes + 4 * abs(logs))
        least, most, slack = (jnp.where(live, array, 0) for array in (face.least, face.most, slack))
        logs = jnp.where(live, logs, -1e50 * UNBOUNDED)
        return cls(least, most, logs, jnp.exp(logs), slack)

    def magnitudes(self, exponents: Array, region: Region, device: Device) -> tuple[Array, Array, Array]:
        """Each term's greatest and least magnitude, and how far its logarithm moves."""

        def moves(exponents: Array, down: Array, up: Array) -> Array:
            return total(exponents * jnp.where(exponents > 0, up, -down)) * (1 + (len(exponents) + 4) * EPSILON)

        def ends(terms: _Terms, rise: Array, fall: Array) -> tuple[Array, Array, Array]:
            top = jnp.maximum(jnp.exp(terms.logs + terms.slack + rise), jnp.where(terms.slack > 0, TINY, 0))
            bottom = jnp.minimum(jnp.exp(terms.logs - terms.slack - fall), HUGE)
            return top, jnp.where(bottom < TINY, 0, bottom), jnp.maximum(rise, fall)

        down, up, moves = region.down[:, None, None], region.up[:, None, None], unfused(moves, device)
        return unfused(ends, device)(self, moves(exponents, down, up), moves(exponents, up, down))

    def signed(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        return self.least * jnp.where(self.least < 0, top, bottom), self.most * jnp.where(self.most > 0, top, bottom)


def _tangent(terms: _Terms, exponents: Array, top: Array, bottom: Array, reach: Array, device: Device) -> Tangent:
    """exp(z) lies between 1 + z and that plus exp(r) - 1 - r, where |z| <= r. A term that moves far is an interval."""

    def of_terms(terms: _Terms, top: Array, bottom: Array, reach: Array) -> tuple[Array, ...]:
        near, middle = (reach < NEARLY_LINEAR) | (top == 0), (terms.least + terms.most) / 2
        noise = (2 * terms.slack + (terms.most - terms.least) / 2) * top
        curving = jnp.maximum(top - terms.at_centre * (1 + reach), 0) / 2
        return (
            jnp.where(near, middle * terms.at_centre, 0),
            middle * jnp.where(near, curving, (top + bottom) / 2),
            jnp.where(near, curving + noise * (1 + reach), (top - bottom) / 2 + noise),
            jnp.where(near, reach * (top - terms.at_centre + noise), np.inf),
        )

    def summed(exponents: Array, value: Array, *others: Array) -> Tangent:
        bias, error, slope_error = (total(array, 1) for array in others)
        return Tangent(total(value, 1), bias, total(value * exponents, 2).swapaxes(0, 1), error, slope_error)

    return unfused(summed, device)(exponents, *unfused(of_terms, device)(terms, top, bottom, reach))


def _split(
    terms: _Terms, exponents: Array, region: Region, outer: Array, rising: Array, device: Device
) -> tuple[Split, Float[Array, "state group lane"]]:
    """Each term goes to the outer state in it that reaches furthest. Also how much each state moves the intervals."""
    n = len(outer)
    index = np.arange(n + 1.0)[:, None, None, None]

    def owners(exponents: Array, claims: Array) -> Array:
        owner, strongest = jnp.full_like(exponents[0], n), 0.0
        for j in range(n):
            claim = jnp.where(exponents[j] > 0, claims[j], 0)
            owner, strongest = jnp.where(claim > strongest, j, owner), jnp.maximum(claim, strongest)
        return owner

    def summed(owner: Array, *parts: Array) -> list[Array]:
        return [total(jnp.where(owner == index, part, 0), 2) for part in parts]

    def shares(owner: Array, top: Array, sizes: Array) -> Array:
        return jnp.minimum(top / (pick(sizes[:, :, None], owner) + TINY), 1)

    once = partial(unfused, device=device)
    owner = once(owners)(exponents, jnp.where(outer, region.radius, 0))
    power = jnp.where(rising, once(lambda exponents: largest(largest(exponents, 1), 1))(exponents), 1)[:, None, None]
    lowered = once(lambda e, owner, power: jnp.where(owner == index[:n], e - power, e))(exponents, owner, power)
    top, bottom, _ = terms.magnitudes(lowered, region, device)
    parts = *terms.signed(top, bottom), terms.at_centre * terms.least, terms.at_centre
    *sums, sizes = once(summed)(owner, *parts)
    steadiness = once(_influence)(once(shares)(owner, top, sizes), lowered, region)
    return Split(*(array.swapaxes(0, 1) for array in sums)), steadiness
