"""Threads for work that calls JAX."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any


class Threads(ThreadPoolExecutor):
    """A pool whose tasks have the default device of the thread that submits them. JAX keeps one for each thread."""

    def submit(self, function: Callable, /, *arguments: Any, **options: Any) -> Future:
        import jax

        device = jax.config.values["jax_default_device"]

        def on_that_device() -> object:
            with jax.default_device(device):
                return function(*arguments, **options)

        return super().submit(on_that_device)
