"""The names that a query can use, and their values in one chunk."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from ...errors import InputError
from ...models.results import regime
from ...models.spelling import listed, suggest
from ..contents import Contents
from ..metadata import POINT, flags_of
from .following import SLOT

_OUTPUTS = "_output"


@dataclass(frozen=True)
class QueryTerm:
    """A coordinate, a fixed value, or one element of a variable at each point or at each equilibrium."""

    source: str
    index: tuple[int, ...] = ()
    per_slot: bool = False
    constant: float | None = None
    flags: Mapping[int, str] = field(default_factory=dict)
    texts: Sequence[str] = ()


class Vocabulary:
    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        self.states: list[str] = contents.labels("state")
        self.terms: dict[str, QueryTerm] = {}
        self.groups: dict[str, list[str]] = {}  # "final" stands for final.u, final.v and so on
        for name in contents.varied:
            self.terms[name] = QueryTerm(name)
        for name in contents.fields:
            self._add_variable(name)
        if POINT in contents.dims:
            self.terms.setdefault(POINT, QueryTerm(POINT))
        if any(term.per_slot for term in self.terms.values()):
            self.terms.setdefault(SLOT, QueryTerm(SLOT, per_slot=True))
        for name, value in contents.record.get("fixed", {}).items():
            term = QueryTerm(name, constant=float(value))
            if name not in contents.varied:
                self.terms.setdefault(f"parameter_{name}" if name in self.terms else name, term)
        for name in self.groups.get("equilibrium", ()):
            self.terms.setdefault(name.partition(".")[2], self.terms[name])

    def _add_variable(self, name: str) -> None:
        variable = self.contents.fields[name]
        per_slot = variable.dims[:1] == (SLOT,)
        dims, flags = variable.dims[per_slot:], flags_of(variable.attrs)
        if not dims:
            self.terms[name] = QueryTerm(name, per_slot=per_slot, flags=flags, texts=variable.texts)
            return
        labels = [self.contents.labels(dim) for dim in dims]
        for index in product(*(range(len(values)) for values in labels)):
            # Names come first, as in trajectory.u.3. A time is no part of a name, so its place stands for it.
            parts = [i if isinstance(values[i], float) else values[i] for values, i in zip(labels, index, strict=True)]
            suffix = ".".join(map(str, sorted(parts, key=lambda part: not isinstance(part, str))))
            for group in {name, name.removesuffix(_OUTPUTS)}:
                self.terms[f"{group}.{suffix}"] = QueryTerm(name, index, per_slot, flags=flags)
                self.groups.setdefault(group, []).append(f"{group}.{suffix}")

    def check(self, name: str) -> None:
        if name in self.terms:
            return
        if name in self.groups:
            raise InputError(f"'{name}' holds several values. Choose one of {listed(self.groups[name], 12)}.")
        homes = [full for members in self.groups.values() for full in members if full.partition(".")[2] == name]
        if homes:
            raise InputError(f"'{name}' alone is ambiguous. Write one of {listed(homes, 12)}.")
        short = dict.fromkeys(f"{key.partition('.')[0]}.*" if "." in key else key for key in self.terms)
        raise InputError(f"unknown name '{name}'.{suggest(name, self.terms)} The names are {listed(short, 60)}.")

    def has_words(self, name: str) -> bool:
        return self.terms[name].source == "regime" or bool(self.terms[name].flags or self.terms[name].texts)

    def code(self, name: str, text: str) -> int:
        """The code that stands for these words in a variable."""
        if self.terms[name].source == "regime":
            return regime.from_words(text, self.states)
        if texts := self.terms[name].texts:
            if text not in texts:
                raise InputError(f"{name} is never '{text}'.{suggest(text, texts)} It is one of {listed(texts, 12)}.")
            return texts.index(text)
        codes = {_plain(words): code for code, words in self.terms[name].flags.items()}
        for words, code in codes.items():
            if _plain(text) in (words, *words.split(" or ")):
                return code
        raise InputError(f"{name} is never '{text}'. It is one of {listed(map(repr, codes))}.")

    def words(self, name: str, codes: np.ndarray) -> np.ndarray:
        term = self.terms[name]
        distinct, which = np.unique(codes, return_inverse=True)
        if term.source == "regime":
            words = [regime.words(code, self.states) for code in distinct.tolist()]
        elif term.texts:
            words = [term.texts[code] for code in distinct.tolist()]
        else:
            words = [term.flags.get(code, str(code)).replace("_", " ") for code in distinct.tolist()]
        return np.array(words, object)[which]


def _plain(words: str) -> str:
    return re.sub(r"[\s_-]+", " ", words.strip().lower())


class Chunk:
    """The values of names in one chunk. Each broadcasts against the chunk's shape with a last axis of slots."""

    def __init__(self, vocabulary: Vocabulary, number: int) -> None:
        self.vocabulary, self.contents, self.number = vocabulary, vocabulary.contents, number
        self.shape = self.contents.tiling.block(number)
        self._blocks: dict[str, np.ndarray] = {}

    def block(self, name: str) -> np.ndarray:
        if name not in self._blocks:
            self._blocks[name] = self.contents.fields[name].block(self.number)
        return self._blocks[name]

    @cached_property
    def used(self) -> Any:
        """Which slots hold an equilibrium, by the cheapest variable that was kept and can tell."""
        fields = self.contents.fields
        for code, words in flags_of(fields["kind"].attrs if "kind" in fields else {}).items():
            if words == "unused":
                return self.block("kind") != code
        if "equilibrium" in fields:
            return ~np.isnan(self.block("equilibrium")[..., 0])
        name = next(name for name, variable in fields.items() if variable.dims[:1] == (SLOT,))
        values = self.block(name).reshape(*self.shape, len(self.contents.labels(SLOT)), -1)
        return (~np.isnan(values) if values.dtype.kind == "f" else values >= 0).any(axis=-1)

    def stored(self, name: str) -> Any:
        term, contents = self.vocabulary.terms[name], self.contents
        if term.constant is not None:
            return np.float64(term.constant)
        if term.source in contents.fields:
            values = self.block(term.source)[(..., *term.index)]
            return values if term.per_slot else values[..., None]
        if term.source not in contents.dims:  # the slots, or what is left of an axis after a selection
            return contents.indexes[term.source]
        axis = contents.dims.index(term.source)
        part = contents.tiling.slices(self.number)[axis]
        values = contents.indexes[name][part] if name in contents.indexes else np.arange(part.start, part.stop)
        return values.reshape(-1, *[1] * (len(contents.dims) - axis))

    def value(self, name: str) -> Any:
        """As `stored`, with NaN for an integer that stands for no value."""
        term, values = self.vocabulary.terms[name], self.stored(name)
        if values.dtype.kind == "f":
            return values.astype(np.float64, copy=False)
        if term.per_slot:
            return np.where(self.used, values, np.nan)
        if not self.vocabulary.has_words(name) and values.size and values.min() < 0:  # a count that is not known
            return np.where(values < 0, np.nan, values)
        return values
