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
RUN = re.compile(r"[ ,_]*\b(?:run|trial) ?#? ?(\d+)$", re.IGNORECASE)  # as PASCO names columns
_BRACKETED = re.compile(r"\s*(?:[(\[]([^()\[\]]*)[)\]]|(?<=\w)\s*/\s*(\S+))\s*$")


@dataclass(frozen=True, eq=False)
class Column:
    """A column whose cells are read on demand, so that a fault in an unused one is no obstacle.

    `kind` is "number", "clock" (dates or times of day, read as seconds) or "text". `clock` holds
    the times that a file states for a channel without writing them out.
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
        """The name without case, unit or punctuation."""
        return bare(self.name)

    @property
    def time_unit(self) -> str:
        if self.kind == "clock":
            return "s"
        bracket = _BRACKETED.search(RUN.sub("", self.name))
        word = re.search(rf"(?:^| )({TIME_UNIT}|years?|frame)$", self.bare_name)
        written = bracket and (bracket[1] or bracket[2])
        return (
            self.unit or (written if written and not written.isdigit() else word and word[1]) or ""
        )


class TimeBase(NamedTuple):
    """A start and a sampling interval that a file states."""

    start: float
    step: float
    unit: str

    def column(self, count: int) -> Column:
        return Column(
            "time", "number", lambda: self.start + self.step * np.arange(count), self.unit
        )


def bare(name: str) -> str:
    """Return a name without case, unit, run or punctuation."""
    name = _BRACKETED.sub("", RUN.sub("", name[:200]))
    return re.sub(r"[\s_.\-]+", " ", name).strip().casefold()


def find_columns(columns: list[Column], keys: Key | Sequence[Key]) -> list[Column]:
    """Return the columns with these names or positions."""
    several = [keys] if isinstance(keys, str | int | np.integer) else keys
    return [_find(columns, key) for key in several]


def _find(columns: list[Column], key: Key) -> Column:
    if isinstance(key, str):
        wanted = key.strip().casefold()
        matches = (
            [c for c in columns if c.name == key]
            or [c for c in columns if wanted in (c.name.casefold(), c.bare_name)]
            or [c for c in columns if wanted == f"{c.name} ({c.unit})".casefold()]
            or [c for i, c in enumerate(columns) if wanted == f"column {i}"]
        )
    else:
        index = as_count(key, "a column's index", -len(columns))
        matches = columns[index:][:1]
    if len(matches) != 1:
        names = ", ".join(f"{i}: {column.name!r}" for i, column in enumerate(columns[:40]))
        raise TableError(f"{key!r} does not name one column; give a name or an index from {names}")
    return matches[0]
