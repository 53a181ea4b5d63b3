"""Answers that share no code with ecosweep: Python evaluates the equations, and SciPy solves them."""

import re
import warnings
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.integrate import odeint, solve_ivp
from scipy.interpolate import CubicSpline
from scipy.linalg import null_space
from scipy.optimize import least_squares
from scipy.stats import qmc

from .generator import Form

STARTS = 24  # on each face
HORIZON, SAMPLES = 3000.0, 30_000  # the samples cover the last third
DEEPEST = -300.0  # a smaller logarithm changes no per-capita rate, unless the rate holds a ratio of two such states
CLEAR = 1e-6  # a real part nearer to zero, relative to the Jacobian, gives no verdict


class LongRun(NamedTuple):
    behaviour: str  # "unsettled" if it gives no answer
    state: np.ndarray | None = None  # of an equilibrium
    period: float = np.nan
    extinct: np.ndarray | None = None


class Reference:
    def __init__(self, form: Form, values: dict[str, float]) -> None:
        self.form, self.start = form, np.array([values[x] for x in form.states])
        names = {name: value for name, value in values.items() if name not in form.states}
        names |= {"expm1": np.expm1, "sin": np.sin, "pi": np.pi}
        rows = ", ".join(f"[{', '.join(terms)}]" for terms in form.terms.values()).replace("^", "**")
        rows = re.sub(r"\(1 - exp\((.*?)\)\)", r"(-expm1(\1))", rows)
        self.terms = eval(f"lambda t, {', '.join(form.states)}: [{rows}]", names)
        self.weights = np.array([eval(form.weights[x], names) for x in form.states]) if form.weights else None
        self.year = values.get("year")

    def rates(self, t: float, state: np.ndarray) -> np.ndarray:
        return np.array([sum(row) for row in self.terms(t, *state)])

    def residuals(self, state: np.ndarray) -> np.ndarray:
        """Each rate over the size of its terms, and then the total's error. A 0/0 is read as its limit, zero."""
        with np.errstate(all="ignore"):
            rows = [np.nan_to_num(row) for row in self.terms(0.0, *state)]
        errors = [row.sum() / (abs(row).sum() or 1) for row in rows]
        total = [] if self.weights is None else [np.log(self.weights @ state / (self.weights @ self.start))]
        return np.array(errors + total)

    def equilibria(self) -> list[np.ndarray]:
        """Those that many starts on each face reach. Some may be missed."""
        found: list[np.ndarray] = []
        for face in map(np.array, product((False, True), repeat=len(self.start))):

            def state_at(logs: np.ndarray, face: np.ndarray = face) -> np.ndarray:
                state = np.zeros(len(face))
                state[face] = np.exp(np.clip(logs, -40, 40))
                return state

            if self.weights is not None and not face.any():
                continue
            sizes = [abs(np.nan_to_num(row)) for row in self._quietly(state_at(np.zeros(face.sum())))]
            if any(size.any() and (size > 0).sum() == 1 for size in sizes):  # a lone term cannot vanish
                continue
            starts = 10 * qmc.Halton(face.sum(), seed=0).random(STARTS) - 7 if face.any() else [np.zeros(0)]
            for logs in starts:
                if face.any():
                    logs = least_squares(lambda z: self.residuals(state_at(z)), logs, method="lm", max_nfev=120).x
                state = state_at(logs)
                is_root = abs(self.residuals(state)).max() < 1e-11 and abs(logs).max(initial=0) < 18
                if is_root and not any(np.allclose(state, other, rtol=1e-5, atol=0) for other in found):
                    found.append(state)
        return found

    def _quietly(self, state: np.ndarray) -> list[list[float]]:
        with np.errstate(all="ignore"):
            return self.terms(0.0, *state)

    def is_stable(self, state: np.ndarray) -> bool | None:
        """By LAPACK's eigenvalues of a complex-step Jacobian, on the level set. None where they cannot tell."""
        if not np.isfinite([term for row in self._quietly(state) for term in row]).all():
            return None
        if "theta" in self.form.quantities and state[0] == 0:
            state = np.r_[1e-200, state[1:]]
        steps = 1e-30 * np.where(state > 0, state, 1)
        with np.errstate(all="ignore"):
            jacobian = np.array([self.rates(0.0, state + 1j * step).imag for step in np.diag(steps)]).T / steps
        if self.weights is not None:
            basis = null_space(self.weights[None])
            jacobian = basis.T @ jacobian @ basis
        if not np.isfinite(jacobian).all():
            return None
        largest = np.linalg.eigvals(jacobian).real.max()
        return None if abs(largest) < CLEAR * abs(jacobian).max() else bool(largest < 0)

    def _per_capita(self, t: float, logs: np.ndarray) -> np.ndarray:
        state = np.exp(np.clip(logs, DEEPEST, 50))
        return self.rates(t, state.tolist()) / state

    def _logs(self, start: np.ndarray, times: np.ndarray) -> np.ndarray | None:
        with warnings.catch_warnings(action="ignore"):
            logs, report = odeint(
                self._per_capita, start, times, tfirst=True, rtol=1e-11, atol=1e-11, mxstep=100_000, full_output=True
            )
        return logs if "successful" in report["message"] else None

    def collapses(self, t_end: float) -> bool:
        """Whether a constant harvest takes the last of its stock by then."""
        if not any("constant" in word for word in self.form.words):
            return False
        stock = self.form.states.index(self.form.words[-1].split()[-1])

        def runs_out(t: float, logs: np.ndarray) -> float:
            return logs[stock] + 20

        runs_out.terminal = True  # pyright: ignore[reportFunctionMemberAccess]
        with warnings.catch_warnings(action="ignore"):
            run = solve_ivp(self._per_capita, (0, t_end), np.log(self.start), "LSODA", events=runs_out, rtol=1e-9)
        return run.status != 0

    def state_at(self, t: float) -> np.ndarray | None:
        logs = self._logs(np.log(self.start), np.array([0, t]))
        return None if logs is None else np.exp(logs[-1])

    def long_run(self) -> LongRun:
        if self.collapses(HORIZON):
            return LongRun("collapse")
        times = np.linspace(2 * HORIZON / 3, HORIZON, SAMPLES)
        logs = self._logs(np.log(self.start), np.r_[np.linspace(0, times[0], 200)[:-1], times])
        if logs is None:
            return LongRun("unsettled")
        if any("ratio" in word for word in self.form.words) and ((logs < DEEPEST).sum(axis=1) > 1).any():
            return LongRun("unsettled")
        logs = logs[-SAMPLES:]
        first, second = logs[: SAMPLES // 2], logs[SAMPLES // 2 :]
        dying = (second.max(axis=0) < -25) & (second.max(axis=0) < first.max(axis=0) - 1)
        dying &= (np.diff(logs[:: SAMPLES // 10], axis=0) < 0).all(axis=0) & (self._invasion(logs[-1], dying) < 0)
        alive = logs[:, ~dying]
        if not alive.size or np.ptp(alive, axis=0).max() < 1e-7:
            return LongRun("equilibrium", np.where(dying, 0, np.exp(logs[-1])), extinct=dying)
        period = self._period(times, alive)
        return LongRun("cycle", None, period, dying) if period > 0 else LongRun("unsettled")

    def _invasion(self, logs: np.ndarray, dying: np.ndarray) -> np.ndarray:
        """Positive for a state that falls only because others, which are dying too, have yet to go."""
        if dying.sum() < 2:
            return np.full(len(logs), -1.0)
        lone = [np.where(dying, np.where(np.arange(len(logs)) == i, -100, DEEPEST), logs) for i in range(len(logs))]
        return np.array([self._per_capita(HORIZON, z)[i] for i, z in enumerate(lone)])

    def _period(self, times: np.ndarray, logs: np.ndarray) -> float:
        """The least lag, among returns to a section or to one phase of the season, after which the states repeat."""
        path, swing = CubicSpline(times, logs), np.ptp(logs, axis=0)
        if self.year:
            returns = np.arange(times[0], times[-1], self.year)
        else:
            lead = logs[:, swing.argmax()]
            section = CubicSpline(times, lead - (lead.max() + lead.min()) / 2)
            returns = np.array([t for t in section.roots(extrapolate=False) if section(t, 1) > 0])
        for loops in range(1, min(9, len(returns) // 3)):
            repeated = path(returns[::loops])
            if (np.ptp(repeated, axis=0) <= 1e-5 * swing + 1e-9).all():
                return float(np.diff(returns[::loops]).mean())
        return np.nan
