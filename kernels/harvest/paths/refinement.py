"""Optimal paths: several starts on a coarse mesh, then finer meshes for the best, until its value is verified."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...backends.device import Device
from ...status import Status
from ..problem import Problem, table_of
from .inspection import Arc, arcs_of, chatters, finer_mesh, node_values, shadow_prices, shortfalls
from .seasons import jump_times, through
from .symbols import CASADI_LOCK, rounded
from .transcription import COARSEST, Guess, NlpSolution, PathInputs, Programme, even_programme, interpolation
from .verification import ControlHistories, Verification, integrate_controls, lag_table

SECOND, THIRD = 48, 128  # intervals, after the coarsest mesh; each later one has twice as many
BLEND = (1e-2, 1e-3, 1e-4)  # of a gap's largest size: the width over which its switch is rounded, mesh by mesh
SMALL_RESIDUAL = 1e-4  # of the value, as are the next three
SMALL_CHANGE = 2e-5  # from one mesh to the next
LESS_EARNED, MORE_EARNED = 3e-5, 1e-4  # than the optimiser expects; a rounded corner hides a little of the value
MISLEADING = 0.02  # a mesh whose value changes more than this was too coarse to choose between the starts
FLOOR_SLACK = 1e-4  # of a floor
NEGLIGIBLE = 1e-3  # of the starts' usual value: errors in a smaller value are measured against this


class Horizon(NamedTuple):
    t_end: float
    floor: np.ndarray  # for each state, and -inf for none
    final_floor: np.ndarray
    starts: int
    min_intervals: int
    max_intervals: int


class Path(NamedTuple):
    status: Status
    mesh: np.ndarray
    control: np.ndarray  # [control, interval]
    integrated: Verification  # of this one run
    price: np.ndarray  # [state, time]
    transcribed_value: float
    residual: float
    change: float
    verified: bool
    arcs: list[list[Arc]]
    chatters: bool
    start_values: list[float]
    case: PathInputs
    nlp_solution: NlpSolution

    def states_at(self, times: np.ndarray) -> np.ndarray:
        """From the transcription's polynomials."""
        nodes, logs = np.c_[self.case.initial, self.nlp_solution.state], np.array(self.case.logarithmic)
        nodes[logs] = np.log(np.maximum(nodes[logs], np.finfo(float).tiny))
        states = nodes @ interpolation(self.mesh, times)
        states[logs] = np.exp(states[logs])
        return states


@dataclass
class _Refinement:
    case: PathInputs
    starts: list[Guess]
    usual: float  # the size of the starts' values
    candidates: list[NlpSolution] = field(default_factory=list)  # best first
    start_values: list[float] = field(default_factory=list)
    missed: list[np.ndarray] = field(default_factory=list)  # the shortfalls of each candidate
    change: float = np.inf
    outcome: Path | Status = Status.NOT_CONVERGED

    @property
    def worth(self) -> float:
        return max(abs(self.candidates[0].value), NEGLIGIBLE * self.usual) if self.candidates else self.usual

    @property
    def residual(self) -> float:
        return float(self.missed[0].sum()) / self.worth


