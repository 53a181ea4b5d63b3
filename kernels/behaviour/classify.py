"""Names what each member settles on. Members that cannot be named at t_end are followed further, lap by lap."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...models.parsed import ParsedModel
from ..integration.ensemble import Ensemble
from ..integration.event_functions import with_section
from ..integration.system import OdeSystem
from ..status import Status
from .aperiodic import EPOCH, Epochs, is_chaotic, is_neutral
from .convergence import LIVELY, VANISHED, Rest, attracted, flat
from .cycles import NOISE, repeats
from .forcing import forcing_periods
from .long_run import Behaviour, LongRun
from .lyapunov import Exponents, tangent_exponents
from .poincare_returns import PoincareReturns, Segment

RUN_ON = 10  # without a t_max, a member that looks near a verdict is followed to at most this many times t_end
ROUGH, FINE = 0.1, 0.005  # the standard errors, as shares of an exponent, that do without and with a t_max
UNBOUNDED = 1e30  # times the largest start or parameter
SOARING = 1e3  # growth by this factor across the window is worth following
LEVEL_PEAKS = 3e-5  # of a state's swing: peaks that differ by less are a few laps from a verdict
LOOK_FOR_REST = 4  # every so many laps


@dataclass(frozen=True)
class LongRunSettings:
    """How far to look, and with what means."""

    model: ParsedModel
    t_max: float | None = None
    lyapunov: Literal["auto", "largest", "spectrum"] = "auto"
    resting: Callable[[Ensemble, np.ndarray, np.ndarray, np.ndarray], Rest] = attracted
    exponents: Callable[[ParsedModel, Ensemble, np.ndarray, int, float, float], Exponents] = tangent_exponents


def classify(
    ensemble: Ensemble, system: OdeSystem, initial: np.ndarray, window: float, settings: LongRunSettings
) -> LongRun:
    """For an ensemble at its horizon, with reductions over a window of that length. `system` is its own, unwatched."""
    return _Inquiry(ensemble, system, initial, window, settings).conclude()


class _Inquiry:
    def __init__(
        self,
        ensemble: Ensemble,
        system: OdeSystem,
        initial: np.ndarray,
        window: float,
        settings: LongRunSettings,
    ) -> None:
        self.ensemble, self.system, self.window, self.settings = ensemble, system, window, settings
        (n, size), y = initial.shape, ensemble.solver_state.y
        self.horizon = settings.t_max or RUN_ON * ensemble.accuracy.horizon
        self.resting = flat if settings.model.depends_on_time else settings.resting
        self.fate = LongRun.undecided(size, n, len(ensemble.summary.minimum), n * (settings.lyapunov == "spectrum"))
        self.low, self.high = np.minimum(ensemble.summary.minimum[:n], y), np.maximum(ensemble.summary.maximum[:n], y)
        self.usual = np.maximum(abs(initial), np.maximum(-self.low, self.high))
        self.absent = (self.usual == 0) & (ensemble.solver_state.f == 0)
        self.ceiling = UNBOUNDED * abs(np.vstack([initial, ensemble.parameters])).max(axis=0, initial=1)

    def conclude(self) -> LongRun:
        everyone = np.arange(len(self.ceiling))
        self._look_for_failure(self.ensemble, everyone, everyone)
        self._look_for_rest(self.ensemble, going := self._open(everyone), going)
        going = self._open(going)
        going = going if self.settings.t_max else going[self._promising()[going]]
        if len(going) and self.horizon > self.ensemble.accuracy.horizon:
            self._follow(going)
        if self.settings.lyapunov != "auto":
            self._measure_exponents()
        return self.fate

    def _open(self, members: np.ndarray) -> np.ndarray:
        undecided = self.fate.behaviour[members] == Behaviour.UNDECIDED
        return members[undecided & (self.ensemble.status[members] == Status.NOT_COMPUTED)]

    def _promising(self) -> np.ndarray:
        """All but the members that are plainly in a transient, whose peaks still climb or sink, or that have none."""
        ensemble, summary, swing = self.ensemble, self.ensemble.summary, self.high - self.low
        if self.system.margins or self.settings.model.depends_on_time:  # peaks at a switch are not counted
            return np.ones(swing.shape[1], bool)
        lively = swing > LIVELY * (ensemble.atol + ensemble.accuracy.rtol * abs(self.high))
        recurring = lively & (summary.peak - self.low > swing / 2)  # which leaves out a species that is dying
        level = recurring.any(axis=0) & (
            (abs(summary.rise) < max(LEVEL_PEAKS, NOISE * ensemble.accuracy.rtol) * swing) | ~recurring
        ).all(axis=0)
        size = abs(ensemble.solver_state.y)
        soaring = (size >= self.usual) & (size > SOARING * np.minimum(abs(self.low), abs(self.high)))
        return level | (lively & ((summary.rebounds > 1) | soaring)).any(axis=0)

    def _look_for_failure(self, ensemble: Ensemble, places: np.ndarray, members: np.ndarray) -> None:
        """Here and below, `places` are in the ensemble given and `members` are the same ones in the first."""
        status, size = ensemble.status[places], abs(ensemble.solver_state.y[:, places]).max(axis=0)
        self.fate.record(members[(status == Status.BLOW_UP) | (size > self.ceiling[members])], Behaviour.UNBOUNDED)
        self.fate.record(members[status == Status.COLLAPSED], Behaviour.COLLAPSE)

    def _look_for_rest(self, ensemble: Ensemble, places: np.ndarray, members: np.ndarray) -> None:
        if len(places):
            rest = self.resting(ensemble, places, self.usual[:, members], self.absent[:, members])
            self._record_rest(ensemble, places[rest.places], members[rest.places], rest.y, rest.rate)

    def _record_rest(
        self, ensemble: Ensemble, places: np.ndarray, members: np.ndarray, y: np.ndarray, rate: np.ndarray | float
    ) -> None:
        system, y = self.system, np.ascontiguousarray(y, float)
        t, parameters = ensemble.solver_state.t[places], ensemble.parameters.take(places, axis=1)
        outputs = system.values_from_parameters(system.outputs, t, y, parameters, system.modes_at(t, y, parameters))
        values = dict.fromkeys(("minimum", "maximum", "average"), np.vstack([y, outputs]))
        self.fate.record(
            members, Behaviour.EQUILIBRIUM, lyapunov=rate, extinct=(y == 0) & (system.lower == 0), **values
        )

    def _record_motion(self, members: np.ndarray, behaviour: Behaviour, seen: Segment, dying: np.ndarray) -> None:
        n = len(dying)
        dying = dying | (seen.maximum[:n] == 0) & (seen.minimum[:n] == 0)
        values = {"minimum": seen.minimum, "maximum": seen.maximum, "average": seen.integral / seen.duration}
        for rows in values.values():
            rows[:n] = np.where(dying, 0, np.clip(rows[:n], self.system.lower, self.system.upper))
        self.fate.record(members, behaviour, extinct=dying & (self.system.lower == 0), **values)

    def _follow(self, members: np.ndarray) -> None:
        source, fate = self.ensemble, self.fate
        ensemble = source.branch(members, with_section(self.system), self.horizon)
        window = Segment(np.full(len(members), self.window), *(rows[:, members] for rows in source.summary[:3]))
        if not self.window:  # nothing was observed, so the first lap serves to look around
            now = np.nan_to_num(window.integral)
            now[: len(self.low)] = source.solver_state.y[:, members]
            window = Segment(window.duration + source.accuracy.horizon / 2, now, now, now * source.accuracy.horizon / 2)
        recurrent = source.summary.peak[:, members] * window.duration > window.integral[: len(self.low)]
        laps = PoincareReturns(ensemble, window, recurrent, forcing_periods(self.settings.model, ensemble.parameters))
        epochs = Epochs(len(self.low), window)
        neutral, measured = np.zeros((2, len(members)), bool)

        places, turn = np.arange(len(members)), 0
        while len(places):
            started, turn = places, turn + 1
            places, lap = laps.run(started)
            self._look_for_failure(ensemble, started, members[started])
            nearest = self._look_for_cycles(laps, places, members[places], lap)
            epochs.add(places, lap, laps.witnesses(places), nearest, laps.unbroken[places])

            # Those out of time get a last look.
            looked_at = started if turn % LOOK_FOR_REST == 0 else started[laps.unbroken[started] == 0]
            looked_at = np.union1d(looked_at, np.setdiff1d(started, places, assume_unique=True))
            looked_at = looked_at[fate.behaviour[members[looked_at]] == Behaviour.UNDECIDED]
            looked_at = looked_at[ensemble.status[looked_at] == Status.NOT_COMPUTED]
            self._look_for_rest(ensemble, looked_at, members[looked_at])

            ending = started if turn % EPOCH == 0 else np.setdiff1d(started, places, assume_unique=True)
            ending = ending[(fate.behaviour[members[ending]] == Behaviour.UNDECIDED) & (ensemble.status[ending] == 0)]
            if len(ending):
                wandering = ending[epochs.wandering(ending)]
                if len(new := wandering[~measured[wandering]]):
                    measured[new], neutral[new] = True, self._look_for_chaos(members[new], epochs, new)
                torus = wandering[neutral[wandering] & epochs.stationary(wandering)]
                self._record_motion(
                    members[torus], Behaviour.QUASI_PERIODIC, *self._seen(members[torus], epochs, torus)
                )
                epochs.close(ending)
            places = places[fate.behaviour[members[places]] == Behaviour.UNDECIDED]

    def _look_for_cycles(
        self, laps: PoincareReturns, places: np.ndarray, members: np.ndarray, lap: Segment
    ) -> np.ndarray:
        found, nearest = repeats(laps, places, lap, self.usual[:, members])
        if not len(found.places):
            return nearest
        ensemble, places, members = laps.ensemble, places[found.places], members[found.places]
        forced = np.isfinite(laps.forcing[places])
        seen = laps.latest(places, found.laps)
        dying = found.dying | (abs(seen.maximum[: len(self.low)]) <= NOISE * ensemble.atol[:, places])
        dying &= found.dying | (self.system.lower == 0)

        still = forced & ~found.moving
        y = np.where(dying, 0, ensemble.solver_state.y[:, places])
        self._record_rest(ensemble, places[still], members[still], y[:, still], np.nan)
        cycles, seen = members[found.moving], Segment(*(rows[..., found.moving] for rows in seen))
        self._record_motion(cycles, Behaviour.CYCLE, seen, dying[:, found.moving])
        multiple = (forced * found.laps)[found.moving]
        self.fate.period[cycles] = np.where(multiple, multiple * laps.forcing[places[found.moving]], seen.duration)
        self.fate.forcing_multiple[cycles] = multiple
        self.fate.lyapunov[cycles] = np.nan if self.settings.model.depends_on_time else 0
        return nearest

    def _look_for_chaos(self, members: np.ndarray, epochs: Epochs, places: np.ndarray) -> np.ndarray:
        """Gives which of the members have a largest exponent of zero."""
        settings = self.settings
        found = settings.exponents(
            settings.model, self.ensemble, members, 1, self.horizon, FINE if settings.t_max else ROUGH
        )
        self.fate.lyapunov[members], chaotic = found.values[0], is_chaotic(found)
        self._record_motion(members[chaotic], Behaviour.CHAOS, *self._seen(members[chaotic], epochs, places[chaotic]))
        return is_neutral(found)

    def _seen(self, members: np.ndarray, epochs: Epochs, places: np.ndarray) -> tuple[Segment, np.ndarray]:
        """What members saw lately, and which of their states have fallen far under all that they were in the window."""
        seen = epochs.seen(places)
        return seen, (epochs.recent_maximum(places) < VANISHED * self.low[:, members]) & (self.system.lower == 0)

    def _measure_exponents(self) -> None:
        fate, settings = self.fate, self.settings
        bounded = ~np.isin(fate.behaviour, (Behaviour.UNBOUNDED, Behaviour.COLLAPSE))
        wanted = bounded & (self.ensemble.status == Status.NOT_COMPUTED)
        members = np.flatnonzero(wanted & (np.isnan(fate.lyapunov) | (settings.lyapunov == "spectrum")))
        if len(members):
            count = max(len(fate.spectrum), 1)
            values = settings.exponents(settings.model, self.ensemble, members, count, self.horizon, FINE).values
            fate.spectrum[:, members] = values[: len(fate.spectrum)]
            fate.lyapunov[members] = np.where(np.isnan(fate.lyapunov[members]), values[0], fate.lyapunov[members])
