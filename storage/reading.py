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
    """Open the results of a sweep, finished or not.

    Unlike `xarray.open_zarr`, it shows only the chunks that are whole now: where a file is missing or cut short,
    `status` is 0 and every variable holds its fill value. Open the store again to see a running sweep's progress.

    Parameters
    ----------
    location : str or path
        The store's folder, or an fsspec URL such as ``s3://bucket/map.zarr``.

    Returns
    -------
    xarray.Dataset
        One variable for each result, and those that you have added. Values are read when they are used.

    Examples
    --------
    >>> import ecosweep as es
    >>> _ = es.sweep("leslie-gower-effort", {"a1": [0.5, 0.6]}, store="two.zarr")
    >>> es.open_store("two.zarr")["n_stable"].values.tolist()
    [1, 0]
    """
    store = Store.open(location)
    if not store.is_original:
        return open_copy(store)
    contents = of_store(store)
    coords: dict[str, Any] = {k: (k, values, dict(store.arrays[k].attrs)) for k, values in contents.indexes.items()}
    results = {}
    for name, field in contents.fields.items():
        if not isinstance(field.block, StoredBlocks):
            array = store.arrays[name]
            coords[name] = (array.dims, store.index_values(array), dict(array.attrs))
            continue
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
