"""A store as a lazy xarray dataset."""

import os
import secrets
from typing import Any

import dask.array
import numpy as np
import xarray
from dask.array.core import normalize_chunks

from .contents import READERS, StoredBlocks, of_store, open_copy
from .store import Store


def open_store(location: str | os.PathLike[str]) -> xarray.Dataset:
    """Open a store, finished or not, from a path or an fsspec URL. Values are read when they are used.

    Unlike `xarray.open_zarr`, it shows only the chunks that are whole now: where a file is missing or cut short,
    `status` is 0 and every variable holds its fill value. Open the store again to see a running sweep's progress.
    """
    store = Store.open(location)
    if not store.is_original:
        return open_copy(store)
    contents = of_store(store)
    coords: dict[str, Any] = {k: (k, values, dict(store.arrays[k].attrs)) for k, values in contents.indexes.items()}
    results = {}
    for name, field in contents.fields.items():
        assert isinstance(field.block, StoredBlocks)
        attrs = {key: value for key, value in field.attrs.items() if key != "coordinates"}
        (results if name in store.result_names else coords)[name] = (store.arrays[name].dims, _lazy(field.block), attrs)
    dataset = xarray.Dataset(results, coords, dict(store.attrs))
    if store.added:
        added = open_copy(store)
        for name in store.added:
            (dataset.coords if name in added.coords else dataset)[name] = added[name].variable
    dataset.encoding["source"] = store.folder.name
    return dataset


def _lazy(blocks: StoredBlocks) -> Any:
    array = blocks.array
    lazy = dask.array.map_blocks(  # pyright: ignore[reportPrivateImportUsage]
        _Reader(blocks),
        name=f"{array.name}-{secrets.token_hex(16)}",
        chunks=normalize_chunks(array.chunks, array.shape),
        dtype=array.dtype,
        meta=np.empty((0,) * len(array.shape), array.dtype),
    )
    READERS[lazy.name] = blocks
    return lazy


class _Reader:
    def __init__(self, blocks: StoredBlocks) -> None:
        self.blocks = blocks
        self.token = secrets.token_hex(16)

    def __dask_tokenize__(self) -> str:
        return self.token

    def __call__(self, block_id: tuple[int, ...] = ()) -> np.ndarray:
        return self.blocks(self.blocks.store.tiling.number(block_id))
