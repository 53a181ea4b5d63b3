"""Making sure that Ctrl-C and SIGTERM reach the code that stops a run."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ..platforms import signal_main_thread

RESEND_SECONDS = 0.01


@contextmanager
def sigterm_interrupts() -> Iterator[None]:
    """SIGTERM acts like Ctrl-C in this block, unless the caller handles it itself."""
    takes_over = _in_main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if takes_over:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with interrupts_kept():
            yield
    finally:
        if takes_over:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def interrupts_kept() -> Iterator[None]:
    """Interrupt again whenever Python drops an interrupt in this block.

    It drops those raised in a finaliser or a callback of the garbage collector. JAX installs such a callback, so a
    signal that arrives during a collection would otherwise be lost.
    """
    if not _in_main_thread():
        yield
        return
    previous = sys.unraisablehook
    timers: list[threading.Timer] = []

    def resend(dropped: "sys.UnraisableHookArgs") -> None:
        usable = [s for s in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(s) is signal.default_int_handler]
        if dropped.exc_type is not KeyboardInterrupt or not usable:
            previous(dropped)
            return
        timers.append(threading.Timer(RESEND_SECONDS, signal_main_thread, usable[:1]))
        timers[-1].start()

    sys.unraisablehook = resend
    try:
        yield
    finally:
        sys.unraisablehook = previous
        for timer in timers:
            timer.cancel()


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
