"""Checks a model file and turns it into a `Model`."""

import math
import reprlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..expressions.algebra import substitute
from ..expressions.data import DataTable
from ..expressions.evaluation import evaluate
from ..expressions.functions import ALIASES, CONDITIONS, FUNCTIONS, RESERVED
from ..expressions.parser import parse
from ..expressions.printer import show
from ..expressions.tokens import is_name, refuse_too_long
from ..expressions.tree import Node, name, names_in, number, walk
from ..limits import MAPS, MAX_NAME_LENGTH, MAX_STATES, NOISE, VARIABLE_DELAYS
from ..parsed import Economics, ParsedModel, Pulse
from ..spelling import listed, plain_name, suggest
from ..values import finite_number, interval, located
from .data_reader import read_data, written_out
from .sections import refuse_unknown, section
from .text_files import NEXT_GENERATION, parse_toml
from .toml_writer import model_text

_NAMING_SECTIONS = ("equations", "parameters", "definitions", "outputs", "data")
_OTHER_SECTIONS = ("initial", "history", "bounds", "presets", "economics", "pulses", "labels")
_KEYS = ("description", "source", "domain", *_NAMING_SECTIONS, *_OTHER_SECTIONS)
_PULSE_KEYS = ("every", "first", "at", "when", "set")
_OUT_OF_SCOPE = {
    **dict.fromkeys(("noise", "diffusion", "stochastic"), NOISE),
    **dict.fromkeys(("map", "maps", "discrete", "difference"), MAPS),
}
_RATE_NAMES = ("d{}", "d_{}", "D{}", "d{}dt", "d{}_dt", "d{}/dt", "{}dot", "{}_dot", "{}_prime", "{}'")
_ECONOMICS_KEYS = ("catch", "rent", "discount", "controls")
_DOMAINS = {"nonnegative": (0.0, math.inf), "real": (-math.inf, math.inf)}


def model_from_text(text: str, name: str, origin: str | None = None, folder: Path | None = None) -> ParsedModel:
    """The model that a file's text describes. Messages begin with `origin`, or else with the name.

    Files of data are looked for in `folder`, and the model's own text then holds their numbers.
    """
    with located(origin or name):
        return _read(text, name, folder)


def _read(text: str, title: str, folder: Path | None) -> ParsedModel:
    file = section(parse_toml(text), "the file")
    for key in file.keys() & _OUT_OF_SCOPE.keys():
        raise InputError(f"{key}: {_OUT_OF_SCOPE[key]}")
    refuse_unknown(file, _KEYS, "key")
    tables = {key: section(file.get(key, {}), f"[{key}]") for key in _KEYS[3:]}
    refuse_too_long(_texts([table for key, table in tables.items() if key not in ("data", "labels")]))
    _check_names(tables)
    states = tuple(tables["equations"])
    domain = _text(file, "domain").strip() or "nonnegative"
    if domain != "nonnegative" and domain != "real":
        raise InputError(f'domain: \'{domain}\' is unknown.{suggest(domain, _DOMAINS)} Write "nonnegative" or "real".')
    with located("[bounds]"):
        refuse_unknown(tables["bounds"], states, "state")
    bounds = {key: interval(value, f"[bounds] {key}", open_ended=True) for key, value in tables["bounds"].items()}

    parameters = _numbers(tables["parameters"], "[parameters]")
    data = {key: read_data(key, entry, folder) for key, entry in tables["data"].items()}
    scope = _Scope(states, parameters, tables["definitions"], data)
    pulses = tuple(_pulse(key, entry, scope) for key, entry in tables["pulses"].items())
    equations = tuple(scope.read(value, f"[equations] {key}") for key, value in tables["equations"].items())
    outputs = {key: scope.read(value, f"[outputs] {key}") for key, value in tables["outputs"].items()}
    economics = _economics(tables["economics"], scope) if "economics" in file else None
    if economics is not None:
        for key, node in (("catch", economics.catch), ("rent", economics.rent)):
            if node is not None and (outputs.setdefault(key, node) is not node or key in states or key in parameters):
                raise InputError(f"[economics] {key} is an output, and '{key}' also means something else. Rename that.")

    model = ParsedModel(
        name=title,
        states=states,
        parameters=parameters,
        initial=_initial(tables["initial"], states),
        bounds={state: bounds.get(state, _DOMAINS[domain]) for state in states},
        domain=domain,
        text=text,
        rates=equations,
        outputs=outputs,
        economics=economics,
        history=_history(
            tables["history"], scope, [*equations, *outputs.values(), *(n for p in pulses for n in p.trees)]
        ),
        presets={},
        description=_text(file, "description"),
        source=_text(file, "source"),
        pulses=pulses,
        data=data,
        labels=_labels(tables["labels"], [*scope.known, *outputs, *data, *(f"initial_{state}" for state in states)]),
    )
    model.check_values()
    presets = {key: _preset(model, key, value) for key, value in tables["presets"].items()}
    if any("file" in entry for entry in tables["data"].values()):
        entries = {key: written_out(table) for key, table in data.items()}
        text = model_text({key: value for key, value in file.items() if key != "data"} | {"data": entries}, taken=())
    return replace(model, presets=presets, text=text)


