"""JSON as people read and edit it: a row of a matrix to a line, and errors that say where."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.checks import as_array, as_count, as_vector
from psas_control.base.errors import FileFormatError, PsasError
from psas_control.files.atomic import PathLike, read_at_most, write_atomically

MAX_BYTES = 256 * 2**20

Record = dict[str, Any]


def write_json(path: PathLike, record: Record) -> None:
    """Write a dict to a JSON file in UTF-8. Floats are written with no loss of precision."""
    write_atomically(path, (json_text(record) + "\n").encode(errors="backslashreplace"))


def json_text(value: Any, indent: str = "") -> str:
    """Return a value as indented JSON, with each list of numbers or names on one line."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{json_text(key)}: {json_text(item, inner)}" for key, item in value.items()]
        opening = "{"
        closing = "}"
    elif isinstance(value, list | tuple) and any(map(_is_nested, value)):
        lines = [json_text(item, inner) for item in value]
        opening = "["
        closing = "]"
    else:
        return json.dumps(value, ensure_ascii=False, allow_nan=False, default=np.generic.item)
    body = f",\n{inner}".join(lines)
    return f"{opening}\n{inner}{body}\n{indent}{closing}"


def _is_nested(value: Any) -> bool:
    return isinstance(value, dict | list | tuple | np.ndarray)


def read_bytes(path: Path) -> bytes:
    """Return a file's content; raise FileFormatError if it is larger than `MAX_BYTES`."""
    content = read_at_most(path, MAX_BYTES)
    if content is None:
        raise FileFormatError(
            f"{path} is larger than {MAX_BYTES >> 20} MiB; check that it is the right file"
        )
    return content


def parse_json(content: bytes) -> Any:
    """Return the parsed value of JSON text in UTF-8, UTF-16 or UTF-32.

    A byte-order mark is optional. If the text is not valid, raise a ValueError that says where the
    fault is and how to mend it.
    """
    encoding = json.detect_encoding(content)
    try:
        text = content.decode(encoding).strip("\ufeff\x1a")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"line {line} is not {encoding.removesuffix('-sig').upper()} text "
            f"(byte {content[error.start]:#04x}); if the file is JSON, save it as UTF-8"
        ) from None
    if not text.strip():
        raise ValueError("the file is empty; write it again")
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        rest = text[error.pos :]
        found = f"at {rest[:20]!r}" if rest.strip() else "where the file ends too early"
        raise ValueError(
            f"not valid JSON: {error.msg.removesuffix(' at')} in line {error.lineno}, "
            f"column {error.colno}, {found}; {_remedy(text, error.pos)}"
        ) from None


def _remedy(text: str, position: int) -> str:
    """Return advice on how to mend the JSON syntax error at `position`."""
    before_brackets = text[: position + 1].rstrip("]} \t\r\n")
    if re.match(r",\s*[]}]", text[len(before_brackets) - 1 :]):
        return "remove the comma before the closing bracket"
    if text.startswith(("//", "/*", "#", "%", "```"), position):
        return "remove the comment or code fence, which JSON does not allow"
    return "mend it, or write the file again"


def _without_repeats(pairs: list[tuple[str, Any]]) -> Record:
    """Return a JSON object's pairs as a dict; raise ValueError if a key appears twice."""
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"the entry {key!r:.40} appears {count} times; keep one")
    return dict(pairs)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any error that a file's content causes into a `FileFormatError` that names the file."""
    try:
        yield
    except FileFormatError:
        raise
    except KeyError as error:
        raise FileFormatError(f"{path}: the entry {error} is missing; add it") from None
    except RecursionError:
        raise FileFormatError(
            f"{path}: nested too deeply; check that it is the right file"
        ) from None
    except (PsasError, ValueError, TypeError, ArithmeticError, LookupError) as error:
        raise FileFormatError(f"{path}: {error}") from None


def entries(value: Any, what: str, required: str, optional: str = "") -> Record:
    """Check the keys of the JSON object `value`, and return the object.

    `required` and `optional` list the allowed keys, separated by spaces. A missing required key is
    an error. An unknown key is also an error, because it may be a misspelling. `what` names the
    object in error messages.
    """
    if not isinstance(value, dict):
        raise TypeError(f"{what} must be a JSON object, received {value!r:.40}")
    known = required.split() + optional.split()
    for key in required.split():
        if key not in value:
            raise ValueError(f"{what} lacks the entry {key!r}; it has {list(value)!r:.200}")
    for key in value:
        if key not in known:
            raise ValueError(f"{what} has the unknown entry {key!r:.40}; use only {known}")
    return value


def items(value: Any, what: str) -> list[Any]:
    """Check that `value` is a non-empty list, and return it. Error messages call it `what`."""
    if not isinstance(value, list) or not value:
        raise TypeError(f"{what} must be a list with at least one entry, received {value!r:.40}")
    return value


def numbers(value: Any, what: str) -> Array:
    """Convert a number, or nested lists of numbers, to an array.

    Each element's type is checked first, because NumPy would read JSON's ``true`` as 1. `what`
    names the value in error messages.
    """
    pending = [value]
    while pending:
        item = pending.pop()
        if isinstance(item, list):
            pending.extend(item)
        elif item is None or isinstance(item, bool | str | dict):
            raise TypeError(
                f"{what} holds {json.dumps(item):.40}; write plain numbers, without quotes"
            )
    return as_array(value, what)


def indices(value: Any, what: str, size: int) -> list[int]:
    """Return `value` as a list of indices, each below `size`. Error messages call it `what`."""
    given = as_vector(numbers(value, what), what).tolist()
    return [as_count(index, what, below=size) for index in given]
