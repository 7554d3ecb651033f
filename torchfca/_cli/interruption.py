"""Ctrl-C and SIGTERM as exceptions that always end the command, so that it can clean up.

Python runs a signal handler between any two instructions. An exception that the handler raises is
therefore lost if a finalizer was running, and a C extension may discard it or replace it by an
error of its own. So the signal is remembered, and raised again until the command has ended.
"""

from __future__ import annotations

import _thread
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_SECONDS_BETWEEN_REPEATS = 0.01
# Shells report a process that a signal ended by this number plus the signal's.
_SIGNAL_STATUS_BASE = 128


@contextmanager
def interruptible() -> Iterator[None]:
    """Ends the block with `KeyboardInterrupt` after Ctrl-C, and with `SystemExit` after SIGTERM."""
    interruption = _Interruption()
    signals = [signal.SIGTERM]
    # A shell makes a background job ignore Ctrl-C, and that must not be undone.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signals.append(signal.SIGINT)
    previous_hook = sys.unraisablehook

    def report_unraisable(unraisable: sys.UnraisableHookArgs) -> None:
        if interruption.received is None:
            previous_hook(unraisable)

    sys.unraisablehook = report_unraisable
    previous_handlers = {number: signal.signal(number, interruption.handle) for number in signals}
    try:
        yield
    finally:
        interruption.has_ended = True
        interruption.wait_for_repeater()
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)
        sys.unraisablehook = previous_hook
        if interruption.received is not None:
            raise _exception_for(interruption.received) from None


class _Interruption:
    """The first signal that a command received, and the thread that repeats it."""

    def __init__(self) -> None:
        self.received: signal.Signals | None = None
        self.has_ended = False
        self._process = os.getpid()
        self._callers_exception = sys.exc_info()[1]
        self._repeater: threading.Thread | None = None

    def handle(self, number: int, _frame: FrameType | None) -> None:
        if os.getpid() != self._process:
            # A forked worker inherits this handler. It is stopped by its parent if this is lost.
            raise _exception_for(number)
        is_first = self.received is None
        self.received = self.received or signal.Signals(number)
        if self.has_ended:
            return
        if is_first:
            self._repeater = threading.Thread(target=self._repeat, args=[number], daemon=True)
            self._repeater.start()
        # A second exception would abort the code that removes partial files and restores old ones.
        is_cleaning_up = sys.exc_info()[1] is not self._callers_exception
        if is_first or not is_cleaning_up:
            raise _exception_for(self.received)

    def wait_for_repeater(self) -> None:
        if self._repeater is not None:
            self._repeater.join()

    def _repeat(self, number: signal.Signals) -> None:
        while not self.has_ended:
            time.sleep(_SECONDS_BETWEEN_REPEATS)
            _thread.interrupt_main(number)


def _exception_for(number: int) -> BaseException:
    if number == signal.SIGINT:
        return KeyboardInterrupt()
    return SystemExit(_SIGNAL_STATUS_BASE + number)