def _texts(values: Iterable[Any]) -> Iterator[str]:
    waiting = list(values)
    while waiting:
        if isinstance(value := waiting.pop(), str):
            yield value
        elif isinstance(value, dict | list):
            waiting += value.values() if isinstance(value, dict) else value


class _Scope:
    """Reads expressions over a model's names, with its definitions expanded."""

    def __init__(
        self,
        states: tuple[str, ...],
        parameters: Mapping[str, float],
        definitions: dict[str, Any],
        data: Mapping[str, DataTable],
    ) -> None:
        self.states, self.parameters, self.data = dict.fromkeys(states), parameters, data
        self.known = dict.fromkeys([*states, *parameters, *definitions, "t"])
        self.expanded: dict[Node, Node] = {}
        self.varying: set[Node] = set()  # the expanded nodes that change along a trajectory
        self.checked: set[Node] = set()
        parsed = {key: self._parse(value, f"[definitions] {key}") for key, value in definitions.items()}
        uses = {key: sorted(used for used in names_in([node]) if used in parsed) for key, node in parsed.items()}
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            circle = " -> ".join(error.args[1][::-1][:30])
            raise InputError(f"[definitions]: circular definition, {circle}. Write one without the next.") from None
        for key in order:
            self.expanded[name(key)] = self._expand(parsed[key], f"[definitions] {key}")

    def read(self, value: Any, place: str) -> Node:
        return self._expand(self._parse(value, place), place)

    def _parse(self, value: Any, place: str) -> Node:
        if isinstance(value, str):
            with located(place):
                node = parse(value, known=self.known, states=self.states, tables=self.data)
        elif isinstance(value, int | float):
            node = number(finite_number(value, place))
        else:
            raise InputError(f"{place}: {reprlib.repr(value)} is not an expression. Put one in quotation marks.")
        return node

    def _expand(self, parsed: Node, place: str) -> Node:
        (root,) = substitute([parsed], self.expanded)
        for node in walk([root], leaves=self.checked):
            self.checked.add(node)
            if node.op == "delay" and node.args[0] in self.varying:
                raise InputError(
                    f"{place}: the delay in {show(node, 80)} depends on a state or on t, and {VARIABLE_DELAYS},"
                    f" or write {node.label}*(...) for a product."
                )
            if (node.label and (node.op == "delay" or node.label not in self.parameters)) or any(
                arg in self.varying for arg in node.args
            ):
                self.varying.add(node)
        return root


def _text(file: dict[str, Any], key: str) -> str:
    if not isinstance(value := file.get(key, ""), str):
        raise InputError(f"{key} must be text. Put it in quotation marks.")
    return value


def _numbers(table: dict[str, Any], place: str) -> dict[str, float]:
    return {key: finite_number(value, f"{place} {key}") for key, value in table.items()}