def optimal_paths(
    problem: Problem,
    parameters: np.ndarray,
    initial: np.ndarray,
    horizon: Horizon,
    device: Device,
    held: bool = False,
    hints: Sequence[Path | Status] = (),
) -> list[Path | Status]:
    """Each point's best path, or why it has none. With `held`, controls are constant. A hint is one more start."""
    with CASADI_LOCK, np.errstate(all="ignore"):
        points = _begin(problem, parameters, initial, horizon, device)
        for point, hint in zip(points, hints, strict=False):
            if isinstance(hint, Path) and np.isfinite(hint.integrated.state).all():
                point.starts.append(Guess(hint.mesh, hint.control, hint.mesh, hint.integrated.state))
        active = [point for point in points if point.outcome is Status.NOT_CONVERGED]
        doublings = (SECOND, *(THIRD << k for k in range(horizon.max_intervals.bit_length())))
        levels = [COARSEST, *(count for count in doublings if count < horizon.max_intervals), horizon.max_intervals]
        for level, intervals in enumerate(levels):
            last = level == len(levels) - 1
            improved = [
                point for point in active if _improve(problem, point, horizon.t_end, level, intervals, held, device)
            ]
            enough = intervals >= (SECOND if held else horizon.min_intervals)
            ready = [point for point in improved if last or (enough and _is_settled(point, held))]
            _verify(problem, ready, held, device)
            active = [point for point in active if _status(point.outcome) is Status.NOT_CONVERGED]
        for point in active:
            if point.candidates and not isinstance(point.outcome, Path):
                _verify(problem, [point], held, device)
    return [point.outcome for point in points]


def _status(outcome: Path | Status) -> Status:
    return outcome.status if isinstance(outcome, Path) else outcome


