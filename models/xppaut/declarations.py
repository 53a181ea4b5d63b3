"""Sorts the statements of an XPPAUT .ode file by what they declare."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ...errors import InputError
from ..limits import MAX_NAME_LENGTH, MAX_STATES
from ..spelling import plain_name
from ..values import located
from .statements import refusal, statements

Kind = Literal["state", "parameter", "number", "derived", "fixed", "function"]

_NAME = r"[^\W\d]\w*+"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_DIRECTIVE = re.compile(r"([a-zA-Z]++)\s++(?![='(/])(.*)")
_LEFT_SIDES = re.compile(
    rf"(?P<state>{_NAME})'|[dD](?P<rate>{_NAME})/[dD][tT]|!(?P<derived>{_NAME})|(?P<fixed>{_NAME})"
    rf"|(?P<start>{_NAME})\(0\)|(?P<map>{_NAME})\([tT]\+1\)|(?P<function>{_NAME})\((?P<arguments>{_NAME}(?:,{_NAME})*)\)"
)
# XPPAUT knows a directive by its first letter or two.
_REFUSED = {
    "w": "noise (wiener) is",
    "m": "Markov chains (markov) are",
    "v": "integral equations (volterra) are",
    "g": "events (global) are",
    "t": "lookup tables (table) are",
    "sp": "network sums (special) are",
    "so": "algebraic equations (solve) are",
    "e": "compiled libraries (export) are",
    "op": "files of options (options) are",
}


class Formula(NamedTuple):
    line: int
    text: str


class Symbol(NamedTuple):
    kind: Kind
    name: str  # as declared
    formula: Formula
    arguments: tuple[str, ...] = ()


@dataclass
class Declarations:
    """What a file declares, in its order. Keys are in lower case, since XPPAUT ignores case."""

    symbols: dict[str, Symbol] = field(default_factory=dict)
    starts: dict[str, Formula] = field(default_factory=dict)  # from init or x(0), whichever is later
    histories: dict[str, Formula] = field(default_factory=dict)  # from x(0)
    outputs: list[tuple[str, Formula]] = field(default_factory=list)
    sets: dict[str, tuple[int, dict[str, str]]] = field(default_factory=dict)
    options: list[tuple[str, Formula]] = field(default_factory=list)
    notes: list[tuple[int, str]] = field(default_factory=list)  # where our reading may surprise

    def of_kind(self, *kinds: Kind) -> dict[str, Symbol]:
        return {key: symbol for key, symbol in self.symbols.items() if symbol.kind in kinds}

    def declare(self, kind: Kind, name: str, formula: Formula, arguments: tuple[str, ...] = ()) -> None:
        name = plain_name(name)
        if not (name.isidentifier() and len(name) < MAX_NAME_LENGTH) or name.lower() in ("t", "pi"):
            raise InputError(f"'{name[:MAX_NAME_LENGTH]}' cannot be used as a name. Choose another.")
        if earlier := self.symbols.get(name.lower()):
            raise InputError(
                f"'{name}' is declared on line {earlier.formula.line} too, as '{earlier.name}'. Rename one."
                " Letter case makes no difference in an .ode file."
            )
        self.symbols[name.lower()] = Symbol(kind, name, formula, arguments)


def read_declarations(text: str) -> Declarations:
    file = Declarations()
    for line, statement in statements(text):
        with located(f"line {line}"):
            if statement.startswith("@"):
                _options(file, line, statement[1:])
            elif directive := _DIRECTIVE.fullmatch(statement):
                _directive(file, line, directive[1], directive[2])
            else:
                _equation(file, line, statement)
    states = list(file.of_kind("state").values())
    if not states:
        raise InputError("there is no differential equation. Add a line such as x'=r*x*(1-x).")
    if len(states) > MAX_STATES:
        raise InputError(f"line {states[MAX_STATES].formula.line}: the limit is {MAX_STATES:,} states. Use fewer.")
    return file


def plain_number(text: str, name: str) -> float:
    if not re.fullmatch(f"[-+]?{NUMBER}", text) or math.isinf(float(text)):
        raise InputError(
            f"the value '{text[:40]}' of '{name}' is not a plain number, and XPPAUT would read only its first digits."
            " Write it out, or use a derived parameter such as !a=8/3."
        )
    return float(text)


def _pairs(text: str) -> Iterator[tuple[str, str]]:
    for item in "=".join(part.strip() for part in text.split("=")).replace(",", " ").split():
        name, equals, value = item.partition("=")
        yield plain_name(name), value if equals else "0"


def _options(file: Declarations, line: int, text: str) -> None:
    for name, value in _pairs(text):
        if name.lower().startswith("meth") and value.lower().startswith(("d", "0")):
            raise refusal("maps (meth=discrete) are")
        if name.lower().startswith("dll_"):
            raise refusal(f"compiled libraries ({name}) are")
        file.options.append((name.lower(), Formula(line, value)))


def _directive(file: Declarations, line: int, word: str, rest: str) -> None:
    key = word.lower()
    if feature := _REFUSED.get(key[:2]) or _REFUSED.get(key[0]):
        raise refusal(feature)
    if key[0] in "pn":
        for name, value in _pairs(rest):
            plain_number(value, name)
            file.declare("parameter" if key[0] == "p" else "number", name, Formula(line, value))
    elif key[0] == "i":
        for name, value in _pairs(rest):
            plain_number(value, name)
            file.starts[name.lower()] = Formula(line, value)
    elif key.startswith("au"):
        name, _, formula = rest.partition("=")
        file.outputs.append((name.strip(), Formula(line, formula)))
    elif key.startswith("se") and (named := re.fullmatch(r"([^{}]+)\{([^{}]*)\}", rest)):
        file.sets[named[1].strip()] = line, dict(_pairs(named[2]))
    elif key[0] == "b":
        file.notes.append((line, "boundary conditions are not used: trajectories begin at the initial values."))
    elif not key.startswith("on"):  # `only` picks the columns of XPPAUT's own output
        raise InputError(f"'{word[:40]}' begins no statement that is known. Put # before a comment.")


def _equation(file: Declarations, line: int, text: str) -> None:
    left, equals, right = text.partition("=")
    left, formula = "".join(left.split()), Formula(line, right)
    if left == "0":
        raise refusal("algebraic equations (0=...) are")
    side = _LEFT_SIDES.fullmatch(left)
    if not equals or side is None:
        raise InputError(f"'{text[:40]}' is no statement that is known. Write x'=..., name=... or f(x)=..., or add #.")
    if side["map"]:
        raise refusal(f"maps ({left}=...) are")
    if side["start"]:
        file.starts[plain_name(side["start"]).lower()] = file.histories[plain_name(side["start"]).lower()] = formula
    elif side["function"]:
        arguments = tuple(plain_name(side["arguments"]).lower().split(","))
        file.declare("function", side["function"], formula, arguments)
    elif state := side["state"] or side["rate"]:
        file.declare("state", state, formula)
    else:
        file.declare("derived" if side["derived"] else "fixed", side["derived"] or side["fixed"], formula)
