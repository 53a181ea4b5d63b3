"""An existing store, and which of its chunks are whole."""

import hashlib
import json
import os
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from .arrays import HEADER_BYTES, TEXT, Array, has_full_length, index_of
from .folders import Folder, LocalFolder, folder_at
from .metadata import (
    ANNOTATIONS,
    ATTRIBUTES_COPY,
    BLANK_CHUNKS,
    EXTENSION,
    FORMAT_KEY,
    MOVING_KEY,
    REPLACING_KEY,
    ROOT,
    as_file,
    check_format,
    record_of,
    root_document,
)
from .tiling import Tiling

_DECIDING = ("equations", "fixed", "analyses", "precision", "device", "adaptive", "points", "results", REPLACING_KEY)


@contextmanager
def reaching(folder: Folder, verb: str) -> Iterator[None]:
    """Report a place that cannot be used at all as bad input."""
    try:
        yield
    except OSError as error:
        advice = "the path, its permissions and the free space"
        if not isinstance(folder, LocalFolder):
            advice = "the URL, the endpoint and the credentials"
        raise InputError(f"Cannot {verb} {folder.name}: {error.strerror or error}. Check {advice}.") from None


@dataclass(frozen=True)
class Store:
    folder: Folder
    document: Mapping[str, Any]

    @classmethod
    def find(cls, folder: Folder) -> "Store | None":
        """The store in a folder, or None if there is no root document. Another's document is refused.

        While an extension is being moved into place, the store is the one in the extension's folder.
        """
        data = folder.read(ROOT)
        if data is None:
            return None
        try:
            document = json.loads(data)
            if moving := document.get("attributes", {}).get(MOVING_KEY):
                folder = folder.child(f"{EXTENSION}{int(moving, 16):016x}")
                document = json.loads(folder.read(ROOT) or b"")
            store = cls(folder, _restored(folder, document))
            check_format(folder.name, store.attrs)
            _ = store.varied, store.result_names, store.arrays
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{folder.name} is not an ecosweep store, or its {ROOT} is damaged. "
                "Check the path, or restore that file from a copy."
            ) from None
        return store

    @classmethod
    def open(cls, location: str | os.PathLike[str]) -> "Store":
        folder = folder_at(location)
        with reaching(folder, "read"):
            store = cls.find(folder)
        if store is None:
            absent = isinstance(folder, LocalFolder) and not folder.exists("")
            cause = "does not exist" if absent else f"is not an ecosweep store: it has no {ROOT}"
            if absent and os.path.isdir(meant := f"{folder.name}.zarr"):
                raise InputError(f"{folder.name} {cause}. Did you mean '{meant}'?")
            raise InputError(f"{folder.name} {cause}. Give the path that `ecosweep run` got with -o.")
        return store

    @property
    def attrs(self) -> Mapping[str, Any]:
        return self.document["attributes"]

    @cached_property
    def record(self) -> dict[str, Any]:
        return record_of(self.attrs)

    @property
    def members(self) -> Mapping[str, Any]:
        return (self.document.get("consolidated_metadata") or {}).get("metadata", {})

    @cached_property
    def arrays(self) -> dict[str, Array]:
        """The arrays that are encoded as ecosweep does it."""
        found = (Array.from_document(name, document) for name, document in self.members.items())
        return {array.name: array for array in found if array and array.name.isidentifier()}

    @property
    def result_names(self) -> list[str]:
        return self.attrs["results"].split()

    @property
    def varied(self) -> list[str]:
        points = self.record["points"]
        return list(points["axes"] if "axes" in points else points["columns"])

    @property
    def is_original(self) -> bool:
        """False for a copy that other software has saved with its own encoding or another shape."""
        if not {"status", *self.result_names, *self.varied} <= self.arrays.keys():
            return False
        points, status = self.record["points"], self.arrays["status"]
        shape = tuple(axis["size"] for axis in points["axes"].values()) if "axes" in points else (points["size"],)
        alike = all(array.chunks[: len(shape)] == status.chunks for array in self.chunked)
        return alike and status.shape == shape

    @cached_property
    def tiling(self) -> Tiling:
        return Tiling(self.arrays["status"].shape, self.arrays["status"].chunks)

    @property
    def columns(self) -> list[Array]:
        """The coordinates along `point`."""
        return [self.arrays[name] for name in self.record["points"].get("columns", ())]

    @property
    def chunked(self) -> list[Array]:
        """The arrays that have a file for every chunk."""
        return [
            array for array in [*self.columns, *map(self.arrays.get, self.result_names)] if array and not array.is_empty
        ]

    @property
    def indexes(self) -> list[Array]:
        """The axes, the labels and a table's annotations, which have one file each."""
        return [a for a in self.arrays.values() if a.dims == (a.name,) or a.name in self.annotations]

    @property
    def annotations(self) -> list[str]:
        return self.attrs.get(ANNOTATIONS, "").split()

    @property
    def added(self) -> list[str]:
        """The arrays that the user has put into the store."""
        own = {*self.result_names, *self.varied, *(array.name for array in self.indexes)}
        return [k for k, member in self.members.items() if k not in own and "/" not in k and "shape" in member]

    @cached_property
    def blank(self) -> Mapping[str, Container[int]]:
        """For each array of a finished store, the chunks that hold only the fill value, and so need no file."""
        with suppress(ValueError):
            return {name: set(numbers) for name, numbers in json.loads(self.folder.read(BLANK_CHUNKS) or b"").items()}
        return {}

    def is_blank(self, array: Array, number: int) -> bool:
        return number in self.blank.get(array.name, ())

    @cached_property
    def identity(self) -> str:
        """Differs between two stores unless the chunk files of one are right for the other."""
        return hashlib.sha256(json.dumps([*map(self.attrs.get, _DECIDING), self.tiling.chunks]).encode()).hexdigest()

    def now(self) -> "Store | None":
        """What the folder holds at present. That is quickly told while the root document has not changed."""
        if (data := self.folder.read(ROOT)) not in self._seen:
            found = Store.find(self.folder)
            self._seen.clear()
            self._seen[data] = found
            return found
        return self._seen.get(data) or Store.find(self.folder)

    @cached_property
    def _seen(self) -> dict[bytes | None, "Store | None"]:
        return {}

    def has_same_points(self, other: "Store | None") -> bool:
        """Whether the other's chunk files hold results for the very points that this one's do."""
        if other is None or (other.folder, other.tiling) != (self.folder, self.tiling):
            return False
        return all(other.attrs.get(key) == self.attrs.get(key) for key in ("equations", "fixed", "points"))

    def index_values(self, array: Array) -> np.ndarray | None:
        if array.is_empty:
            return np.array([], object if array.dtype == TEXT else array.dtype)
        return array.decode(self.folder.read(array.key()))

    def lost_documents(self) -> dict[str, bytes]:
        """The arrays' own metadata files that are missing or damaged, restored from their copies in the root."""
        lost = {}
        for name in self.arrays:
            try:
                json.loads(self.folder.read(f"{name}/{ROOT}") or b"")
            except ValueError:
                lost[f"{name}/{ROOT}"] = as_file(self.members[name])
        return lost

    def block(self, array: Array, number: int) -> np.ndarray:
        data = self.folder.read(key := array.key(self.tiling.index(number)))
        chunk = array.filled() if data is None and self.is_blank(array, number) else array.decode(data)
        if chunk is None:
            raise self.damaged(key)
        return chunk[(*map(slice, self.tiling.block(number)), ...)]

    def damaged(self, key: str) -> InputError:
        name = self.folder.name
        return InputError(
            f"{name}: the file {key} is missing or damaged. "
            f"Run `ecosweep info {name} --verify`, then the sweep's command again to redo what is lost."
        )

    def listed(self, array: Array) -> list[int]:
        """The chunks for which an array has a file. Those of `status` are the ones that claim to be computed."""
        counts, document = self.tiling.counts, f"{array.name}/{ROOT}"
        names = self.folder.names(array.name)
        if not names and self.folder.exists(document) and not self.folder.names(array.name):
            raise OSError("its files cannot be listed, so there is no telling which chunks are computed")
        indices = map(index_of, names)
        return sorted(
            self.tiling.number(index)
            for index in indices
            if index is not None and len(index) == len(array.shape) and all(map(int.__lt__, index, counts))
        )

    def survey(self, among: Container[int] | None = None) -> tuple[list[int], list[int]]:
        """The chunks that claim to be computed: those whose files are all there at full length, and the others."""
        claimed = [number for number in self.listed(self.arrays["status"]) if among is None or number in among]
        whole = {number: self.tiling.index(number) for number in claimed}
        for array in self.chunked:
            if not whole:
                break
            if isinstance(self.folder, LocalFolder):
                root = str(self.folder.path)
                found = {n: _is_full(f"{root}/{array.key(index)}") for n, index in whole.items()}
            else:  # an upload is never cut short, and a request for each header would take long
                present = set(self.folder.names(array.name))
                found = {n: array.file_name(index) in present or None for n, index in whole.items()}
            whole = {n: whole[n] for n, full in found.items() if full or (full is None and self.is_blank(array, n))}
        return list(whole), [number for number in claimed if number not in whole]


