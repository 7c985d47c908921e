"""The columns of a table, for files and pandas alike."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.checks import as_count
from psas_control.identification.time_axis import TableError

Key = int | str
Keys = Key | Sequence[Key] | None

TIME_UNIT = r"[munµμp]?s|m?secs?|(?:milli|micro|nano)?seconds?|min(?:ute)?s?|h|hrs?|hours?|d|days?"
RUN = re.compile(r"[ ,_]*\b(?:run|trial) ?#? ?(\d+)$", re.IGNORECASE)  # As PASCO names columns.
# The unit at the end of a name: "t (s)", "t [s]" or "t / s".
_BRACKETED = re.compile(r"\s*(?:[(\[]([^()\[\]]*)[)\]]|(?<=\w)\s*/\s*(\S+))\s*$")


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a data file or of a pandas table.

    Its values are read only on demand, so a fault in an unused column does no harm. `kind` is
    "number", "clock" (dates or times of day, read as seconds) or "text". The attribute `clock` is a
    time column that belongs to this column, or None. For example, it is set if a file gives only a
    start time and a sampling interval.
    """

    name: str
    kind: str
    read: Callable[[], Array]
    unit: str = ""
    clock: Column | None = None

    @cached_property
    def values(self) -> Array:
        return self.read()

    @property
    def bare_name(self) -> str:
        """Return the name in lower case, without a unit, a suffix like "Run 2", or punctuation."""
        return bare(self.name)

    @property
    def time_unit(self) -> str:
        """Return the unit that this column's values have if they are times, or "" if unknown."""
        if self.kind == "clock":
            return "s"
        if self.unit:
            return self.unit
        if bracket := _BRACKETED.search(RUN.sub("", self.name)):
            written = bracket[1] or bracket[2]
            if written and not written.isdigit():  # "t (2)" only numbers a repeated name.
                return written
        last_word = re.search(rf"(?:^| )({TIME_UNIT}|years?|frame)$", self.bare_name)
        return last_word[1] if last_word else ""


class TimeBase(NamedTuple):
    """Evenly spaced sample times, which a file gives as a start time and a sampling interval."""

    start: float
    step: float
    unit: str

    def column(self, count: int) -> Column:
        """Return a time column of `count` evenly spaced times."""
        return Column(
            "time", "number", lambda: self.start + self.step * np.arange(count), self.unit
        )


def bare(name: str) -> str:
    """Return a column name in lower case, without a unit, a suffix like "Run 2" or punctuation."""
    name = _BRACKETED.sub("", RUN.sub("", name[:200]))
    return re.sub(r"[\s_.\-]+", " ", name).strip().casefold()


def find_columns(columns: list[Column], keys: Key | Sequence[Key]) -> list[Column]:
    """Return the columns with these names or positions."""
    several = [keys] if isinstance(keys, str | int | np.integer) else keys
    return [_find(columns, key) for key in several]


def _find(columns: list[Column], key: Key) -> Column:
    """Return the one column with this name or position, or raise TableError."""
    if isinstance(key, str):
        matches = _columns_named(columns, key)
    else:
        index = as_count(key, "a column's index", -len(columns))
        matches = columns[index:][:1]
    if len(matches) != 1:
        names = ", ".join(f"{i}: {column.name!r}" for i, column in enumerate(columns[:40]))
        raise TableError(f"{key!r} does not name one column; give a name or an index from {names}")
    return matches[0]


def _columns_named(columns: list[Column], name: str) -> list[Column]:
    """Return the columns whose names match `name`.

    If no name matches exactly, three looser rules are tried in turn. The first ignores case and
    units. The second matches a name with its unit, such as "speed (m/s)". The third matches a
    position, such as "column 3".
    """
    if exact := [c for c in columns if c.name == name]:
        return exact
    folded = name.strip().casefold()
    if loose := [c for c in columns if folded in (c.name.casefold(), c.bare_name)]:
        return loose
    if with_unit := [c for c in columns if folded == f"{c.name} ({c.unit})".casefold()]:
        return with_unit
    return [c for i, c in enumerate(columns) if folded == f"column {i}"]
