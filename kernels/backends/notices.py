"""Lines on standard error that say what a slow step is doing."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Timer

SILENT_SECONDS = 1.0

_everywhere = False


def announce_everywhere() -> None:
    """For the command. A program that imports ecosweep hears of slow steps only on a terminal or in a notebook."""
    global _everywhere
    _everywhere = True


def say(line: str) -> None:
    with suppress(OSError, ValueError):  # standard error may be closed
        if sys.stderr is not None:
            sys.stderr.write(f"ecosweep: {line}\n")
            sys.stderr.flush()


@contextmanager
def announced(activity: str) -> Iterator[None]:
    """Names the activity, as in "compiling the search kernel", if the block takes over a second."""
    if not (_everywhere or "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())):
        yield
        return
    timer = Timer(SILENT_SECONDS, say, [f"{activity} ..."])
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
