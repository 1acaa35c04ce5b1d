"""Stopping on Ctrl-C, a scheduler's SIGTERM or a closed terminal, with time to clean up."""

from __future__ import annotations

import signal
import sys
import threading
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Iterator

# An interrupt is repeated after this long, until the work has stopped.
_AGAIN_SECONDS = 1


@contextmanager
def as_interrupts() -> Iterator[None]:
    """Each of those signals ends the enclosed work with a KeyboardInterrupt."""
    before: dict[int, Any] = {}
    received = []

    def stop(number: int, _: Any) -> None:
        received.append(number)
        # Python drops an exception that lands in a finaliser, so an alarm raises it again.
        if hasattr(signal, "SIGALRM"):
            before.setdefault(signal.SIGALRM, signal.signal(signal.SIGALRM, stop))
            signal.alarm(_AGAIN_SECONDS)
        # Work that already handles an interrupt is cleaning up, and may finish that.
        if not isinstance(sys.exception(), KeyboardInterrupt):
            raise KeyboardInterrupt

    if threading.current_thread() is threading.main_thread():
        names = [name for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
        for number in (getattr(signal, name) for name in names):
            # A signal that is ignored, as under `nohup`, stays so.
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                before[number] = signal.signal(number, stop)
    try:
        yield
    except Exception as error:
        # A library may have turned the interrupt into an error of its own.
        if received:
            raise KeyboardInterrupt from error
        raise
    finally:
        if received and hasattr(signal, "SIGALRM"):
            signal.alarm(0)
        for number, handler in before.items():
            signal.signal(number, handler)
