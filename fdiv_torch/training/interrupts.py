"""Ctrl-C and SIGTERM, held back while the state of a run is between two iterations."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self


class Interrupts:
    """Inside it, SIGINT raises KeyboardInterrupt and SIGTERM raises SystemExit.

    A signal that the caller already handles or ignores in a way of their own is left to them.
    """

    def __init__(self) -> None:
        self._holding = False
        self._pending: int | None = None
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    self._previous[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, *error: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Put off the first signal until the block ends. A second one gets through."""
        self._holding = True
        try:
            yield
        finally:
            self._holding = False
            pending, self._pending = self._pending, None
        if pending is not None:
            self._receive(pending)

    def _receive(self, number: int, frame: object = None) -> None:
        if self._holding and self._pending is None:
            self._pending = number
        else:
            raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)
