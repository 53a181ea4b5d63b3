"""From a request to a checked plan: the analyses to run, and the store that they fill."""

import platform
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.metadata import version
from math import prod
from typing import Any

import numpy as np

from ..analyses.analysis import Analysis
from ..analyses.parameter_sets import check_delays_and_pulses, default_points, points_with
from ..errors import InputError
from ..kernels.backends.device import Device
from ..kernels.status import Status
from ..models.expressions.algebra import fingerprint
from ..models.expressions.tree import names_in
from ..models.parsed import ParsedModel
from ..models.results.variables import Variable
from ..models.spelling import suggest
from ..storage.schema import Layout, PointList
from ..version import __version__
from .adaptive import TILE_POINTS, tile_shape
from .chunking import MAX_CHUNK_BYTES, block_shape, choose_block, chunk_count
from .extension import Extension
from .points.space import Space
from .request import ANALYSES, Request, option_names, options_among
from .task import analysed

MAX_POINTS = 10**13
STATUS = Variable(
    "status",
    (),
    "int8",
    Status.NOT_COMPUTED.value,
    "what became of the point",
    {s.value: s.name.lower() for s in Status},
)
_PADDED = ("mode", "order", "exponent")
_RECORDED_PACKAGES = ("jax", "jaxlib", "diffrax", "numpy", "scipy", "xarray", "zarr", "dask")


@dataclass(frozen=True)
class Plan:
    model: ParsedModel
    analyses: Mapping[str, Analysis]
    own_names: Mapping[str, str]  # the model's name for each varied name of the store
    shape: tuple[int, ...]
    layout: Layout
    device: Device
    gpu_check: Callable[[], None] | None = None
    extension: Extension | None = None  # what is taken from the store that the sweep extends

    @property
    def adaptive(self) -> bool:
        return "adaptive" in self.layout.sweep

    @property
    def n_points(self) -> int:
        return prod(self.shape)

    @property
    def n_chunks(self) -> int:
        return chunk_count(self.shape, self.layout.chunks)

    @property
    def seconds_per_point(self) -> float:
        return sum(analysis.seconds_per_point() for analysis in self.analyses.values())


@dataclass(frozen=True)
class StoredChoices:
    """What a store has settled already, and today's release might choose differently."""

    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by analysis, unless the user gives them
    variables: Collection[str] = ()  # kept or left out: its analyses get no others
    labels: Mapping[str, np.ndarray | None] = field(default_factory=dict)
    chunks: tuple[int, ...] | None = None


def _default_analyses(model: ParsedModel, given: Collection[str]) -> list[str]:
    asked = [name for name, cls in ANALYSES.items() if getattr(cls, "asked_by", None) in given]
    if not asked and (model.depends_on_time or model.pulses):
        cause = "has pulses, so its states jump" if model.pulses else "depends on t, so its flow changes with time"
        why = f"{model.name} {cause} and it has no equilibria"
        if "t_end" not in given:
            raise InputError(f"{why}. Give --t-end to sweep its trajectories.")
        warnings.warn(f"{why}: only trajectories are computed.", stacklevel=2)
        return ["trajectory"]
    return (asked or ["stability"]) + ["trajectory"] * ("t_end" in given)


def _analysis_names(request: Request) -> list[str]:
    given, asked = request.given, request.options.analyses
    if asked is None:
        asked = _default_analyses(request.model, given)
    for name in asked or [""]:
        if name not in ANALYSES:
            hint = suggest(name, ANALYSES) or f" The analyses are: {', '.join(ANALYSES)}."
            raise InputError(f"there is no analysis '{name}'.{hint}")
    needed = {other for name in asked for other in getattr(ANALYSES[name], "needs", ())}
    if request.model.depends_on_time or request.model.pulses:
        needed.discard("stability")  # an analysis that cannot do without equilibria says so itself
    names = [name for name in ANALYSES if name in asked or name in needed]
    used = option_names(type(request.options), *(ANALYSES[name].Options for name in names))
    for key in (key for key in given if key not in used):
        owner = next(name for name, cls in ANALYSES.items() if key in option_names(cls.Options))
        warnings.warn(f"{key} has no effect, since the analysis '{owner}' does not run.", stacklevel=2)
    return names


def _check_points(model: ParsedModel, space: Space) -> None:
    if prod(space.shape) > MAX_POINTS:
        raise InputError(f"the sweep has {prod(space.shape):,} points, and the limit is {MAX_POINTS:,}. Use fewer.")
    for state in set(space.names) & set(model.states):
        low, high = model.bounds[state]
        for block in space.blocks([state]):
            if (outside := block[state][(block[state] < low) | (block[state] > high)]).size:
                raise InputError(
                    f"the start {state} = {outside[0]:g} lies outside the state's bounds [{low:g}, {high:g}]. "
                    "Vary it inside them, or change the model's domain."
                )
    timings = [*model.all_lags, *(node for pulse in model.pulses for node in pulse.schedule if node is not pulse.when)]
    timing = names_in(timings) & set(space.names)
    for points in (points_with(model, b) for b in space.blocks(timing)) if timing else [default_points(model)]:
        check_delays_and_pulses(model, points)


def _check_adaptive(space: Space, analyses: list[str], omit: Collection[str]) -> None:
    if isinstance(space.points, PointList) or not space.shape:
        raise InputError("an adaptive map needs a grid, in which points have neighbours. Leave out --adaptive.")
    if analyses != ["stability"] or "regime" in omit:
        raise InputError("an adaptive map infers only the regime. Keep it, and run no analysis but stability.")
    for name, axis in space.points.axes.items():
        if len(set(np.sign(np.diff(axis)))) > 1:
            raise InputError(f"an adaptive map needs the values of {name} in order. Sort them.")


