"""The results of a sweep, chunk by chunk, whether they lie in a store or in a dataset.

Reading a store this way needs neither xarray nor zarr, so the commands start at once.
"""

import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from ..errors import InputError
from .arrays import Array
from .folders import LocalFolder
from .metadata import check_format, record_of
from .store import Store, reaching
from .tiling import Tiling

if TYPE_CHECKING:
    import xarray

Source: TypeAlias = "str | os.PathLike[str] | xarray.Dataset"
R = TypeVar("R")

_MOST_THREADS = 8  # each holds a chunk, so this bounds the memory
_REMOTE_CHECK_SECONDS = 1
_LARGEST_WINDOW = 256
_POINTS_IN_MEMORY_AT_ONCE = 1 << 18


@dataclass(frozen=True, eq=False)
class StoredBlocks:
    """An array's chunks as they were when the store was opened: one that was not whole then reads as fill."""

    store: Store
    array: Array
    whole: frozenset[int]
    checked: list[float] = field(default_factory=lambda: [time.monotonic()])

    def __call__(self, number: int) -> np.ndarray:
        if number in self.whole and not self.array.is_empty:
            self._check_store()
            return self.store.block(self.array, number)
        block = self.store.tiling.block(number)
        return np.full(block + self.array.shape[len(block) :], self.array.fill, self.array.dtype)

    def _check_store(self) -> None:
        """After an extension, a file of the same name may hold other points."""
        store = self.store
        if isinstance(store.folder, LocalFolder) or time.monotonic() - self.checked[0] > _REMOTE_CHECK_SECONDS:
            if not store.has_same_points(store.now()):
                raise InputError(f"{store.folder.name} has been extended, overwritten or removed. Open it again.")
            self.checked[0] = time.monotonic()


# The readers behind the dask arrays of open_store, by the arrays' names. Any change to an array gives it a new name.
READERS: WeakValueDictionary[str, StoredBlocks] = WeakValueDictionary()


@dataclass(frozen=True)
class Field:
    """A variable that has the sweep's dimensions, then `dims`."""

    dims: tuple[str, ...]
    dtype: np.dtype
    attrs: Mapping[str, Any]
    block: Callable[[int], np.ndarray]
    texts: Sequence[str] = ()  # of a column of text, whose blocks hold places in this list


@dataclass(frozen=True)
class Contents:
    name: str
    attrs: Mapping[str, Any]
    dims: tuple[str, ...]
    tiling: Tiling
    numbers: Sequence[int]  # the chunks that may hold computed points
    fields: Mapping[str, Field]  # the coordinates along `point` among them
    indexes: Mapping[str, np.ndarray]  # axes, labels, and the scalars that are left of axes selected away
    log_scaled: frozenset[str]

    @cached_property
    def record(self) -> dict[str, Any]:
        return record_of(self.attrs)

    @property
    def varied(self) -> list[str]:
        points = self.record["points"]
        names = points["axes"] if "axes" in points else points["columns"]
        return [name for name in names if name in self.indexes or name in self.fields]

    def labels(self, dim: str) -> list[Any]:
        return np.atleast_1d(self.indexes.get(dim, [])).tolist()

    def rows(self, name: str, number: int) -> np.ndarray:
        """A field's values in a chunk, one row a point."""
        block = self.fields[name].block(number)
        return block.reshape(int(np.prod(block.shape[: len(self.dims)])), *block.shape[len(self.dims) :])

    def n_computed(self) -> int:
        status = self.fields["status"].block
        if isinstance(status, StoredBlocks):  # a stored chunk is computed as a whole
            return self.tiling.points_in(self.numbers)
        return sum(self.map(lambda number: int(np.count_nonzero(status(number)))))

    def map(self, task: Callable[[int], R], small_results: bool = True) -> Iterator[R]:
        """The task's result for each chunk in order, computed through dask a few at a time."""
        from dask.system import CPU_COUNT
        from dask.threaded import get  # dask.compute would spend longer importing distributed than most queries take

        threads = min(CPU_COUNT, _MOST_THREADS)
        window = _LARGEST_WINDOW if small_results else threads
        for start in range(0, len(self.numbers), window):
            graph = {
                ("chunk", number): (partial(_call, task, number),) for number in self.numbers[start : start + window]
            }
            yield from get(graph, list(graph), num_workers=threads)  # pyright: ignore


def _call(task: Callable[[int], R], number: int) -> R:
    with np.errstate(all="ignore"):  # unused slots hold NaN
        return task(number)


def contents_of(source: "Source | Contents") -> Contents:
    if isinstance(source, Contents):
        return source
    if isinstance(source, str | os.PathLike):
        store = Store.open(source)
        if not store.is_original:
            return _of_dataset(open_copy(store), store.folder.name)
        return _with_added(of_store(store), store) if store.added else of_store(store)
    return _of_dataset(source, "the dataset")


