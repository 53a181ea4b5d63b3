"""Sorts the statements of an XPPAUT .ode file by what they declare."""

import math
import re
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ...errors import InputError
from ..limits import MAX_NAME_LENGTH, MAX_STATES
from ..spelling import plain_name
from ..values import located
from .old_format import in_todays_format
from .statements import pairs, refusal, statements

Kind = Literal["state", "parameter", "number", "derived", "fixed", "function", "table", "special"]

_NAME = r"[^\W\d]\w*+"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_DIRECTIVE = re.compile(r"([a-zA-Z]++)\s++(?![='(/])(.*)")
_LEFT_SIDES = re.compile(
    rf"(?P<state>{_NAME})'|[dD](?P<rate>{_NAME})/[dD][tT]|!(?P<derived>{_NAME})|(?P<fixed>{_NAME})"
    rf"|(?P<start>{_NAME})\(0(?P<alone>\+)?\)|(?P<map>{_NAME})\([tT]\+1\)"
    rf"|(?P<function>{_NAME})\((?P<arguments>{_NAME}(?:,{_NAME})*)\)"
)
_EVENT = re.compile(r"([-+]?[01])(?=[\s{])\s*+(?:\{([^{}]++)\}\s*|([^{}]++))\{([^{}]*)\}.*")
_DIRECTIVES = (
    "parameters",
    "numbers",
    "initial",
    "auxiliary",
    "set",
    "bdry",
    "bndry",
    "only",
    "global",
    "table",
    "special",
)
_REFUSED = {
    "wiener": "noise (wiener) is",
    "markov": "Markov chains (markov) are",
    "volterra": "integral equations (volterra) are",
    "solve": "algebraic equations (solve) are",
    "export": "compiled libraries (export) are",
    "options": "files of options (options) are",
}


class Formula(NamedTuple):
    line: int
    text: str


class Symbol(NamedTuple):
    kind: Kind
    name: str  # as declared
    formula: Formula
    arguments: tuple[str, ...] = ()


class GlobalEvent(NamedTuple):
    sign: int  # of the condition's slope as it crosses zero, or 0 for either
    condition: Formula
    changes: list[tuple[str, Formula]]


@dataclass
class Declarations:
    """What a file declares, in its order. Keys are in lower case, since XPPAUT ignores case."""

    symbols: dict[str, Symbol] = field(default_factory=dict)
    starts: dict[str, Formula] = field(default_factory=dict)  # from init or x(0), whichever is later
    histories: dict[str, Formula] = field(default_factory=dict)  # from x(0)
    outputs: list[tuple[str, Formula]] = field(default_factory=list)
    events: list[GlobalEvent] = field(default_factory=list)
    promoted: set[str] = field(default_factory=set)  # the states that were declared as parameters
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
    for line, statement in in_todays_format(statements(text)):
        statement = statement.rstrip("; \t")
        if re.match(r"[dD][^=]*$", statement):
            file.notes.append((line, "as in XPPAUT, a line of text that begins with d ends the file, like 'done'."))
            break
        with located(f"line {line}"):
            if statement.startswith("@"):
                _options(file, line, statement[1:])
            elif directive := _DIRECTIVE.fullmatch(statement):
                _directive(file, line, directive[1], directive[2])
            elif "=" in statement.strip("=") and not statement.startswith((";", "*", "-", "/")):
                _equation(file, line, statement)
            else:
                _pass_over(file, line, statement)
    _promote_changed_parameters(file)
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


def _options(file: Declarations, line: int, text: str) -> None:
    for name, value in pairs(text):
        if name.lower().startswith("meth") and value.lower().startswith(("d", "0")):
            raise refusal("discrete-time maps (meth=discrete) are")
        if name.lower().startswith("dll_"):
            raise refusal(f"compiled libraries ({name}) are")
        file.options.append((name.lower(), Formula(line, value)))


def _directive_meant(word: str, rest: str) -> str | None:
    """XPPAUT goes by a word's first letter or two, and so takes some prose for a declaration, which does no harm."""
    key = word.lower()
    letters = 3 if "=" not in rest else 1 if key[0] in "pnivg" else 2
    return next((known for known in (*_DIRECTIVES, *_REFUSED) if known.startswith(key[:letters])), None)


