"""Converts an XPPAUT .ode file to a model file with the same solutions."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..expressions.algebra import add, sub, substitute
from ..expressions.evaluation import evaluate
from ..expressions.functions import ALIASES, CONDITIONS, FUNCTIONS, RESERVED
from ..expressions.tree import TIME, ZERO, Node, call, name, names_in, number, walk
from ..files.data_reader import written_out
from ..files.toml_writer import model_text
from ..limits import MAX_NAME_LENGTH
from ..parsed import Pulse
from ..spelling import listed, plain_name, suggest
from ..values import located
from .declarations import NUMBER, Declarations, Formula, GlobalEvent, plain_number, read_declarations
from .formulas import FormulaReader
from .statements import opening_comment, refusal

_LISTED_NOTES = 10


def convert_ode(text: str, path: Path) -> str:
    """The text of the model file. Where its reading may surprise, there is a warning, and a comment in the file."""
    with located(str(path)):
        file = read_declarations(text)
        converted = _Conversion(file, path.parent).text(opening_comment(text))
    notes: dict[str, int] = {}
    for line, note in sorted(file.notes):
        notes.setdefault(note, line)
    remarks = [f"line {line}: {note}" for note, line in notes.items()]
    for remark in remarks[:_LISTED_NOTES]:
        warnings.warn(f"{path}, {remark}", stacklevel=3)
    if file.options:
        remarks.append("its options were " + listed((f"{key}={value.text}" for key, value in file.options), 100))
    comments = ["Converted from an XPPAUT file.", *(f"In that file, {remark}" for remark in remarks)]
    return "".join(f"# {''.join(filter(str.isprintable, comment))}\n" for comment in comments) + converted


def _section(pulse: Pulse) -> dict[str, Any]:
    schedule = {"every": pulse.every, "first": pulse.first, "at": pulse.at, "when": pulse.when}
    return {key: value for key, value in schedule.items() if value} | {"set": pulse.changes}


class _Conversion:
    def __init__(self, file: Declarations, folder: Path) -> None:
        self.file, self.states = file, file.of_kind("state")
        self.taken = {symbol.name for symbol in file.symbols.values() if symbol.kind not in ("function", "special")}
        self.labels = {
            key: self.unused(symbol.name)
            if self.is_ours(symbol.name, symbol.kind in ("state", "table"))
            else symbol.name
            for key, symbol in file.symbols.items()
            if symbol.kind not in ("function", "special")
        }
        self.shown: set[str] = set()  # the definitions that are outputs too
        self.reader = FormulaReader(file, self.labels, folder)
        self.parameters = {self.labels[key]: float(s.formula.text) for key, s in file.of_kind("parameter").items()}
        self.definitions = {
            self.labels[key]: self.reader.read(symbol.formula)
            for key, symbol in file.of_kind("number", "derived", "fixed").items()
        }
        self.constants = self.constant_values()
        line, t0 = dict(file.options).get("t0", Formula(0, "0"))
        with located(f"line {line}"):
            self.t0 = plain_number(t0, "t0")

    def text(self, description: str) -> str:
        equations = {self.labels[key]: self.reader.read(symbol.formula) for key, symbol in self.states.items()}
        outputs = dict(self.output(title, formula) for title, formula in self.file.outputs)
        initial = dict.fromkeys(equations, 0.0) | dict(self.start(*item) for item in self.file.starts.items())
        pulses = [
            pulse for i, event in enumerate(self.file.events, 1) for pulse in self.pulses(f"event{i}", event, initial)
        ]
        for key in self.file.of_kind("special"):  # which is refused even if nothing uses it
            self.reader.read(Formula(self.file.symbols[key].formula.line, f"{key}(0)"))
        for line, lag in self.reader.lags:
            if not names_in([lag]) <= self.constants.keys():
                raise InputError(f"line {line}: {refusal('variable delays, which depend on a state or on t, are')}")
        self.note_options()

        used = [*equations.values(), *outputs.values(), *(tree for pulse in pulses for tree in pulse.trees)]
        past = (self.history(label, initial[label]) for label in self.delayed_in(used))
        tables = equations, outputs, self.definitions, dict(filter(None, past))
        roots = [root for table in tables for root in table.values()]
        shifted = iter(substitute(roots, later := {TIME: add(TIME, number(self.t0))}))
        equations, outputs, definitions, history = ({key: next(shifted) for key in table} for table in tables)
        sections = {
            **({"description": description} if description else {}),
            "domain": "real",
            "equations": equations,
            "parameters": self.parameters,
            "initial": initial,
            "history": history,
            "outputs": outputs,
            "presets": {title: self.preset(*entry) for title, entry in self.file.sets.items()},
            "pulses": {p.name: _section(p.rewritten(lambda tree: substitute([tree], later)[0])) for p in pulses},
            "data": {table.data.name: written_out(table.data) for table in self.reader.tables.values() if table.data},
        }
        return model_text(sections, self.taken, definitions)

    def pulses(self, title: str, event: GlobalEvent, initial: Mapping[str, float]) -> Iterator[Pulse]:
        line, level, changes = event.condition.line, self.reader.read(event.condition), self.changes(event)
        if not changes:
            return
        left, right = level.args if level.op == "sub" else (level, ZERO)
        if level.op in CONDITIONS:
            raise InputError(f"line {line}: an event's condition must pass through zero. Write x-1, and not x>1.")
        moment = right if left is TIME and event.sign >= 0 else left if right is TIME and event.sign <= 0 else None
        if moment is not None and names_in([moment]) <= self.constants.keys():
            wait = evaluate([moment], self.constants, np)[0] - self.t0
            if wait > 0 or (wait == 0 and event.sign == 0):
                yield Pulse(title, changes, at=(sub(moment, number(self.t0)),))
                return
        is_periodic = left.op == "mod" and left.args[0] is TIME and not self.t0 and event.sign >= 0
        if is_periodic and names_in([left.args[1], right]) <= self.constants.keys():
            period, phase = evaluate([left.args[1], right], self.constants, np)
            if 0 < phase < period or (0 == phase < period and event.sign == 0):
                yield Pulse(title, changes, every=left.args[1], first=right)
                return
        if event.sign:  # with the equality, a condition that starts at zero has not crossed it
            yield Pulse(title, changes, when=call("ge" if event.sign > 0 else "le", left, right))
            return
        while not names_in([level]).isdisjoint(self.definitions):
            (level,) = substitute([level], {name(label): tree for label, tree in self.definitions.items()})
        if not names_in([level]).isdisjoint(changes) or any(node.op == "delay" for node in walk([level])):
            raise InputError(f"line {line}: this event moves its own condition. Give it the direction 1 or -1, not 0.")
        note = "an event with direction 0 fires at every crossing. XPPAUT 6 fires it only if a step ends exactly there."
        self.file.notes.append((line, note))
        if evaluate([level], {**self.constants, **initial, "t": self.t0}, np)[0] == 0:
            yield Pulse(f"{title}_start", changes, at=(ZERO,))
        yield Pulse(f"{title}_up", changes, when=call("ge", left, right))
        yield Pulse(f"{title}_down", changes, when=call("le", left, right))

    def changes(self, event: GlobalEvent) -> dict[str, Node]:
        """In XPPAUT each formula sees the new states of those before it, but the old parameters and fixed values."""
        changes: dict[str, Node] = {}
        for key, formula in event.changes:
            if key in self.states:
                seen = {name(s): tree for s, tree in changes.items() if self.reader.keys[s] not in self.file.promoted}
                (changes[self.labels[key]],) = substitute([self.reader.read(formula)], seen)
            elif key == "arret":
                raise InputError(f"line {formula.line}: an event cannot end a run (arret). Remove that part.")
            elif key not in ("out_put", "no_interp"):  # which concern XPPAUT's output and its steps
                advice = suggest(key, [symbol.name for symbol in self.states.values()])
                raise InputError(f"line {formula.line}: an event sets '{key[:100]}', which is no state.{advice}")
        return changes

    def is_ours(self, word: str, is_applied: bool) -> bool:
        """Whether a model file gives this name another meaning."""
        is_start = word.startswith("initial_") and word.removeprefix("initial_").lower() in self.states
        return word in RESERVED or is_start or (is_applied and (word in FUNCTIONS or word in ALIASES))

    def unused(self, word: str) -> str:
        while word in self.taken or self.is_ours(word, False):
            word += "_"
        self.taken.add(word)
        return word

    def constant_values(self) -> dict[str, float]:
        """The values of the parameters, and of the definitions that depend on nothing else."""
        uses = {label: sorted(names_in([node])) for label, node in self.definitions.items()}
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            circle = error.args[1][::-1]
            line = self.file.symbols[self.reader.keys[circle[0]]].formula.line
            raise InputError(
                f"line {line}: circular definition, {' -> '.join(circle[:30])}. Write one without the next."
            ) from None
        values = dict(self.parameters)
        for label in order:
            if label in uses and all(used in values for used in uses[label]):
                values[label] = evaluate([self.definitions[label]], values, np)[0]
        return values

    def output(self, title: str, formula: Formula) -> tuple[str, Node]:
        node = self.reader.read(formula)
        label = re.sub(r"\W", "_", plain_name(title))[: MAX_NAME_LENGTH // 2]
        if node is name(label) and label in self.definitions and label not in self.shown:
            self.shown.add(label)
            return label, node
        return self.unused(label if label.isidentifier() else f"aux_{label}"), node

    def function_of_time(self, formula: Formula) -> Node:
        node = self.reader.read(formula)
        if not names_in([node]) - {"t"} <= self.constants.keys():
            raise InputError(f"line {formula.line}: an initial value cannot depend on a state. Use parameters and t.")
        return node

    def start(self, key: str, formula: Formula) -> tuple[str, float]:
        if key not in self.states:
            advice = suggest(key, [symbol.name for symbol in self.states.values()]) or " Remove it."
            raise InputError(f"line {formula.line}: '{key[:100]}' has an initial value but no equation.{advice}")
        node = self.function_of_time(formula)
        value = evaluate([node], {**self.constants, "t": self.t0}, np)[0] if node.op != "number" else node.value
        if not math.isfinite(value):
            raise InputError(f"line {formula.line}: the initial value comes to {value}. Give a finite one.")
        digits = re.match(rf"\s*[-+]?{NUMBER}", formula.text)
        if value != (theirs := float(digits[0]) if digits else 0.0) and formula == self.file.histories.get(key):
            note = (
                f"{self.labels[key]} starts at {value:g}, the formula's value. XPPAUT 6 would start it at {theirs:g}."
            )
            self.file.notes.append((formula.line, note))
        return self.labels[key], value

    def delayed_in(self, roots: Sequence[Node]) -> list[str]:
        """The states whose past is read, directly or through definitions."""
        reached, fresh = {}, list(roots)
        while fresh:
            nodes = [node for node in walk(fresh, leaves=reached) if node not in reached]
            reached |= dict.fromkeys(nodes)
            fresh = [self.definitions[node.label] for node in nodes if node.label in self.definitions]
        return list(dict.fromkeys(node.label for node in reached if node.op == "delay"))

    def history(self, label: str, start: float) -> tuple[str, Node] | None:
        """XPPAUT's history is zero unless x(0) gives another. None if it is the start, which needs no entry."""
        key = self.reader.keys[label]
        formula = self.file.histories.get(key)
        history = self.function_of_time(formula) if formula else ZERO
        if "t" not in names_in([history]) and evaluate([history], self.constants, np)[0] == start:
            return None
        if formula is None:
            note = f"as in XPPAUT, {label} is 0 before the start. For a constant history, write {label}(0)={start:g}."
            self.file.notes.append((self.file.starts[key].line, note))
        return label, history

    def preset(self, line: int, entries: Mapping[str, str]) -> dict[str, float]:
        """A set's parameters and starts. Its other entries are options."""
        settable = {key: value for key, value in entries.items() if self.is_settable(key.lower())}
        with located(f"line {line}"):
            values = {self.labels[key.lower()]: plain_number(value, key) for key, value in settable.items()}
        if others := [key for key in entries if key not in settable]:
            self.file.notes.append((line, f"a set keeps parameters and starts only, and so not {listed(others)}."))
        return values

    def is_settable(self, key: str) -> bool:
        return key in self.states or self.labels.get(key) in self.parameters

    def note_options(self) -> None:
        for key, (line, value) in self.file.options:
            if key == "t0" and self.t0:
                self.file.notes.append((line, f"time is counted from t0, so t in the formulas becomes t + {value}."))
            elif key == "fold":
                self.file.notes.append((line, f"{value} is not folded back onto a circle, and keeps growing."))
        if self.reader.lags and "delay" not in dict(self.file.options):
            self.file.notes.append((self.reader.lags[0][0], "the delay counts. XPPAUT ignores it without @ delay=..."))
