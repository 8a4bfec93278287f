"""A user's own code: loaded from a file, told apart from a changed version, and blamed clearly when it fails."""

import hashlib
import sys
import sysconfig
import traceback
import types
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxdispatch.errors import InputError, suggest

_PACKAGE = str(Path(__file__).parent)
_INSTALLED = (_PACKAGE, *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))
_NOBODYS_HOME = {"jaxdispatch", "jax", "jaxlib", "numpy", "scipy", "optax", *sys.stdlib_module_names}


@dataclass(frozen=True)
class Code:
    """A function or an object of a user's. Two are equal if they are the same thing, and nothing that it reads changed.

    The digest stands for it on disk. A process trusts no digest alone, since one cannot see everything.
    """

    name: str
    digest: str
    held: Any = field(compare=False, repr=False)  # the thing itself, or where it comes from
    identity: int = field(default=0, repr=False)

    @classmethod
    def of(cls, thing: Any, name: str | None = None) -> "Code":
        default = getattr(thing, "__name__", None) or getattr(thing, "name", None)
        return cls(
            name or (default if isinstance(default, str) else type(thing).__name__),
            _fingerprint(thing),
            thing,
            _identity(thing),
        )

    @classmethod
    def from_file(cls, reference: str) -> "Code":
        """From FILE.py:NAME. A class is made with no arguments."""
        file, _, name = reference.rpartition(":")
        path = Path(file).expanduser()
        try:
            source = _Source(str(path.absolute()), path.read_bytes(), name)
        except OSError as error:
            raise InputError(f"{file} cannot be read: {error.strerror}") from None
        return cls(name, _fingerprint(_loaded(source)), source, hash(source))

    @property
    def thing(self) -> Any:
        return _loaded(self.held) if isinstance(self.held, _Source) else self.held

    def __call__(self, *arguments: object) -> Any:
        with blamed(self.name):
            return self.thing(*arguments)


def _identity(thing: object) -> int:
    try:
        return hash(thing)
    except TypeError:
        return id(thing)


def is_reference(text: object) -> bool:
    return isinstance(text, str) and text.rpartition(":")[0].endswith(".py")


@dataclass(frozen=True)
class _Source:
    """It travels to a cluster's workers as text, so that they need no copy of the file."""

    path: str
    text: bytes
    name: str


@cache
def _loaded(source: _Source) -> Any:
    module = types.ModuleType(f"_user_{hashlib.sha256(source.text).hexdigest()[:12]}")
    module.__file__, sys.modules[module.__name__] = source.path, module
    if (folder := str(Path(source.path).parent)) not in sys.path:
        sys.path.append(folder)  # for the modules beside it
    with blamed(Path(source.path).name):
        exec(compile(source.text, source.path, "exec", dont_inherit=True), vars(module))
        if source.name not in vars(module):
            names = [name for name in vars(module) if not name.startswith("_")]
            raise InputError(f"{source.path} defines no {source.name!r}. {suggest(source.name, names)}")
        thing = vars(module)[source.name]
        return thing() if isinstance(thing, type) else thing


@contextmanager
def blamed(what: str, expected: str = "") -> Iterator[None]:
    """Whatever is raised inside becomes an InputError that names `what`, and the user's own line."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(_INSTALLED)]
        place = f" at {Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else ""
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:300]}"
        raise InputError(f"{what} failed{place} ({cause}). {expected}".strip()) from error


def _fingerprint(thing: object) -> str:
    """Of its bytecode, and of what that reads in its closure, its module and its attributes. Comments do not count."""
    seen = dict[int, tuple[object, str]]()  # it holds each value, so that no id is used again
    home = _module_of(thing).partition(".")[0]

    def is_installed(module: str) -> bool:
        file = getattr(sys.modules.get(module), "__file__", None)
        if module.partition(".")[0] == home and home not in _NOBODYS_HOME and file:
            return False
        return file.startswith(_INSTALLED) if file else module in sys.builtin_module_names

    def digest(value: object) -> str:
        if isinstance(value, str | bytes | int | float | complex | None):
            return repr(value)
        if id(value) not in seen:
            seen[id(value)] = value, "a cycle"
            parts = ",".join(map(digest, _parts(value, is_installed)))
            seen[id(value)] = value, hashlib.sha256(parts.encode()).hexdigest()
        return seen[id(value)][1]

    return hashlib.sha256(digest(thing).encode()).hexdigest()[:16]


def _module_of(thing: object) -> str:
    module = getattr(thing, "__module__", None)
    return module if isinstance(module, str) else type(thing).__module__


def _parts(value: Any, is_installed: Callable[[str], bool]) -> list:
    if isinstance(value, types.ModuleType):
        return ["module"]  # what a function reads of it is among that function's parts
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, *value.co_consts]
    if isinstance(value, types.FunctionType) and not is_installed(value.__globals__.get("__name__") or ""):
        cells = _closed_over(value)
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *cells, *_globals_read(value, is_installed)]
    if isinstance(value, type):
        if not _is_users(value, is_installed):
            return [value.__qualname__]
        written = {
            name: item for name, item in vars(value).items() if name in ("__call__", "__getitem__") or name[:2] != "__"
        }
        return [*value.__bases__, {name: item for name, item in written.items() if name != "_abc_impl"}]
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, list | tuple):
        return [type(value), *value]
    if hasattr(value, "dtype") and hasattr(value, "shape"):
        array = value.tolist() if value.dtype == object else repr(value) if "key" in str(value.dtype) else None
        return [str(value.dtype), value.shape, array or hashlib.sha256(np.asarray(value).tobytes()).digest()]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.FunctionType):  # a library's, which may close over the user's values
        return [value.__qualname__, *_closed_over(value)]
    slots = {name: getattr(value, name, None) for name in getattr(type(value), "__slots__", ())}
    if _is_users(type(value), is_installed):
        return [type(value), getattr(value, "__dict__", None), slots]
    for inner in ("__wrapped__", "fget", "func"):  # jit and its like, and properties
        if callable(wrapped := getattr(value, inner, None)):
            return [wrapped]
    if isinstance(value, types.BuiltinFunctionType | np.ufunc):
        return [value.__name__, getattr(value, "__self__", None)]
    return [np.asarray(value)] if hasattr(value, "__array__") else [type(value), *_as_pickled(value)]


def _is_users(kind: type, is_installed: Callable[[str], bool]) -> bool:
    """A class that `exec` made says that it is a built-in, which a true one does not write down."""
    return not is_installed(kind.__module__) or vars(kind).get("__module__") == "builtins"


def _as_pickled(value: Any) -> list:
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:  # a lock or a file, say, which holds no figure
        return []
    return [recipe] if isinstance(recipe, str) else [list(x) if isinstance(x, Iterator) else x for x in recipe[1:]]


def _closed_over(function: types.FunctionType) -> list:
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            values.append(cell.cell_contents)
    return values


def _globals_read(function: types.FunctionType, is_installed: Callable[[str], bool]) -> list:
    def names_in(code: types.CodeType) -> list[str]:
        inner = [name for item in code.co_consts if isinstance(item, types.CodeType) for name in names_in(item)]
        return [*code.co_names, *inner]

    names = names_in(function.__code__)
    spaces, read = [function.__globals__], []
    for space in spaces:
        for value in (space[name] for name in names if name in space):
            read.append(value)
            is_users = isinstance(value, types.ModuleType) and not is_installed(value.__name__)
            if is_users and all(vars(value) is not other for other in spaces):
                spaces.append(vars(value))
    return read
