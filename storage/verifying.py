"""Checking every file of a store against its checksum, and handing damaged chunks back to the next run."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain

from ..errors import InputError
from .arrays import is_intact
from .store import Store, reaching

_READERS = 8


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

    def damaged_in(number: int) -> list[str]:
        keys = (array.key(store.tiling.index(number)) for array in arrays)
        return [key for key in keys if not is_intact(folder.read(key))]

    with reaching(folder, "read"), ThreadPoolExecutor(_READERS) as pool:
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
