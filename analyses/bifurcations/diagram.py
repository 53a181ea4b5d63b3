"""`ecosweep.bifurcations`: the branches, curves and bifurcations over the ranges of one or two parameters."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ...errors import InputError
from ...kernels.backends.notices import announced
from ...kernels.bifurcations.level_set import LevelSet, level_set_of
from ...kernels.stability.kinds import as_truth
from ...kernels.status import Status
from ...models.files.loading import ModelSource, read_model
from ...models.results import regime
from ..analysis import Points, option
from ..options import build_options, given_among, keywords_checked
from ..parameter_sets import check_delays_and_pulses, default_points, points_with
from ..stability.batch import SearchOptions, check_has_equilibria, regimes
from .ranges import parameter_range
from .result import Bifurcations, named
from .tables import write_csv
from .text import BifurcationsResult, doubts

if TYPE_CHECKING:
    from ...kernels.bifurcations.family import Family
    from ...kernels.bifurcations.one_parameter import BranchDiagram
    from ...kernels.bifurcations.points import Point
    from ...kernels.bifurcations.two_parameters import CurveDiagram

Spans = Mapping[str, tuple[float, float]]

SEARCH_SECONDS, FEWEST_SEEDS, MOST_SEEDS = 0.5, 64, 2048  # the values at which one parameter's branches are sought
BESIDE = 1e-4  # of the range: where the regimes on the two sides of a point are taken
SAME_VALUE = 1e-9
SNAP = 1e-3  # of the range: a branch's verdict changes no further than this from the bifurcation


@dataclass(frozen=True)
class BifurcationOptions(SearchOptions):
    cycles: bool | None = option(None, "follow the cycles too (default: with --plot, and for forced or pulsed models)")
    t_end: float | None = option(None, "the length of the simulations that look for cycles (default: 30 periods)")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.t_end is not None and not self.t_end > 0:
            raise InputError(f"t_end: {self.t_end:g} is not after the start at t = 0. Give a time above zero.")


@keywords_checked
def bifurcations(
    model: ModelSource,
    vary: Mapping[str, str | Sequence[float | str]],
    *,
    cycles: bool | None = None,
    t_end: float | None = None,
    search_effort: int | None = None,
    csv: str | PathLike[str] | None = None,
) -> Bifurcations:
    """Locate the bifurcations of every equilibrium, and of the cycles, from the ranges alone.

    Parameters
    ----------
    model : Model, str or path
        A model, a file or a name in the catalogue.
    vary : mapping
        One or two parameters, each with its range as ``(low, high)`` or ``(low, high, "log")``. The name of a state
        varies its start, and so the conserved total that it is part of.
    cycles : bool, optional
        Follow the cycles too, stable or not. This is the default only for a forced or pulsed model.
    t_end : float, optional
        The length of the simulations that look for cycles. The default is 30 periods.
    search_effort : int, optional
        Search this many times as hard, and at more values.
    csv : str or path, optional
        Also write every point, branch, curve and cycle to this file, as one table.

    Returns
    -------
    dict
        What ``ecosweep bifurcations --json`` prints, and `ecosweep.plot` draws. Along one parameter, ``points`` and
        ``branches`` are those of equilibria, and ``cycle_points`` and ``cycle_branches`` those of cycles. Over two,
        ``curves`` holds the curves of bifurcations, and ``points`` the Bogdanov-Takens, cusp and Bautin points.

    Examples
    --------
    >>> import ecosweep as es
    >>> result = es.bifurcations("leslie-gower-effort", {"a1": (0.4, 0.7)})
    >>> [(point["type"], round(point["parameters"]["a1"], 6)) for point in result["points"]]
    [('branch', 0.410748), ('hopf', 0.525629)]
    """
    settings = build_options(BifurcationOptions, given_among(locals(), BifurcationOptions))
    parsed = read_model(model)
    level_set = level_set_of(parsed)
    at_rest = not (level_set.model.depends_on_time or parsed.pulses)
    if at_rest or settings.cycles is False:
        check_has_equilibria(parsed)
    if not isinstance(vary, Mapping) or len(vary) not in (1, 2):
        raise InputError("bifurcations need the range of one parameter or of two. Give each as --vary NAME=LOW:HIGH.")
    ranges = dict(parameter_range(level_set, key, spec, f"--vary {key}") for key, spec in vary.items())
    if len(ranges) < len(vary):
        raise InputError(f"--vary names '{next(iter(ranges))}' twice. Give it once.")
    following = bool(settings.cycles) or not at_rest
    if following and len(ranges) == 2 and parsed.lags:
        raise InputError(
            "the cycles of a delay equation are simulated along one parameter only. Leave out --cycles, or one --vary."
        )
    spans = {name: (min(ends[:2]), max(ends[:2])) for name, ends in ranges.items()}
    corners = {name: corner.ravel() for name, corner in zip(spans, np.meshgrid(*spans.values()), strict=True)}
    check_delays_and_pulses(parsed, Points(*level_set.split(points_with(level_set.model, corners).parameters)))

    content: dict[str, Any] = {
        "model": parsed.name,
        "states": list(parsed.states),
        "domain": parsed.domain,
        "ranges": {name: list(span) for name, span in spans.items()},
        "scales": {name: "log" if ends.log else "linear" for name, ends in ranges.items()},
        "fixed": {name: value for name, value in parsed.parameters.items() if name not in spans},
        "status": Status.OK.name.lower(),
        "non_isolated": False,
        **{key: [] for key in ("points", "curves", "branches", "cycles", "cycle_points", "cycle_branches")},
        "cycles_lost": [],
        "coexistence": [],
        "conserved": level_set.structure.conserved(),
        "counters": list(level_set.structure.counters),
        "searched": 0,
        "proved": 0,
        "labels": dict(parsed.labels),
    }
    with np.errstate(all="ignore"):
        _fill(content, level_set, spans, settings, at_rest, following)
    if csv is not None:
        write_csv(content, csv)
    return cast(Bifurcations, BifurcationsResult(content))


def _fill(
    content: dict[str, Any],
    level_set: LevelSet,
    spans: Spans,
    settings: BifurcationOptions,
    at_rest: bool,
    cycles: bool,
) -> None:
    from ...kernels.bifurcations.family import Family

    family, diagram, effort = Family(level_set.full, tuple(spans)) if at_rest else None, None, settings.search_effort
    messages = []
    if family is not None:
        with announced("following the equilibria"):
            found, diagram = (_line if len(spans) == 1 else _plane)(family, spans, effort)
        content |= found | {"non_isolated": diagram.continua}
        content |= {"searched": len(diagram.proved), "proved": int(diagram.proved.sum())}
        if not diagram.complete:
            messages.append(
                "some equilibria or curves could not be followed to their ends, so bifurcations may be missing. "
                "The equations are singular or degenerate there; try a narrower range."
            )
    if cycles:
        from .cycles import cycle_curves, cycles_along

        with announced("following the cycles"):
            follow = cycles_along if len(spans) == 1 else cycle_curves
            found = follow(level_set, spans, family, cast(Any, diagram), effort, settings.t_end)
        undecided = found.pop("cycles_undecided", [])
        content |= found | {"curves": [*content["curves"], *found.get("curves", ())]}
        content["coexistence"] = _coexistence(content)
        messages += doubts(content)
        stable = [*_stable_stretches(content, "branches"), *_stable_stretches(content, "cycle_branches")]
        if count := sum(not any(low <= value <= high for low, high in stable) for value in undecided):
            warnings.warn(
                f"at {count} of the parameter's values the simulation had not settled, and no attractor is shown. "
                "A longer --t-end may reach one.",
                stacklevel=4,
            )
    for message in messages:
        content["status"] = Status.SEARCH_INCOMPLETE.name.lower()
        warnings.warn(message, stacklevel=4)


def _stable_stretches(content: Mapping[str, Any], key: str) -> list[tuple[float, float]]:
    """The ranges of the one parameter in which some of those branches is stable, without overlaps."""
    if not content[key]:
        return []
    ((name, (low, high)),) = content["ranges"].items()
    marks = np.array([low, high, *(p["parameters"][name] for p in (*content["points"], *content["cycle_points"]))])
    steps = sorted(
        sorted(branch["parameters"][name][k : k + 2])
        for branch in content[key]
        for k, stable in enumerate(branch["stable"])
        if stable
    )
    stretches: list[list[float]] = []
    for step in steps:
        if stretches and step[0] <= stretches[-1][1]:
            stretches[-1][1] = max(stretches[-1][1], step[-1])
        else:
            stretches.append([step[0], step[-1]])
    ends = np.array(stretches).reshape(-1, 2)
    nearest = marks[abs(ends[:, :, None] - marks).argmin(axis=2)]
    return [(a, b) for a, b in np.where(abs(nearest - ends) < SNAP * (high - low), nearest, ends).tolist()]


def _coexistence(content: Mapping[str, Any]) -> list[list[float]]:
    """Where a stable cycle and a stable equilibrium both exist."""
    overlaps = (
        [max(a[0], b[0]), min(a[1], b[1])]
        for a in _stable_stretches(content, "cycle_branches")
        for b in _stable_stretches(content, "branches")
    )
    return [[low, high] for low, high in overlaps if high - low > SAME_VALUE * abs(high)]


def _placed(family: "Family", rows: np.ndarray) -> dict[str, Any]:
    """For one row or a table of them."""
    states = family.level_set.all_states(rows[..., : family.n], rows[..., family.n : len(family.names)])
    return {
        "parameters": named((family.names[k] for k in family.moving), rows[..., list(family.moving)]),
        "state": named(family.level_set.full.states, states),
    }


def _point(family: "Family", point: "Point") -> dict[str, Any]:
    return {"type": point.type, **_placed(family, point.row), "residual": point.residual, "converged": point.solved}


def _line(family: "Family", spans: Spans, effort: int) -> tuple[dict[str, Any], "BranchDiagram"]:
    from ...kernels.bifurcations.equilibrium_table import affordable
    from ...kernels.bifurcations.one_parameter import follow_branches
    from ...kernels.bifurcations.points import normal_form_of

    (span,), (column,) = spans.values(), family.moving
    probe = points_with(family.model, {name: np.linspace(*span, 5) for name in spans}).parameters
    count = affordable(family, probe, SEARCH_SECONDS, FEWEST_SEEDS, MOST_SEEDS) * min(effort, 16)
    line = follow_branches(family, probe[0], column, span, count, effort)

    sizes = abs(line.seeds[:, : family.n])
    sizes = np.array([np.median(size[size > 0]) if size.any() else 1.0 for size in sizes.T])
    sides = _regimes_beside(family, np.array([point.row[column] for point in line.points]), span, effort)
    points = [
        _point(family, point)
        | {"changes_regime": point.critical and a != b, "regimes": [a, b]}
        | normal_form_of(point, sizes)
        for point, (a, b) in zip(line.points, sides, strict=True)
    ]
    branches = [
        _placed(family, branch.rows)
        | {"stable": [as_truth(verdict) for verdict in branch.stable.tolist()]}
        | {"closed": branch.curve.ends[0].cause == "loop"}
        | ({"sliding": True} if branch.curve.system.face.piece.slides else {})
        for branch in line.branches
    ]
    return {"points": points, "branches": branches}, line


def _regimes_beside(family: "Family", values: np.ndarray, span: tuple[float, float], effort: int) -> list[list[str]]:
    """The regime just below and just above each value, and nearer to it than to any other."""
    from ...kernels.bifurcations.equilibrium_table import equilibrium_table

    if not len(values):
        return []
    unit = np.minimum(span[1] - span[0], abs(values) + 10 * BESIDE * (span[1] - span[0]))
    gaps = abs(values[:, None] - np.r_[values, span])
    step = np.minimum(BESIDE * unit, np.where(gaps > SAME_VALUE * unit[:, None], gaps, np.inf).min(axis=1) / 2)
    beside = {family.names[family.moving[0]]: np.c_[values - step, values + step].ravel()}
    parameters = points_with(family.model, beside).parameters
    found = equilibrium_table(family, parameters, effort, delays=True, perturb=True).found
    words = [regime.words(code, family.level_set.full.states) for code in regimes(found, 2 * len(values)).tolist()]
    return [words[k : k + 2] for k in range(0, len(words), 2)]


def _plane(family: "Family", spans: Spans, effort: int) -> tuple[dict[str, Any], "CurveDiagram"]:
    from ...kernels.bifurcations.normal_form import hopf_form
    from ...kernels.bifurcations.two_parameters import follow_curves

    ranges = dict(zip(family.moving, spans.values(), strict=True))
    middle = default_points(family.model).parameters[0]
    middle[np.array(family.moving) - family.n] = np.mean(list(spans.values()), axis=1)
    plane, curves = follow_curves(family, middle, ranges, effort), []
    for kind, curve, rows, critical in plane.curves:
        entry = {"type": kind, **_placed(family, rows), "changes_stability": critical.tolist()}
        if kind == "hopf":
            unknowns = curve.system.unknowns
            form = hopf_form(curve.system.face.piece, rows, unknowns, curve.metric.units(rows)[:, unknowns])
            entry |= {"omega": form.omega.tolist(), "l1": np.where(form.omega > 0, form.l1, np.nan).tolist()}
        curves.append(entry | {"closed": curve.ends[0].cause == "loop"})
    points = [
        _point(family, point)
        | {"changes_stability": point.critical}
        | ({"omega": float(np.sqrt(point.row[-1]))} if point.type == "bautin" else {})
        for point in plane.points
    ]
    return {"points": points, "curves": curves}, plane
