"""Compiled kernels, kept for each process in memory and for each machine on disk.

A cache only saves time, so whatever is wrong with it, the answer is to compile again.
"""

import hashlib
import os
import platform
import re
import tempfile
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from threading import Lock
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from ... import platforms
from .notices import announced

CACHE_BYTES = 512 * 2**20  # beyond this, the files unused for longest are removed from the disk
SMALLEST_FILE_BYTES = 4096  # the room that any file takes
KERNELS_IN_MEMORY = 64

_TRACED_PACKAGES = ("diffrax", "optimistix", "lineax", "equinox", "numpy")  # their code becomes part of a program
_COMPILER_FOLDER = "warp"
_DIGEST_BYTES = hashlib.sha256().digest_size

Kernel = TypeVar("Kernel")


class _Stopwatch:
    """The wall time for which at least one thread has been inside."""

    def __init__(self) -> None:
        self._lock, self._inside, self._since, self._total = Lock(), 0, 0.0, 0.0

    def __enter__(self) -> None:
        with self._lock:
            self._since = self._since if self._inside else time.perf_counter()
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            self._total += 0 if self._inside else time.perf_counter() - self._since

    def seconds(self) -> float:
        with self._lock:
            return self._total + (time.perf_counter() - self._since if self._inside else 0)


_waiting = _Stopwatch()
_loaded: dict[str, Any] = {}
_loading: WeakValueDictionary[str, Any] = WeakValueDictionary()  # a lock for each kernel that a thread is loading
_tables = Lock()
_made: dict[str, int] = {}  # how many of each kind, so that messages tell them apart


def seconds_compiling() -> float:
    """How long this process has so far traced, compiled, loaded or waited for kernels."""
    return _waiting.seconds()


def cache_folder() -> Path:
    chosen = os.environ.get("ECOSWEEP_CACHE")
    return Path(chosen) if chosen else Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ecosweep"


def kernel_name(*identity: Any) -> str:
    """The name of what tracing gives for this identity, with this source and these libraries."""
    return program_name(identity, _source(), _versions(*_TRACED_PACKAGES))


def program_name(*identity: Any) -> str:
    """The name of what a compiler makes of this program here. Nodes of a cluster share a home folder."""
    machine = _versions("jax", "jaxlib"), platform.python_version(), platform.machine(), platforms.processor()
    return hashlib.sha256(repr((identity, machine, os.environ.get("XLA_FLAGS"))).encode()).hexdigest()


def cached(name: str, key: str, load: Callable[[], Kernel | None], make: Callable[[], Kernel]) -> Kernel:
    """The kernel from memory, or from the disk by `load`, or else from `make`, which should write it there.

    Of the threads and processes that want one kernel at once, one makes it. Other kernels do not wait for it.
    """
    with _tables:
        lock = _loading.setdefault(name, Lock())
    with _waiting if name not in _loaded else nullcontext(), lock:
        kernel: Any = _loaded.get(name) or load()
        if kernel is None:
            with announced(_activity(title(key))), _one_process(name):
                kernel = load() or make()
        with _tables:
            _loaded.pop(name, None)
            _loaded[name] = kernel
            if len(_loaded) > KERNELS_IN_MEMORY:
                del _loaded[next(iter(_loaded))]
    return kernel


def _activity(kind: str) -> str:
    number = _made[kind] = _made.get(kind, 0) + 1
    return f"compiling {f'{kind} kernel {number}' if number > 1 else f'the {kind} kernel'}, which is kept for next time"


def in_memory() -> list[Any]:
    """The kernels that this process has used, the latest last."""
    with _tables:
        return list(_loaded.values())


def title(key: str) -> str:
    """The words that a kernel's key begins with."""
    words = re.search(r"[A-Za-z]+([ -][A-Za-z]+\b)?", key)
    return words[0] if words else "model's"


def read(name: str) -> bytes | None:
    with suppress(OSError, RuntimeError):  # the latter where there is no home folder
        path = _path(name)
        with path.open("rb") as file:
            if not platforms.is_own(os.fstat(file.fileno())):
                return None  # loading a kernel runs its code, so another user's file is not trusted
            digest, content = file.read(_DIGEST_BYTES), file.read()
        if hashlib.sha256(content).digest() == digest:
            with suppress(OSError):
                os.utime(path)
            return content
    return None


def write(name: str, content: bytes) -> None:
    with suppress(OSError, RuntimeError):
        handle, partial = tempfile.mkstemp(suffix=".kernel", dir=_made_folder())
        with os.fdopen(handle, "wb") as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(partial, _path(name))
        _trim()


def compiler_folder() -> Path | None:
    """Where Warp keeps its machine code, in a folder for each kernel. None if there can be no such place."""
    with suppress(OSError, RuntimeError):
        folder = _made_folder() / _COMPILER_FOLDER
        folder.mkdir(mode=0o700, exist_ok=True)
        if platforms.is_own(folder.stat()) and os.access(folder, os.W_OK):
            return folder
    return None


def _made_folder() -> Path:
    cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
    return cache_folder()


def _path(name: str) -> Path:
    return cache_folder() / f"{name}.kernel"


def _one_process(name: str) -> AbstractContextManager[None]:
    try:
        return platforms.locked(_made_folder() / f"{name}.lock")
    except (OSError, RuntimeError):
        return nullcontext()


def _trim() -> None:
    files = []
    for path in (*cache_folder().glob("*.kernel"), *cache_folder().glob(f"{_COMPILER_FOLDER}/*/*/*")):
        with suppress(FileNotFoundError):  # another process trims as well
            files.append((path.stat(), path))
    total = 0
    for details, path in sorted(files, key=lambda file: -file[0].st_mtime_ns):
        total += max(details.st_size, SMALLEST_FILE_BYTES)
        if total > CACHE_BYTES:
            path.unlink(missing_ok=True)
            if path.suffix != ".kernel":
                with suppress(OSError):
                    path.parent.rmdir()  # once it is empty


@cache
def _source() -> str:
    package = Path(__file__).parents[2]
    source = hashlib.sha256()
    for path in sorted([*package.glob("kernels/**/*.py"), *package.glob("models/**/*.py")]):
        source.update(path.read_bytes())
    return source.hexdigest()


@cache
def _versions(*packages: str) -> dict[str, str]:
    versions = {}
    for package in packages:
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return versions
