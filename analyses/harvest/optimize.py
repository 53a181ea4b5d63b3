"""How hard to fish, for one parameter set."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Literal, cast

from ...errors import InputError
from ...kernels.harvest.problem import problem_of
from ...models.files.loading import ModelSource, read_model
from ...models.spelling import listed, suggest
from ..options import Names, build_options, given_among, keywords_checked
from ..parameter_sets import default_points
from ..stability.batch import SearchOptions
from .path_batch import HorizonOptions
from .results import Harvests
from .steady_batch import YieldOptions
from .text import HarvestResult

GOALS: Mapping[str, type] = {
    "bionomic": SearchOptions,
    "msy": YieldOptions,
    "steady": YieldOptions,
    "path": HorizonOptions,
}


@keywords_checked
def optimize(
    model: ModelSource,
    goal: Literal["bionomic", "msy", "steady", "path"],
    *,
    search_effort: int | None = None,
    persist: bool | None = None,
    t_end: float | None = None,
    floor: Names | None = None,
    final_floor: Names | None = None,
    compare: Names | Iterable[Mapping[str, float]] | None = None,
    path_starts: int | None = None,
    max_intervals: int | None = None,
) -> Harvests:
    """Solve one of a model's harvesting problems, at the model's own values.

    Parameters
    ----------
    model : Model, str or path
        A model with an ``[economics]`` table, its name in the catalogue, or its file.
    goal : {"bionomic", "msy", "steady", "path"}
        The open-access equilibria, the largest sustained catch and rent, the steady states of the maximum principle,
        or the best harvest over a finite horizon.
    search_effort : int, optional
        Multiplies the effort of the search for steady states (default: 1).
    persist : bool, optional
        For "msy" and "steady": count only the states at which every population is present.
    t_end : float, optional
        The horizon of a path.
    floor, final_floor : dict or str, optional
        The least that states may be along a path, and at its end, such as ``{"x": 10}``.
    compare : list of dict, optional
        Constant harvests to set beside a path, such as ``[{"E": 2}, {"E": 4}]``.
    path_starts : int, optional
        How many constant harvests the search for a path starts from (default: 3).
    max_intervals : int, optional
        The most intervals on which a path's controls are constant (default: 512).

    Returns
    -------
    dict
        What ``ecosweep optimize --json`` prints. ``solutions`` lists the best first, each with its ``controls``,
        ``state``, ``rent`` and ``value``. ``notes`` are sentences that say what is missing or doubtful.

    Examples
    --------
    >>> import ecosweep as es
    >>> best = es.optimize("toxic-reserve", "bionomic")["solutions"][0]
    >>> round(best["controls"]["E"], 6)
    4.809067
    """
    options = given_among(locals(), *GOALS.values())
    parsed = read_model(model)
    if goal not in GOALS:
        raise InputError(f"there is no goal '{goal}'.{suggest(str(goal), GOALS)} The goals are: {listed(GOALS)}.")
    discount = problem_of(parsed).discounts(default_points(parsed).parameters).item()
    if goal in ("steady", "path") and not 0 <= discount < float("inf"):
        raise InputError(f"{parsed.name}: the discount rate comes to {discount:g}. Give a finite rate of zero or more.")

    owners = {field.name: name for name, cls in GOALS.items() for field in fields(cls)} | {"compare": "path"}
    misplaced = options.keys() - {field.name for field in fields(GOALS[goal])}
    for key in [*misplaced, *["compare"] * (compare is not None and goal != "path")]:
        raise InputError(f"{key} has no meaning for the goal '{goal}'. Leave it out, or use the goal '{owners[key]}'.")
    settings = build_options(GOALS[goal], options)

    if goal == "path":
        from .path_report import path_report

        report = path_report(parsed, settings, compare)
    else:
        from .steady_report import steady_report

        report = steady_report(parsed, goal, settings)
    bounds = {label: list(limits) for label, limits in problem_of(parsed).economics.controls.items()}
    head = {"model": parsed.name, "goal": goal, "parameters": dict(parsed.parameters), "domain": parsed.domain}
    content = head | {"discount": discount, "control_bounds": bounds} | report
    return cast(Harvests, HarvestResult(content, parsed))
