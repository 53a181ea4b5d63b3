"""Branches of cycles, curves of their bifurcations, and the cycles of one parameter set."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.backends.device import Device
from ...kernels.behaviour.long_run import Behaviour
from ...kernels.bifurcations.cycles.branch import Cycle, resembles
from ...kernels.bifurcations.cycles.collocation import Scale
from ...kernels.bifurcations.cycles.curves import CycleCurveSearch
from ...kernels.bifurcations.cycles.flow import Flow
from ...kernels.bifurcations.cycles.planar import cycles_around
from ...kernels.bifurcations.cycles.search import CycleSearch, Seed
from ...kernels.bifurcations.cycles.starts import from_state
from ...kernels.bifurcations.equilibrium_table import equilibrium_table
from ...kernels.bifurcations.family import Family, Rows, family_of
from ...kernels.bifurcations.level_set import LevelSet, level_set_of
from ...kernels.bifurcations.metric import parameter_metric
from ...kernels.bifurcations.one_parameter import BranchDiagram, spread_over
from ...kernels.bifurcations.two_parameters import LINES, CurveDiagram
from ...models.parsed import ParsedModel
from ..parameter_sets import points_with
from . import cycle_entries
from .simulation import OSCILLATIONS, Runs, StartSet, beside, seeds_from, simulated, time_scale

Spans = Mapping[str, tuple[float, float]]
Line = tuple[int, float, BranchDiagram | None]  # which parameter moves, the value of any other, and the equilibria

VALUES, VALUES_ON_LINE = 160, 24  # of a parameter, evenly spaced, at which the model is simulated
BESIDE_HOPF = np.array([-0.008, -0.003, 0.003, 0.008])  # of the range, where a young cycle grows fastest
SADDLE_STRIDE = 4  # an unstable equilibrium that is no focus is a start at every so many values
PLANAR_CENTRES = 24
REPEATS = 1e-9


def has_equilibria(level_set: LevelSet) -> bool:
    return not (level_set.model.depends_on_time or level_set.model.pulses)


class _CycleStudy:
    """Without a family, the model has no equilibria."""

    def __init__(
        self, level_set: LevelSet, spans: Spans, family: Family | None, effort: int, t_end: float | None
    ) -> None:
        self.level_set, self.spans, self.family, self.effort, self.t_end = level_set, spans, family, effort, t_end
        self.model, self.n = level_set.model, len(level_set.kept)
        self.columns = [self.n + list(self.model.parameters).index(label) for label in spans]
        self.device = Device(unoptimised=not spans)  # one parameter set shares the kernels of `simulate`
        self.flow = None if self.model.lags else Flow(self.model, tuple(spans))
        if self.flow and family is None:
            _check_repeats(level_set, self.flow, np.mean(list(spans.values()), axis=1) if spans else np.zeros(0))

    def default_starts(self, moving: np.ndarray) -> Rows:
        rows = np.tile(np.concatenate(points_with(self.model, {})[::-1], axis=1), (len(moving), 1))
        rows[:, self.columns] = moving
        for i, state in enumerate(self.model.states):  # a start that is varied
            if (label := self.level_set.starts.get(state, "")) in self.spans:
                rows[:, i] = moving[:, list(self.spans).index(label)]
        return rows

    def equilibria(self, moving: np.ndarray) -> np.ndarray:
        if self.family is None:
            return np.zeros((0, self.n))
        parameters = self.default_starts(moving[None])[:, self.n :]
        table = equilibrium_table(self.family, parameters, self.effort, delays=False, device=self.device)
        return table.isolated()[:, : self.n]

    def scale(self, equilibria: Rows, runs: Runs | None) -> Scale:
        seen = [equilibria[:, : self.n], *([] if runs is None else [runs.final])]
        sizes = np.array([abs(self.model.initial[state]) or 1.0 for state in self.model.states])
        for table in reversed(seen):
            for i, column in enumerate(abs(table).T):
                if len(column := column[column > 1e-9 * sizes[i] * (table is not seen[0])]):
                    sizes[i] = np.quantile(column, 0.5 if table is seen[0] else 0.9)
        return Scale(sizes, parameter_metric(self.spans.values()))

    def starts(self, moving: np.ndarray, equilibria: Rows, roots: np.ndarray) -> StartSet | None:
        """The model's start at each row of `moving`, and those beside the equilibria that repel."""
        if self.n == 1 and self.family and not self.model.lags:
            return None
        growing = np.real(roots) > 0
        stride = np.unique(equilibria[:, self.columns], axis=0, return_inverse=True)[1] % SADDLE_STRIDE == 0
        repelling = (growing & (np.imag(roots) > 0)).any(axis=1) | (growing.any(axis=1) & stride)
        starts = np.r_[self.default_starts(moving), beside(self.level_set, equilibria[repelling])]
        if self.family is None and self.flow is not None:
            x = np.c_[starts[:1, : self.n], np.zeros((1, int(self.flow.forced)))]
            mode = self.flow.mode_at(x[0], moving[0], {})[None]
            roots = (
                np.linalg.eigvals(np.nan_to_num(self.flow.linearised(self.flow.field, x, moving[0], mode).by_state))
                + 0j
            )
        spirals = roots[(np.real(roots) > 0) & (np.imag(roots) > 0)]
        period = time_scale(self.level_set, starts[:, self.n :], spirals if len(spirals) else roots)
        return StartSet(starts, period)

    def seeds(self, flow: Flow, scale: Scale, runs: Runs | None, equilibria: Rows) -> list[Seed]:
        seeds = [] if runs is None else seeds_from(runs, self.level_set, flow)
        present = equilibria[:, : self.n] != 0
        for face in np.unique(present, axis=0):
            rows = equilibria[(present == face).all(axis=1)]
            rows = rows[np.unique(np.linspace(0, len(rows) - 1, PLANAR_CENTRES * self.effort).astype(int))]
            seeds += cycles_around(flow, rows[:, : self.n], rows[:, self.columns], scale)
        return seeds

    def along(self, lines: Sequence[Line], count: int) -> Iterator[tuple[CycleSearch | None, Runs | None]]:
        """The cycles of delay equations are only simulated."""
        samples = [self._sampled(*line, count) for line in lines]
        every = simulated(self.level_set, [self.starts(*sample) for sample in samples], self.t_end, self.device)
        for (k, _, line), (_, equilibria, _), runs in zip(lines, samples, every, strict=True):
            search = None
            if self.flow is not None:
                scale = self.scale(equilibria, runs)
                search = CycleSearch(self.flow, scale, k, line.points if line else [], self.equilibria)
                search.from_hopf_points()
                search.from_seeds(self.seeds(self.flow, scale, runs, equilibria))
            yield search, runs

    def _sampled(
        self, k: int, held: float, line: BranchDiagram | None, count: int
    ) -> tuple[np.ndarray, Rows, np.ndarray]:
        """Values of the parameters on a line, with the equilibria there and their rightmost roots."""
        low, high = list(self.spans.values())[k]
        points = line.points if line else []
        births = np.array([point.row[self.columns[k]] for point in points if point.type == "hopf"])
        values = np.r_[
            np.linspace(low, high, 2 * count + 1)[1::2], (births[:, None] + BESIDE_HOPF * (high - low)).ravel()
        ]
        values = np.unique(values[(values > low) & (values < high)])
        moving = np.full((len(values), len(self.spans)), held)
        moving[:, k] = values
        return moving, *_equilibria_at(line, self.columns[k], values, self.n + len(self.model.parameters))


