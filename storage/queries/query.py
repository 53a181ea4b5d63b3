"""Selecting points by a condition, one chunk at a time."""

import os
import warnings
from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...models.values import located
from ..contents import Source, contents_of
from ..metadata import POINT, flags_of
from ..summary import INFERRED, percent
from .conditions import Expression
from .export import Rows, export
from .following import Description
from .vocabulary import Chunk, Vocabulary

if TYPE_CHECKING:
    import pandas

ROWS_SHOWN = 10  # in a notebook
_KEY, _STATUS = "", " "  # carried beside the columns, under names that no expression has


def query(
    source: Source,
    expression: str | None = None,
    *,
    columns: str | Sequence[str] | None = None,
    follow: str | None = None,
    sort: str | None = None,
    ascending: bool = False,
    top: int | None = None,
) -> "Selection":
    """The computed points of a store or a dataset at which `expression` holds. No values are read until it is used.

    A row is a point, or one equilibrium of a point if the query names a property of an equilibrium. `follow` admits
    only equilibria such as "stable u+v+w". `columns` and `sort` are expressions too. The largest comes first unless
    `ascending`, and `top` keeps only the first rows. An unfinished store is reported with a warning.
    """
    if top is not None and (not isinstance(top, int | np.integer) or top < 1):
        raise InputError(f"top is {top!r}. Give the number of rows to keep, 1 or more.")
    if ascending and sort is None:
        raise InputError("ascending has nothing to order. Say what to sort by.")
    selection = Selection(Vocabulary(contents_of(source)), expression, columns, follow, sort, ascending, top)
    if selection.missing:
        share = percent(selection.missing, selection.points)
        warnings.warn(
            f"{selection.missing:,} of {selection.points:,} points ({share}) are missing: "
            "they are not computed yet, and match nothing.",
            stacklevel=2,
        )
    return selection


