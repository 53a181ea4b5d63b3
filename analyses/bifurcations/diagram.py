"""`ecosweep.bifurcations`: the branches, curves and bifurcations over the ranges of one or two parameters."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...kernels.stability.kinds import as_truth
from ...kernels.status import Status
from ...models.files.loading import ModelSource, read_model
from ...models.results import regime
from ..analysis import option
from ..options import build_options
from ..parameter_sets import default_points, points_with, refuse_delays
from ..ranges import checked_range
from ..stability.batch import SearchOptions, check_has_equilibria, regimes
from .text import BifurcationsResult

if TYPE_CHECKING:
    from ...kernels.bifurcations.family import Family
    from ...kernels.bifurcations.points import Point

SEARCH_SECONDS, FEWEST_SEEDS, MOST_SEEDS = 0.5, 64, 2048  # the values at which one parameter's branches are sought
BESIDE = 1e-4  # of the range: where the regimes on the two sides of a point are taken
SAME_VALUE = 1e-9


@dataclass(frozen=True)
class BifurcationOptions(SearchOptions):
    cycles: bool | None = option(None, "simulate the range of the cycles along one parameter (default: with --plot)")
    t_end: float | None = option(None, "the length of those simulations (default: from the equilibria's periods)")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.t_end is not None and not self.t_end > 0:
            raise InputError(f"t_end: {self.t_end:g} is not after the start at t = 0. Give a time above zero.")


def bifurcations(model: ModelSource, vary: Mapping[str, Any], **options: Any) -> dict[str, Any]:
    """Locate the bifurcations of every equilibrium. The result is what `bifurcations --json` prints.

    `vary` maps one or two parameters to their ranges, as (low, high). With one, `points` holds the folds, branch
    points, Hopf points and kinks, and `branches` the equilibria. With two, `curves` holds their curves, and `points`
    the Bogdanov-Takens, cusp and Bautin points. The options are `search_effort`, and `cycles` with `t_end` to
    simulate the range of the cycles. `ecosweep.plot` draws the result.
    """
    parsed, settings = read_model(model), build_options(BifurcationOptions, options)
    check_has_equilibria(parsed)
    if not isinstance(vary, Mapping) or len(vary) not in (1, 2):
        raise InputError("bifurcations need the range of one parameter or of two. Give each as --vary NAME=LOW:HIGH.")
    ranges = dict(checked_range(parsed, key, spec, f"--vary {key}") for key, spec in vary.items())
    if len(ranges) < len(vary):
        raise InputError(f"--vary names '{next(iter(ranges))}' twice. Give it once.")
    if len(ranges) == 2 and settings.cycles:
        raise InputError("cycles are simulated along one parameter only. Leave out --cycles, or one --vary.")
    spans = {name: (min(ends[:2]), max(ends[:2])) for name, ends in ranges.items()}
    corners = np.meshgrid(*spans.values())
    refuse_delays(parsed, points_with(parsed, {name: c.ravel() for name, c in zip(spans, corners, strict=True)}))

    from ...kernels.bifurcations.family import Family

    with np.errstate(all="ignore"):
        family = Family(parsed, tuple(spans))
        found, complete, continua = (_line if len(spans) == 1 else _plane)(family, spans, settings)
    if not complete:
        warnings.warn(
            "some equilibria or curves could not be followed to their ends, so bifurcations may be missing. "
            "The equations are singular or degenerate there; try a narrower range.",
            stacklevel=2,
        )
    content = {
        "model": parsed.name,
        "states": list(parsed.states),
        "domain": parsed.domain,
        "ranges": {name: list(span) for name, span in spans.items()},
        "scales": {name: "log" if ends.log else "linear" for name, ends in ranges.items()},
        "fixed": {name: value for name, value in parsed.parameters.items() if name not in spans},
        "status": (Status.OK if complete else Status.SEARCH_INCOMPLETE).name.lower(),
        "non_isolated": continua,
        **({"points": [], "curves": [], "branches": [], "cycles": []} | found),
    }
    return BifurcationsResult(content)


def _placed(family: "Family", rows: np.ndarray) -> dict[str, Any]:
    """For one row or a table of them."""
    return {
        "parameters": {family.names[k]: (rows[..., k] + 0.0).tolist() for k in family.moving},
        "state": {family.names[k]: (rows[..., k] + 0.0).tolist() for k in range(family.n)},
    }


def _point(family: "Family", point: "Point") -> dict[str, Any]:
    return {"type": point.type, **_placed(family, point.row), "residual": point.residual, "converged": point.solved}


def _line(
    family: "Family", spans: Mapping[str, tuple[float, float]], settings: BifurcationOptions
) -> tuple[dict[str, Any], bool, bool]:
    from ...kernels.bifurcations.equilibrium_table import affordable
    from ...kernels.bifurcations.one_parameter import follow_branches
    from ...kernels.bifurcations.points import normal_form_of

    (span,), (column,), effort = spans.values(), family.moving, settings.search_effort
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
        for branch in line.branches
    ]
    found = {"points": points, "branches": branches}
    if settings.cycles:
        from .cycles import cycle_ranges

        found["cycles"] = cycle_ranges(family, line, span, settings.t_end)
    return found, line.complete, line.continua


def _regimes_beside(family: "Family", values: np.ndarray, span: tuple[float, float], effort: int) -> list[list[str]]:
    """The regime just below and just above each value, and nearer to it than to any other."""
    from ...kernels.bifurcations.equilibrium_table import equilibrium_table

    if not len(values):
        return []
    unit = np.minimum(span[1] - span[0], abs(values) + 10 * BESIDE * (span[1] - span[0]))
    gaps = abs(values[:, None] - np.r_[values, span])
    step = np.minimum(BESIDE * unit, np.where(gaps > SAME_VALUE * unit[:, None], gaps, np.inf).min(axis=1) / 2)
    beside = {family.names[family.moving[0]]: np.c_[values - step, values + step].ravel()}
    found = equilibrium_table(family, points_with(family.model, beside).parameters, effort, delays=True).found
    words = [regime.words(code, family.model.states) for code in regimes(found, 2 * len(values)).tolist()]
    return [words[k : k + 2] for k in range(0, len(words), 2)]


def _plane(
    family: "Family", spans: Mapping[str, tuple[float, float]], settings: BifurcationOptions
) -> tuple[dict[str, Any], bool, bool]:
    from ...kernels.bifurcations.normal_form import hopf_form
    from ...kernels.bifurcations.two_parameters import follow_curves

    ranges = dict(zip(family.moving, spans.values(), strict=True))
    middle = default_points(family.model).parameters[0]
    middle[np.array(family.moving) - family.n] = np.mean(list(spans.values()), axis=1)
    plane, curves = follow_curves(family, middle, ranges, settings.search_effort), []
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
    return {"points": points, "curves": curves}, plane.complete, plane.continua
