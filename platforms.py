"""All that differs between Linux, macOS and Windows. Each facility is looked for when it is used, and done without."""

import _thread
import codecs
import ctypes
import errno
import io
import os
import platform
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

_LOCK_PAUSE = 0.02  # seconds between tries, where a lock cannot be waited for
_KEPT_BYTES = 256 * 2**20
_LARGEST_ON_HEAP = 32 * 2**20  # the most that glibc allows
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_MOST_OPEN_FILES = (65536, 10240)  # tried in turn: macOS refuses the first, though it reports no hard limit


def _optional(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        return None


def lock(descriptor: int, wait: bool) -> bool:
    """Lock a file until it is closed. False if another holds the lock, and True on a file system that has no locks.

    The file must be a regular one and open for writing, or NFS does not show the lock to other machines.
    """
    if fcntl := _optional("fcntl"):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
    elif msvcrt := _optional("msvcrt"):
        while True:
            try:
                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
                break
            except OSError as error:
                if error.errno != errno.EACCES or not wait:
                    return error.errno != errno.EACCES
            time.sleep(_LOCK_PAUSE)
    return True


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Take turns with the threads, processes and machines that name the same path. The file exists only meanwhile.

    The lock of a process that is killed is free at once. Where the file cannot be made, the block runs with no lock.
    """
    descriptor = _locked_file(path)
    try:
        yield
    finally:
        if descriptor is not None:
            # Removed while it is held, so that whoever waits for it opens a new one. Windows removes only closed files.
            removed = _remove(path)
            os.close(descriptor)
            if not removed:
                _remove(path)


def _locked_file(path: Path) -> int | None:
    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:
            return None
        try:
            lock(descriptor, wait=True)
            with suppress(OSError):
                if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                    return descriptor
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)


def _remove(path: Path) -> bool:
    try:
        path.unlink(missing_ok=True)
    except OSError:
        return False
    return True


def user_id() -> int | None:
    """None on Windows, whose files have no numeric owner."""
    return os.getuid() if hasattr(os, "getuid") else None


def is_own(file: os.stat_result) -> bool:
    """Whether this user owns the file, as far as the system can tell."""
    return user_id() in (None, file.st_uid)


def processor() -> str:
    """Text that differs between two machines if the machine code of one may not run on the other."""
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


def allowed_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def can_pin() -> bool:
    return hasattr(os, "sched_setaffinity")


def pin(core: int) -> None:
    """Keep this thread, and those that it starts, on one core."""
    if can_pin():
        with suppress(OSError):  # the core may have been taken from the cgroup since
            os.sched_setaffinity(0, {core})


def can_fork() -> bool:
    """macOS has fork, but its system libraries do not survive it."""
    return sys.platform == "linux" and hasattr(os, "fork")


def own_process_group() -> dict[str, Any]:
    """The arguments of `Popen` for a child that the terminal's Ctrl-C does not reach."""
    if hasattr(os, "setsid"):
        return {"start_new_session": True}
    return {"creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)}


def signal_main_thread(number: signal.Signals) -> None:
    """Have the main thread handle a signal. Only a real signal also wakes it from a system call."""
    if hasattr(signal, "pthread_kill"):
        signal.pthread_kill(threading.main_thread().ident or 0, number)
    else:
        _thread.interrupt_main(number)


def raise_open_file_limit() -> int | None:
    """Allow this process as many open files as the system will. Returns the limit, or None if there is none."""
    if (resource := _optional("resource")) is None:
        return None
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return None
    for most in _MOST_OPEN_FILES:
        if (wanted := most if hard == resource.RLIM_INFINITY else min(most, hard)) > soft:
            with suppress(OSError, ValueError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                return wanted
    return soft


def keep_freed_memory() -> None:
    """By default glibc returns large arrays to the system, and every chunk then pays page faults for the same bytes."""
    if sys.platform != "linux" or platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    for setting, value in ((_M_TRIM_THRESHOLD, _KEPT_BYTES), (_M_MMAP_THRESHOLD, _LARGEST_ON_HEAP), (_M_ARENA_MAX, 1)):
        libc.mallopt(setting, value)


def write_any_character() -> None:
    """Let standard output and error take Greek names. Windows gives redirected output a code page that lacks them.

    Files and pipes get UTF-8, unless the user has chosen an encoding. What an encoding lacks is written as an escape.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name != "utf-8":
            is_chosen = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=stream.encoding if is_chosen else "utf-8", errors="backslashreplace")
