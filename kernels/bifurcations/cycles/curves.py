"""The curves of folds of cycles and of period doublings over two parameters.

The cycles form a surface, with two tangents at each. A curve is where a test of the multipliers is zero on it, so
each step is corrected on to the surface and then moved across it by Newton's method on the test.
"""

from typing import NamedTuple

import numpy as np

from ...numerics.newton import newton
from ..points import Point
from .branch import DOUBLING, FOLD, SHARPEST_TURN, Cycle, CyclePoint, resembles
from .collocation import Corrected, Scale, adapted, correct, holding
from .flow import Flow
from .orbit import Orbit
from .starts import asymmetry, hopf_mode

# Lengths are in the units of `Scale`.
FIRST_STEP, LONGEST_STEP, SHORTEST_STEP = 0.02, 0.1, 1e-5
LONGEST_MOVE = 0.04  # of the parameters in one step, so that the curve can be drawn as a polygon
MOST_STEPS = 500
DIFFERENCE_STEP = 1e-5
TOLERANCE, NOISE = 1e-8, 1e-5
FIRST_SIZES = (0.03, 0.01, 0.1)  # of the cycle beside a Bautin point, to be tried in turn
TINY = 0.03
STANDSTILL = 1e-4  # of the parameters, while the period grows by a quarter
TESTS = {"cycle-fold": FOLD, "period-doubling": DOUBLING}


class CycleCurve(NamedTuple):
    type: str
    cycles: list[Cycle]
    causes: tuple[str, str]  # of its two ends


class _OnCurve(NamedTuple):
    cycle: Cycle
    tangent: Orbit
    normal: Orbit  # within the surface


