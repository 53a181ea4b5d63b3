"""Every branch of cycles along one parameter that can be reached from the Hopf points and from simulated cycles."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..points import Point
from .branch import TORUS, Cycle, CyclePoint, Leg, Walk, resembles
from .collocation import Corrected, Scale
from .flow import Flow
from .orbit import Orbit, on_face
from .starts import branching_off, doubling_mode, from_state, hopf_mode, invaded, one_round, with_least_period

MOST_DOUBLINGS = 2
MOST_BRANCHES = 40
MOST_FAILURES = 6  # of the seeds of one kind, after which the others are not tried
MOST_MULTIPLE = 8  # of the forcing's period
# In the units of `Scale`.
SAME_VALUE = 1e-5
BESIDE_BIRTH = 0.02
ON_THE_LOOP = 1e-2  # of the cycle's range: an equilibrium this near is one that it lingers at
LINGERING = 0.15  # the least share of the period that a cycle near a loop spends there


class Seed(NamedTuple):
    """Where a simulation ended."""

    x: np.ndarray  # the states, and the time if the model is forced
    moving: np.ndarray
    period: float
    multiple: int
    settled: bool  # whether that was on a cycle. If not, there may be one near by
    range: np.ndarray  # of the states, as two rows


class CycleBranch(NamedTuple):
    cycles: list[Cycle]
    causes: tuple[str, str]  # of its two ends
    doublings: int


class CycleSearch:
    """`points` are the bifurcations of equilibria on this line, and `equilibria` gives those at some parameters."""

    def __init__(
        self,
        flow: Flow,
        scale: Scale,
        along: int,
        points: Sequence[Point],
        equilibria: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.flow, self.scale, self.along, self.local, self.equilibria = flow, scale, along, points, equilibria
        self.branches: list[CycleBranch] = []
        self.points: list[CyclePoint] = []
        self.lost: list[np.ndarray] = []  # the parameters at which a cycle is known, and could not be solved for
        self._births = [hopf_mode(flow, point) for point in points if point.type == "hopf"]
        self._waiting: deque[tuple[CyclePoint, int]] = deque()
        self._remnants: deque[tuple[Orbit | None, int]] = deque()  # what is left at the ends of branches
        self._reached: list[Cycle] = []  # the ends at which a branch has met another

    def from_hopf_points(self) -> None:
        while self._births:
            orbit, direction = self._births.pop(0)
            if start := branching_off(orbit, direction, self.scale, self.along):
                self._follow(start, 0, (orbit, "hopf"))
            else:
                self.lost.append(orbit.moving)
        self._branch_out()

    def from_seeds(self, seeds: Sequence[Seed]) -> None:
        """The shortest cycles go first, since the longer ones often branch off them."""
        failures: dict[tuple[bool, int], int] = {}
        order = np.random.default_rng(0).permutation(len(seeds))
        for seed in sorted((seeds[k] for k in order), key=lambda seed: (not seed.settled, seed.multiple)):
            kind = seed.settled, seed.multiple
            if seed.multiple > MOST_MULTIPLE or failures.get(kind, 0) == MOST_FAILURES or self._passes(seed):
                continue
            start = from_state(self.flow, seed.x, seed.moving, seed.period, seed.multiple, self.scale, self.along)
            if start is None and seed.settled:
                self.lost.append(seed.moving)
            if not self._follow_if_new(start, 0):
                failures[kind] = failures.get(kind, 0) + 1
            elif start and start.orbit.mesh.multiple % 2 == 0 < start.orbit.mesh.multiple:
                self._remnants.append((one_round(start.orbit, 2), 0))  # it may have doubled outside the range
            self._branch_out()
        self.lost = [moving for moving in self.lost if not self._is_covered(moving[self.along])]

    def _steps(self) -> list[tuple[Cycle, Cycle]]:
        return [pair for branch in self.branches for pair in zip(branch.cycles, branch.cycles[1:], strict=False)]

    def _around(self, value: float) -> list[tuple[Cycle, Cycle]]:
        k = self.along
        return [(a, b) for a, b in self._steps() if (a.orbit.moving[k] - value) * (b.orbit.moving[k] - value) <= 0]

    def _is_covered(self, value: float) -> bool:
        return any(min(a.multipliers.growth, b.multipliers.growth) < 0 for a, b in self._around(value))

    def _passes(self, seed: Seed) -> bool:
        """Whether a known branch has the simulated cycle."""
        return any(resembles(seed.period, seed.range, a, b) for a, b in self._around(seed.moving[self.along]))

    def _follow_if_new(self, start: Corrected | None, doublings: int) -> bool:
        if start is None:
            return False
        cycle = Cycle.of(start.orbit, self.scale)
        if any(cycle.lies_between(a, b, self.along) for a, b in self._around(start.orbit.moving[self.along])):
            return False
        self._follow(start, doublings)
        return True

    def _follow(self, start: Corrected, doublings: int, birth: tuple[Orbit | None, str] | None = None) -> None:
        """In both directions, unless the branch is known to be born just behind the start."""
        if len(self.branches) == MOST_BRANCHES:
            self.lost.append(start.orbit.moving)
            return
        known = len(self.points)
        ahead = self._leg(start, 1, doublings)
        if birth is not None:
            born = [] if birth[0] is None else [Cycle(birth[0], ahead.cycles[0].multipliers)]
            behind = Leg([ahead.cycles[0], *born], [], birth[1])
        else:
            behind = Leg([], [], "loop") if ahead.cause == "loop" else self._leg(start, -1, doublings)
        cycles = [*behind.cycles[:0:-1], *ahead.cycles]
        for leg in (behind, ahead):  # a simulated cycle may itself have doubled
            if birth is None and leg.cause == "period-doubling":
                parents = (
                    b
                    for b in self.branches
                    if any(self._distance(c, leg.cycles[-1], 2) < BESIDE_BIRTH for c in b.cycles)
                )
                doublings = max(doublings, 1 + max((parent.doublings for parent in parents), default=0))
        self._waiting += [(point, doublings) for point in self.points[known:]]
        self.branches.append(CycleBranch(cycles, (behind.cause, ahead.cause), doublings))

    def _leg(self, start: Corrected, sign: float, doublings: int) -> Leg:
        leg = Walk(self.scale, self.along, self._connection).follow(start, sign)
        for point in leg.points:
            if not any(
                point.type == other.type and self._coincide(point.cycle, other.cycle, SAME_VALUE)
                for other in self.points
            ):
                self.points.append(point)
        last = leg.cycles[-1]
        if leg.cause == "hopf":
            gaps = [self._distance(Cycle(orbit, last.multipliers), last) for orbit, _ in self._births]
            if min(gaps, default=np.inf) < 5 * BESIDE_BIRTH:
                leg.cycles.append(Cycle(self._births.pop(int(np.argmin(gaps)))[0], last.multipliers))
        elif leg.cause == "period-doubling":
            self._reached.append(last)
            self._remnants.append((one_round(last.orbit, 2), max(doublings - 1, 0)))
        elif leg.cause == "extinction":
            self._reached.append(last)
            chart, earlier = last.orbit.mesh.chart, leg.cycles[max(-len(leg.cycles), -4)].orbit
            falling = last.orbit.values.max(axis=(0, 1)) < earlier.values.max(axis=(0, 1)) - np.log(2)
            present = chart.present.copy()
            present[chart.present] = ~(chart.logged & falling)
            self._remnants.append((on_face(last.orbit, present) if present.any() else None, doublings))
        return leg

    def _branch_out(self) -> None:
        """Follows the branches that the known ones meet."""
        while self._remnants or self._waiting:
            if self._remnants:
                guess, doublings = self._remnants.popleft()
                self._follow_if_new(with_least_period(guess, self.scale, self.along), doublings)
                continue
            point, doublings = self._waiting.popleft()
            orbit, doubling = point.cycle.orbit, point.type == "period-doubling"
            if any(self._distance(point.cycle, end, 1 + doubling) < BESIDE_BIRTH for end in self._reached):
                continue
            if doubling and doublings < MOST_DOUBLINGS:
                twice, direction = doubling_mode(orbit, self.scale)
                start, birth = branching_off(twice, direction, self.scale, self.along), (twice, point.type)
            elif point.test > TORUS:
                invaders = point.cycle.multipliers.invaders[point.test - TORUS - 1]
                start, birth = invaded(orbit, invaders, self.scale, self.along), (None, "extinction")
            else:
                continue
            if start is not None:
                self._follow(start, doublings + doubling, birth)
            elif doubling or point.test == TORUS + 1:  # a later mode of invasion may need negative populations
                self.lost.append(orbit.moving)

    def _distance(self, a: Cycle, b: Cycle, rounds: int = 1) -> float:
        """In the parameter, the period and the range, with `a` gone round so many times."""
        sizes = np.maximum(abs(a.range).max(axis=0), self.scale.sizes)
        values = (a.orbit.moving - b.orbit.moving) / self.scale.of_parameters(a.orbit.moving)
        gaps = np.r_[values, np.log(rounds * a.orbit.period / b.orbit.period), ((a.range - b.range) / sizes).ravel()]
        return float(abs(gaps).max())

    def _coincide(self, a: Cycle, b: Cycle, within: float) -> bool:
        same_value = abs(a.orbit.moving - b.orbit.moving) < within * self.scale.of_parameters(a.orbit.moving)
        return bool(same_value.all()) and self._distance(a, b) < BESIDE_BIRTH

    def _connection(self, cycle: Cycle) -> CyclePoint | None:
        orbit, flow = cycle.orbit, self.flow
        if flow.forced:
            return None
        states, width = orbit.states(), np.ptp(cycle.range, axis=0) + 1e-6 * self.scale.sizes

        def share_near(x: np.ndarray) -> float:
            return float(
                (abs(states - x) < ON_THE_LOOP * width).all(axis=2).mean(axis=1) @ orbit.lengths / orbit.period
            )

        for point in self.local:
            moving, x = point.row[list(point.system.face.family.moving)], point.row[: flow.n]
            here = (abs(moving - orbit.moving) < 3 * SAME_VALUE * self.scale.of_parameters(moving)).all()
            if here and point.type != "hopf" and share_near(x) > LINGERING:
                return CyclePoint("homoclinic", cycle, moving, saddles=x[None]) if point.type == "fold" else None
        known = self.equilibria(orbit.moving)
        if orbit.mesh.chart.logged.all() and known.any(axis=1).all():  # where the equations may be 0/0
            known = np.r_[known, np.zeros((1, flow.n))]
        apart = (abs(known[:, None] - known) / width).max(axis=2) + np.diag(np.full(len(known), np.inf))
        misses = np.array([(abs(states - x) / width).max(axis=2).min() for x in known])
        saddles = [
            x
            for x in known[misses < np.minimum(ON_THE_LOOP, 0.1 * apart.min(axis=1, initial=np.inf))]
            if _is_saddle(orbit, x)
        ]
        if sum(map(share_near, saddles)) < LINGERING:
            return None
        return CyclePoint(
            "homoclinic" if len(saddles) == 1 else "heteroclinic", cycle, orbit.moving, saddles=np.array(saddles)
        )


def _is_saddle(orbit: Orbit, x: np.ndarray) -> bool:
    """One that lacks a population of the cycle must be, or the cycle could not both come to it and leave."""
    chart = orbit.mesh.chart
    if (x[chart.present][chart.logged] == 0).any():
        return True
    mode = chart.flow.mode_at(x, orbit.moving, {})
    jacobian = chart.field(chart.coordinates(x[None]), orbit.moving, mode[None]).by_state[0]
    growth = np.linalg.eigvals(np.nan_to_num(jacobian)).real
    return bool(growth.min() < 0 < growth.max())