def _begin(problem: Problem, parameters: np.ndarray, initial: np.ndarray, horizon: Horizon, device: Device) -> list:
    """The starts are constant harvests: moderate, light, heavy, and then spread over the controls' ranges."""
    (low, high), count = problem.limits, horizon.starts
    spread = (np.arange(1, count + 1) * np.sqrt(np.arange(len(low))[:, None] * np.pi + 2)) % 1
    spread[:, :3] = np.array([0.25, 0.02, 0.7])[:count]
    controls = np.repeat((low + spread * (high - low)).T[:, :, None], COARSEST, axis=2)
    mesh, size = np.linspace(0, horizon.t_end, COARSEST + 1), len(initial)
    rows = np.repeat(parameters, count, axis=0), np.repeat(initial, count, axis=0)
    runs = integrate_controls(
        problem, ControlHistories(*rows, np.tile(mesh, (size * count, 1)), np.tile(controls, (size, 1, 1))), device
    )
    lags, logs = lag_table(problem, parameters), _never_zero(problem, parameters, initial)

    points = []
    for k in range(size):
        states, values = (array[k * count : (k + 1) * count] for array in runs[:2])
        finite = np.isfinite(states).all(axis=(1, 2), keepdims=True)
        states = np.where(finite, states, initial[k, :, None])
        states = np.where(logs[k, :, None], np.maximum(states, 1e-6 * initial[k, :, None]), states)
        sizes = abs(values[np.isfinite(values[:, -1]) & (values[:, -1] != 0), -1])
        shape = tuple(logs[k].tolist()), tuple(lags[k].tolist()), jump_times(problem, parameters[k], horizon.t_end)
        case = PathInputs(parameters[k], initial[k], horizon.floor, horizon.final_floor, *shape)
        starts = [Guess(mesh, control, mesh, state) for control, state in zip(controls, states, strict=True)]
        points.append(_Refinement(case, starts, float(np.sort(sizes)[(len(sizes) - 1) // 2]) if len(sizes) else 1.0))
        upper = problem.model.limits[1]
        if (initial[k] < horizon.floor).any() or (horizon.final_floor > upper).any():
            points[-1].outcome = Status.INFEASIBLE
    return points


def _never_zero(problem: Problem, parameters: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """The populations that start above zero and whose rate is zero when they are, tried at an arbitrary state.

    A rate with a switch is left out, since rounding the switch may leave a little of it at zero.
    """
    model, (low, high) = problem.model, problem.limits
    state = problem.sizes * np.sqrt(np.arange(len(model.states)) + 1.1)[:, None]
    values = problem.named(parameters, state, low + 0.41 * (high - low)) | {"t": 0.37}
    values |= {node: 1.3 * values[node.label] for node in problem.delays}
    pairs = zip(model.states, model.rates, strict=True)
    rates = np.array([table_of([rate], values | {label: np.zeros(1)}, len(initial))[0] for label, rate in pairs])
    smooth = [not rounded([rate], [*model.states, *problem.controls])[1] for rate in model.rates]
    return (rates.T == 0) & (initial > 0) & problem.populations & smooth


def _improve(
    problem: Problem, point: _Refinement, t_end: float, level: int, intervals: int, held: bool, device: Device
) -> bool:
    """Solves on the next mesh. Says whether that gave a solution."""
    case, even = point.case, np.linspace(0, t_end, intervals + 1)
    shared = even_programme(problem, t_end, intervals, case.logarithmic, case.lags, held)

    def solve(guess: Guess, mesh: np.ndarray, blend: float) -> NlpSolution:
        mesh = through(mesh, case.jumps)
        own = any(case.lags) and mesh is not even
        programme = Programme(problem, mesh, case.logarithmic, case.lags, held) if own else shared
        return programme.solve(case, mesh, guess, point.worth, blend)

    found = []
    for old, missed in zip(point.candidates, point.missed, strict=True):
        mesh = even if any(case.lags) and level == 1 else finer_mesh(case, old, missed, intervals)
        found.append(solve(old.guess, mesh, BLEND[min(level, len(BLEND) - 1)]))
    values = [new.value for new in found if new.solved]
    change = abs(max(values) - point.candidates[0].value) / point.worth if values else np.inf
    if not point.candidates or (change > MISLEADING and level == 1):
        fresh = [solve(guess, even, BLEND[0]) for guess in point.starts]
        point.start_values = [new.value if new.solved else np.nan for new in fresh]
        found += fresh
    solved = sorted((new for new in found if new.solved), key=lambda new: -new.value)
    if not solved:
        if level and any(new.infeasible for new in found) and not isinstance(point.outcome, Path):
            point.outcome = Status.INFEASIBLE
        return False

    distinct = solved[:1]
    for new in solved[1:]:
        if distinct[-1].value - new.value > SMALL_RESIDUAL * max(abs(new.value), NEGLIGIBLE * point.usual):
            distinct.append(new)
    if level and len(distinct) > 1:  # by what they really earn, since a coarse mesh can promise too much
        runs = zip(*((*case[:2], *new[:2]) for new in distinct), strict=True)
        earned = integrate_controls(problem, ControlHistories(*map(np.array, runs)), device).value[:, -1]
        distinct = [distinct[np.argmax(np.nan_to_num(earned, nan=-np.inf))]]
    point.candidates, point.change = distinct, change
    point.missed = [shortfalls(problem, case, new) for new in point.candidates]
    return True


def _is_settled(point: _Refinement, held: bool) -> bool:
    return held or point.residual < SMALL_RESIDUAL or point.change < SMALL_CHANGE


def _verify(problem: Problem, points: list[_Refinement], held: bool, device: Device) -> None:
    if not points:
        return
    columns = zip(*((*point.case[:2], *point.candidates[0][:2]) for point in points), strict=True)
    replays = integrate_controls(problem, ControlHistories(*map(np.array, columns)), device)
    for k, point in enumerate(points):
        case, found, run = point.case, point.candidates[0], Verification(*(array[k] for array in replays))
        verified = bool(
            -LESS_EARNED <= (run.value[-1] - found.value) / point.worth <= MORE_EARNED
            and (run.minimum >= case.floor - FLOOR_SLACK * abs(case.floor)).all()
            and (run.state[:, -1] >= case.final_floor - FLOOR_SLACK * abs(case.final_floor)).all()
        )
        discount = table_of([problem.economics.discount], node_values(problem, case, found), 1).item()
        point.outcome = Path(
            Status.OK if verified and _is_settled(point, held) else Status.NOT_CONVERGED,
            found.mesh,
            found.control,
            run,
            shadow_prices(found, discount),
            found.value,
            point.residual,
            point.change,
            verified,
            arcs_of(problem, found),
            chatters(problem, found),
            point.start_values,
            case,
            found,
        )
