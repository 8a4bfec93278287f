"""The one error for bad input, and the help that goes with it."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A case, file, setting or folder cannot be used. The message names the cause and the place."""


class InputWarning(UserWarning):
    """Input is valid, but looks like a mistake."""


class Converted(InputWarning):
    """Input was read after a conversion, of its units of measure, its times or its layout."""


def likely(name: str, known: Iterable[str]) -> str | None:
    """The known name that this one is probably a slip for, or is the one beginning of."""
    by_folded, name = {option.casefold(): option for option in known}, name.casefold()[:100]
    begun = [option for option in by_folded if len(name) > 2 and option.startswith(name.removesuffix("s"))]
    nearest = difflib.get_close_matches(name, by_folded, n=1, cutoff=0.78) or (begun if len(begun) == 1 else [])
    return by_folded[nearest[0]] if nearest else None


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers a likely name, or lists those that hold this one, or all."""
    names = list(known)
    if nearest := likely(name, names):
        return f"Did you mean '{nearest}'?"
    names = [option for option in names if len(name) > 2 and name.casefold() in option.casefold()] or names
    return f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    return InputError(f"unknown {what} {name!r}. {suggest(str(name), known)}")


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a place, such as a file or a unit, in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
