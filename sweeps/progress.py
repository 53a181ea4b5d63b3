"""Progress on standard error: a bar on a terminal or in a notebook, and plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

FIRST_LINE_SECONDS, LINE_SECONDS = 2.0, 60.0  # the gap between a log's lines doubles from the one to the other


class _Lines:
    def __init__(self, total: int, done: int) -> None:
        self.total, self.done, self.first = total, done, done
        self.began = self.last = time.monotonic()
        self.gap = 0.0

    def __call__(self, points: int) -> None:
        self.done += points
        now = time.monotonic()
        if now - self.last < self.gap and self.done < self.total:
            return
        rate = (self.done - self.first) / max(now - self.began, 1e-9)
        left = timedelta(seconds=round((self.total - self.done) / rate))
        share = f"{100 * self.done // self.total:3}%"
        pace = f", {rate:,.0f} a second, {left} left" if self.gap else ""
        print(f"{share}  {self.done:,} of {self.total:,} points{pace}", file=sys.stderr)
        sys.stderr.flush()
        if not self.gap:  # the first chunk's time went mostly into starting and compiling
            self.began, self.first = now, self.done
        self.last, self.gap = now, min(max(2 * self.gap, FIRST_LINE_SECONDS), LINE_SECONDS)


def interactive() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


@contextmanager
def progress(total: int, done: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """A function to call with the number of points that each chunk adds."""
    if not shown or done == total:
        yield lambda points: None
    elif not sys.stderr.isatty():
        yield _Lines(total, done)
    else:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

        count = "{task.completed:,} of {task.total:,} points"
        columns = (BarColumn(), TaskProgressColumn(), count, TimeRemainingColumn(), "left")
        with Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as bar:
            task = bar.add_task("", total=total, completed=done)
            yield lambda points: bar.advance(task, points)