class CycleCurveSearch:
    def __init__(self, flow: Flow, scale: Scale, bautin_points: list[Point]) -> None:
        self.flow, self.scale = flow, scale
        self.curves: list[CycleCurve] = []
        self.lost: list[np.ndarray] = []  # the parameters of points from which no curve could be followed
        self._births = [hopf_mode(flow, point) for point in bautin_points]

    def from_bautin_points(self) -> None:
        while self._births:
            orbit, growth = self._births.pop(0)
            growth = self.scale.normalised(orbit, growth)
            # The cycles of one size lie along the Hopf curve, which crosses the lines of one parameter at least.
            tries = ((size, across) for size in FIRST_SIZES for across in holding(orbit))
            starts = (self._solved(orbit.moved(growth, size), [growth, across], FOLD, 0.3) for size, across in tries)
            if (start := next(filter(None, starts), None)) is None:
                self.lost.append(orbit.moving)
                continue
            cycles, cause = self._follow(start, FOLD)
            self.curves.append(
                CycleCurve("cycle-fold", [Cycle(orbit, start.cycle.multipliers), *cycles], ("hopf", cause))
            )

    def from_point(self, point: CyclePoint, along: int) -> None:
        """For one that was found along one of the parameters."""
        orbit, test = point.cycle.orbit, TESTS.get(point.type)
        steps = (
            pair
            for curve in self.curves
            if curve.type == point.type
            for pair in zip(curve.cycles, curve.cycles[1:], strict=False)
        )
        if test is None or point.tangent is None or any(self._lies_between(point.cycle, *pair) for pair in steps):
            return
        if (start := self._solved(orbit, [*holding(orbit, along), point.tangent], test, FIRST_STEP)) is None:
            self.lost.append(orbit.moving)
            return
        ahead, end = self._follow(start, test)
        back = start._replace(tangent=Orbit(start.tangent.mesh, -start.tangent.vector))
        behind, beginning = ([], end) if end == "loop" else self._follow(back, test)
        self.curves.append(CycleCurve(point.type, [*behind[:0:-1], *ahead], (beginning, end)))

    def _lies_between(self, cycle: Cycle, a: Cycle, b: Cycle) -> bool:
        own, first, last = (each.orbit.moving / self.scale.of_parameters(cycle.orbit.moving) for each in (cycle, a, b))
        near = np.linalg.norm(own - (first + last) / 2) <= 0.6 * np.linalg.norm(last - first) + 1e-3
        return bool(near) and resembles(cycle.orbit.period, cycle.range, a, b)

    def _slopes(self, found: Corrected, test: int) -> tuple[Cycle, np.ndarray]:
        cycle = Cycle.of(found.orbit, self.scale)
        beside = (Cycle.of(found.orbit.moved(each, DIFFERENCE_STEP), self.scale) for each in found.tangents)
        return cycle, (np.array([each.tests[test] for each in beside]) - cycle.tests[test]) / DIFFERENCE_STEP

    def _solved(self, guess: Orbit, normals: list[Orbit], test: int, reach: float) -> _OnCurve | None:
        """The point of the curve on the first plane through the guess. It may move along the second by `reach`."""
        scale, last = self.scale, []

        def step(vectors: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if (found := correct(Orbit(guess.mesh, vectors[0]), scale, normals, 12)) is None:
                return vectors, np.array([np.nan])
            cycle, slopes = self._slopes(found, test)
            last[:] = found, cycle, slopes
            distance = -cycle.tests[test] / slopes[1]
            return found.orbit.moved(found.tangents[1], distance).vector[None], np.array([abs(distance)])

        if not newton(
            step, guess.vector[None], tolerance=TOLERANCE, max_steps=8, noise=NOISE, diverged=reach
        ).converged[0]:
            return None
        (orbit, (forward, across), _), cycle, slopes = last
        tangent = scale.normalised(orbit, forward.moved(across, -slopes[0] / slopes[1]))
        return _OnCurve(
            cycle, tangent, scale.normalised(orbit, across.moved(tangent, -scale.dot(orbit, across, tangent)))
        )

    def _step(self, here: _OnCurve, step: float, test: int) -> tuple[_OnCurve | None, str]:
        """The next point, and "range" if it is the last. Or else what was in the way."""
        scale, orbit, limits = self.scale, here.cycle.orbit, self.scale.parameters
        guess, normals, cause = orbit.moved(here.tangent, step), [here.tangent, here.normal], ""
        if not orbit.mesh.multiple % 2:
            before = asymmetry(orbit, scale)
            if asymmetry(guess, scale) @ before < 0.4 * before @ before:
                return None, "stalled"
        ends = np.clip(guess.moving, limits.low, limits.high)
        if (ends != guess.moving).any():
            shares = np.where(ends != guess.moving, (ends - orbit.moving) / (guess.moving - orbit.moving), np.inf)
            k, cause = int(shares.argmin()), "range"
            guess = orbit.moved(here.tangent, step * shares[k])
            normals[0] = Orbit(orbit.mesh, holding(orbit)[k].vector * np.sign(here.tangent.moving[k]))
        found = self._solved(guess, normals, test, SHARPEST_TURN * step)
        if found is None or scale.dot(orbit, here.tangent, scale.normalised(orbit, found.tangent)) < np.cos(
            SHARPEST_TURN
        ):
            return None, "stalled"
        moving = found.cycle.orbit.moving
        if (abs(moving - np.clip(moving, limits.low, limits.high)) > NOISE * scale.of_parameters(moving)).any():
            return None, "range"
        return (found, cause) if found.cycle.orbit.obeys_guards(1e-6) else (None, "events")

    def _follow(self, here: _OnCurve, test: int) -> tuple[list[Cycle], str]:
        scale, cycles, step, largest = self.scale, [here.cycle], FIRST_STEP, 0.0
        while len(cycles) < MOST_STEPS:
            orbit = here.cycle.orbit
            speeds = abs(scale.scaled(orbit, here.tangent))
            step = min(step, 0.5 / speeds.max(), LONGEST_MOVE / max(speeds[-2:].max(), NOISE))
            found, cause = self._step(here, step, test)
            if found is None:
                if (step := step / 2) < SHORTEST_STEP:
                    return cycles, cause
                continue
            if len(cycles) > 10 and self._lies_between(cycles[0], cycles[-1], found.cycle) and self._has_left(cycles):
                return [*cycles, cycles[0]], "loop"
            cycles.append(found.cycle)
            orbit, step = found.cycle.orbit, min(1.5 * step, LONGEST_STEP)
            size = 1.0 if orbit.mesh.multiple % 2 else float(np.linalg.norm(asymmetry(orbit, scale)))
            if size < min(TINY, 0.2 * (largest := max(largest, size))):
                return self._to_birth(cycles)
            if cause := cause or self._standstill(cycles):
                return cycles, cause
            normals = [found.tangent, found.normal]
            if (meshed := adapted(Corrected(orbit, normals, 0), scale, normals)) is None:
                return cycles, "mesh"
            here = _OnCurve(Cycle(meshed.orbit, found.cycle.multipliers), *meshed.tangents)
        return cycles, "steps"

    def _has_left(self, cycles: list[Cycle]) -> bool:
        places = np.array([cycle.orbit.moving for cycle in cycles]) / self.scale.of_parameters(cycles[0].orbit.moving)
        distances = np.linalg.norm(places - places[0], axis=1)
        return bool(distances[-1] < distances.max() / 3)

    def _to_birth(self, cycles: list[Cycle]) -> tuple[list[Cycle], str]:
        """A curve whose cycle shrinks away ends at a Bautin point, which then starts no curve of its own."""
        moving = cycles[-1].orbit.moving
        gaps = [abs((orbit.moving - moving) / self.scale.of_parameters(moving)).max() for orbit, _ in self._births]
        if min(gaps, default=np.inf) < 0.1:
            return [*cycles, Cycle(self._births.pop(int(np.argmin(gaps)))[0], cycles[-1].multipliers)], "hopf"
        return cycles, "birth"

    def _standstill(self, cycles: list[Cycle]) -> str:
        last = cycles[-1].orbit
        earlier = next((each.orbit for each in reversed(cycles) if each.orbit.period < 0.8 * last.period), None)
        if earlier and (abs(last.moving - earlier.moving) < STANDSTILL * self.scale.of_parameters(last.moving)).all():
            return "infinite-period"
        return "infinite-period" if last.period > 1e3 * min(each.orbit.period for each in cycles) else ""
