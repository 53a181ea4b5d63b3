"""How a worker's allocator treats the memory of a finished chunk."""

import ctypes
import platform

KEPT_BYTES = 256 * 2**20
LARGEST_ON_HEAP = 32 * 2**20  # the most that glibc allows
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def keep_freed_memory() -> None:
    """By default glibc returns large arrays to the system, and every chunk then pays page faults for the same bytes."""
    if platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    for setting, value in ((_M_TRIM_THRESHOLD, KEPT_BYTES), (_M_MMAP_THRESHOLD, LARGEST_ON_HEAP), (_M_ARENA_MAX, 1)):
        libc.mallopt(setting, value)
