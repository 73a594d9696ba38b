"""Ctrl-C, and the SIGTERM of a batch scheduler."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def on_interruption(action: Callable[[int], object]) -> Iterator[None]:
    """Within the block, SIGINT and SIGTERM call `action` with their number and do nothing else."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = {
        number: signal.signal(number, lambda received, _: action(received))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
