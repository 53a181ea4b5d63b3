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
from .following import SLOT, Description
from .points import nearest_on_axis
from .vocabulary import Chunk, Vocabulary

if TYPE_CHECKING:
    import pandas
    import xarray

ROWS_SHOWN = 10  # in a notebook
_KEY, _STATUS, _UNSTABLE = "", " ", "  "  # carried beside the columns, under names that no expression has
# A query that names one of these has been written with stability in mind.
_ON_STABILITY = ("stable", "hurwitz", "hurwitz_minor", "kind", "max_real", "eigenvalue_real", "delay_dependence", SLOT)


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
    """Select the computed points of a sweep at which a condition holds.

    A row is a point, or one equilibrium of a point if the query names a property of an equilibrium. Unstable
    equilibria match too, unless you add ``and stable``. A warning says when they do, and when the store is unfinished.

    Parameters
    ----------
    source : str, path or xarray.Dataset
        A store, or what `sweep` or `open_store` returned.
    expression : str, optional
        The condition, such as ``'regime == "u+v" and a1 < 0.6'``. Without it, every computed point matches.
    columns : str or sequence of str, optional
        The names or expressions to list.
    follow : str, optional
        Admit only such equilibria, as in ``"stable u+v+w"``.
    sort : str, optional
        A name or an expression by which the rows are ordered, largest first.
    ascending : bool, optional
        Sort smallest first.
    top : int, optional
        Keep only so many rows.

    Returns
    -------
    Selection
        Its ``count()``, ``to_pandas()``, ``mask()`` and ``export(path)`` read the values.

    Examples
    --------
    >>> import ecosweep as es
    >>> result = es.sweep("leslie-gower-effort", {"a1": [0.45, 0.5, 0.6]})
    >>> coexisting = es.query(result, 'regime == "u+v+w"')
    >>> coexisting.count()
    2
    >>> result["a1"][coexisting.mask()].values.tolist()
    [0.45, 0.5]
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
    for text in selection.off_the_grid():
        warnings.warn(text, stacklevel=2)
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
        named = {vocabulary.terms[name].source for found in given for name in found.names}
        self._minds_unstable = (
            self._per_slot and follow is None and "stable" in self._contents.fields and named.isdisjoint(_ON_STABILITY)
        )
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

    def off_the_grid(self) -> Iterator[str]:
        """A remark on each == of the condition that no value of an axis meets."""
        for name, value in self._condition.equalities() if self._condition else ():
            is_axis = name in self._contents.varied and name in self._contents.indexes
            if is_axis and (nearest := nearest_on_axis(self._contents, name, value)[1]) != value:
                yield f"{name} is never exactly {value:.15g} in this sweep. Its nearest value is {nearest!r}."

    def __repr__(self) -> str:
        return f"<Selection from {self._contents.name}: use .count(), .to_pandas(), .mask() or .export(path)>"

    def _repr_html_(self) -> str:
        first = copy(self)
        first._top = min(self._top or ROWS_SHOWN, ROWS_SHOWN)
        rows = first.to_pandas()
        more = len(rows) == ROWS_SHOWN != self._top
        return rows.to_html() + f"<p>The first {ROWS_SHOWN} rows. <code>.to_pandas()</code> gives all.</p>" * more

    def count(self) -> int:
        """The number of points that match, whatever `top` is."""

        def in_chunk(number: int) -> np.ndarray:
            rows = self._mask(chunk := Chunk(self._vocabulary, number))
            points = _any_slot(rows)
            counted = [points, points & (chunk.block("status") == self._inferred), self._only_unstable(chunk, rows)]
            return np.array(list(map(np.count_nonzero, counted)))

        matches, inferred, unstable = sum(self._contents.map(in_chunk), np.zeros(3, int)).tolist()
        self._note(matches, inferred, unstable, "points match only through")
        return matches

    def mask(self) -> "xarray.DataArray":
        """True at the points that match, over the sweep's dimensions: for `Dataset.where`, whatever `top` is."""
        import xarray

        def in_chunk(number: int) -> tuple[np.ndarray, int]:
            rows = self._mask(chunk := Chunk(self._vocabulary, number))
            return _any_slot(rows), int(np.count_nonzero(self._only_unstable(chunk, rows)))

        contents, unstable = self._contents, 0
        matches = np.zeros(contents.tiling.shape, bool)
        for number, (block, count) in zip(contents.numbers, contents.map(in_chunk, small_results=False), strict=True):
            matches[contents.tiling.slices(number)] = block
            unstable += count
        self._note(int(np.count_nonzero(matches)), 0, unstable, "points match only through")
        axes = {dim: contents.indexes[dim] for dim in contents.dims if dim in contents.indexes}
        return xarray.DataArray(matches, axes, contents.dims, name="matches")

    def _unstable(self, chunk: Chunk) -> Any:
        return chunk.used & (chunk.block("stable") != 1) if self._minds_unstable else False

    def _only_unstable(self, chunk: Chunk, rows: np.ndarray) -> Any:
        return self._minds_unstable and _any_slot(rows) & ~_any_slot(rows & ~self._unstable(chunk))

    def _note(self, matches: int, inferred: int, unstable: int, what: str) -> None:
        if inferred:
            warnings.warn(f"{inferred:,} of the {matches:,} matches are inferred by an adaptive map.", stacklevel=3)
        if unstable:
            warnings.warn(
                f"{unstable:,} of the {matches:,} {what} equilibria that are not stable. "
                "To leave those out, add 'and stable' to the condition, or give --follow stable.",
                stacklevel=3,
            )

    def to_pandas(self) -> "pandas.DataFrame":
        import pandas

        return pandas.DataFrame(_joined(list(self._batches())))

    def export(self, path: str | os.PathLike[str]) -> int:
        """Stream the rows into a .csv, .parquet or .nc file, or as CSV to "-" (standard output). Returns how many."""
        attrs = {key: value for key, value in self._contents.attrs.items() if key != "ecosweep_format"}
        words = [
            *self._vocabulary.states,
            *self._columns,
            *(t for f in self._contents.fields.values() for t in f.texts),
        ]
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
        rows[_UNSTABLE] = np.broadcast_to(self._unstable(chunk), mask.shape)[chosen]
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
        carried = {_KEY: np.empty(0), _STATUS: np.empty(0, np.int8), _UNSTABLE: np.empty(0, bool)}
        return carried | {text: np.empty(0, self._dtype(column)) for text, column in self._columns.items()}

    def _batches(self) -> Iterator[Rows]:
        """At least one batch, so that an empty result still has its columns."""
        batches = self._contents.map(self._rows, small_results=False)
        if self._sort is not None:
            batches = [self._sorted(batches)]
        matches = inferred = unstable = 0
        yield self._in_words(self._no_rows())
        for rows in batches:
            rows = _taken(rows, slice(self._top and self._top - matches))
            matches += len(rows[_STATUS])
            inferred += int(np.count_nonzero(rows[_STATUS] == self._inferred))
            unstable += int(np.count_nonzero(rows[_UNSTABLE]))
            yield self._in_words(rows)
            if matches == self._top:
                break
        self._note(matches, inferred, unstable, "rows are")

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


def _any_slot(rows: np.ndarray) -> Any:
    return rows[..., 0] if rows.shape[-1] == 1 else rows.any(axis=-1)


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
