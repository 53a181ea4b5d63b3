"""What a task needs to find its points and to store their results."""

import errno
import secrets
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from math import prod

import numpy as np

from .folders import PARTIAL, failure
from .store import Store
from .summary import Summary, coded


@dataclass(frozen=True)
class Writer:
    """Small and picklable: the rows of a table are read back from the store."""

    store: Store
    marker: str | None
    axes: Mapping[str, np.ndarray]
    rows: Callable[[int, int], Mapping[str, np.ndarray]] | None  # of a sample that each task draws for itself
    states: tuple[str, ...]

    def size(self, number: int) -> int:
        return prod(self.store.tiling.block(number))

    def points(self, number: int) -> dict[str, np.ndarray]:
        """The varied values at each point of a chunk, in row-major order."""
        slices = self.store.tiling.slices(number)
        if self.rows is not None:
            return dict(self.rows(slices[0].start, slices[0].stop))
        if self.store.columns:
            return {column.name: self.store.block(column, number) for column in self.store.columns}
        meshes = np.meshgrid(*self.sides(number).values(), indexing="ij")
        return {name: mesh.ravel() for name, mesh in zip(self.axes, meshes, strict=True)}

    def sides(self, number: int) -> dict[str, np.ndarray]:
        """The chunk's part of each axis. Empty unless the points are a grid."""
        parts = self.store.tiling.slices(number)
        return {name: axis[part] for (name, axis), part in zip(self.axes.items(), parts, strict=False)}

    def write(self, number: int, values: Mapping[str, np.ndarray]) -> None:
        """Store a chunk, given one row a point. `status` appears only when all the rest is safely there."""
        store = self.store
        index, block = store.tiling.index(number), store.tiling.block(number)
        arrays = store.chunked
        if self.rows is None:
            arrays = [array for array in arrays if array.name in store.result_names]
        else:
            values = {**values, **self.points(number)}
        files = {a.key(index): a.encode(np.reshape(x := values[a.name], block + np.shape(x)[1:])) for a in arrays}
        key = store.arrays["status"].key(index)
        try:
            store.folder.write(files, self._check_store, last=key)
        except OSError as error:
            if isinstance(error, FileNotFoundError) and store.folder.exists(key):
                return self._check_store()  # another run finished the store, and cleared the files staged here
            raise self._unwritable(error) from None

    def summary(self, values: Mapping[str, np.ndarray]) -> Summary:
        """The tally of a chunk's results, small enough for a task to return."""
        kept = {name: values[name] for name in self.store.result_names}
        arrays = self.store.arrays
        flags = coded({name: (arrays[name].dims[len(arrays["status"].dims) :], arrays[name].attrs) for name in kept})
        return Summary.of_block(kept, flags, self.states)

    def probe(self) -> None:
        """Raise OSError unless this process sees the store that the run opened, and can write to it."""
        folder = self.store.folder
        if self.marker is None:
            return
        if not folder.exists(self.marker):
            raise OSError(f"cannot see the store {folder.name}; put it on a shared disk or in an object store")
        key = f"status/.{secrets.token_hex(8)}{PARTIAL}"
        try:
            folder.write({key: b""})
        except OSError as error:
            raise self._unwritable(error) from None
        with suppress(OSError):  # a bucket may allow writing and not deleting
            folder.remove([key])

    def _unwritable(self, error: OSError) -> OSError:
        return failure(f"cannot write to {self.store.folder.name}: {error.strerror or error}", error.errno)

    def _check_store(self) -> None:
        """A worker can outlive its run, and must then not write into another sweep's store."""
        now = self.store.now()
        if now is None:
            raise failure("the store is gone", errno.ENOENT)
        if now.identity != self.store.identity:
            raise OSError("the store was overwritten or extended during the run")