def _kept(variables: list[Variable], omit: Collection[str]) -> tuple[Variable, ...]:
    names = [variable.name for variable in variables]
    for name in omit:
        if name == STATUS.name:
            raise InputError("'status' cannot be left out: it says which points are computed.")
        if name not in names:
            hint = suggest(name, names) or f" It has: {', '.join(names)}."
            raise InputError(f"cannot leave out '{name}': this sweep has no such variable.{hint}")
    return (*(variable for variable in variables if variable.name not in omit), STATUS)


def _stored_names(model: ParsedModel, taken: set[str]) -> dict[str, str]:
    """The store's name for each start and parameter. A parameter whose name is taken gets a prefix."""
    stored = {state: f"initial_{state}" for state in model.states}
    taken = taken | set(stored.values())
    for name in model.parameters:
        stored[name] = name
        while stored[name] in taken or (stored[name] != name and stored[name] in model.parameters):
            stored[name] = f"parameter_{stored[name]}"
    return stored


def _model_digest(model: ParsedModel) -> str:
    shape = (model.states, list(model.outputs), [[float(end) for end in model.bounds[s]] for s in model.states])
    history = "".join(f" {state} {fingerprint([past])}" for state, past in sorted(model.history.items()))
    return f"{fingerprint([*model.rates, *model.outputs.values()])} {shape}{history}{model.pulses_digest}"


@cache
def _versions() -> dict[str, str]:
    versions = {"ecosweep": __version__, "python": platform.python_version()}
    return versions | {package: version(package) for package in _RECORDED_PACKAGES}


def make_plan(request: Request, space: Space, choices: StoredChoices | None = None) -> Plan:
    choices = choices or StoredChoices()
    model, options, names = request.model, request.options, _analysis_names(request)
    device = Device(options.device, options.precision)
    _check_points(model, space)
    if options.chunk_points is not None and options.chunk_points < 1:
        raise InputError(f"chunk_points: {options.chunk_points} is too small. Give 1 or more.")
    probe = points_with(model, space.probe())

    def built(device: Device) -> dict[str, Analysis]:
        settings = {name: {**choices.options.get(name, {}), **request.given} for name in names}
        return {k: ANALYSES[k](model, options_among(ANALYSES[k].Options, settings[k]), device, probe) for k in names}

    analyses, declared, labels = built(device), [], {}
    for name in names:
        own, is_new = analyses[name].variables(), name not in choices.options
        own = [v for v in own if is_new or v.name in choices.variables or v.name in options.omit]
        declared += [v for v in own if all(v.name != other.name for other in declared)]  # several may share one
        used = {*choices.labels, *(dim for variable in own for dim in variable.dims)}
        labels |= {dim: values for dim, values in analyses[name].labels().items() if is_new or dim in used}
    for dim, values in labels.items():  # a conserved total now takes an eigenvalue away, whose place is left empty
        if dim in _PADDED and (before := choices.labels.get(dim)) is not None and len(before) > len(values):
            labels[dim] = before
    variables = _kept(declared, options.omit)

    taken = {STATUS.name, "point", *labels, *(variable.name for variable in declared)}
    stored = _stored_names(model, taken)
    for name in space.names:
        if name in model.parameters and stored[name] != name:
            warnings.warn(f"the store has a '{name}' of its own, so the parameter is '{stored[name]}'.", stacklevel=2)

    point_bytes = sum(np.dtype(v.dtype).itemsize * prod(len(labels[dim]) for dim in v.dims) for v in declared) + 1
    arrays = len(variables) + 1 + len(space.names) * isinstance(space.points, PointList)
    seconds = sum(analysis.seconds_per_point() for analysis in analyses.values())
    if options.adaptive:
        _check_adaptive(space, names, options.omit)
    if not space.shape:
        chunks = ()
    elif choices.chunks and len(choices.chunks) == len(space.shape) and not options.chunk_points:
        chunks = choices.chunks
    elif options.adaptive:
        chunks = tile_shape(space.shape, options.chunk_points or min(TILE_POINTS, MAX_CHUNK_BYTES // point_bytes))
    elif options.chunk_points:
        chunks = block_shape(space.shape, options.chunk_points)
    else:
        chunks = choose_block(space.shape, seconds, point_bytes, arrays, device.wide)
    sweep = {
        "model": model.name,
        "model_text": model.text,
        "equations": _model_digest(model),
        "domain": model.domain,
        "fixed": {
            stored[k]: float(v) for k, v in {**model.parameters, **model.initial}.items() if k not in space.names
        },
        "analyses": {name: dict(analysis.settings()) for name, analysis in analyses.items()},
        "precision": device.precision,
        "device": device.platform,
        **({"adaptive": True} if options.adaptive else {}),
    }
    renamed = space.stored_as(stored, taken)
    layout = Layout(
        renamed.points,
        renamed.log_scaled,
        chunks,
        labels,
        variables,
        sweep,
        {"versions": dict(_versions()), "omit": list(options.omit)},
    )
    check = None
    if device.fused:
        from .gpu_check import GpuCheck

        check = GpuCheck(device, analyses, built(replace(device, platform="cpu")), probe, analysed)
    return Plan(model, analyses, {stored[n]: n for n in space.names}, space.shape, layout, device, check)
