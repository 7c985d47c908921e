"""Layouts that a file announces in its first lines. Each is rewritten as a plain table.

A layout keeps every line and every column in its place, so that messages and positions refer to
the file, and empties whatever is no sample.
"""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from psas_control.base.errors import warn
from psas_control.files.recordings.grid import MAX_COLUMNS, Grid, column_of
from psas_control.files.recordings.header import Header
from psas_control.files.recordings.numbers import read_setting, spelling
from psas_control.identification.columns import TimeBase
from psas_control.identification.time_axis import TableError

_HEAD = 200  # Lines within which a layout shows itself.
_SETTINGS_GAP = 12  # Lines that may lie between two settings.
_LABELLED = re.compile(r"(?<![\w.])([^\W\d][\w.()/\[\]]*) ?[:=] *((?:[^\s,;|]|,(?=\d))+)")

Rows = list[list[str]]


class Plain(NamedTuple):
    """The samples alone, their names, and for columns without a time column their times."""

    grid: Grid
    header: Header
    time_bases: list[TimeBase] | None = None


def known_layout(grid: Grid) -> Plain | None:
    head = grid.head(_HEAD)
    return next(filter(None, (layout(grid, head) for layout in LAYOUTS)), None)


def _first(head: Rows, is_wanted: Callable[[list[str]], object]) -> int | None:
    return next((row for row, cells in enumerate(head) if cells and is_wanted(cells)), None)


def _from_row(grid: Grid, first: int) -> Grid:
    return grid.rewritten(cells if row >= first else [] for row, cells in enumerate(grid))


def settings_beside(grid: Grid, head: Rows) -> Plain | None:
    """Tektronix and Siglent: three columns of settings, the time, the channels; and so again."""
    top = _first(
        head,
        lambda c: (
            len(c) > 4 and all(c[3:5]) and (c[0] == "Record Length" or c[2:4] == ["", "Source"])
        ),
    )
    if top is None or spelling(head[top][2]):
        return None
    head, width = head[top:], len(head[top])
    starts = [index for index, cell in enumerate(head[0]) if cell == head[0][0]]
    names = [""] * width
    units = [""] * width
    has_header = head[0][3] == "Source" and len(head) > 1
    if has_header:
        names = list(head[0])
        units = (head[1] + units)[:width]
    for start, end in itertools.pairwise([*starts, width]):
        setting = dict(zip(column_of(head, start), column_of(head, start + 1), strict=True))
        names[start : start + 3] = units[start : start + 3] = ["", "", ""]
        if not has_header and start + 4 < end:
            names[start + 3] = "time"
            units[start + 3] = setting.get("Horizontal Units", "")
            if not any(head[0][start + 5 : end]):
                names[start + 4] = setting.get("Source", "")
                units[start + 4] = setting.get("Vertical Units", "")

    def samples() -> Iterator[list[str]]:
        labelled = top
        for row, cells in enumerate(grid):
            if cells and cells[0].strip():
                if row > labelled + _SETTINGS_GAP:  # a total or a note, long after the settings
                    yield [" ".join(cells)]
                    continue
                labelled = row
            for start in starts:
                cells[start : start + 3] = [""] * len(cells[start : start + 3])
            yield cells if row >= top + 2 * has_header else []

    return Plain(grid.rewritten(samples()), Header(names, units))


def start_and_increment(grid: Grid, head: Rows) -> Plain | None:
    """Rigol: the names end in Start and Increment, whose values end the row of units."""
    top = _first(head[:-1], lambda c: "\tstart\tincrement" in "\t".join(c).casefold())
    if top is None or "start" not in (keys := [cell.casefold() for cell in head[top]]):
        return None
    count = keys.index("start")
    units = head[top + 1]
    start, step = map(read_setting, [*units[count:], "", ""][:2])
    if not step > 0 or any(map(spelling, units[:count])):
        return None
    header = Header(head[top][:count], units[:count])
    return Plain(_from_row(grid, top + 2), header, [TimeBase(start, step, "s")] * count)


