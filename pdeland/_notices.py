"""Saying what is going on when a step keeps the user waiting."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LOG = logging.getLogger("pdeland")


class Notice:
    """A line at level INFO that comes while the user waits. Short waits add up.

    Args:
        activity: What is going on, said once. Or makes a repeated line from the seconds so far.
    """

    FIRST_SECONDS, LATER_SECONDS = 3.0, 20.0  # Until then, silence does not look like a hang.
    BRIEF_SECONDS = 0.2  # This is no wait, as when a form comes from the cache.

    def __init__(self, activity: str | Callable[[float], str]) -> None:
        self._line = activity if callable(activity) else lambda _: f"{activity} ..."
        self._waited, self._due, self._repeats = 0.0, self.FIRST_SECONDS, callable(activity)

    @contextmanager
    def if_slow(self, *, silent: bool = False) -> Iterator[None]:
        """Count the block as a wait."""
        if silent or not _LOG.isEnabledFor(logging.INFO):
            yield
            return
        start, done = time.monotonic(), threading.Event()

        def watch() -> None:
            began = start - self._waited
            while not done.wait(max(began + self._due - time.monotonic(), self.BRIEF_SECONDS)):
                waited = time.monotonic() - began
                _LOG.info("%s", self._line(waited))
                self._due = waited + self.LATER_SECONDS
                if not self._repeats:
                    return

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            done.set()
            watcher.join()
            if (seconds := time.monotonic() - start) > self.BRIEF_SECONDS:
                self._waited += seconds
