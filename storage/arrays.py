"""One zarr array: its metadata document, the names of its chunk files and their bytes.

The files are encoded here and not by zarr, which neither syncs them to the disk nor can stage several and reveal them
in order. The tests read them back with zarr.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import isnan, prod
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc, VLenUTF8, blosc  # pyright: ignore[reportAttributeAccessIssue]

TEXT = "string"
HEADER_BYTES = 16  # of a Blosc frame; the last four give the frame's length
LARGEST_CHUNK_BYTES = 2**31 - 2**10  # Blosc's limit
_CHECKSUM_BYTES = 4
_CACHED_VALUES, _LEAST_RUN = 2**15, 64
_COMPRESSOR, _LEVEL = "lz4", 5
_KEY_ENCODING = {"name": "default", "configuration": {"separator": "."}}  # "/" would add folders to every chunk
_CHUNK_NAME = re.compile(r"c(\.(0|[1-9][0-9]*))*")

# Workers already fill the cores, and Blosc's threads would order its blocks differently from run to run.
blosc.use_threads = False


def has_full_length(header: bytes, size: int) -> bool:
    """Whether a chunk file is as long as its first bytes say."""
    return size > HEADER_BYTES and int.from_bytes(header[12:HEADER_BYTES], "little") + _CHECKSUM_BYTES == size


def is_intact(data: bytes | None) -> bool:
    return data is not None and has_full_length(data, len(data)) and _checksum(data[:-4]) == data[-4:]


def _checksum(data: bytes) -> bytes:
    return google_crc32c.value(data).to_bytes(_CHECKSUM_BYTES, "little")


def index_of(file_name: str) -> tuple[int, ...] | None:
    """The place of a chunk file in its array, or None for any other file."""
    return tuple(map(int, file_name.split(".")[1:])) if _CHUNK_NAME.fullmatch(file_name) else None


@dataclass(frozen=True)
class Array:
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    fill: Any
    attrs: Mapping[str, Any] = field(default_factory=dict)
    # The order of the axes in a file, if it is not theirs. With the sweep's axes last, like values lie side by side,
    # and a stability map compresses four times better.
    order: tuple[int, ...] = ()

    @classmethod
    def from_document(cls, name: str, document: Mapping[str, Any]) -> "Array | None":
        """None for an array that was encoded by other software, or by none."""
        try:
            dtype, fill = document["data_type"], document["fill_value"]
            codecs = list(document["codecs"])
            order = tuple(codecs.pop(0)["configuration"]["order"]) if codecs[0]["name"] == "transpose" else ()
            is_ours = [codec["name"] for codec in codecs[1:]] == ["blosc", "crc32c"]
            if not is_ours or document["chunk_key_encoding"] != _KEY_ENCODING:
                return None
            dims, shape = tuple(document.get("dimension_names") or ()), tuple(document["shape"])
            chunks = tuple(document["chunk_grid"]["configuration"]["chunk_shape"])
            fill = float(fill) if dtype.startswith("float") else fill
            return cls(name, dims, shape, chunks, dtype, fill, document.get("attributes", {}), order)
        except (KeyError, TypeError, ValueError, AttributeError):
            return None

    def document(self) -> dict[str, Any]:
        plain = {"name": "bytes", "configuration": {"endian": "little"}}
        compression = {"typesize": self.itemsize, "cname": _COMPRESSOR, "clevel": _LEVEL, "shuffle": "shuffle"}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.chunks)}},
            "chunk_key_encoding": _KEY_ENCODING,
            "fill_value": "NaN" if isinstance(self.fill, float) and isnan(self.fill) else self.fill,
            "codecs": [
                *([{"name": "transpose", "configuration": {"order": list(self.order)}}] if self.order else []),
                {"name": "vlen-utf8", "configuration": {}} if self.dtype == TEXT else plain,
                {"name": "blosc", "configuration": {**compression, "blocksize": 0}},
                {"name": "crc32c"},
            ],
            "attributes": dict(self.attrs),
            "dimension_names": list(self.dims),
        }

    @property
    def itemsize(self) -> int:
        return 1 if self.dtype == TEXT else np.dtype(self.dtype).itemsize

    @property
    def is_empty(self) -> bool:
        return 0 in self.shape

    def file_name(self, index: Sequence[int] = ()) -> str:
        """`index` counts along the sweep's dimensions. The array's own dimensions are never cut."""
        return ".".join(["c", *map(str, index), *"0" * (len(self.shape) - len(index))])

    def key(self, index: Sequence[int] = ()) -> str:
        return f"{self.name}/{self.file_name(index)}"

    def encode(self, block: np.ndarray) -> bytes:
        if self.dtype == TEXT:
            raw = np.frombuffer(VLenUTF8().encode(block.astype(object)), np.uint8)
        elif block.shape == self.chunks:
            raw = self._in_file_order(block)
        else:
            raw, chunk = self._blank()
            raw[...] = self.fill
            chunk[(*map(slice, block.shape), ...)] = block
        frame = bytes(Blosc(_COMPRESSOR, _LEVEL, Blosc.SHUFFLE).encode(raw))
        return frame + _checksum(frame)

    def _in_file_order(self, chunk: np.ndarray) -> np.ndarray:
        is_rotation = self.order and self.order == (*range(self.order[0], chunk.ndim), *range(self.order[0]))
        if not (is_rotation and chunk.flags.c_contiguous):
            return np.ascontiguousarray(chunk.transpose(self.order) if self.order else chunk, self._stored_type).ravel()
        rows = chunk.reshape(prod(chunk.shape[: self.order[0]]), -1)
        raw = np.empty(rows.shape[::-1], self._stored_type)
        step = max(_CACHED_VALUES // rows.shape[1], _LEAST_RUN)
        for first in range(0, len(rows), step):  # in pieces that stay in the cache, which is over three times as fast
            raw[:, first : first + step] = rows[first : first + step].T
        return raw.ravel()

    def decode(self, data: bytes | None) -> np.ndarray | None:
        """The whole chunk with its padding, or None if the file is missing or damaged."""
        if data is None or not is_intact(data):
            return None
        frame = memoryview(data)[:-_CHECKSUM_BYTES]
        if self.dtype == TEXT:
            return np.array(VLenUTF8().decode(Blosc().decode(frame)), dtype=object)
        raw, chunk = self._blank()
        if int.from_bytes(frame[4:8], "little") != raw.nbytes:
            return None
        Blosc().decode(frame, out=raw)
        return chunk

    def filled(self) -> np.ndarray:
        """A whole chunk of the fill value."""
        raw, chunk = self._blank()
        raw[...] = self.fill
        return chunk

    @property
    def _stored_type(self) -> np.dtype:
        return np.dtype(self.dtype).newbyteorder("<")

    def _blank(self) -> tuple[np.ndarray, np.ndarray]:
        """Room for a chunk, flat as in the file, and a view of it with the array's axes."""
        order = self.order or range(len(self.chunks))
        raw = np.empty(prod(self.chunks), self._stored_type)
        return raw, raw.reshape([self.chunks[axis] for axis in order]).transpose(np.argsort(order))