def _directive(file: Declarations, line: int, word: str, rest: str) -> None:
    match _directive_meant(word, rest):
        case "parameters" | "numbers" as kind:
            for name, value in pairs(rest.replace(";", "; ")):
                file.declare("number" if kind == "numbers" else "parameter", name, _value(file, line, name, value))
        case "initial":
            for name, value in pairs(rest):
                file.starts[name.lower()] = _value(file, line, name, value)
        case "auxiliary":
            name, _, formula = rest.partition("=")
            file.outputs.append((name.strip(), Formula(line, formula)))
        case "set" if "{" in rest or "=" in rest:
            if not (named := re.fullmatch(r"([^{}]+)\{([^{}]*)\}", rest)):
                raise InputError("write a set as set NAME {a=1,b=2}.")
            file.sets[named[1].strip()] = line, dict(pairs(named[2]))
        case "global":
            file.events.append(_event(line, rest))
        case "table" | "special" as kind:
            name, definition = re.split(r"\s*=\s*|\s+|$", rest, maxsplit=1)
            file.declare(kind, name, Formula(line, definition))
        case "bdry" | "bndry":
            file.notes.append((line, "boundary conditions are not used: trajectories begin at the initial values."))
        case "only":  # which picks the columns of XPPAUT's own output
            pass
        case None if "=" in rest and word.lower() == "d":
            raise InputError(f"'{word} {rest[:40]}' has a space inside its left side. Remove it.")
        case None | "set":
            _pass_over(file, line, f"{word} {rest}")
        case refused:
            raise refusal(_REFUSED[refused])


def _pass_over(file: Declarations, line: int, text: str) -> None:
    if re.search(r"\w", text) and text.lower() != "end":
        file.notes.append((line, f"'{text[:40]}' is passed over, as in XPPAUT. Put # before a comment."))


def _value(file: Declarations, line: int, name: str, text: str) -> Formula:
    """A number, without a unit or other text stuck to it."""
    if stuck := re.fullmatch(rf"([-+]?(?>{NUMBER}))(;.*|[^-+*/^%.\d]\D*)", text):
        _pass_over(file, line, stuck[2])
        text = stuck[1]
    plain_number(text, name)
    return Formula(line, text)


def _event(line: int, text: str) -> GlobalEvent:
    parts = _EVENT.fullmatch(text)
    changes = [change.partition("=") for change in parts[4].split(";") if change.strip()] if parts else []
    if parts is None or not changes or not all(equals for _, equals, _ in changes):
        raise InputError("write an event as global 1 x-1 {x=0;y=y+1}, with 1, -1 or 0 for its direction.")
    named = [(plain_name(name).lower(), Formula(line, formula)) for name, _, formula in changes]
    return GlobalEvent(int(parts[1]), Formula(line, parts[2] or parts[3]), named)


def _promote_changed_parameters(file: Declarations) -> None:
    """A parameter that an event changes becomes a state that is otherwise constant."""
    for key, formula in (change for event in file.events for change in event.changes):
        if (symbol := file.symbols.get(key)) and symbol.kind == "parameter":
            del file.symbols[key]
            file.declare("state", symbol.name, Formula(formula.line, "0"))
            file.starts[key] = symbol.formula
            file.promoted.add(key)
            file.notes.append((formula.line, f"an event changes the parameter {symbol.name}, so it is now a state."))


def _equation(file: Declarations, line: int, text: str) -> None:
    left, _, right = text.partition("=")
    left, formula = "".join(left.split()), Formula(line, right)
    if left == "0":
        raise refusal("algebraic equations (0=...) are")
    side = _LEFT_SIDES.fullmatch(left)
    if side is None:
        raise InputError(f"'{text[:40]}' is no statement that is known. Write x'=..., name=... or f(x)=..., or add #.")
    if side["map"]:
        raise refusal(f"discrete-time maps ({left}=...) are")
    if side["start"]:
        file.starts[key := plain_name(side["start"]).lower()] = formula
        if not side["alone"]:
            file.histories[key] = formula
    elif side["function"]:
        arguments = tuple(plain_name(side["arguments"]).lower().split(","))
        file.declare("function", side["function"], formula, arguments)
    elif state := side["state"] or side["rate"]:
        file.declare("state", state, formula)
    else:
        file.declare("derived" if side["derived"] else "fixed", side["derived"] or side["fixed"], formula)
