"""LAPACK's own threads make a small factorisation several times slower, so a search holds it to one."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits: list[Any] = []  # in the order in which they were set
_holders = 0


@contextmanager
def one_blas_thread(libraries: ThreadpoolController) -> Iterator[None]:
    """The limit is the whole process's, so of searches in several threads, the last to end lifts it."""
    global _holders
    with _lock:
        _limits.append(libraries.limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            while _limits and not _holders:
                _limits.pop().restore_original_limits()
