"""Who is at work on a store.

Runs of one sweep may share a store, since they write the same bytes and each file appears whole. Locks therefore only
keep `--overwrite` away from a live run, and are done without where a file system has none.
"""

import secrets
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

from ..platforms import lock, locked
from .folders import PARTIAL, Folder, LocalFolder

LOCK = ".lock"  # at the root, and only while a run creates, compares or overwrites the store
# Markers lie in an array's folder, because zarr warns about files that it does not know at the root.
_HOME, _PREFIX = "status", ".run-"


def alone_in(folder: Folder) -> AbstractContextManager[None]:
    """Take turns with other runs that create, compare or overwrite this store."""
    return locked(folder.path / LOCK) if isinstance(folder, LocalFolder) else nullcontext()


@contextmanager
def marked(folder: Folder) -> Iterator[str]:
    """Keep a file in the store while a run lasts. Workers that see it know that they see this very store."""
    key = f"{_HOME}/{_PREFIX}{secrets.token_hex(8)}"
    try:
        if isinstance(folder, LocalFolder):
            with (folder.path / key).open("xb") as file:
                lock(file.fileno(), wait=True)
                yield key
        else:
            folder.write({key: b""})
            yield key
    finally:
        with suppress(OSError):
            folder.remove([key])


def _markers(folder: Folder) -> list[str]:
    return [f"{_HOME}/{name}" for name in folder.names(_HOME) if name.startswith(_PREFIX)]


def _is_held(folder: Folder, key: str) -> bool:
    if isinstance(folder, LocalFolder):
        with suppress(OSError), (folder.path / key).open("r+b") as file:
            return not lock(file.fileno(), wait=False)
    return False


def live_runs(folder: Folder) -> int:
    """How many runs hold a lock on their marker. The kernel releases the lock of a run that is killed."""
    return sum(_is_held(folder, key) for key in _markers(folder))


def clear_leftovers(folder: Folder, array_names: list[str]) -> None:
    """Remove what killed runs left in a store that is now whole, where no one needs it any more."""
    with suppress(OSError):
        folder.remove(key for key in _markers(folder) if not _is_held(folder, key))
        if isinstance(folder, LocalFolder) and live_runs(folder) <= 1:
            for prefix in [".", *array_names]:
                folder.remove(f"{prefix}/{name}" for name in folder.names(prefix) if name.endswith(PARTIAL))