def of_store(store: Store) -> Contents:
    with reaching(store.folder, "read"):
        whole, _ = store.survey()
        indexes = {}
        for array in store.indexes:
            indexes[array.name] = store.index_values(array)
            if indexes[array.name] is None:
                raise InputError(
                    f"{store.folder.name}: the coordinate {array.name} is missing or damaged. "
                    "Run the sweep's command again to restore it."
                )
    dims, readable = store.arrays["status"].dims, frozenset(whole)
    fields = {
        array.name: Field(
            array.dims[len(dims) :], np.dtype(array.dtype), array.attrs, StoredBlocks(store, array, readable)
        )
        for array in [*store.columns, *(store.arrays[name] for name in store.result_names)]
    }
    fields |= {name: _annotation(indexes.pop(name), store.tiling) for name in store.annotations}
    log_scaled = frozenset(name for name, array in store.arrays.items() if array.attrs.get("scale") == "log")
    return Contents(store.folder.name, store.attrs, dims, store.tiling, whole, fields, indexes, log_scaled)


def _annotation(values: np.ndarray, tiling: Tiling) -> Field:
    texts: Any = np.empty(0)
    if values.dtype.kind not in "iuf":
        texts, values = np.unique(values.astype(object), return_inverse=True)
    return Field((), values.dtype, {}, lambda number: values[tiling.slices(number)], texts.tolist())


def _with_added(contents: Contents, store: Store) -> Contents:
    """With the numbers that the user has put into the store, where they have a value at every point."""
    dataset, dims, fields, indexes = open_copy(store), contents.dims, dict(contents.fields), dict(contents.indexes)
    for name in store.added:
        variable = dataset[name].variable
        if variable.dims == (name,):
            indexes[name] = variable.values
        elif set(dims) <= set(variable.dims) and variable.dtype.kind in "biuf":
            ordered = variable.transpose(*dims, ...)
            own = tuple(map(str, ordered.dims[len(dims) :]))
            fields[name] = Field(own, variable.dtype, variable.attrs, partial(_cut, ordered, contents.tiling))
    return replace(contents, fields=fields, indexes=indexes)


def open_copy(store: Store) -> "xarray.Dataset":
    """Open what other software has saved, with that software."""
    import xarray

    folder = store.folder
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated metadata")
        dataset = xarray.open_zarr(getattr(folder, "path", None) or getattr(folder, "url", None))
    dataset.attrs.update(store.attrs)
    return dataset


def _of_dataset(dataset: "xarray.Dataset", name: str) -> Contents:
    if "status" not in getattr(dataset, "data_vars", ()):
        raise InputError(f"{name.capitalize()} has no variable status. Give a store's path, or a sweep's dataset.")
    check_format(name, dataset.attrs)
    status = dataset["status"].variable
    dims = tuple(map(str, status.dims))
    reader = READERS.get(getattr(status.data, "name", ""))
    tiling = reader.store.tiling if reader else Tiling(status.shape, _chunks_for(status))
    fields, indexes = {}, {}
    for key, variable in dataset.variables.items():
        if key in dataset.coords and variable.dims in ((key,), ()):
            indexes[str(key)] = variable.values
        elif variable.dims == dims and variable.dtype.kind in "OTU":
            fields[str(key)] = _annotation(variable.values, tiling)
        elif set(dims) <= set(variable.dims):
            ordered = variable if variable.dims[: len(dims)] == dims else variable.transpose(*dims, ...)
            stored = reader and READERS.get(getattr(ordered.data, "name", ""))
            block = stored if stored and stored.store.tiling == tiling else partial(_cut, ordered, tiling)
            fields[str(key)] = Field(tuple(map(str, ordered.dims[len(dims) :])), variable.dtype, variable.attrs, block)
    numbers = sorted(reader.whole) if reader else range(tiling.n_chunks)
    log_scaled = frozenset(str(key) for key, values in dataset.coords.items() if values.attrs.get("scale") == "log")
    return Contents(name, dataset.attrs, dims, tiling, numbers, fields, indexes, log_scaled)


def _chunks_for(status: "xarray.Variable") -> tuple[int, ...]:
    if status.chunks:
        return tuple(max(*sizes, 1) for sizes in status.chunks)
    chunks, room = [], _POINTS_IN_MEMORY_AT_ONCE
    for size in reversed(status.shape):
        chunks.append(max(min(size, room), 1))
        room //= chunks[-1]
    return tuple(reversed(chunks))


def _cut(variable: "xarray.Variable", tiling: Tiling, number: int) -> np.ndarray:
    return variable[(*tiling.slices(number), ...)].compute(scheduler="synchronous").values
