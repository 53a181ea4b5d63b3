"""What a figure calls a state, a parameter or an output: its entry in [labels], or else its name, typeset."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from matplotlib.mathtext import MathTextParser

from ..models.files.text_files import parse_toml
from ..models.spelling import plain_name
from .style import plain

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_GREEK = {
    word: unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}")
    for name in re.findall(
        r"\w+",
        "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
        "omega",
    )
    for word, case in ((name, "SMALL"), (name.capitalize(), "CAPITAL"))
}


def name_parts(name: str) -> tuple[str, str]:
    """A name's letter and its subscript. A name that is a word, such as `prey_young`, has none."""
    match = re.fullmatch(r"([^\W\d_]+)(?:_?(\d+)|_([A-Za-z0-9]+))?", name)
    if match is None or (match[3] and len(match[1]) > 1 and match[1] not in _GREEK):
        return name, ""
    return _GREEK.get(match[1], match[1]), match[2] or match[3] or ""


def in_unicode(text: str) -> str:
    """A name, or each name in a text, with `beta` as β and `E1` as E₁."""

    def one(name: re.Match[str]) -> str:
        letter, below = name_parts(name[0])
        return letter + (below.translate(_SUBSCRIPTS) if below.isdigit() else f"_{below}" if below else "")

    return _NAME.sub(one, text)


def typeset(name: str) -> str:
    """As `in_unicode`, for matplotlib, which can also lower the letters of `K_max`."""
    letter, below = name_parts(name)
    return plain(in_unicode(name)) if not below or below.isdigit() else rf"{letter}$_\mathregular{{{below}}}$"


def as_written(text: str) -> str:
    """A user's text. What stands between two dollar signs is mathematics, if it can be read as such."""
    if text.count("$") > 1 and not text.count("$") % 2:
        with suppress(ValueError):
            MathTextParser("path").parse(text)
            return text
    return plain(text)


class Labels:
    """Call it with a name to get the text for an axis."""

    def __init__(self, given: Mapping[str, str] | None = None, names: Iterable[str] = ()) -> None:
        self._given, names = dict(given or {}), set(names)
        looks = Counter(map(in_unicode, names))
        self._alike = {name for name in names if looks[in_unicode(name)] > 1}  # k1 and k_1 must stay apart
        self._names = names | self._given.keys()

    @classmethod
    def of_text(cls, model_text: str) -> "Labels":
        file = parse_toml(model_text)
        names = [plain_name(name) for table in ("equations", "parameters") for name in file.get(table, {})]
        return cls({plain_name(name): str(label) for name, label in file.get("labels", {}).items()}, names)

    def __call__(self, name: object) -> str:
        name = self._own(str(name))
        if name.startswith("initial_") and name not in self._names:
            return f"initial {self(name.removeprefix('initial_'))}"
        return as_written(self._given[name]) if name in self._given else self.symbol(name)

    def _own(self, stored: str) -> str:
        """A store puts a prefix before a parameter whose name it uses itself."""
        return stored if stored in self._names else re.sub("^(parameter_)+", "", stored)

    def symbol(self, name: object) -> str:
        """The short form, for legends and titles."""
        name = self._own(str(name))
        if name.startswith("initial_") and name not in self._names:
            return f"{self.symbol(name.removeprefix('initial_'))}(0)"
        return plain(name) if name in self._alike else typeset(name)

    def values(self, values: Mapping[Any, float], digits: int = 6) -> str:
        """Such as "β = 2, E₁ = 0.5"."""
        return ", ".join(f"{self.symbol(name)} = {value:.{digits}g}" for name, value in values.items())

    def within(self, text: str) -> str:
        """Text that holds names, such as the regime "x1+x2" or "E1 = 2", with each name typeset."""
        return _NAME.sub(lambda word: self.symbol(word[0]), plain(text))
