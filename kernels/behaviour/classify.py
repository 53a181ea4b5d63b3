"""Names the attractor of each member.

A member that is not near a stable equilibrium at t_end is followed from one return to the next. After 1, 2, 4, ...
returns its transient is extrapolated, and the cycle is solved for by shooting. Plain waiting serves where that cannot:
for chaos and tori, for conservative systems, with delays, and with a forcing that does not repeat.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...models.expressions.evaluation import evaluate
from ...models.parsed import ParsedModel
from ..integration.ensemble import Ensemble
from ..integration.event_functions import with_section
from ..integration.methods import STIFF_METHOD
from ..integration.system import OdeSystem
from ..numerics.records import taken
from ..status import Status
from .aperiodic import EPOCH, Epochs, is_chaotic, is_neutral
from .convergence import NEAR, VANISHED, Limits, attracted, equilibria_near, flat
from .cycles import NOISE, likely_loops, repeats
from .exponents.separation import separation_exponent
from .exponents.stiff_spectrum import stiff_spectrum
from .exponents.tangents import Exponents, has_jumps, tangent_exponents
from .extrapolation import Arrival, approach
from .forcing import Forcing, runs_out_of_data
from .heteroclinic import depths_of, heteroclinic_cycles
from .long_run import Background, Behaviour, LongRun, Segment, UndecidedReason
from .poincare_returns import PHASE, PoincareReturns, ReturnRule, next_return
from .return_map import ReturnMap, ShootingAccuracy
from .shooting import shoot
from .verdicts import LongRunRecorder

# Without a t_max, a member is followed to this many times t_end, or for so many loops if that is later, up to a limit.
RUN_ON, FEWEST_LOOPS, FARTHEST = 10, 32, 100
ROUGH, FINE = 0.1, 0.005  # the standard errors, as shares of an exponent, that do without and with a t_max
LOOK_FOR_EQUILIBRIA = 4  # every so many loops
EARLY = 8  # loops, in which members shoot as soon as they are ready. Later they do so together, at each doubling
STEPS_IN_A_SPAN = 8  # for a member that crosses no section, the map is the flow over about this many steps


@dataclass(frozen=True)
class LongRunSettings:
    """How far to look, and with what means."""

    model: ParsedModel
    t_max: float | None = None
    lyapunov: Literal["auto", "largest", "spectrum"] = "auto"
    equilibria: Callable[[Ensemble, np.ndarray, Background], Limits] = attracted
    exponents: Callable[[ParsedModel, Ensemble, np.ndarray, int, float, float], Exponents] = tangent_exponents


def classify(
    ensemble: Ensemble, system: OdeSystem, initial: np.ndarray, window: float, settings: LongRunSettings
) -> LongRun:
    """For an ensemble at its horizon, with reductions over a window of that length. `system` is its own, unwatched."""
    model, t_end, everyone = settings.model, ensemble.accuracy.horizon, np.arange(initial.shape[1])
    verdicts = LongRunRecorder(model, ensemble, initial, len(initial) * (settings.lyapunov == "spectrum"))
    forcing, found = Forcing.of(model, ensemble.parameters, t_end), verdicts.found
    found.reason[~forcing.repeats | (forcing.begins > t_end)] = UndecidedReason.APERIODIC_FORCING
    verdicts.failures(ensemble, everyone, everyone)
    if runs_out_of_data(model):
        return found

    search = _Search(ensemble, system, window, settings, forcing, verdicts)
    ready = everyone[verdicts.is_open(everyone) & (forcing.begins <= t_end)]
    search.look_for_equilibria(ensemble, ready, ready)
    members = everyone[verdicts.is_open(everyone) & (forcing.begins < search.horizon)]
    if len(members) and search.horizon > t_end:
        misled = _Follower(search, members, extrapolating=True).run()
        if len(misled):
            _Follower(search, misled, extrapolating=False).run()
    if settings.lyapunov != "auto":
        search.measure_exponents()
    return found


class _Search:
    """What is asked of any member, however far it has been followed."""

    def __init__(
        self,
        source: Ensemble,
        system: OdeSystem,
        window: float,
        settings: LongRunSettings,
        forcing: Forcing,
        verdicts: LongRunRecorder,
    ) -> None:
        self.source, self.system, self.window, self.settings = source, system, window, settings
        self.forcing, self.verdicts = forcing, verdicts
        self.horizon = settings.t_max or FARTHEST * source.accuracy.horizon
        self.enough = settings.t_max or RUN_ON * source.accuracy.horizon
        self.accuracy = ShootingAccuracy.of(source.accuracy.rtol, thorough=bool(settings.t_max))
        self.finite = len(source.signature(np.arange(0))[1]) == len(system.states)  # a delay's state is its whole past

    def look_for_equilibria(
        self, ensemble: Ensemble, places: np.ndarray, members: np.ndarray, exact: np.ndarray | bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Marks those that are decided, and those that are not on their `exact` path but near a line of equilibria."""
        verdicts, model = self.verdicts, self.settings.model
        decided, misled = np.zeros((2, len(places)), bool)
        asked = np.arange(len(places))
        if verdicts.forced:  # with a period, an equilibrium is one more fixed point of the return map
            asked = asked[~(self.forcing.repeats[members] & self.finite) & (not model.pulses)]
        if len(asked):
            look = flat if verdicts.forced else self.settings.equilibria
            limits = look(ensemble, places[asked], verdicts.known(members[asked]))
            limits = limits._replace(places=asked[limits.places])
            limits = taken(
                limits, self._clear_of_pulses(ensemble, places[limits.places], members[limits.places], limits.y)
            )
            misled[limits.places] = (limits.rate == 0) & ~np.broadcast_to(exact, len(places))[limits.places]
            which, y, rate = taken(limits, ~misled[limits.places])
            decided[which] = True
            verdicts.equilibria(ensemble, places[which], members[which], y, rate)
        return decided, misled

    def _clear_of_pulses(
        self, ensemble: Ensemble, places: np.ndarray, members: np.ndarray, y: np.ndarray
    ) -> np.ndarray:
        """Whether no condition of a pulse changes around the equilibria y, out to twice the members' distance."""
        model, clear = self.settings.model, np.ones(len(places), bool)
        if conditions := [pulse.when for pulse in model.pulses if pulse.when is not None]:
            known, now = self.verdicts.known(members), ensemble.solver_state.y[:, places]
            size = np.maximum(abs(y), NEAR * known.usual) + np.finfo(float).tiny
            reach = 2 * size * np.where(known.left_out, 0, abs(now - y) / size).max(axis=0)
            turns = np.hstack([np.eye(len(y)), -np.eye(len(y)), np.ones((len(y), 1)), -np.ones((len(y), 1))])
            around = np.clip(y[:, None] + turns[:, :, None] * reach[:, None], *model.limits[:, :, None, None])
            values = dict(zip(model.parameters, ensemble.parameters[:, places], strict=False))
            values |= dict(zip(model.states, around, strict=True))
            for holds in evaluate(conditions, values, np):
                clear &= np.ptp(np.broadcast_to(holds, around.shape[1:]), axis=0) == 0
        return clear

    def exponents(self, members: np.ndarray, count: int, precision: float) -> Exponents:
        model, source, size = self.settings.model, self.source, len(members)
        if self.finite and has_jumps(model):
            return separation_exponent(source, self.system, members, self.verdicts.known(members), self.enough)
        found = Exponents(np.full((count, size), np.nan), *np.full((3, size), np.nan))
        stiff = (np.array(source.accuracy.methods)[source.method[members]] == STIFF_METHOD) & self.finite
        for chosen in filter(np.any, (stiff, ~stiff)):
            if chosen is stiff:
                left_out = self.verdicts.known(members[stiff]).left_out & (count == 1)
                part = stiff_spectrum(source, self.system, members[stiff], left_out, self.enough)
            else:
                part = self.settings.exponents(model, source, members[chosen], count, self.enough, precision)
            for rows, values in zip(found, part._replace(values=part.values[:count]), strict=True):
                rows[..., chosen] = values
        return found

    def measure_exponents(self) -> None:
        found = self.verdicts.found
        bounded = ~np.isin(found.behaviour, (Behaviour.UNBOUNDED, Behaviour.COLLAPSE))
        wanted = bounded & (self.source.status == Status.NOT_COMPUTED)
        members = np.flatnonzero(wanted & (np.isnan(found.lyapunov) | (self.settings.lyapunov == "spectrum")))
        if len(members):
            values = self.exponents(members, max(len(found.spectrum), 1), FINE).values
            found.spectrum[:, members] = values[: len(found.spectrum)]
            found.lyapunov[members] = np.where(np.isnan(found.lyapunov[members]), values[0], found.lyapunov[members])


