"""Checks a model file and turns it into a `Model`."""

import math
import reprlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from ...errors import InputError
from ..expressions.algebra import substitute
from ..expressions.evaluation import evaluate
from ..expressions.functions import ALIASES, FUNCTIONS, RESERVED
from ..expressions.parser import parse
from ..expressions.printer import show
from ..expressions.tokens import is_name, refuse_too_long
from ..expressions.tree import Node, name, names_in, number, walk
from ..limits import MAX_NAME_LENGTH, MAX_STATES
from ..parsed import Economics, ParsedModel
from ..spelling import listed, plain_name, suggest
from ..values import finite_number, interval, located
from .text_files import parse_toml

_NAMING_SECTIONS = ("equations", "parameters", "definitions", "outputs")
_KEYS = ("description", "source", "domain", *_NAMING_SECTIONS, "initial", "history", "bounds", "presets", "economics")
_ECONOMICS_KEYS = ("catch", "rent", "discount", "controls")
_DOMAINS = {"nonnegative": (0.0, math.inf), "real": (-math.inf, math.inf)}


def model_from_text(text: str, name: str, origin: str | None = None) -> ParsedModel:
    """The model that a file's text describes. Messages begin with `origin`, or else with the name."""
    with located(origin or name):
        return _read(text, name)


def _read(text: str, title: str) -> ParsedModel:
    file = _table(parse_toml(text), "the file")
    _refuse_unknown(file, _KEYS, "key")
    tables = {key: _table(file.get(key, {}), f"[{key}]") for key in _KEYS[3:]}
    refuse_too_long(value for table in tables.values() for value in table.values() if isinstance(value, str))
    _check_names(tables)
    states = tuple(tables["equations"])
    domain = _text(file, "domain").strip() or "nonnegative"
    if domain != "nonnegative" and domain != "real":
        raise InputError(f'domain: \'{domain}\' is unknown.{suggest(domain, _DOMAINS)} Write "nonnegative" or "real".')
    with located("[bounds]"):
        _refuse_unknown(tables["bounds"], states, "state")
    bounds = {key: interval(value, f"[bounds] {key}", open_ended=True) for key, value in tables["bounds"].items()}

    parameters = _numbers(tables["parameters"], "[parameters]")
    scope = _Scope(states, parameters, tables["definitions"])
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
        history=_history(tables["history"], scope, [*equations, *outputs.values()]),
        presets={},
        description=_text(file, "description"),
        source=_text(file, "source"),
    )
    model.check_values()
    return replace(model, presets={key: _preset(model, key, value) for key, value in tables["presets"].items()})


class _Scope:
    """Reads expressions over a model's names, with its definitions expanded."""

    def __init__(self, states: tuple[str, ...], parameters: Mapping[str, float], definitions: dict[str, Any]) -> None:
        self.states, self.parameters = dict.fromkeys(states), parameters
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
                node = parse(value, known=self.known, states=self.states)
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
                    f"{place}: the delay in {show(node, 80)} depends on a state or on t, which is not supported."
                    f" Build it from parameters and numbers, or write {node.label}*(...) for a product."
                )
            if (node.label and (node.op == "delay" or node.label not in self.parameters)) or any(
                arg in self.varying for arg in node.args
            ):
                self.varying.add(node)
        return root


def _table(value: Any, place: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{place} must be a table, with one name = value on each line below its heading.")
    table: dict[str, Any] = {}
    for key, item in value.items():
        if plain_name(key) in table:
            raise InputError(
                f"{place}: '{key}' is another spelling of '{plain_name(key)}', which is given too. Keep one."
            )
        table[plain_name(key)] = item
    return table


def _text(file: dict[str, Any], key: str) -> str:
    if not isinstance(value := file.get(key, ""), str):
        raise InputError(f"{key} must be text. Put it in quotation marks.")
    return value


def _numbers(table: dict[str, Any], place: str) -> dict[str, float]:
    return {key: finite_number(value, f"{place} {key}") for key, value in table.items()}


def _refuse_unknown(keys: Iterable[str], known: Collection[str], kind: str) -> None:
    for key in keys:
        if key not in known:
            raise InputError(f"unknown {kind} '{key}'.{suggest(key, known)} The {kind}s are: {listed(known)}.")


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
    for section, table in tables.items():
        if str(table.get("domain")) in _DOMAINS:
            raise InputError(
                f"[{section}] domain: this line belongs to the whole file. Move it above the first section."
            )
    homes: dict[str, str] = {}
    for section in _NAMING_SECTIONS:
        for key, value in tables[section].items():
            place = f"[{section}] {key[:MAX_NAME_LENGTH]}"
            check_name(key, place, is_state=section == "equations")
            if key.startswith("initial_") and key.removeprefix("initial_") in states:
                raise InputError(f"{place}: this name stands for a state's start, which [initial] gives. Rename it.")
            shows_definition = homes.get(key) == "definitions" and isinstance(value, str) and plain_name(value) == key
            if key in homes and not shows_definition:
                mend = "Put a state's start in [initial], or rename one." if key in states else "Rename one."
                raise InputError(f"{place}: '{key}' is also in [{homes[key]}]. {mend}")
            homes[key] = section


def _initial(table: dict[str, Any], states: tuple[str, ...]) -> dict[str, float]:
    with located("[initial]"):
        _refuse_unknown(table, states, "state")
        if missing := [state for state in states if state not in table]:
            raise InputError(f"no initial value for {listed(missing)}. Add a line such as {missing[0]} = 1.")
    return _numbers({state: table[state] for state in states}, "[initial]")


def _history(table: dict[str, Any], scope: _Scope, roots: list[Node]) -> dict[str, Node]:
    with located("[history]"):
        _refuse_unknown(table, tuple(scope.states), "state")
    history = {key: scope.read(value, f"[history] {key}") for key, value in table.items()}
    for key, root in history.items():
        if any(node.op == "delay" for node in walk([root])):
            raise InputError(f"[history] {key}: a history cannot hold a delay. Write it in t, parameters and starts.")
        if not any(node.op == "delay" and node.label == key for node in walk(roots)):
            raise InputError(
                f"[history] {key}: nothing reads this state's past. Remove the line, or use {key}(t - tau)."
            )
    return history


def _preset(model: ParsedModel, key: str, value: Any) -> dict[str, float]:
    place = f"[presets.{key}]"
    values = _numbers(_table(value, place), place)
    with located(place):
        return {model.settable(label): value for label, value in values.items()}


def _economics(table: dict[str, Any], scope: _Scope) -> Economics:
    with located("[economics]"):
        _refuse_unknown(table, _ECONOMICS_KEYS, "key")
        examples = {"rent": '"(p*q*x - c)*E"', "discount": "0.05", "controls": "{ E = [0, 10] }"}
        for key, example in examples.items():
            if table.get(key, {}) == {}:
                raise InputError(f"'{key}' is missing. Add a line such as {key} = {example}.")
    with located("[economics] controls"):
        controls = _table(table["controls"], "this")
        _refuse_unknown(controls, scope.parameters, "parameter")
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
