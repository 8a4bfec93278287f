"""A limit in time that several threads share."""

import threading
import time


class Deadline:
    def __init__(self, seconds: float) -> None:
        self._at = time.monotonic() + seconds
        self.ended = threading.Event()  # set if it was ended early

    @property
    def left(self) -> float:
        """Seconds; 0 once it has passed."""
        return max(self._at - time.monotonic(), 0)

    def end_now(self) -> None:
        self._at = time.monotonic()
        self.ended.set()
