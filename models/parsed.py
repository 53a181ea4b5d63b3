"""A checked model, whatever it was read from."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ..errors import InputError
from .expressions.algebra import fingerprint
from .expressions.data import DataTable, lookups_in
from .expressions.evaluation import evaluate
from .expressions.printer import show
from .expressions.tree import Node, names_in, walk
from .limits import MAPS
from .spelling import listed, plain_name, suggest
from .values import finite_number

_REPR_WIDTH = 200
_DATA_SAMPLES = 65  # times at which the argument of a table is looked at, which need not be t itself


@dataclass(frozen=True)
class Economics:
    rent: Node
    discount: Node
    controls: Mapping[str, tuple[float, float]]
    catch: Node | None = None


@dataclass(frozen=True)
class Pulse:
    """A jump of some states. Its schedule is `every` with `first`, or else `at`, or else `when`."""

    name: str
    changes: Mapping[str, Node]  # the new value of each state that it sets, from the states before the pulse
    every: Node | None = None  # `every`, `first` and `at` hold parameters only
    first: Node | None = None
    at: tuple[Node, ...] = ()
    when: Node | None = None  # a condition, which fires the pulse as it turns true

    @property
    def schedule(self) -> tuple[Node, ...]:
        return tuple(node for node in (self.every, self.first, *self.at, self.when) if node is not None)

    @property
    def trees(self) -> tuple[Node, ...]:
        return (*self.changes.values(), *self.schedule)

    def __str__(self) -> str:
        if self.every is not None and self.first is not None:
            schedule = f"every {show(self.every, _REPR_WIDTH)} from t = {show(self.first, _REPR_WIDTH)}"
        elif self.when is not None:
            schedule = f"when {show(self.when, _REPR_WIDTH)}"
        else:
            schedule = "at t = " + listed(show(time, _REPR_WIDTH) for time in self.at)
        changes = listed(f"{state} -> {show(node, _REPR_WIDTH)}" for state, node in self.changes.items())
        return f"{self.name}, {schedule}: {changes}"

    def rewritten(self, rewrite: Callable[[Node], Node]) -> "Pulse":
        """A copy with `rewrite` applied to each of its trees."""
        every, first, when = (node and rewrite(node) for node in (self.every, self.first, self.when))
        changes = {state: rewrite(node) for state, node in self.changes.items()}
        return Pulse(self.name, changes, every, first, tuple(map(rewrite, self.at)), when)


@dataclass(frozen=True, eq=False, repr=False)
class ParsedModel:
    """The equations as expression trees, with their values. Users hold it inside a `Model`."""

    name: str
    states: tuple[str, ...]
    parameters: Mapping[str, float]
    initial: Mapping[str, float]
    bounds: Mapping[str, tuple[float, float]]  # of every state, with the domain applied
    domain: Literal["nonnegative", "real"]
    text: str  # a model file that reads back as this model, before presets and changed values
    # The trees have their definitions expanded: their names are states, parameters and t.
    rates: tuple[Node, ...]
    outputs: Mapping[str, Node] = field(default_factory=dict)  # catch and rent among them
    economics: Economics | None = None
    history: Mapping[str, Node] = field(default_factory=dict)  # before t = 0; a state's name there means its start
    presets: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    description: str = ""
    source: str = ""
    pulses: tuple[Pulse, ...] = ()  # in the file's order, in which those that fall together run
    data: Mapping[str, DataTable] = field(default_factory=dict)  # the trees hold the tables that they read, too
    labels: Mapping[str, str] = field(default_factory=dict)  # what figures and tables call some of the names

    def with_values(self, values: Mapping[str, float | str] | None = None, preset: str | None = None) -> "ParsedModel":
        """A copy with the preset applied, and then the values. A state's name, or `initial_NAME`, means its start."""
        if preset is not None and preset not in self.presets:
            advice = suggest(preset, self.presets)
            raise InputError(f"{self.name} has no preset '{preset}'.{advice} Its presets: {listed(self.presets)}.")
        parameters, initial = dict(self.parameters), dict(self.initial)
        for key, value in [*(self.presets[preset] if preset is not None else {}).items(), *(values or {}).items()]:
            label = self.settable(key)
            (parameters if label in parameters else initial)[label] = finite_number(value, f"the value of '{key}'")
        changed = replace(self, parameters=parameters, initial=initial)
        changed.check_values()
        return changed

    def __repr__(self) -> str:
        lines = [f"Model {self.name}" + (f": {self.description}" if self.description else "")]
        lines += [
            f"  {state}' = {show(rate, _REPR_WIDTH)}" for state, rate in zip(self.states, self.rates, strict=True)
        ]
        lines += [f"  {output} = {show(node, _REPR_WIDTH)}" for output, node in self.outputs.items()]
        lines += [f"  pulse {pulse}" for pulse in self.pulses]
        lines += [f"  data {table}" for table in self.data.values()]
        for title, values in (("parameters", self.parameters), ("initial", self.initial)):
            lines.append(f"  {title}: " + listed(f"{key} = {value:.6g}" for key, value in values.items()))
        return "\n".join(lines)

    def settable(self, key: str) -> str:
        """The parameter or the state that a user's key names."""
        label = plain_name(str(key))
        for candidate in (label, label.removeprefix("initial_")):
            if candidate in self.initial or label in self.parameters:
                return candidate
        raise InputError(
            f"{self.name} has no parameter or state '{key}'.{suggest(label, [*self.parameters, *self.states])}"
            f" Its parameters: {listed(self.parameters)}. Its states: {listed(self.states)}."
        )

    def check_values(self) -> None:
        for state, start in self.initial.items():
            low, high = self.bounds[state]
            if not low <= start <= high:
                advice = 'set domain = "real"' if (low, high) == (0, np.inf) else "widen [bounds]"
                raise InputError(
                    f"the initial value {state} = {start:g} lies outside [{low:g}, {high:g}]."
                    f" Change it, or {advice} in the model."
                )
        lags = self.all_lags
        for lag, value in zip(lags, evaluate(lags, self.parameters, np), strict=True):
            if not 0 <= value < np.inf:
                raise InputError(
                    f"the delay {show(lag, _REPR_WIDTH)} comes to {value:g}. A delay looks back in time:"
                    " write x(t - tau), with a finite tau of zero or more." + f" Also, {MAPS}" * (value == -1)
                )
        for pulse in self.pulses:
            for key, nodes in (("every", [pulse.every]), ("first", [pulse.first]), ("at", pulse.at)):
                for value in evaluate([node for node in nodes if node is not None], self.parameters, np):
                    if not 0 <= value < np.inf or (key == "every" and value == 0):
                        wanted = "an interval above zero" if key == "every" else "a time of zero or more"
                        raise InputError(f"[pulses.{pulse.name}] {key}: it comes to {value:g}. Give {wanted}.")

    def refuse_pulses(self, what: str, instead: str = "") -> None:
        """For an analysis that cannot take pulses into account."""
        if self.pulses:
            instead = instead or (
                "Use `ecosweep simulate`, or a sweep with --t-end, which find the cycle that the pulses"
                " keep up and its Floquet multipliers."
            )
            raise InputError(
                f"{self.name} has pulses ({listed(pulse.name for pulse in self.pulses)}), so {what} does not apply."
                f" {instead}"
            )

    def check_data_covers(self, t_end: float, values: Mapping[str, Any] | None = None) -> None:
        """Refuses a run from 0 to `t_end` that reads a table past its ends. `values` may hold arrays of parameters."""
        if not self.data:
            return
        known = {label: np.reshape(value, (-1, 1)) for label, value in {**self.parameters, **(values or {})}.items()}
        for trees, times in self._times_of_use(t_end, known):
            for lookup, moment in lookups_in(trees):
                if names_in([moment]).isdisjoint(self.states):
                    read = np.asarray(evaluate([moment], known | {"t": times}, np)[0] + 0 * times)
                    if np.isfinite(read).any():
                        reader = f"a run to t = {t_end:.10g} reads {show(lookup.table(moment), _REPR_WIDTH)}"
                        lookup.table.check_covers(np.nanmin(read), np.nanmax(read), reader)

    def _times_of_use(self, t_end: float, known: Mapping[str, Any]) -> Iterator[tuple[Iterable[Node], np.ndarray]]:
        """Trees, with times that span those at which they are evaluated. NaN stands for never."""
        shares = np.linspace(0, 1, _DATA_SAMPLES)
        yield [*self.rates, *self.outputs.values()], t_end * shares
        for lag in evaluate(self.all_lags, known, np):
            yield self.history.values(), -np.max(lag) * shares
        for pulse in self.pulses:
            if pulse.when is not None:
                yield pulse.trees, t_end * shares
            elif pulse.at:
                yield from ((pulse.trees, np.where(at <= t_end, at, np.nan)) for at in evaluate(pulse.at, known, np))
            else:
                every, first = evaluate(pulse.schedule, known, np)
                times = first + every * np.floor(shares * (t_end - first) / every)
                yield pulse.trees, np.where(first <= t_end, times, np.nan)

    @property
    def trees(self) -> tuple[Node, ...]:
        """All that a trajectory evaluates: the rates, the outputs and the pulses."""
        return (*self.rates, *self.outputs.values(), *(tree for pulse in self.pulses for tree in pulse.trees))

    @property
    def pulses_digest(self) -> str:
        """Empty without pulses. The tables of data need none, since the fingerprint of a tree covers them."""
        return "".join(
            f" pulse {(pulse.name, *pulse.changes, len(pulse.at), pulse.when is None)!a} {fingerprint(pulse.trees)}"
            for pulse in self.pulses
        )

    @property
    def depends_on_time(self) -> bool:
        return "t" in names_in(self.rates)

    @property
    def lags(self) -> tuple[Node, ...]:
        """The distinct delays, as expressions of the parameters."""
        return _lags_in(self.rates)

    @property
    def all_lags(self) -> tuple[Node, ...]:
        """With those that only an output or a pulse has."""
        return _lags_in(self.trees)

    @property
    def limits(self) -> np.ndarray:
        """The lower bounds of the states, and their upper bounds, as two rows."""
        return np.array([self.bounds[state] for state in self.states], float).T


def _lags_in(roots: Iterable[Node]) -> tuple[Node, ...]:
    return tuple(dict.fromkeys(node.args[0] for node in walk(roots) if node.op == "delay"))