def check_name(key: str, place: str, is_state: bool = False) -> None:
    if not is_name(key) or len(key) > MAX_NAME_LENGTH:
        raise InputError(
            f"{place}: this is not a name. Use up to {MAX_NAME_LENGTH} letters, digits and underscores, and"
            " begin with a letter." + " Name an equation by its state alone." * is_state
        )
    # A state called exp would make exp(t - 1) ambiguous. Other names are never followed by a bracket.
    if key in RESERVED or (is_state and (key in FUNCTIONS or key in ALIASES)):
        raise InputError(f"{place}: '{key}' belongs to the expression language. Rename it, say to {key}_.")


def _check_names(tables: dict[str, dict[str, Any]]) -> None:
    states = tables["equations"]
    if not states:
        raise InputError('there are no equations. Add an [equations] section, with a line such as x = "r*x*(1 - x)".')
    if len(states) > MAX_STATES:
        raise InputError(f"[equations]: {len(states):,} states pass the limit of {MAX_STATES:,}. Use fewer.")
    for title, table in tables.items():
        if str(table.get("domain")) in _DOMAINS:
            raise InputError(f"[{title}] domain: this line belongs to the whole file. Move it above the first section.")
    rates = {form.format(s): s for s in tables["initial"] if s not in states for form in _RATE_NAMES}
    for key in (key for key in states if key not in tables["initial"]):
        place = f"[equations] {key[:MAX_NAME_LENGTH]}"
        if NEXT_GENERATION.fullmatch(key) or key.removesuffix("_next").removesuffix("_new") in tables["initial"]:
            raise InputError(f"{place}: {MAPS}")
        if state := rates.get(key):
            raise InputError(f'{place}: name an equation by its state alone. Write {state} = "..." for this rate.')
    homes: dict[str, str] = {}
    for title in _NAMING_SECTIONS:
        for key, value in tables[title].items():
            place = f"[{title}] {key[:MAX_NAME_LENGTH]}"
            check_name(key, place, is_state=title == "equations")
            if title == "data" and (key in FUNCTIONS or key in ALIASES):
                raise InputError(f"{place}: '{key}' belongs to the expression language. Rename it, say to {key}_.")
            if key.startswith("initial_") and key.removeprefix("initial_") in states:
                raise InputError(f"{place}: this name stands for a state's start, which [initial] gives. Rename it.")
            shows_definition = homes.get(key) == "definitions" and isinstance(value, str) and plain_name(value) == key
            if key in homes and not shows_definition:
                advice = "Put a state's start in [initial], or rename one." if key in states else "Rename one."
                raise InputError(f"{place}: '{key}' is also in [{homes[key]}]. {advice}")
            homes[key] = title


def _initial(table: dict[str, Any], states: tuple[str, ...]) -> dict[str, float]:
    with located("[initial]"):
        refuse_unknown(table, states, "state")
        if missing := [state for state in states if state not in table]:
            raise InputError(f"no initial value for {listed(missing)}. Add a line such as {missing[0]} = 1.")
    return _numbers({state: table[state] for state in states}, "[initial]")


def _history(table: dict[str, Any], scope: _Scope, roots: list[Node]) -> dict[str, Node]:
    with located("[history]"):
        refuse_unknown(table, tuple(scope.states), "state")
    history = {key: scope.read(value, f"[history] {key}") for key, value in table.items()}
    for key, root in history.items():
        if any(node.op == "delay" for node in walk([root])):
            raise InputError(f"[history] {key}: a history cannot hold a delay. Write it in t, parameters and starts.")
        if not any(node.op == "delay" and node.label == key for node in walk(roots)):
            raise InputError(
                f"[history] {key}: nothing reads this state's past. Remove the line, or use {key}(t - tau)."
            )
    return history


