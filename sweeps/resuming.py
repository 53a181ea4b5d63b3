"""The plan for a store that may exist: it is finished as it was begun, by whichever release, or it is extended."""

import json
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from ..errors import InputError
from ..storage.differences import differences, in_one_line
from ..storage.extension import StoredResults, check_nothing_is_lost
from ..storage.folders import Location, folder_at
from ..storage.recipe import own_name
from ..storage.store import Store, reaching
from ..storage.writing import find_for_run, planned_store
from .extension import Extension
from .plan import Plan, StoredChoices, make_plan
from .points.space import by_own_names, space_of
from .request import ANALYSES, Request, options_among

# These only say how much room a point has in the store, and a point that lacks room says so.
_SIZES = ("slots", "solutions", "attractors", "delay_switches")


def plan_for(
    request: Request, location: Location | None = None, *, overwrite: bool = False, extend: bool = False
) -> Plan:
    """Nothing is written. A store of another sweep is refused here if it is to be extended, and else by the run."""
    if extend and overwrite:
        raise InputError("--extend keeps the store's results, and --overwrite erases them. Give one of the two.")
    if extend and location is None:
        raise InputError("there is no store to extend. Name it with -o (store= in Python).")
    if location is None or overwrite:
        return make_plan(request, space_of(request))
    with reaching(folder := folder_at(location), "write to"):
        store = find_for_run(folder)
        if store is None or not store.is_original:
            return make_plan(request, space_of(request))
        request = _with_stored_sweep(request, store) if extend else request
        plan = make_plan(request, space_of(request), _choices(store, extend))
        plan = _with_stored_settings(plan, request, store)
        return _as_extension(plan, store) if extend else plan


def _choices(store: Store, extend: bool) -> StoredChoices:
    options = {
        name: {key: value for key, value in settings.items() if value != [] and (extend or key in _SIZES)}
        for name, settings in store.record["analyses"].items()
    }
    variables = {*store.result_names, *store.record["provenance"].get("omit", ())}
    labels = {array.name: store.index_values(array) for array in store.indexes if array.name not in store.varied}
    return StoredChoices(options, variables, labels, None if extend else store.tiling.chunks)


def _with_stored_settings(plan: Plan, request: Request, store: Store) -> Plan:
    """Record as the store does each setting that the user did not ask for, and that only one of two releases has."""
    analyses = {name: dict(settings) for name, settings in plan.layout.sweep["analyses"].items()}
    same_model = store.record.get("model_text") == plan.model.text
    for name in analyses.keys() & store.record["analyses"].keys():
        now, before = analyses[name], store.record["analyses"][name]
        options = options_among(ANALYSES[name].Options, request.settings)
        is_asked = {f.name: getattr(options, f.name) != f.default for f in fields(options)}
        for key in {**now, **before}:
            if key not in now and not before[key]:
                now[key] = before[key]
            elif before.get(key) is None and not is_asked.get(key, not same_model):
                now[key] = None
                if key not in before:
                    del now[key]
    return replace(plan, layout=replace(plan.layout, sweep={**plan.layout.sweep, "analyses": analyses}))


def _with_stored_sweep(request: Request, store: Store) -> Request:
    """The points, analyses and options that the request does not name are those of the store."""
    record, given = store.record, request.given
    stored: dict[str, Any] = {key: record[key] for key in ("precision", "device")}
    stored |= {"omit": record["provenance"].get("omit"), "adaptive": bool(record.get("adaptive"))}
    for settings in record["analyses"].values():
        if settings.get("t_end"):
            stored["t_end"] = settings["t_end"]
    asked = request.options.analyses
    if asked is None:
        asked = [name for name, cls in ANALYSES.items() if getattr(cls, "asked_by", None) in given]
        asked += ["trajectory"] * ("t_end" in given and "t_end" not in stored)
    vary: Mapping[str, Any] = {}
    if "axes" in record["points"]:
        axes = {name: store.index_values(store.arrays[name]) for name in store.varied}
        vary = {own_name(name, request.model): values for name, values in axes.items() if values is not None}
    elif "sample" in (identity := json.loads(record["points"]["identity"])):
        vary, stored = identity["vary"], stored | {key: identity[key] for key in ("sample", "points", "seed")}
    known = {*request.model.parameters, *request.model.states}  # of another model, the store's names mean nothing
    vary = {name: values for name, values in vary.items() if name in known and request.table is None}
    settings = {**stored, **given, "analyses": [*record["analyses"], *asked]}
    return replace(request, vary={**vary, **by_own_names(request.model, request.vary)}, settings=settings)


def _as_extension(plan: Plan, store: Store) -> Plan:
    wanted = planned_store(store.folder, plan.layout)
    if not differences(store, wanted, plan.layout):
        return plan
    if found := differences(store, wanted, plan.layout, extending=True):
        raise InputError(
            f"{store.folder.name} cannot be extended to this sweep: {in_one_line(found)}. "
            "--extend adds points, analyses or a longer --t-max, and keeps all else. For other changes, choose "
            "another path."
        )
    check_nothing_is_lost(store, wanted)
    return replace(plan, extension=Extension(StoredResults.under(store, plan.layout), frozenset(wanted.result_names)))
