"""Writes docs/reference.md from the docstrings. A test fails when that page is out of date."""

import ast
import inspect
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import jaxdispatch
from jaxdispatch import kernels
from jaxdispatch.api.bounding import Bounds
from jaxdispatch.api.checking import Check
from jaxdispatch.api.scoring import Scored
from jaxdispatch.results.prices import Prices
from jaxdispatch.schema.violations import Violation

PAGE = Path(__file__).parent.parent / "docs" / "reference.md"
_OPENING = """# Reference of the Python API

`python scripts/reference.py` writes this page from the docstrings. [Working in Python](python.md) has examples.
"""
_TOLD_IN_PYTHON_MD = ("InputError", "InputWarning", "Interrupted", "to_pandas")
_FOR_OUR_WRITERS = ("arrays", "columns", "given", "highlights")  # members that serve the package's own files and checks


def _call(name: str, function: object) -> str:
    """Without annotations, which print differently from version to version."""
    signature = inspect.signature(function)
    parameters = [one.replace(annotation=one.empty) for one in signature.parameters.values() if one.name != "self"]
    return name + str(inspect.Signature(parameters)).replace("<class 'float'>", "float")


def _is_listed(name: str) -> bool:
    return name[0] != "_" and name not in (*_TOLD_IN_PYTHON_MD, *_FOR_OUR_WRITERS)


def _own_classes(thing: type) -> list[type]:
    return [base for base in reversed(thing.__mro__) if base.__module__.startswith("jaxdispatch.")]


def _members(thing: type) -> Iterator[tuple[str, str]]:
    """The fields with the comments beside them, and the methods that have a docstring."""
    for base in _own_classes(thing):
        source = textwrap.dedent(inspect.getsource(base))
        for node in ast.parse(source).body[0].body:
            if isinstance(node, ast.AnnAssign) and node.target.id[0] != "_":
                yield node.target.id, source.splitlines()[node.end_lineno - 1].partition("  # ")[2]
            elif isinstance(node, ast.FunctionDef) and _is_listed(node.name) and (text := ast.get_docstring(node)):
                member = vars(base)[node.name]
                yield node.name if isinstance(member, property | cached_property) else _call(node.name, member), text


def _entry(name: str, thing: object) -> str:
    if not inspect.isclass(thing):
        call = textwrap.fill(_call(name, thing), 110, subsequent_indent="    ")
        return f"### `{name}`\n\n```text\n{call}\n```\n\n{inspect.getdoc(thing)}\n"
    bare = ", ".join(f"`{member}`" for member, text in _members(thing) if not text)
    items = [f"- {bare}\n"] * bool(bare)
    items += [f"- `{member}`: {' '.join(text.split())}\n" for member, text in _members(thing) if text]
    return f"### `{name}`\n\n{inspect.getdoc(thing)}\n" + "\n" * bool(items) + "".join(items)


def reference() -> str:
    parts = [_OPENING]
    for module, answers in ((jaxdispatch, (Bounds, Check, Prices, Scored, Violation)), (kernels, ())):
        named = {name: getattr(module, name) for name in module.__all__} | {one.__name__: one for one in answers}
        order = sorted(filter(_is_listed, named), key=lambda name: (inspect.isclass(named[name]), name))
        parts += [f"## `{module.__name__}`\n", *(_entry(name, named[name]) for name in order)]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
