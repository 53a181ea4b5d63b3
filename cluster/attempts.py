"""Trying a chunk again after a write error, and keeping account of the chunks that still fail."""

import errno
import re
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from ..errors import ClusterError

PAUSES = (0.2, 1.0, 3.0, 8.0)  # seconds between the tries of a chunk that cannot be written
FULL_DISK_TRIES = 3  # space seldom comes back by itself
FAILURES_IN_A_ROW = 3  # beyond the chunks in flight; more than this, and the fault is the store's and not a chunk's

# The clients of object stores let some errors through that are no OSError.
_NETWORK_PACKAGES = ("aiobotocore", "aiohttp", "azure", "botocore", "gcsfs")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
_ADVICE: dict[int | None, str] = {
    errno.ENOSPC: " The disk is full: free some space on it.",
    errno.EDQUOT: " Your quota of space or of files is used up: remove some, or ask for more.",
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), " Writing there is not allowed: check the permissions."),
    **dict.fromkeys(
        (errno.ESTALE, errno.ENOTCONN, errno.ENODEV, errno.ENOENT, errno.EIO),
        " Check that it is still there, and that its disk is mounted or its server reachable.",
    ),
}


class Failure(NamedTuple):
    cause: str
    unwritable: bool = False
    errno: int | None = None


def attempt(task: Callable[[int], Any], number: int) -> Any:
    """The task's result, or a Failure if it meets an I/O error every time. Any other error is a bug, and is raised."""
    pauses = deque(PAUSES)
    while True:
        try:
            return task(number)
        except ClusterError:
            raise
        except Exception as error:
            if not isinstance(error, OSError) and type(error).__module__.split(".")[0] not in _NETWORK_PACKAGES:
                raise
            code = getattr(error, "errno", None)
            if not pauses or (code in _NO_ROOM and len(PAUSES) - len(pauses) + 1 >= FULL_DISK_TRIES):
                return Failure(without_secrets(f"{type(error).__name__}: {error}"), True, code)
        time.sleep(pauses.popleft())


def without_secrets(text: str) -> str:
    """The text with the password and the query string of any URL hidden."""
    return re.sub(r"(://[^\s?'\"]*\?)[^\s'\"]+", r"\1***", re.sub(r"://[^/\s]*@", "://***@", text))


class ChunkQueue:
    """Which chunk comes next. One that fails is put off until the rest are done, and then gets a last try alone.

    Alone, because a dying worker takes with it the chunks that were only waiting their turn there.
    """

    def __init__(self, numbers: Iterable[int], on_result: Callable[[int, Any], None]) -> None:
        self.given_up: dict[int, str] = {}
        self.in_flight: set[int] = set()
        self._fresh = iter(numbers)
        self._upcoming = next(self._fresh, None)
        self._returned: deque[int] = deque()
        self._put_off: deque[int] = deque()
        self._on_last_try: set[int] = set()
        self._on_result = on_result
        self._unwritable_in_a_row = 0

    @property
    def finished(self) -> bool:
        return self._upcoming is None and not (self.in_flight or self._returned or self._put_off)

    def take(self) -> int | None:
        """A chunk to start now, if there is one."""
        if self._returned:
            number = self._returned.popleft()
        elif self._upcoming is not None:
            number, self._upcoming = self._upcoming, next(self._fresh, None)
        elif self._put_off and not self.in_flight:
            number = self._put_off.popleft()
            self._on_last_try.add(number)
        else:
            return None
        self.in_flight.add(number)
        return number

    def give_back(self, number: int) -> None:
        """The chunk was lost through no fault of its own."""
        self.in_flight.remove(number)
        self._returned.append(number)

    def record(self, number: int, outcome: Any) -> None:
        self.in_flight.remove(number)
        if not isinstance(outcome, Failure):
            self._unwritable_in_a_row = 0
            self._on_result(number, outcome)
        elif number in self._on_last_try:
            self.given_up[number] = outcome.cause
        else:
            self._unwritable_in_a_row += outcome.unwritable
            if outcome.errno in _NO_ROOM or self._unwritable_in_a_row > FAILURES_IN_A_ROW + len(self.in_flight):
                error = ClusterError(f"The store cannot be written ({outcome.cause}).{_ADVICE.get(outcome.errno, '')}")
                error.errno = outcome.errno
                raise error
            self._put_off.append(number)
