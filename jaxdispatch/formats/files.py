"""The one place where a user's file becomes text or JSON."""

import codecs
import json
import os
import re
import warnings
from pathlib import Path
from typing import Any

from jaxdispatch.errors import InputError, InputWarning
from jaxdispatch.schema.case import MAX_FILE_BYTES, MAX_NESTING

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def user_path(path: str | os.PathLike[str]) -> Path:
    """With a leading ~ expanded where it names a home; "~$book.xlsx" stays as it is."""
    return Path(os.path.expanduser(path))


def read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError("this is a folder, not a file")
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"the file is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    return content


def read_text(path: Path) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark; anything else is taken as Windows-1252."""
    content = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:64]:
        encoding = "utf-16-le" if content[1:64:2].count(0) > content[:64:2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(
                f"byte {error.start} is not {encoding} text: the file is damaged, or is not text"
            ) from None
        text = content.decode("cp1252", errors="replace")
        message = f"{path} is not UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8"
        warnings.warn(message, InputWarning, stacklevel=2)
    if "\0" in text:
        raise InputError("this is not a text file")
    return text.lstrip("\ufeff").rstrip("\x1a")


def read_json(path: Path) -> Any:
    text, depth = read_text(path), 0
    for bracket in re.findall(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?|([][{}])', text):
        depth += (bracket in ("[", "{")) - (bracket in ("]", "}"))
        if depth > MAX_NESTING:
            raise InputError(f"the file is nested more than {MAX_NESTING} levels deep")
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}") from None
    except ValueError as error:
        raise InputError(str(error)[:200]) from None


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    fields: dict[str, object] = {}
    for name, value in pairs:
        if name in fields:
            owner = f" in {fields['name']!r}" if isinstance(fields.get("name"), str) else ""
            raise InputError(f"the field {name!r} is given twice{owner}")
        fields[name] = value
    return fields
