"""The commands and their exit status: 0 done, 1 nothing feasible or within the cap, 2 bad input, 130 interrupted."""

import gc
import sys
import warnings
from typing import Annotated

import typer

from jaxdispatch.cli import inspecting, searching
from jaxdispatch.cli.console import tell
from jaxdispatch.errors import Converted, InputError
from jaxdispatch.version import __version__

app = typer.Typer(
    help="The trade-off between cost and emission in power generation, batched in JAX.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    searching.solve, searching.sweep, searching.study, inspecting.bound, inspecting.check, inspecting.compare,
    inspecting.report, inspecting.cases,
):  # fmt: skip
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxdispatch {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Those that come before a command."""


def main() -> None:
    gc.set_threshold(100_000)  # importing and tracing make many objects and little garbage
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, kind, *place, **more: tell(
        f"{'converted' if kind is Converted else 'warning'}: {message}"
    )
    try:
        app(prog_name="jaxdispatch")
    except InputError as error:
        tell(f"error: {error}")
        sys.exit(2)
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        tell("error: out of memory. Choose another --out, and a lower --memory or population")
        sys.exit(2)
    finally:
        gc.freeze()  # or Python would search all of JAX's objects for garbage as it exits