class Selection:
    """What `query` returns. `points` counts the whole sweep, and `missing` those points that are not computed."""

    def __init__(
        self,
        vocabulary: Vocabulary,
        expression: str | None,
        columns: str | Sequence[str] | None,
        follow: str | None,
        sort: str | None,
        ascending: bool,
        top: int | None,
    ) -> None:
        self._vocabulary, self._contents = vocabulary, vocabulary.contents
        self._ascending, self._top = ascending, top
        causes = flags_of(self._contents.fields["status"].attrs)
        self._inferred = next((code for code, words in causes.items() if words == INFERRED), -1)
        self._condition = self._sort = self._followed = None
        if expression is not None:
            with located("the query"):
                self._condition = Expression(expression, vocabulary)
                self._condition.check_is_condition()
        if sort is not None:
            with located("the sort key"):
                self._sort = Expression(sort, vocabulary)
        if follow is not None:
            self._followed = Description.read(follow, vocabulary.states, self._contents.fields)
        given = [found for found in (self._condition, self._sort) if found]
        self._per_slot = follow is not None or any(found.per_slot for found in given)
        names = _split(columns) if isinstance(columns, str) else columns
        self._columns: dict[str, Expression] = {}
        for text in self._usual_columns(given) if names is None else map(str.strip, names):
            with located(f"the column '{text}'"):
                for name in [text] if text in vocabulary.terms else vocabulary.groups.get(text, [text]):
                    self._columns[name] = Expression(name, vocabulary)
        if not self._columns:
            raise InputError("the list of columns is empty. Name at least one.")
        self._per_slot |= any(column.per_slot for column in self._columns.values())

    def _usual_columns(self, given: list[Expression]) -> list[str]:
        terms, groups = self._vocabulary.terms, self._vocabulary.groups
        names = [POINT] * (POINT in self._contents.dims) + self._contents.varied
        names += [name for name in self._contents.fields if name in terms and not terms[name].per_slot]
        names += groups.get("final", [])
        if self._per_slot:
            names += groups.get("equilibrium", []) + [name for name in ("max_real", "kind") if name in terms]
        for name in (name for found in given for name in found.names):
            if all(terms[name] != terms[other] for other in names):
                names.append(name)
        return names

    @property
    def points(self) -> int:
        return self._contents.tiling.n_points

    @cached_property
    def missing(self) -> int:
        return self.points - self._contents.n_computed()

    def __repr__(self) -> str:
        return f"<Selection from {self._contents.name}: use .count(), .to_pandas() or .export(path)>"

    def _repr_html_(self) -> str:
        first = copy(self)
        first._top = min(self._top or ROWS_SHOWN, ROWS_SHOWN)
        rows = first.to_pandas()
        more = len(rows) == ROWS_SHOWN != self._top
        return rows.to_html() + f"<p>The first {ROWS_SHOWN} rows. <code>.to_pandas()</code> gives all.</p>" * more

    def count(self) -> int:
        """The number of points that match, whatever `top` is."""

        def in_chunk(number: int) -> np.ndarray:
            mask = self._mask(chunk := Chunk(self._vocabulary, number))
            mask = mask[..., 0] if mask.shape[-1] == 1 else mask.any(axis=-1)
            return np.array(
                [np.count_nonzero(mask), np.count_nonzero(mask & (chunk.block("status") == self._inferred))]
            )

        matches, inferred = sum(self._contents.map(in_chunk), np.zeros(2, int)).tolist()
        self._note_inferred(inferred, matches)
        return matches

    def _note_inferred(self, inferred: int, matches: int) -> None:
        if inferred:
            warnings.warn(f"{inferred:,} of the {matches:,} matches are inferred by an adaptive map.", stacklevel=3)

    def to_pandas(self) -> "pandas.DataFrame":
        import pandas

        return pandas.DataFrame(_joined(list(self._batches())))

    def export(self, path: str | os.PathLike[str]) -> int:
        """Stream the rows into a .csv, .parquet or .nc file, or as CSV to "-" (standard output). Returns how many."""
        attrs = {key: value for key, value in self._contents.attrs.items() if key != "ecosweep_format"}
        words = [*self._vocabulary.states, *self._columns]
        return export(self._batches(), path, attrs, is_ascii=all(word.isascii() for word in words))

    def _mask(self, chunk: Chunk) -> np.ndarray:
        mask = (chunk.block("status") != 0)[..., None]
        if self._followed is not None:
            mask = mask & self._followed.matches(chunk.block)
        elif self._per_slot:  # a point with no equilibrium keeps its first slot, and so one row
            mask = mask & (chunk.used | (np.arange(chunk.used.shape[-1]) == 0))
        return mask if self._condition is None else mask & self._condition.holds(chunk)

    def _rows(self, number: int) -> Rows:
        chunk = Chunk(self._vocabulary, number)
        mask = self._mask(chunk)
        chosen = np.nonzero(mask)
        if not chosen[0].size:
            return self._no_rows()
        rows = {}
        if self._sort is not None:
            key = np.broadcast_to(self._sort.value(chunk), mask.shape)[chosen]
            rows[_KEY] = key if self._ascending else -key
        if self._top is not None:
            best = np.argsort(rows[_KEY], kind="stable")[: self._top] if rows else slice(self._top)
            chosen, rows = tuple(index[best] for index in chosen), _taken(rows, best)
        rows[_STATUS] = np.broadcast_to(chunk.stored("status"), mask.shape)[chosen]
        for text, column in self._columns.items():
            is_name = column.root.op == "name"
            values = chunk.stored(column.root.label) if is_name else column.value(chunk)
            rows[text] = np.broadcast_to(values, mask.shape)[chosen].astype(self._dtype(column), copy=False)
        return rows

    def _dtype(self, column: Expression) -> Any:
        if column.root.op != "name" or (term := self._vocabulary.terms[column.root.label]).constant is not None:
            return np.float64
        home = self._contents.fields.get(term.source) or self._contents.indexes.get(term.source)
        return np.int64 if home is None else home.dtype

    def _no_rows(self) -> Rows:
        carried = {_KEY: np.empty(0), _STATUS: np.empty(0, np.int8)}
        return carried | {text: np.empty(0, self._dtype(column)) for text, column in self._columns.items()}

    def _batches(self) -> Iterator[Rows]:
        """At least one batch, so that an empty result still has its columns."""
        batches = self._contents.map(self._rows, small_results=False)
        if self._sort is not None:
            batches = [self._sorted(batches)]
        matches = inferred = 0
        yield self._in_words(self._no_rows())
        for rows in batches:
            rows = _taken(rows, slice(self._top and self._top - matches))
            matches += len(rows[_STATUS])
            inferred += int(np.count_nonzero(rows[_STATUS] == self._inferred))
            yield self._in_words(rows)
            if matches == self._top:
                break
        self._note_inferred(inferred, matches)

    def _sorted(self, batches: Iterator[Rows]) -> Rows:
        def ordered(parts: list[Rows]) -> Rows:
            rows = _joined(parts)
            return _taken(rows, np.argsort(rows[_KEY], kind="stable")[: self._top])  # NaN goes last

        kept, count = [self._no_rows()], 0
        for rows in batches:
            kept.append(rows)
            count += len(rows[_KEY])
            if self._top is not None and count > 2 * self._top:
                kept, count = [ordered(kept)], self._top
        return ordered(kept)

    def _in_words(self, rows: Rows) -> Rows:
        shown = {}
        for text, column in self._columns.items():
            coded = column.root.op == "name" and self._vocabulary.has_words(column.root.label)
            shown[text] = self._vocabulary.words(column.root.label, rows[text]) if coded else rows[text]
        return shown


def _split(text: str) -> list[str]:
    """Cut at the commas that are outside brackets."""
    depths = accumulate((sign in "([{") - (sign in ")]}") for sign in text)
    cuts = [i for i, depth in enumerate(depths) if text[i] == "," and not depth]
    pieces = (text[start + 1 : stop] for start, stop in zip([-1, *cuts], [*cuts, None], strict=True))
    return [piece for piece in pieces if piece.strip()]


def _taken(rows: Rows, which: Any) -> Rows:
    return {name: values[which] for name, values in rows.items()}


def _joined(parts: list[Rows]) -> Rows:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
