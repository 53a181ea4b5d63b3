"""How hard to fish, for one parameter set."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from ...errors import InputError
from ...kernels.harvest.problem import problem_of
from ...models.files.loading import ModelSource, read_model
from ...models.spelling import listed, suggest
from ..options import build_options, check_known
from ..parameter_sets import default_points
from ..stability.batch import SearchOptions
from .path_batch import HorizonOptions
from .steady_batch import YieldOptions
from .text import HarvestResult

GOALS: Mapping[str, type] = {
    "bionomic": SearchOptions,
    "msy": YieldOptions,
    "steady": SearchOptions,
    "path": HorizonOptions,
}


def optimize(model: ModelSource, goal: str, **options: Any) -> dict[str, Any]:
    """Solve one of the model's harvesting problems at its own values. The result is what `optimize --json` prints.

    `goal` is "bionomic" (open access), "msy" (the largest sustained catch and rent; option `persist`), "steady" (the
    steady states of the maximum principle) or "path". The first three take `search_effort`. A path takes `t_end`,
    `floor` and `final_floor` (such as {"x": 10}), `compare` (constant harvests, such as [{"E": 2}, {"E": 4}]),
    `path_starts` and `max_intervals`.

    `solutions` lists the best first, each with its `controls`, `state`, `rent` and `value`. `notes` are sentences that
    say what is missing or doubtful.
    """
    parsed = read_model(model)
    if goal not in GOALS:
        raise InputError(f"there is no goal '{goal}'.{suggest(str(goal), GOALS)} The goals are: {listed(GOALS)}.")
    discount = problem_of(parsed).discounts(default_points(parsed).parameters).item()
    if goal in ("steady", "path") and not 0 <= discount < float("inf"):
        raise InputError(f"{parsed.name}: the discount rate comes to {discount:g}. Give a finite rate of zero or more.")

    options = {key: value for key, value in options.items() if value is not None}
    owners = {field.name: name for name, cls in GOALS.items() for field in fields(cls)} | {"compare": "path"}
    check_known(options, owners)
    compare = options.pop("compare", None) if goal == "path" else None
    for key in options.keys() - {field.name for field in fields(GOALS[goal])}:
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
    return HarvestResult(head | {"discount": discount, "control_bounds": bounds} | report, parsed)
