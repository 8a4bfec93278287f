"""The terminal: results on standard output; progress, warnings and errors on standard error."""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from jaxdispatch.results.tables import text_table

_PLAIN_PROGRESS_SECONDS = 2.0


def _printable(text: str) -> str:
    """Control characters from a file must not reach the terminal."""
    return "".join(char if char.isprintable() or char in "\n\u00a0" else ascii(char)[1:-1] for char in text)


def say(text: str = "") -> None:
    print(_printable(text))


def tell(text: str) -> None:
    print(_printable(text), file=sys.stderr, flush=True)


def say_table(header: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1) -> None:
    say(text_table(header, rows, left))


class _Notes(logging.Handler):
    def __init__(self, show: Callable[[str], object]) -> None:
        super().__init__()
        self._show = show

    def emit(self, record: logging.LogRecord) -> None:
        self._show(record.getMessage())


@contextmanager
def _notes_to(show: Callable[[str], object]) -> Iterator[None]:
    """The package logs the gap of a long exact solve."""
    logger = logging.getLogger("jaxdispatch")
    logger.setLevel(logging.INFO)
    logger.addHandler(handler := _Notes(show))
    try:
        yield
    finally:
        logger.removeHandler(handler)


@contextmanager
def progress_bar() -> Iterator[Callable[[float], None]]:
    """A bar on a terminal; elsewhere a line now and then."""
    console = Console(stderr=True)
    if console.is_terminal:
        columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
        with Progress(*columns, TextColumn("{task.fields[note]}"), console=console, transient=True) as bar:
            task = bar.add_task("compiling", total=None, note="")
            with _notes_to(lambda note: bar.update(task, note=note)):
                yield lambda done: bar.update(task, description="searching", total=1, completed=done)
        return
    shown_at, shown = -_PLAIN_PROGRESS_SECONDS, -1

    def line(done: float) -> None:
        nonlocal shown_at, shown
        if int(100 * done) > shown and (done == 1 or time.monotonic() > shown_at + _PLAIN_PROGRESS_SECONDS):
            shown_at, shown = time.monotonic(), int(100 * done)
            tell(f"searching: {shown}%")

    with _notes_to(tell):
        yield line
