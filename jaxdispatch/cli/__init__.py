"""The command line: arguments, progress and exit codes. It imports JAX only once there is work to do."""

from jaxdispatch.cli.app import main

__all__ = ["main"]
