"""The analysis `delay`: the delays at which each equilibrium loses or regains its stability."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...kernels.backends.device import Device
from ...kernels.delays.dependence import Dependence
from ...kernels.delays.varied import VariedDelay, delay_parameters, varied_delay
from ...kernels.stability.kinds import Kind
from ...kernels.status import Status
from ...models.expressions.evaluation import evaluate
from ...models.expressions.printer import show
from ...models.parsed import ParsedModel
from ...models.results.variables import Variable
from ...models.spelling import listed, plain_name, suggest
from ...models.structure.reduction import structure_of
from ..analysis import Points, option

if TYPE_CHECKING:
    from ...kernels.delays.switching import StabilitySwitches

MOST_SWITCHES = 1000
LISTED_SWITCHES = 100  # by `analyze`
ITEMS_AT_ONCE = 4096

_DEPENDENCES = {int(code): code.words.replace(" ", "_") for code in Dependence}
_DIRECTIONS = {-1: "stabilising", 0: "none", 1: "destabilising"}


@dataclass(frozen=True)
class DelayOptions:
    delay_parameter: str | None = option(None, "the delay whose critical values are sought, if the model has several")
    max_delay: float | None = option(None, "also store the later switches of stability, up to this delay")
    delay_switches: int = option(8, "how many switches up to --max-delay an equilibrium can store")

    def __post_init__(self) -> None:
        if self.max_delay is not None and not self.max_delay > 0:
            raise InputError(f"max_delay is {self.max_delay:g}. Give a delay above zero.")
        if not 1 <= self.delay_switches <= MOST_SWITCHES:
            raise InputError(f"delay_switches is {self.delay_switches}. Give a whole number from 1 to {MOST_SWITCHES}.")


class Delay:
    Options = DelayOptions
    needs = ("stability",)

    def __init__(self, model: ParsedModel, options: DelayOptions, device: Device, probe: Points) -> None:
        self._structure = structure_of(model)  # a conserved total or a counter would give a root at zero
        model = self._structure.reduced
        self._model, self._precision = model, device.precision
        self._varied = varied_delay(model, _chosen_parameter(model, options.delay_parameter))
        self._options = replace(options, delay_parameter=self._varied.parameter)
        self._kept = 1 if options.max_delay is None else options.delay_switches

    def variables(self) -> tuple[Variable, ...]:
        def switch(prefix: str, dims: tuple[str, ...], which: str) -> list[Variable]:
            return [
                Variable(f"{prefix}_delay", dims, self._precision, math.nan, f"{self._varied.parameter} at {which}"),
                Variable(f"{prefix}_frequency", dims, self._precision, math.nan, f"angular frequency at {which}"),
                Variable(f"{prefix}_direction", dims, "int8", 0, f"direction of crossing at {which}", _DIRECTIONS),
            ]

        description = f"how stability depends on {self._varied.parameter}"
        variables = [
            Variable("delay_dependence", ("slot",), "int8", int(Dependence.UNUSED), description, _DEPENDENCES),
            *switch("critical", ("slot",), "the first switch of stability"),
        ]
        if self._options.max_delay is not None:
            variables.append(Variable("n_switches", ("slot",), "int32", -1, "switches of stability up to max_delay"))
            variables += switch("switch", ("slot", "switch"), "each switch of stability")
        return tuple(variables)

    def labels(self) -> Mapping[str, np.ndarray]:
        return {} if self._options.max_delay is None else {"switch": np.arange(self._kept)}

    def settings(self) -> Mapping[str, Any]:
        return asdict(self._options)

    def seconds_per_point(self) -> float:
        return 1e-5 * (len(self._model.states) * len(self._model.lags)) ** 2

    def compute(self, points: Points, earlier: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        from ...kernels.stability.equilibria import reduced_table

        parameters = reduced_table(self._structure, *points)
        own = [self._structure.model.states.index(state) for state in self._model.states]
        kind, longest = earlier["kind"], self._options.max_delay or math.inf
        results: dict[str, np.ndarray] = {
            v.name: np.full(kind.shape + (self._kept,) * ("switch" in v.dims), v.fill, v.dtype)
            for v in self.variables()
        }
        results["status"] = np.full(len(kind), Status.OK, np.uint8)
        used = np.argwhere(kind != Kind.UNUSED)
        for first in range(0, len(used), ITEMS_AT_ONCE):
            point, slot = place = tuple(used[first : first + ITEMS_AT_ONCE].T)
            state = earlier["equilibrium"][place].T[own]
            found = _switches(self._model, self._varied, parameters[point], state, kind[place], self._kept, longest)
            results["status"][point[found.too_large]] = Status.DELAY_TOO_LONG
            results["delay_dependence"][point, slot] = found.dependence
            if "n_switches" in results:
                results["n_switches"][place] = found.number
            for name in ("delay", "frequency", "direction"):
                values = getattr(found, name)
                results[f"critical_{name}"][place] = values[:, 0]
                if "n_switches" in results:
                    table = results[f"switch_{name}"]
                    table[place] = np.where(found.delay <= longest, values, table[place])
        return results


def _chosen_parameter(model: ParsedModel, asked: str | None) -> str:
    known = delay_parameters(model)
    if not model.lags:
        raise InputError(f"{model.name} has no delay, so the analysis 'delay' does not apply. Write one as x(t - tau).")
    if not known:
        raise InputError(f"{model.name}: its delays are plain numbers. Make the one to be varied a parameter.")
    if asked is None and len(known) > 1:
        raise InputError(f"{model.name}: its delays depend on {listed(known)}. Choose one with --delay-parameter.")
    chosen = known[0] if asked is None else plain_name(asked)
    if chosen not in known:
        hint = suggest(chosen, known) or f" Its delays depend on: {listed(known)}."
        raise InputError(f"delay_parameter: no delay of {model.name} depends on '{asked}'.{hint}")
    return chosen


def _switches(
    model: ParsedModel,
    varied: VariedDelay,
    parameters: np.ndarray,
    state: np.ndarray,
    kind: np.ndarray,
    kept: int,
    longest: float,
) -> "StabilitySwitches":
    from ...kernels.delays.switching import find_switches

    linearisable = (kind != Kind.SINGULAR) & (kind != Kind.NON_ISOLATED)
    state = np.where(linearisable, state, np.nan)
    return find_switches(model, varied, parameters, state, kind == Kind.NON_HYPERBOLIC, kept, longest)


def lengths_of_delays(model: ParsedModel) -> dict[str, float]:
    return dict(zip(map(show, model.lags), map(float, evaluate(model.lags, model.parameters, np)), strict=True))


def critical_delays(model: ParsedModel, points: Points, state: np.ndarray, kind: np.ndarray) -> list[dict[str, Any]]:
    """For each equilibrium of one parameter set, what `analyze` says of each parameter that is a delay."""
    entries: list[dict[str, Any]] = [{} for _ in kind]
    for parameter in delay_parameters(model) if entries else ():
        try:
            varied = varied_delay(model, parameter)
        except InputError as refusal:
            for entry in entries:
                entry[parameter] = _entry(Dependence.UNDECIDED, [], -1) | {"note": str(refusal)}
            continue
        rows = np.repeat(points.parameters, len(kind), axis=0)
        found = _switches(model, varied, rows, state, kind, LISTED_SWITCHES, math.inf)
        for i, entry in enumerate(entries):
            columns = zip(
                found.delay[i].tolist(), found.frequency[i].tolist(), found.direction[i].tolist(), strict=True
            )
            switches = [{"delay": d, "frequency": w, "direction": _DIRECTIONS[way]} for d, w, way in columns if way]
            entry[parameter] = _entry(Dependence(found.dependence[i]), switches, int(found.number[i]))
    return entries


def _entry(dependence: Dependence, switches: list[dict[str, Any]], number: int) -> dict[str, Any]:
    first = {f"critical_{key}": switches[0][key] if switches else None for key in ("delay", "frequency", "direction")}
    return {"dependence": dependence.words, **first, "n_switches": None if number < 0 else number, "switches": switches}