def members_in(folder: Folder) -> dict[str, Any]:
    """The metadata of the arrays in a folder, from their own documents."""
    members = {}
    for name in sorted(folder.names()):
        with suppress(ValueError):
            members[name] = json.loads(folder.read(f"{name}/{ROOT}") or b"")
    return members


def _restored(folder: Folder, document: Mapping[str, Any]) -> Mapping[str, Any]:
    """The root document with what xarray drops from it when it adds a variable. The user's attributes stay."""
    attrs, members = document.get("attributes", {}), (document.get("consolidated_metadata") or {}).get("metadata")
    if FORMAT_KEY in attrs and members:
        return document
    if (copy := folder.read(ATTRIBUTES_COPY)) is None:
        if FORMAT_KEY not in attrs and "not_computed" in json.dumps((members or {}).get("status")):
            raise InputError(
                f"{folder.name} is not an ecosweep store any more: another program has erased its attributes, as "
                "xarray's to_zarr(mode='a') does. Restore its zarr.json from a copy, or read it with xarray.open_zarr."
            )
        return {**document, "attributes": attrs}
    return root_document({**attrs, **json.loads(copy)}, members or members_in(folder))


def _is_full(path: str) -> bool | None:
    """None if there is no such file."""
    try:
        with open(path, "rb", buffering=0) as file:
            return has_full_length(file.read(HEADER_BYTES), os.fstat(file.fileno()).st_size)
    except FileNotFoundError:
        return None