def _pulse(label: str, entry: Any, scope: _Scope) -> Pulse:
    place = f"[pulses.{label[:MAX_NAME_LENGTH]}]"
    if label in _PULSE_KEYS and (not isinstance(entry, dict) or "set" not in entry):
        raise InputError("[pulses]: each pulse has a heading with a name of its own, such as [pulses.cull].")
    entry, state = section(entry, place), next(iter(scope.states))
    with located(place):
        refuse_unknown(entry, _PULSE_KEYS, "key")
        if len(kinds := [key for key in ("every", "at", "when") if key in entry]) != 1:
            raise InputError(
                (f"it has both '{kinds[0]}' and '{kinds[1]}'." if kinds else "nothing says when it happens.")
                + f' Give one of every = 1, at = [5, 12.5] and when = "{state} > 80".'
            )
        if "first" in entry and kinds != ["every"]:
            raise InputError("'first' goes with 'every'. Remove it.")
        if not isinstance(entry.get("set"), dict) or not entry["set"]:
            raise InputError(f'give the new values of states, as in set = {{ {state} = "0.7*{state}" }}.')
        changes = section(entry["set"], "set")
        if fixed := next((key for key in changes if key in scope.parameters), None):
            raise InputError(
                f"set: a pulse cannot change the parameter '{fixed}'. Make it a state with the rate \"0\"."
            )
        refuse_unknown(changes, scope.states, "state")

    def time_of(key: str, value: Any) -> Node:
        if (node := scope.read(value, f"{place} {key}")) in scope.varying:
            raise InputError(
                f"{place} {key}: it depends on a state or on t. Use parameters, or 'when' for a condition."
            )
        return node

    pulse = Pulse(label, {key: scope.read(value, f"{place} set.{key}") for key, value in changes.items()})
    if "every" in entry:
        every = time_of("every", entry["every"])
        return replace(pulse, every=every, first=time_of("first", entry["first"]) if "first" in entry else every)
    if "at" in entry:
        if not (times := entry["at"] if isinstance(entry["at"], list) else [entry["at"]]):
            raise InputError(f"{place} at: the list is empty. Give a time, or remove the pulse.")
        return replace(pulse, at=tuple(time_of("at", value) for value in times))
    when = scope.read(entry["when"], f"{place} when")
    if when.op not in CONDITIONS or when not in scope.varying:
        raise InputError(
            f'{place} when: give a condition on the states or t, such as "{state} > 80", or a time as at = 5.'
        )
    return replace(pulse, when=when)


def _labels(table: dict[str, Any], known: Collection[str]) -> dict[str, str]:
    with located("[labels]"):
        refuse_unknown(table, known, "name")
        return {key: _text(table, key) for key in table}


def _preset(model: ParsedModel, key: str, value: Any) -> dict[str, float]:
    place = f"[presets.{key}]"
    values = _numbers(section(value, place), place)
    with located(place):
        return {model.settable(label): value for label, value in values.items()}


def _economics(table: dict[str, Any], scope: _Scope) -> Economics:
    with located("[economics]"):
        refuse_unknown(table, _ECONOMICS_KEYS, "key")
        examples = {"rent": '"(p*q*x - c)*E"', "discount": "0.05", "controls": "{ E = [0, 10] }"}
        for key, example in examples.items():
            if table.get(key, {}) == {}:
                raise InputError(f"'{key}' is missing. Add a line such as {key} = {example}.")
    with located("[economics] controls"):
        controls = section(table["controls"], "this")
        refuse_unknown(controls, scope.parameters, "parameter")
    discount = scope.read(table["discount"], "[economics] discount")
    if discount in scope.varying or not names_in([discount]).isdisjoint(controls):
        raise InputError("[economics] discount: it depends on a state, a control or t. Give a number or a parameter.")
    if not 0 <= (rate := evaluate([discount], scope.parameters, np)[0]) < math.inf:
        raise InputError(f"[economics] discount: it comes to {rate:g}. Give a finite rate of zero or more.")
    return Economics(
        rent=scope.read(table["rent"], "[economics] rent"),
        discount=discount,
        controls={key: interval(value, f"[economics] controls.{key}") for key, value in controls.items()},
        catch=scope.read(table["catch"], "[economics] catch") if "catch" in table else None,
    )
