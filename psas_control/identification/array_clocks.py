"""Which time belongs to each array, in a file whose structs or matrices have times of their own.

The names decide, since the order of a file's variables means nothing: ``second.t`` times
``second.x``, ``runs.t[1]`` times ``runs.x[1]``, and ``time_fast`` times ``x_fast``.
"""

from __future__ import annotations

import re
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.errors import warn
from psas_control.identification.clocks import guess_time, is_time_name, monotonicity
from psas_control.identification.columns import Column, TimeBase
from psas_control.identification.time_axis import TableError

_WORD = re.compile(r"\[\d+\]|[^\W_]+")
_JITTER = 0.25  # How far a time without a name may be from an even grid, in steps.


class _Scope(NamedTuple):
    """A name filter that says which arrays in a file share one time column.

    For example, the `prefix` "second." selects the arrays in the struct "second". Any `words` must
    also appear in the rest of the name.
    """

    prefix: str
    words: frozenset[str] = frozenset()

    def holds(self, name: str) -> bool:
        rest = name.removeprefix(self.prefix)
        return name.startswith(self.prefix) and self.words <= set(_WORD.findall(rest))


def with_own_clocks(
    sources: dict[Column, str], bases: dict[str, TimeBase], count: int
) -> list[Column]:
    """Return the columns, each linked to its own time column by its `clock` attribute.

    This matters only if a file has several time axes; otherwise nothing changes. `sources` names
    the array that each column came from. `bases` holds the time axes that the file gives only as a
    start time and an interval. `count` is the number of samples.
    """
    columns = list(sources)
    written = _named_clocks(sources)
    untimed = [column for column in columns if not _closest(written, column, sources[column])]
    written |= _unnamed_clocks(untimed, has_named=bool(written))
    stated = {_scope_of(name): base.column(count) for name, base in bases.items()}
    if written:  # A rate at the top may be a controller's, and gives way to any times.
        stated.pop(_Scope(""), None)
    if len(written) + len(stated) < 2:
        return columns

    times = list(written.values())
    found: dict[Column, list[Column]] = {}
    for column in columns:
        if column not in times:
            own = _closest(written, column, sources[column])
            found[column] = own or _closest(stated, column, sources[column])
    in_use = list(dict.fromkeys(clock for own in found.values() for clock in own))
    if not in_use:
        return columns
    spare = [clock for clock in times if clock not in in_use]
    others = spare[:1] or in_use
    clocks = {column: _only(own or others, column) for column, own in found.items()}
    return [replace(column, clock=clocks.get(column, column)) for column in columns]


def _scope_of(name: str) -> _Scope:
    """Return a name filter for the arrays that were sampled at the times in the array `name`.

    For example, "second.t" holds the times for all arrays in the struct "second".
    """
    struct, dot, field = name.rpartition(".")
    stem, bracket, index = field.partition("[")
    words = _WORD.findall(bracket + index if is_time_name(stem) else field)
    return _Scope(struct + dot, frozenset(word for word in words if not is_time_name(word)))


def _named_clocks(sources: dict[Column, str]) -> dict[_Scope, Column]:
    """Return the columns that have a name like "time" and whose values increase.

    Each column's key in the result is a `_Scope`, which selects the arrays that use those times.
    """
    clocks: dict[_Scope, Column] = {}
    for column, source in sources.items():
        field = source.split(".")[-1].partition("[")[0]
        is_named = any(map(is_time_name, [field, *_WORD.findall(field)]))
        if is_named and monotonicity(column) > 0.9:
            clocks.setdefault(_scope_of(source), column)
    return clocks


def _unnamed_clocks(columns: list[Column], has_named: bool) -> dict[_Scope, Column]:
    """Guess the time column of each matrix, cell array or struct.

    A guess is returned only if its values increase in equal steps. `has_named` says whether another
    time column was already recognised by its name.
    """
    groups: dict[str, list[Column]] = {}
    for column in columns:
        is_indexed = column.name.endswith("]")
        head, mark, _ = column.name.rpartition("[" if is_indexed else ".")
        groups.setdefault(head + mark, []).append(column)
    leaders = {}
    for prefix, group in groups.items():
        fields = [replace(each, name=each.name.removeprefix(prefix)) for each in group]
        guess = guess_time(fields, None) if len(group) > 1 and (prefix or not has_named) else None
        if guess is not None:
            leaders[_Scope(prefix)] = group[fields.index(guess)]
    even = {scope: column for scope, column in leaders.items() if _is_even(column.values)}
    if len(even) < len(leaders) and not has_named and not _are_equal(list(leaders.values())):
        # What rises unevenly may as well be an angle or a distance.
        names = [column.name for column in leaders.values()]
        warn(f"any of {names!r:.200} may be time, and one serves for all; choose it with time=")
        return {}
    return even


def _closest(clocks: dict[_Scope, Column], column: Column, source: str) -> list[Column]:
    """Return the time columns that best match `column` by name.

    The most specific match wins: for "second.x", "second.t" beats a plain "t". `source` names the
    array that `column` came from.
    """

    def narrowness(scope: _Scope) -> tuple[int, int]:
        return len(scope.prefix), len(scope.words)

    scopes = [scope for scope in clocks if scope.holds(source if scope.words else column.name)]
    best = max(map(narrowness, scopes), default=None)
    return [clocks[scope] for scope in scopes if narrowness(scope) == best]


def _only(clocks: list[Column], column: Column) -> Column:
    """Return the first of the time columns `clocks`, provided that they are all equal.

    If they differ, return a placeholder column that raises TableError when it is read.
    """
    if _are_equal(clocks):
        return clocks[0]
    return Column("time", "text", partial(_refuse, column.name, [each.name for each in clocks]))


def _refuse(name: str, clocks: list[str]) -> Array:
    raise TableError(
        f"it is not clear which of the times {clocks!r:.200} belongs to {name!r}; give time= or "
        "dt=, or leave it out with channels="
    )


def _are_equal(columns: list[Column]) -> bool:
    return all(np.array_equal(each.values, columns[0].values, equal_nan=True) for each in columns)


def _is_even(values: Array) -> bool:
    """Return whether the values increase in equal steps, to within a quarter of a step."""
    line = np.linspace(values[0], values[-1], len(values))
    return bool(np.abs(values - line).max() < _JITTER * (line[1] - line[0]))