class _Follower:
    """Follows some members past t_end. `places` are among them."""

    def __init__(self, search: _Search, members: np.ndarray, extrapolating: bool) -> None:
        source, size = search.source, len(members)
        self.search, self.verdicts, self.members = search, search.verdicts, members
        self.forcing, self.known = taken(search.forcing, members), search.verdicts.known(members)
        tolerance = [min(source.accuracy.rtol, search.accuracy.following)] if search.finite else []
        self.ensemble = source.branch(members, with_section(search.system), search.horizon, *tolerance)
        window = self._window()
        self.returns = PoincareReturns(self.ensemble, window, self.forcing.period, self.known.left_out, self._centres)
        self.epochs, self.least = Epochs(self.known.left_out, window), window.minimum[: len(self.known.usual)]
        self.solvable = self.forcing.repeats & search.finite
        self.extrapolating = self.solvable & extrapolating
        # Leaps are exact enough to find an isolated attractor, but not to tell on which of a continuum a member ends.
        self.leapt, self.misled, self.measured, self.neutral = np.zeros((4, size), bool)
        self.shot_at, self.depth_tried = np.zeros(size, int), np.zeros(size)

    def run(self) -> np.ndarray:
        """Gives the members that must be followed again, without leaps."""
        returns, places, turn = self.returns, np.arange(len(self.members)), 0
        self.verdicts.failures(self.ensemble, places, self.members)
        self._shoot(self._open(places[~returns.oscillating & np.isnan(self.forcing.period)]))
        while len(places := self._open(places)):
            started, turn = places, turn + 1
            places, loop = returns.run(started)
            self.verdicts.failures(self.ensemble, started, self.members[started])
            nearest = self._look_for_repeats(places, loop, turn)
            self.epochs.add(places, loop, returns.positions(places), nearest, returns.unbroken[places])
            going = np.isin(started, places, assume_unique=True)
            going &= (self.ensemble.solver_state.t[started] < self.search.enough) | (turn < FEWEST_LOOPS)

            missed = returns.unbroken[started] == 0
            looked_at = self._open(started[missed | ~going | (turn % LOOK_FOR_EQUILIBRIA == 0)])
            self._look_for_equilibria(self.ensemble, looked_at, looked_at, self.leapt[looked_at])
            self.shot_at[started[missed]] = 0
            if turn <= EARLY or turn & (turn - 1) == 0:
                self._shoot(self._open(places[returns.unbroken[places] >= 2 * self.shot_at[places]]))
            self._look_for_saddles(self._open(started[missed | ~going]))
            self._look_for_chaos(self._open(started if turn % EPOCH == 0 else started[~going]))
            places = started[going]
        return self.members[self.misled]

    def _open(self, places: np.ndarray) -> np.ndarray:
        return places[self.verdicts.is_open(self.members[places]) & ~self.misled[places]]

    def _window(self) -> Segment:
        """What the members have seen lately. Those with single pulses still to come are first taken past them."""
        source, ensemble, members = self.search.source, self.ensemble, self.members
        length, y = self.search.window or source.accuracy.horizon / 2, ensemble.solver_state.y
        window = Segment(
            np.full(len(members), length), *(rows[:, members].astype(float) for rows in source.summary[:3])
        )
        if not self.search.window:  # nothing was observed, so the first loop serves to look around
            now = np.nan_to_num(window.integral)
            now[: len(y)] = y
            window = Segment(window.duration, now, now, now * length)
        if len(early := np.flatnonzero(self.forcing.begins > source.accuracy.horizon)):
            periods = self.forcing.period[early]
            wait = self.forcing.begins[early] - source.accuracy.horizon + np.where(periods > 0, periods, PHASE * length)
            next_return(ensemble, early, ReturnRule(np.zeros((len(y), len(early))), 0 * wait, wait), on_section=False)
            self.verdicts.found.reason[members[early[self.forcing.repeats[early]]]] = UndecidedReason.TRANSIENT
        return window

    def _centres(self, places: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.verdicts.forced or not self.search.finite:
            return np.full(y.shape, np.nan)
        return equilibria_near(self.ensemble, places, np.ascontiguousarray(y), taken(self.known, places))

    def _look_for_equilibria(
        self, ensemble: Ensemble, at: np.ndarray, places: np.ndarray, leapt: np.ndarray
    ) -> np.ndarray:
        """For members that are `at` these places of the ensemble. Gives those for which shooting has no more to do."""
        decided, misled = self.search.look_for_equilibria(ensemble, at, self.members[places], ~leapt)
        self._stop_leaping(places[misled])
        return decided | misled

    def _stop_leaping(self, places: np.ndarray) -> None:
        self.extrapolating[places], self.misled[places] = False, self.leapt[places]

    def _return_map(self, places: np.ndarray, loops: np.ndarray) -> ReturnMap:
        rule = taken(self.returns.rule, places)
        crossing = (self.returns.unbroken[places] > 0) | np.isfinite(self.forcing.period[places])
        span = np.minimum(rule.time, STEPS_IN_A_SPAN * self.ensemble.solver_state.h[places])
        rule = ReturnRule(rule.weights * crossing, rule.level, np.where(crossing, rule.time, span))
        return ReturnMap(self.ensemble, places, rule, loops, taken(self.known, places))

    def _shoot(self, places: np.ndarray) -> None:
        places = places[self.extrapolating[places]]
        if not len(places):
            return
        self.shot_at[places] = self.returns.unbroken[places]
        loops = likely_loops(self.returns, places, taken(self.known, places))
        if not len(places := places[loops > 0]):
            return
        returns = self._return_map(places, loops[loops > 0])

        def decide(ensemble: Ensemble, at: np.ndarray, items: np.ndarray, leapt: np.ndarray) -> np.ndarray:
            return self._look_for_equilibria(ensemble, at, places[items], leapt | self.leapt[places[items]])

        end = approach(returns, self.search.accuracy, decide)
        if len(items := np.flatnonzero(end.arrival >= Arrival.FIXED_POINT)):
            orbits, which = shoot(returns, items, end.x[:, items], self.search.accuracy), places[items]
            leapt = end.leapt[items] | self.leapt[which] | (end.arrival[items] == Arrival.FIXED_POINT)
            self.verdicts.found.reason[self.members[which]] = UndecidedReason.MARGINAL
            good = orbits.attracting | (orbits.neutral & ~leapt)
            self.verdicts.orbits(returns, *taken((items, self.members[which], orbits), good))
            self._stop_leaping(which[orbits.neutral & leapt])

        # Along the flow itself, a leap could step over an unstable cycle. So only those from return to return are kept.
        items = np.flatnonzero(end.leapt & (self.returns.unbroken[places] > 0) & self.extrapolating[places])
        items = items[self.verdicts.is_open(self.members[places[items]])]
        if len(items):
            taken(returns.chart, items).place(self.ensemble, places[items], end.x[:, items])
            self.leapt[places[items]], self.shot_at[places[items]] = True, 1
            self.returns.resume(places[items])
        self._look_for_saddles(self._open(places))

    def _look_for_repeats(self, places: np.ndarray, loop: Segment, turn: int) -> np.ndarray:
        """Gives each member's least distance to an earlier return, where that was looked at."""
        returns, ensemble, nearest = self.returns, self.ensemble, np.full(len(places), np.inf)
        asked = np.flatnonzero(~self.extrapolating[places] | (turn > EARLY))
        if not len(asked):
            return nearest
        found, nearest[asked] = repeats(returns, places[asked], taken(loop, asked), taken(self.known, places[asked]))
        places = places[asked[found.places]]
        if len(solvable := np.flatnonzero(self.solvable[places])):
            which, items = places[solvable], np.arange(len(solvable))
            return_map = self._return_map(which, found.loops[solvable])
            orbits = shoot(return_map, items, return_map.start, self.search.accuracy, found.dying[:, solvable])
            good = orbits.attracting | (orbits.neutral & ~self.leapt[which])
            self.verdicts.orbits(return_map, *taken((items, self.members[which], orbits), good))
            self._stop_leaping(which[~good])
        places, found = taken((places, found), np.isin(places, self._open(places)))
        if len(places):
            members, seen, forcing = (
                self.members[places],
                returns.latest(places, found.loops),
                self.forcing.period[places],
            )
            faint = abs(seen.maximum[: len(found.dying)]) <= NOISE * ensemble.atol[:, places]
            dying = found.dying | (faint & self.verdicts.population)
            y = np.where(dying, 0, ensemble.solver_state.y[:, places])
            self.verdicts.equilibria(
                ensemble, *taken((places, members, y), np.isfinite(forcing) & ~found.moving), np.nan
            )
            self.verdicts.cycles(*taken((members, seen, dying, found.loops, forcing), found.moving))
            cycling = members[found.moving]
            self.verdicts.found.point[:, cycling] = y[:, found.moving]
            self.verdicts.found.point_time[cycling] = ensemble.solver_state.t[places[found.moving]]
        return nearest

    def _look_for_saddles(self, places: np.ndarray) -> None:
        """Each time that the rarest species has become twice as deep."""
        if not len(self.verdicts.found.saddles) or not self.search.finite or not len(places):
            return
        depth = depths_of(self.ensemble, places, taken(self.known, places)).max(axis=0)
        places, depth = taken((places, depth), np.isfinite(depth) & (depth > 2 * self.depth_tried[places]))
        if len(places):
            self.depth_tried[places] = depth
            found = heteroclinic_cycles(
                self.ensemble, places, taken(self.known, places), self.returns.rule.time[places]
            )
            self.verdicts.heteroclinic(self.members[places[found.places]], found)

    def _look_for_chaos(self, places: np.ndarray) -> None:
        """At the end of these members' epochs."""
        if not len(places):
            return
        irregular, found = places[self.epochs.irregular(places)], self.verdicts.found
        found.reason[self.members[irregular]] = UndecidedReason.IRREGULAR
        if len(new := irregular[~self.measured[irregular]]):
            exponents = self.search.exponents(self.members[new], 1, FINE if self.search.settings.t_max else ROUGH)
            self.measured[new], self.neutral[new] = True, is_neutral(exponents)
            found.lyapunov[self.members[new]] = exponents.values[0]
            self._record_irregular(new[is_chaotic(exponents)], Behaviour.CHAOS)
        tori = irregular[self.neutral[irregular] & self.epochs.stationary(irregular)]
        self._stop_leaping(tori)
        self._record_irregular(tori[~self.leapt[tori]], Behaviour.QUASI_PERIODIC)
        self.epochs.close(places)

    def _record_irregular(self, places: np.ndarray, behaviour: Behaviour) -> None:
        """A population that has fallen far under all that it was in the window is dying out."""
        unseen = self.epochs.recent_maximum(places) == 0  # absent, or too rare for a float
        rising = self.ensemble.logarithms(places) > self.search.source.logarithms(self.members[places])
        places = places[~(unseen & rising).any(axis=0)]
        dying = (self.epochs.recent_maximum(places) < VANISHED * self.least[:, places]) & self.verdicts.population
        self.verdicts.motion(self.members[places], behaviour, self.epochs.seen(places), dying)
