"""Checking every file of a store against its checksum, and handing damaged chunks back to the next run."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain

from ..errors import InputError
from .arrays import Array, is_intact
from .folders import REQUESTS_AT_ONCE
from .store import Store, reaching


@dataclass(frozen=True)
class Damage:
    files: list[str]
    chunks: list[int]
    released: bool  # whether these chunks now read as not computed, which needs a store that can be written


def verify(store: Store) -> Damage:
    """Remove `status` from every damaged chunk, and then its damaged files, so that no reader meets them."""
    if not store.is_original:
        raise InputError(f"{store.folder.name} is a copy that other software has saved. Verify the original store.")
    folder, status, arrays = store.folder, store.arrays["status"], store.chunked

    def is_sound(array: Array, number: int) -> bool:
        data = folder.read(array.key(store.tiling.index(number)))
        return store.is_blank(array, number) if data is None else is_intact(data)

    def damaged_in(number: int) -> list[str]:
        return [array.key(store.tiling.index(number)) for array in arrays if not is_sound(array, number)]

    with reaching(folder, "read"), ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        claimed = store.listed(status)
        found = {number: keys for number, keys in zip(claimed, pool.map(damaged_in, claimed), strict=True) if keys}
        indexes = [array.key() for array in store.indexes if store.index_values(array) is None]
        files = [*store.lost_documents(), *indexes, *chain.from_iterable(found.values())]
    try:
        folder.remove(status.key(store.tiling.index(number)) for number in found)
        folder.remove(chain.from_iterable(found.values()))
    except OSError:
        return Damage(files, list(found), released=False)
    return Damage(files, list(found), released=True)
