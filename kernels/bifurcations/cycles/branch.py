"""Follows one branch of cycles by pseudo-arclength continuation, and locates the bifurcations on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...numerics.brackets import false_position
from .collocation import FAILED, Corrected, Scale, adapted, correct, holding
from .multipliers import Multipliers, multipliers
from .orbit import Orbit, demands, extremes
from .starts import amplitude, asymmetry, at_fixed_parameters
from .tracing import traced

# Lengths are in the units of `Scale`.
FIRST_STEP, LONGEST_STEP, SHORTEST_STEP = 0.02, 0.15, 1e-7
LONGEST_ENTRY = 0.6  # of one step, in any one unknown
SHARPEST_TURN = 0.35  # radians in one step
CAUTIOUS_STEP = 0.01  # a longer step must not change the multipliers much, lest it pass two bifurcations
MOST_STEPS = 1500
TINY = 0.01  # a cycle of this size, or whose two rounds differ by this, has reached the point where it is born
STANDSTILL = 5e-7  # of the parameter, while the period grows by a quarter or a population falls tenfold
LONGEST_PERIOD = 1e3  # times that at which the parameter came to a standstill
NEAR_THE_END = 1e-3
BRIEF = 1e-2  # of the period: the time between two events that are about to merge
LEAPS = (2e-3, 2e-2)  # of the parameter, over a change in the order of events
TEST_NOISE = 1e-8
ON_THE_CIRCLE = 1e-4  # for the logarithm of a multiplier
NEUTRAL_STEPS = 10
FOLD, DOUBLING, TORUS = range(3)  # the first tests, which those of invasion follow


@dataclass(frozen=True, eq=False)
class Cycle:
    orbit: Orbit
    multipliers: Multipliers

    @classmethod
    def of(cls, orbit: Orbit, scale: Scale) -> "Cycle":
        return cls(orbit, multipliers(orbit, scale.of_states(orbit.mesh.chart)))

    @cached_property
    def tests(self) -> np.ndarray:
        return self.multipliers.tests()

    @cached_property
    def range(self) -> np.ndarray:
        return extremes(self.orbit.states())

    def lies_between(self, a: "Cycle", b: "Cycle", along: int) -> bool:
        """Whether it is one of the cycles on a step of a branch, to judge by its period and its range."""
        first, last = (each.orbit.moving[along] - self.orbit.moving[along] for each in (a, b))
        if first * last > 0 or (self.orbit.mesh.chart.present != a.orbit.mesh.chart.present).any():
            return False
        return resembles(self.orbit.period, self.range, a, b)


def resembles(period: float, ends: np.ndarray, a: Cycle, b: Cycle) -> bool:
    """Whether a period and a range lie about between those of two cycles."""
    own, (first, last) = np.r_[period, ends.ravel()], (np.r_[each.orbit.period, each.range.ravel()] for each in (a, b))
    size = np.r_[period, np.tile(np.ptp(ends, axis=0) + 1e-2 * abs(ends).max(axis=0), 2)]
    return bool((abs(own - (first + last) / 2) <= 0.8 * abs(last - first) + 3e-3 * size).all())


class CyclePoint(NamedTuple):
    type: str
    cycle: Cycle  # for a homoclinic or heteroclinic orbit, the last on the way to it
    moving: np.ndarray
    test: int = -1
    tangent: Orbit | None = None  # of its branch, roughly
    saddles: np.ndarray | None = None  # one a row


class Leg(NamedTuple):
    """A branch from its start to one of its ends."""

    cycles: list[Cycle]
    points: list[CyclePoint]
    cause: str  # of its end


class Walk:
    """`connection` gives the homoclinic or heteroclinic orbit that a long cycle is close to, if there is one."""

    def __init__(self, scale: Scale, along: int, connection: Callable[[Cycle], CyclePoint | None]) -> None:
        self.scale, self.along, self.connection = scale, along, connection
        self.cycles: list[Cycle] = []
        self.points: list[CyclePoint] = []
        self._asymmetries: list[float] = []

    def follow(self, start: Corrected, sign: float = 1.0) -> Leg:
        orbit, tangent = start.orbit, Orbit(start.orbit.mesh, sign * start.tangents[0].vector)
        self.cycles.append(Cycle.of(orbit, self.scale))
        heading, step, cause = tangent.moving[self.along], FIRST_STEP, self._ending()
        while not cause and len(self.cycles) < MOST_STEPS:
            step = min(step, LONGEST_ENTRY / abs(self.scale.scaled(orbit, tangent)).max())
            found, cycle, obstacle = self._step(orbit, tangent, step)
            if found is None or cycle is None:
                step /= 2
                if obstacle == "events" and step < CAUTIOUS_STEP / 10:
                    cause = "events"
                elif step < SHORTEST_STEP:
                    cause = obstacle
            else:
                self._note_bifurcations(orbit, tangent, found, cycle)
                last = self.cycles[-1]
                self.cycles.append(cycle)
                first, onward = self.cycles[0], found.tangents[0].moving[self.along] * heading > 0
                if len(self.cycles) > 8 and onward and first.lies_between(last, cycle, self.along):
                    self.cycles[-1], cause = first, "loop"
                cause = cause or obstacle or self._ending()
                turn = np.arccos(
                    min(self.scale.dot(found.orbit, self.scale.normalised(found.orbit, tangent), found.tangents[0]), 1)
                )
                growth = min(2, 0.6 * SHARPEST_TURN / (turn + SHORTEST_STEP), 1.2 if found.steps > 4 else 2)
                step = min(LONGEST_STEP, step * growth)
                found = found if cause else adapted(found, self.scale, self._normals(found.tangents[0]))
                if found is None:
                    cause = "mesh"
                else:
                    orbit, tangent = found.orbit, found.tangents[0]
            if cause == "events" and (beyond := self._past_events(orbit, tangent)):
                (orbit, tangent), step, cause = beyond, CAUTIOUS_STEP, ""
                self.cycles.append(Cycle.of(orbit, self.scale))
        if cause in ("stalled", "mesh", "") and self._has_stood_still(10 * STANDSTILL):
            cause = self._connected() or cause
        return Leg(self.cycles, self.points, cause or "steps")

    def _normals(self, tangent: Orbit) -> list[Orbit]:
        return [tangent, *holding(tangent, self.along)]

    def _step(self, orbit: Orbit, tangent: Orbit, step: float) -> tuple[Corrected | None, Cycle | None, str]:
        """The next cycle, and "range" if it is the last. Or else what was in the way."""
        scale, k, cause = self.scale, self.along, ""
        guess, normals = orbit.moved(tangent, step), self._normals(tangent)
        if not orbit.mesh.multiple % 2:  # beyond its birth, a branch would only come back along itself
            before = asymmetry(orbit, scale)
            if asymmetry(guess, scale) @ before < 0.4 * before @ before and before @ before > TEST_NOISE**2:
                return None, None, "stalled"
        low, high = scale.parameters.low[k], scale.parameters.high[k]
        found = correct(guess, scale, normals) if low <= guess.moving[k] <= high else None
        beyond = found.orbit if found else guess
        if not low <= beyond.moving[k] <= high:
            end, cause = np.clip(beyond.moving[k], low, high), "range"
            share = (end - orbit.moving[k]) / (beyond.moving[k] - orbit.moving[k])
            guess = Orbit(orbit.mesh, orbit.vector + share * (beyond.vector - orbit.vector))
            guess.moving[k] = end
            outward = Orbit(orbit.mesh, holding(orbit)[k].vector * np.sign(beyond.moving[k] - end))
            if found := correct(guess, scale, self._normals(outward)):
                found.orbit.moving[k] = end
        if found is None:
            return None, None, "stalled"
        moved = Orbit(orbit.mesh, found.orbit.vector - guess.vector)
        turned = scale.dot(orbit, tangent, scale.normalised(orbit, found.tangents[0]))
        if scale.dot(orbit, moved, moved) > (SHARPEST_TURN * step + SHORTEST_STEP) ** 2 or turned < np.cos(
            SHARPEST_TURN
        ):
            return None, None, "stalled"
        if not found.orbit.obeys_guards(1e-6):
            return None, None, "events"
        if demands(found.orbit, scale.of_states(orbit.mesh.chart)).max() > FAILED:
            return None, None, "mesh"
        cycle, (lowest, highest) = Cycle.of(found.orbit, scale), orbit.mesh.chart.flow.model.limits
        slack = 1e-6 * np.ptp(cycle.range, axis=0)
        if (cycle.range[0] < lowest - slack).any() or (cycle.range[1] > highest + slack).any():
            return None, None, "domain"
        if step > CAUTIOUS_STEP and (abs(cycle.tests - self.cycles[-1].tests) > 0.4).any():
            return None, None, "stalled"
        return found, cycle, cause

    def _note_bifurcations(self, orbit: Orbit, tangent: Orbit, found: Corrected, cycle: Cycle) -> None:
        """Adds those of one step, each as a cycle of the branch as well."""
        before, after, scale = self.cycles[-1].tests, cycle.tests, self.scale
        chord = Orbit(orbit.mesh, found.orbit.vector - orbit.vector)
        located: list[tuple[float, CyclePoint]] = []
        for test in np.flatnonzero((before * after < 0) & (np.maximum(abs(before), abs(after)) > TEST_NOISE)).tolist():
            tried: list[Cycle] = []

            def value(shares: np.ndarray, _: np.ndarray, test: int = test, tried: list[Cycle] = tried) -> np.ndarray:
                if (solved := correct(orbit.moved(chord, shares[0]), scale, self._normals(chord))) is None:
                    return np.array([np.nan])
                tried.append(Cycle.of(solved.orbit, scale))
                return tried[-1].tests[[test]]

            share = false_position(value, (np.zeros(1), np.ones(1)), (before[[test]], after[[test]]), 1e-10, 60)[0]
            slopes = np.array([tangent.moving, found.tangents[0].moving]) / scale.of_parameters(orbit.moving)
            if tried and (kind := _kind(tried[-1], test, slopes[:, self.along])):
                located.append((share, CyclePoint(kind, tried[-1], tried[-1].orbit.moving, test, chord)))
        for _, point in sorted(located, key=lambda pair: pair[0]):
            self.points.append(point)
            self.cycles.append(point.cycle)

    def _recent(self, measure: Callable[[Cycle], float], change: float) -> list[Cycle]:
        """The last cycles, over which the measure has risen by that much. None of them if it has not."""
        now = measure(self.cycles[-1])
        for k in range(len(self.cycles) - 2, -1, -1):
            if (rise := now - measure(self.cycles[k])) >= change:
                return self.cycles[k:]
            if rise < 0:
                break
        return []

    def _stands_still(self, cycles: list[Cycle], within: float = STANDSTILL) -> bool:
        unit = self.scale.of_parameters(self.cycles[-1].orbit.moving)[self.along]
        return bool(cycles) and bool(np.ptp([cycle.orbit.moving[self.along] for cycle in cycles]) < within * unit)

    def _has_stood_still(self, within: float, growth: float = 1.25) -> bool:
        return self._stands_still(self._recent(lambda cycle: np.log(cycle.orbit.period), np.log(growth)), within)

    def _connected(self) -> str:
        if point := self.connection(self.cycles[-1]):
            self.points.append(point)
        return point.type if point else ""

    def _ending(self) -> str:
        """Why the branch ends at the last cycle, if it does."""
        cycle, scale, k = self.cycles[-1], self.scale, self.along
        orbit, chart = cycle.orbit, cycle.orbit.mesh.chart
        if not orbit.mesh.multiple % 2:
            self._asymmetries.append(size := float(np.linalg.norm(asymmetry(orbit, scale))))
            if size < min(TINY, 0.05 * max(self._asymmetries)):
                return "hopf" if not orbit.mesh.multiple and amplitude(orbit, scale) < 4 * size else "period-doubling"
        neutral = [each for each in self.cycles[-NEUTRAL_STEPS:] if abs(each.tests[FOLD]) < TEST_NOISE / 10]
        if len(neutral) == NEUTRAL_STEPS and self._stands_still(neutral, TEST_NOISE):
            return "neutral"
        if self._has_stood_still(STANDSTILL) and (cause := self._connected()):
            return cause
        gap = min(orbit.moving[k] - scale.parameters.low[k], scale.parameters.high[k] - orbit.moving[k])
        slowing = gap < NEAR_THE_END * scale.of_parameters(orbit.moving)[k] and self._has_stood_still(NEAR_THE_END, 2)
        # A pulse that is ever longer in coming has no saddle to show for it.
        if slowing or self._has_stood_still(STANDSTILL, 1.25 if chart.flow.pulses else LONGEST_PERIOD):
            return "infinite-period"
        for coordinate, i in enumerate(np.flatnonzero(chart.present[: chart.flow.n])):
            if self._stands_still(self._recent(lambda each, i=i: np.log(abs(each.range[:, i]).max()), np.log(10))):
                return "unbounded"
            fall = self._recent(lambda each, i=i: -np.log(each.range[1, i]), np.log(10)) * int(chart.logged[coordinate])
            if self._stands_still(fall) and abs(np.log(fall[0].orbit.period / orbit.period)) < 1e-3:
                return "extinction"
        if _briefest(orbit) < np.log(BRIEF):
            return "events" * self._stands_still(self._recent(lambda each: -_briefest(each.orbit), 1), NEAR_THE_END)
        return ""

    def _past_events(self, orbit: Orbit, tangent: Orbit) -> tuple[Orbit, Orbit] | None:
        """The branch a little further on, where the cycle meets other events."""
        scale, k, mesh = self.scale, self.along, orbit.mesh
        sign, unit = np.sign(tangent.moving[k]), scale.of_parameters(orbit.moving)[k]
        middle = orbit.values[orbit.lengths.argmax(), 3]
        for leap in LEAPS:
            moving = orbit.moving.copy()
            moving[k] = np.clip(moving[k] + sign * leap * unit, scale.parameters.low[k], scale.parameters.high[k])
            # The smooth cycle at that value crosses the switch, so a trajectory from it finds the new events.
            smooth = correct(Orbit.of(mesh, orbit.values, orbit.log_lengths, moving), scale, holding(orbit), 16)
            z = smooth.orbit.values[orbit.lengths.argmax(), 3] if smooth else middle
            found = at_fixed_parameters(traced(mesh.chart, z, moving, orbit.period, mesh.multiple), scale, k)
            if found is None or moving[k] == orbit.moving[k] or abs(np.log(found.orbit.period / orbit.period)) > 0.1:
                continue
            if len(found.orbit.mesh.events) != len(mesh.events) or not (smooth and smooth.orbit.obeys_guards(1e-6)):
                return found.orbit, Orbit(found.orbit.mesh, sign * found.tangents[0].vector)
        return None


def _briefest(orbit: Orbit) -> float:
    """The logarithm of the least share of the period between two events."""
    times = orbit.times[1:][orbit.mesh.events]
    return float(np.log(np.diff(times, append=times[:1] + orbit.period).min(initial=orbit.period) / orbit.period))


def _kind(cycle: Cycle, test: int, slopes: np.ndarray) -> str:
    """Nothing unless a multiplier is where the test says. `slopes` are the parameter's, at the ends of the step."""
    if test > TORUS:
        return "cycle-branch" if abs(cycle.tests[test]) < ON_THE_CIRCLE else ""
    logs = cycle.multipliers.own
    angles = abs(np.angle(np.exp(1j * np.imag(logs)[abs(np.real(logs)) < ON_THE_CIRCLE])))
    at_one, at_minus_one = angles < ON_THE_CIRCLE, angles > np.pi - ON_THE_CIRCLE
    if test == FOLD and at_one.any():
        return "cycle-branch" if slopes.prod() > 0 and abs(slopes).min() > ON_THE_CIRCLE else "cycle-fold"
    if test == DOUBLING and at_minus_one.any():
        return "period-doubling"
    return "torus" if test == TORUS and (~at_one & ~at_minus_one).sum() >= 2 else ""