def _check_repeats(level_set: LevelSet, flow: Flow, moving: np.ndarray) -> None:
    """Refuses a model that has neither equilibria nor a long run that repeats."""
    model = level_set.full
    if not flow.forced:
        if not flow.pulses:
            model.refuse_pulses("a diagram of bifurcations")
        return
    period = flow.forcing_period(moving)[0]
    x = np.tile([*(abs(model.initial[state]) or 1.0 for state in flow.model.states), 0], (64, 1))
    x[:, -1] = period * (np.arange(64) // 32 * 1009 + np.arange(64) % 32 * (5**0.5 - 1) / 2)
    rates = flow.at(flow.rates, x, moving, np.array([flow.mode_at(row, moving, {}) for row in x]))
    if not np.isfinite(period) or (abs(rates[:32] - rates[32:]) > REPEATS**0.5 * abs(rates).max(axis=0)).any():
        raise InputError(
            f"{model.name}: the equations depend on t and do not repeat with one period, so there are neither "
            "equilibria nor cycles. Follow its trajectories instead, with simulate or with run --t-end T."
        )


def _equilibria_at(line: BranchDiagram | None, column: int, values: np.ndarray, width: int) -> tuple[Rows, np.ndarray]:
    """Rows between those of the branches, and the two rightmost pairs of roots of each."""
    found, spectra = [np.zeros((0, width))], [np.zeros((0, 4), complex)]
    for branch in line.branches if line else ():
        side = branch.rows[:, column, None] > values
        step, which = np.nonzero(side[1:] != side[:-1])
        first, last = branch.rows[step], branch.rows[step + 1]
        rows = first + (last - first) * ((values[which] - first[:, column]) / (last - first)[:, column])[:, None]
        rows[:, column] = values[which]
        found.append(rows)
        spectra.append(_four(branch.curve.system.face.piece.spectrum(rows)))
    return np.concatenate(found), np.concatenate(spectra)


def _four(roots: np.ndarray) -> np.ndarray:
    return np.pad(roots, ((0, 0), (0, 4)), constant_values=np.nan)[:, :4]


def cycles_along(
    level_set: LevelSet,
    spans: Spans,
    family: Family | None,
    line: BranchDiagram | None,
    effort: int,
    t_end: float | None,
) -> dict[str, Any]:
    """The keys of the result that are about cycles, along one parameter."""
    study = _CycleStudy(level_set, spans, family, effort, t_end)
    ((search, runs),) = study.along([(0, np.nan, line)], VALUES * effort)
    (label,), column = spans, study.columns[0] - study.n
    found: dict[str, Any] = {"cycles": [], "cycles_undecided": []}
    if runs is not None:
        values, behaviour = runs.parameters[:, column], runs.long_run.behaviour
        found["cycles"] = cycle_entries.simulated_ranges(
            level_set, label, values, runs.long_run, np.isin(behaviour, OSCILLATIONS)
        )
        undecided = np.setdiff1d(values[behaviour == Behaviour.UNDECIDED], values[np.isin(behaviour, OSCILLATIONS)])
        found["cycles_undecided"] = undecided.tolist()
    if search is not None:
        found |= cycle_entries.of_search(level_set, search)
    return found


def cycle_curves(
    level_set: LevelSet,
    spans: Spans,
    family: Family | None,
    plane: CurveDiagram | None,
    effort: int,
    t_end: float | None,
) -> dict[str, Any]:
    """Over two parameters, from the Bautin points and from the bifurcations of cycles on lines across the plane."""
    study, ends = _CycleStudy(level_set, spans, family, effort, t_end), list(spans.values())
    lines = (
        plane.lines
        if plane
        else [(k, value, None) for k in (0, 1) for value in spread_over(*ends[1 - k], LINES * effort)]
    )
    searches = [search for search, _ in study.along(lines, VALUES_ON_LINE) if search]
    scale = searches[0].scale._replace(sizes=np.median([search.scale.sizes for search in searches], axis=0))
    curves = CycleCurveSearch(
        searches[0].flow, scale, [p for p in (plane.points if plane else ()) if p.type == "bautin"]
    )
    curves.from_bautin_points()
    for search in searches:
        for point in search.points:
            curves.from_point(point, search.along)
    return cycle_entries.of_curves(level_set, curves)


def cycles_at(model: ParsedModel) -> list[dict[str, Any]]:
    """The cycles at the model's own values, each with its `period`, `stable`, `floquet`, and lists `t` and `state`.

    They are those that simulation reaches, and the unstable ones that surround an equilibrium of two states.
    """
    level_set, moving = level_set_of(model), np.zeros(0)
    if model.lags:
        return []
    with np.errstate(all="ignore"):
        family = family_of(model, ()) if has_equilibria(level_set) else None
        study = _CycleStudy(level_set, {}, family, 1, None)
        assert study.flow is not None
        states = study.equilibria(moving)
        rows = np.c_[states, np.tile(list(study.model.parameters.values()), (len(states), 1))]
        roots = np.full((len(rows), 4), complex(np.nan))
        for face, members in family.by_face(rows).items() if family else ():
            roots[members] = _four(face.piece.spectrum(rows[members]))
        (runs,) = simulated(level_set, [study.starts(moving[None], rows, roots)], None, study.device)
        scale, cycles = study.scale(rows, runs), list[Cycle]()
        for seed in study.seeds(study.flow, scale, runs, rows):
            if found := from_state(study.flow, seed.x, moving, seed.period, seed.multiple, scale, 0):
                cycle = Cycle.of(found.orbit, scale)
                cycles += [cycle] * (not any(resembles(cycle.orbit.period, cycle.range, c, c) for c in cycles))
        return [cycle_entries.in_full(level_set, cycle) for cycle in cycles]
