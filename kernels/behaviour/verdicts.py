"""Enters what is found of each member's attractor in the result."""

import numpy as np

from ...models.expressions.tree import names_in
from ...models.parsed import ParsedModel
from ...models.structure.reduction import structure_of
from ..integration.ensemble import Ensemble
from ..numerics.records import taken
from ..status import Status
from .forcing import is_forced
from .heteroclinic import HeteroclinicCycles
from .level_sets import law_weights, passive_states
from .long_run import MOST_SADDLES, Background, Behaviour, LongRun, Segment, UndecidedReason
from .return_map import ReturnMap
from .shooting import PeriodicOrbits

UNBOUNDED = 1e30  # times the largest start or parameter
LEAST_MULTIPLIER = 1e-5  # a smaller one is too inexact to give a rate of decay


class LongRunRecorder:
    """Here `places` are in the ensemble given, and `members` are the same ones in the ensemble that came to t_end."""

    def __init__(self, model: ParsedModel, ensemble: Ensemble, initial: np.ndarray, exponents: int) -> None:
        (n, size), structure = initial.shape, structure_of(model)
        self.model, self.ensemble, self.forced = model, ensemble, is_forced(model)
        self.population = ensemble.system.lower == 0
        self.passive = passive_states(model)[:, None]
        counting = [not names_in([tree]).isdisjoint(structure.counters) for tree in model.outputs.values()]
        self._unlimited = np.flatnonzero(np.r_[self.passive[:, 0], counting])
        rings = not self.forced and not model.pulses and (self.population & ~self.passive).sum() >= 3
        self.found = LongRun.undecided(size, n, len(ensemble.summary.minimum), exponents, MOST_SADDLES * rings)
        self._ceiling = UNBOUNDED * abs(np.vstack([initial, ensemble.parameters])).max(axis=0, initial=1)

        extremes = ensemble.summary.minimum[:n], ensemble.summary.maximum[:n], ensemble.solver_state.y
        usual = np.max([abs(initial), *(np.where(np.isfinite(rows), abs(rows), 0) for rows in extremes)], axis=0)
        stocked = np.isin(model.states, [state for pulse in model.pulses for state in pulse.changes])[:, None]
        absent = (usual == 0) & (ensemble.solver_state.f == 0) & ~stocked
        weights = law_weights(model, ensemble.parameters)
        totals = sum(weights[:, state] * values for state, values in enumerate(initial))
        self.background = Background(usual, absent | self.passive, weights, np.asarray(totals))

    def known(self, members: np.ndarray) -> Background:
        return taken(self.background, members)

    def is_open(self, members: np.ndarray) -> np.ndarray:
        undecided = self.found.behaviour[members] == Behaviour.UNDECIDED
        return undecided & (self.found.reason[members] != UndecidedReason.SOLVER_STOPPED)

    def failures(self, ensemble: Ensemble, places: np.ndarray, members: np.ndarray) -> None:
        status = ensemble.status[places]
        size = np.where(self.passive, 0, abs(ensemble.solver_state.y[:, places])).max(axis=0)
        self.found.reason[members[status != Status.NOT_COMPUTED]] = UndecidedReason.SOLVER_STOPPED
        self.found.record(members[(status == Status.BLOW_UP) | (size > self._ceiling[members])], Behaviour.UNBOUNDED)
        self.found.record(members[status == Status.COLLAPSED], Behaviour.COLLAPSE)

    def equilibria(
        self,
        ensemble: Ensemble,
        places: np.ndarray,
        members: np.ndarray,
        y: np.ndarray,
        rate: np.ndarray | float,
        seen: Segment | None = None,
    ) -> None:
        """What was `seen` there gives the outputs that the formulas do not: on a switch, or where they are 0/0."""
        system, y = ensemble.system, np.ascontiguousarray(y, float)
        t, parameters = ensemble.solver_state.t[places], ensemble.parameters.take(places, axis=1)
        outputs = system.values_from_parameters(system.outputs, t, y, parameters, system.modes_at(t, y, parameters))
        if seen is not None:
            means, earlier = seen.integral[len(y) :] / seen.duration, self.ensemble.summary.maximum[len(y) :, members]
            slack = 1e-6 * np.maximum(abs(means), np.where(np.isfinite(earlier), abs(earlier), 0))
            outputs = np.where(abs(outputs - means) <= slack + 1e-6 * (outputs == 0), outputs, means)
        values = np.vstack([y, outputs])
        self._record(members, Behaviour.EQUILIBRIUM, (values, values, values), y == 0, lyapunov=rate)

    def motion(self, members: np.ndarray, behaviour: Behaviour, seen: Segment, dying: np.ndarray) -> None:
        n, system = len(dying), self.ensemble.system
        dying = dying | (seen.maximum[:n] == 0) & (seen.minimum[:n] == 0)
        ranges = seen.minimum.copy(), seen.maximum.copy(), seen.integral / seen.duration
        for rows in ranges:
            rows[:n] = np.where(dying, 0, np.clip(rows[:n], system.lower, system.upper))
        self._record(members, behaviour, ranges, dying)

    def cycles(
        self, members: np.ndarray, seen: Segment, dying: np.ndarray, loops: np.ndarray, forcing: np.ndarray
    ) -> None:
        self.motion(members, Behaviour.CYCLE, seen, dying)
        self.found.period[members] = np.where(np.isfinite(forcing), loops * forcing, seen.duration)
        self.found.forcing_multiple[members] = np.isfinite(forcing) * loops
        self.found.lyapunov[members] = np.nan if self.forced else 0

    def orbits(self, returns: ReturnMap, items: np.ndarray, members: np.ndarray, orbits: PeriodicOrbits) -> None:
        """Fixed points of a return map. Without a section or a forcing, only an equilibrium counts."""
        y = np.where(orbits.dying, 0, taken(returns.chart, items).states(orbits.x))
        largest, places = np.nan_to_num(abs(orbits.multipliers[0])), returns.members[items]
        rate = np.where(largest > LEAST_MULTIPLIER, np.log(largest) / orbits.seen.duration, np.nan)
        still = ~orbits.moving & orbits.attracting
        self.equilibria(returns.ensemble, *taken((places, members, y, rate, orbits.seen), still))

        sectioned = returns.rule.weights[:, items].any(axis=0)
        cycling = orbits.moving & (sectioned | self.forced)
        items, places, members, y, largest, rate, orbits = taken(
            (items, places, members, y, largest, rate, orbits), cycling
        )
        forcing = returns.rule.time[items] if self.forced else np.full(len(items), np.nan)
        self.cycles(members, orbits.seen, orbits.dying, returns.loops[items], forcing)
        multipliers = orbits.multipliers
        if self.forced:
            self.found.lyapunov[members] = rate
        else:
            multipliers = np.vstack([np.ones(len(items)), multipliers[:-1]])
        self.found.multipliers[:, members], self.found.floquet[members] = multipliers, largest
        self.found.point[:, members], self.found.point_time[members] = y, returns.ensemble.solver_state.t[places]

    def heteroclinic(self, members: np.ndarray, cycles: HeteroclinicCycles) -> None:
        """A species that comes back at every round has no limit, so only one that no saddle has is extinct."""
        ranges = cycles.minimum, cycles.maximum, np.full(cycles.minimum.shape, np.nan)
        dying = np.count_nonzero(cycles.saddles > 0, axis=0) == 0
        self._record(
            members, Behaviour.HETEROCLINIC, ranges, dying, saddles=np.where(self.passive, np.nan, cycles.saddles)
        )

    def _record(
        self,
        members: np.ndarray,
        behaviour: Behaviour,
        ranges: tuple[np.ndarray, ...],
        vanishing: np.ndarray,
        **more: np.ndarray | float,
    ) -> None:
        for rows in ranges:
            rows[self._unlimited] = np.nan
        named = dict(zip(("minimum", "maximum", "average"), ranges, strict=True))
        self.found.record(members, behaviour, extinct=vanishing & self.population & ~self.passive, **named, **more)