def labview(grid: Grid, head: Rows) -> Plain | None:
    """LabVIEW measurement files, in which each segment states its start and interval."""
    is_signed = _first(head, lambda cells: " ".join(cells).startswith("LabVIEW Measurement"))
    top = _first(head, lambda cells: cells[0] == "X_Value")
    if is_signed is None or top is None:
        return None
    names = head[top]
    setting = {cells[0]: cells[1:] + [""] * len(names) for cells in head[:top] if cells}
    is_counted = setting.get("X_Columns", [""])[0] == "No"
    segments = 0

    def samples() -> Iterator[list[str]]:
        nonlocal segments
        is_heading = True
        for row, cells in enumerate(grid):
            key, *rest = [cell.strip() for cell in cells] or [""]
            is_heading |= key in setting and bool(key)
            if key == "Delta_X" and is_counted and any(map(str.__ne__, rest, setting[key])):
                raise TableError(
                    f"the sampling interval changes at {grid.where(row)}; keep one segment in "
                    "each file"
                )
            yield [] if is_heading else cells
            if key == "X_Value":
                is_heading = False
                segments = segments + 1

    plain = grid.rewritten(samples())
    units = ["", *setting.get("Y_Unit_Label", [""] * len(names))]
    is_time = setting.get("X_Dimension", ["Time"])[0] == "Time"
    units = ["s" * is_time if n == "X_Value" else u for n, u in zip(names, units, strict=False)]
    if not is_counted or "Delta_X" not in setting:
        return Plain(plain, Header(names, units))
    if segments > 1:
        warn(f"joined {segments} segments as if no time passed between them")
    stated = zip(setting.get("X0", ["0"] * len(names)), setting["Delta_X"], strict=False)
    bases = [TimeBase(read_setting(x0), read_setting(dx), units[0]) for x0, dx in stated]
    return Plain(plain, Header(names, units), [bases[0], *bases])


def marker_tracks(grid: Grid, head: Rows) -> Plain | None:
    """Motion capture (trc): one marker's name stands over its three coordinates."""
    top = _first(head, lambda cells: cells[:2] == ["Frame#", "Time"])
    if top is None or top < 3 or _first(head[:top], lambda c: c[0] == "PathFileType") is None:
        return None
    keys = _first(head[:top], lambda cells: "Units" in cells) or 0
    unit = dict(zip(head[keys], head[keys + 1], strict=False)).get("Units", "")
    names = [f"{marker} {axis}" for marker in filter(None, head[top][2:]) for axis in "XYZ"]
    header = Header(["Frame", "Time", *names], ["", "s", *[unit] * len(names)])
    axes = _first(head[top : top + 3], lambda cells: "X1" in cells) or 1
    return Plain(_from_row(grid, top + axes + 1), header)


def printed_pages(grid: Grid, head: Rows) -> Plain | None:
    """What ngspice prints: numbered rows on pages, of which the first may lack its heading."""
    lines = [" ".join(cells).split() for cells in head if any(cells)]
    headings = (
        words
        for words, below in itertools.pairwise(lines)
        if words[0] == "Index" and len(below) == 1 and below[0].startswith("-----")
    )
    if (names := next(headings, None)) is None:
        return None

    def samples() -> Iterator[list[str]]:
        for row, cells in enumerate(grid):
            words = " ".join(cells).split()
            if words[:1] == ["Index"] and words != names:
                raise TableError(
                    f"a second table starts at {grid.where(row)}; print one analysis, after "
                    "'set width=1000' so that its columns stay side by side"
                )
            is_sample = len(words) > 1 and words[0].isdecimal() and words[1][-1].isdecimal()
            yield words if is_sample else []

    return Plain(grid.rewritten(samples()), Header(names, ["s" * (n == "time") for n in names]))


def labelled_values(grid: Grid, head: Rows) -> Plain | None:
    """A serial log in which each value has its label: ``time:20,pos:0.16``."""

    def pairs(line: str) -> dict[str, str]:
        stamp, _, rest = line[:2000].replace('"', "").rpartition(" -> ")  # by the serial monitor
        is_whole = not re.search(r"\d", _LABELLED.sub("", rest))
        found = dict(_LABELLED.findall(rest)) if is_whole else {}
        return {"clock": stamp} | found if stamp and found else found

    # Settings above a plain table have labels too, so the end of the file decides.
    tail = [grid.lines[row] for row in range(max(len(grid) - 40, 0), len(grid))]
    usual = Counter(tuple(pairs(line)) for line in tail if line.strip())
    if not usual or not (top := usual.most_common(1)[0])[0] or 2 * top[1] <= usual.total():
        return None
    positions = {name: index for index, name in enumerate(top[0])}
    spelled = {name.casefold(): name for name in positions}

    def samples() -> Iterator[list[str]]:
        for line in grid.lines:
            found = {
                name if name in positions else spelled.get(name.casefold(), name): v
                for name, v in pairs(line).items()
            }
            if not found.keys() & top[0]:
                yield [line]
                continue
            for name in list(found)[: MAX_COLUMNS + 1 - len(positions)]:
                positions.setdefault(name, len(positions))
            yield [found.get(name, "") for name in positions]

    plain = grid.rewritten(samples())
    return Plain(plain, Header(list(positions), []))


LAYOUTS = (
    settings_beside,
    start_and_increment,
    labview,
    marker_tracks,
    printed_pages,
    labelled_values,
)
