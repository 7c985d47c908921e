"""Names, comments and numbers as C99 source."""

import re
from typing import Any

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.errors import warn
from psas_control.controllers.discrete import LARGEST

# C99 tells identifiers apart by their first 63 characters, and a name gets a suffix.
LONGEST_NAME = 40
LONGEST_LABEL = 60
LINE = 100

# Up to C23, without those that begin with an underscore.
KEYWORDS = """
    alignas alignof asm auto bool break case char const constexpr continue default do double else
    enum extern false float for goto if inline int long nullptr register restrict return short
    signed sizeof static static_assert struct switch thread_local true typedef typeof
    typeof_unqual union unsigned void volatile while
"""

REALS: dict[str, Any] = {"double": np.float64, "float": np.float32}


def as_identifier(name: Any) -> str:
    """Return `name`, or raise an error if it is not a valid prefix for C identifiers."""
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, received {type(name).__name__}")
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        fault = "is no C identifier"
    elif name in KEYWORDS.split():
        fault = "is a C keyword, not an identifier"
    elif name.startswith("_"):
        fault = "is an identifier that C reserves"
    elif len(name) > LONGEST_NAME:
        fault = "is too long for a C identifier"
    else:
        return name
    raise ValueError(
        f"the name {name!r:.60} {fault}; use a letter followed by letters, digits or "
        f"underscores, at most {LONGEST_NAME} in all, such as {identifier_like(name)!r}"
    )


def identifier_like(text: str) -> str:
    """Return a valid prefix for C identifiers that resembles `text`."""
    name = "_".join(re.findall(r"[A-Za-z0-9]+", text))
    if not name[:1].isalpha() or name in KEYWORDS.split():
        name = f"controller_{name}"
    return name[:LONGEST_NAME].rstrip("_")


def comment_text(label: str) -> str:
    """Return `label` in a form that is safe inside a C comment.

    A character is replaced by its Unicode code point if it could end the comment, join lines or
    form a trigraph. Characters outside printable ASCII are replaced too.
    """
    short = label if len(label) <= LONGEST_LABEL else label[:LONGEST_LABEL] + "..."
    return re.sub(r"[^ -~]|[*?\\]", lambda found: f"<U+{ord(found[0]):04X}>", short)


def rounded(values: Array | float, real: str, what: str) -> Any:
    """Return `values` rounded to the C type `real`, which is "double" or "float".

    Raises ValueError if they are beyond that type's range. `what` names them in the message.
    """
    values = np.asarray(values)
    kind = np.finfo(REALS[real])
    if real == "double":
        return values
    sizes = np.abs(values)
    largest = sizes.max(initial=0.0)
    is_lost = (sizes > 0) & (sizes < kind.tiny)
    remedy = "export in double, or choose units in which the plant's signals are nearer 1"
    if largest > kind.max:
        raise ValueError(f"{largest:.3g} in {what} overflows float; {remedy}")
    if is_lost.any():
        problem = f"{sizes[is_lost].max():.3g} in {what} underflows float"
        if sizes[is_lost].max() > largest * kind.eps:
            raise ValueError(f"{problem}; {remedy}")
        warn(f"{problem} and is written as 0 beside {largest:.3g}; if it matters, {remedy}")
    return np.where(is_lost, 0.0, values).astype(np.float32)


def literal(value: Any) -> str:
    """Return the shortest C literal that reproduces `value` exactly.

    `value` is a NumPy scalar or a 0-dimensional array.
    """
    if value.dtype == np.float32:
        # Not str(), which follows the caller's print options.
        return f"{float(np.format_float_scientific(value[()]))!r}f"
    return repr(value.item())


def initializer(values: Any, indent: str) -> str:
    """Return the C initializer for `values`.

    A scalar gives a literal. An array gives a list in braces, with a line for each row.
    """
    if values.ndim == 0:
        return literal(values)
    inner = indent + "    "
    if values.ndim > 1:
        rows = (inner + initializer(row, inner) for row in values)
        return "{\n" + ",\n".join(rows) + f"\n{indent}}}"
    words = [literal(value) for value in values]
    per_line = max(1, (LINE - len(inner)) // (max(map(len, words)) + 2))
    lines = (", ".join(words[i : i + per_line]) for i in range(0, len(words), per_line))
    return "{" + f",\n{indent} ".join(lines) + "}"


def declaration(name: str, value: Any, real: str) -> str:
    """Return the C source that defines `value` as a constant called `name`.

    A named tuple or a dict becomes a struct. Any other value becomes an array or a number. Empty
    arrays are left out, because C does not allow them.
    """
    if isinstance(value, tuple):
        value = value._asdict()  # type: ignore[attr-defined]
    if not isinstance(value, dict):
        if not np.size(value):
            return ""
        declarator, numbers = _table(name, value, real, "")
        return f"static const {declarator} = {numbers};\n\n"
    members = ""
    values = ""
    for key, table in value.items():
        if np.size(table):
            # Firmware may have macros such as K or L, and C++ may lack designated initializers.
            declarator, numbers = _table(key.lower(), table, real, "    ")
            members += f"    {declarator};\n"
            values += f"    /* {key.lower()} */ {numbers},\n"
    return f"static const struct {{\n{members}}} {name} = {{\n{values}}};\n\n" if members else ""


def _table(name: str, table: Any, real: str, indent: str) -> tuple[str, str]:
    """Return the C declaration and the C initializer of the array `table`.

    The declaration gives the type, the name and the sizes, as in ``double k[2][3]``.
    """
    table = np.asarray(table)
    sizes = "".join(f"[{size}]" for size in table.shape)
    if table.dtype == np.int64:
        return f"int {name}{sizes}", initializer(table, indent)
    # The largest number stands for no limit, in either precision.
    largest = np.sign(table) * np.finfo(REALS[real]).max
    table = np.where(np.abs(table) == LARGEST, largest, table)
    table = rounded(table, real, f"the header's table {name!r}")
    return f"{real} {name}{sizes}", initializer(table, indent)
