"""Layouts that a file announces in its first lines. Each is rewritten as a plain table.

Each function in `LAYOUTS` takes the grid and its first rows, `head`, and returns None unless the
file has its layout. It keeps every line and every column in its place, so that messages and
positions refer to the file, and empties whatever is no sample.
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


class PlainTable(NamedTuple):
    """A data file reduced to its rows of samples and the names and units of its columns.

    If the file has no time column, `time_bases` holds each column's start time and sampling
    interval.
    """

    grid: Grid
    header: Header
    time_bases: list[TimeBase] | None = None


def known_layout(grid: Grid) -> PlainTable | None:
    """Return a file's samples and header if its layout is a known one, and otherwise None.

    The known layouts, such as those of Rigol and LabVIEW, are listed in `LAYOUTS`.
    """
    head = grid.head(_HEAD)
    for layout in LAYOUTS:
        plain = layout(grid, head)
        if plain is not None:
            return plain
    return None


def _find_row(head: Rows, matches: Callable[[list[str]], object]) -> int | None:
    """Return the index of the first non-empty row for which `matches` is true, or None."""
    return next((row for row, cells in enumerate(head) if cells and matches(cells)), None)


def _from_row(grid: Grid, first: int) -> Grid:
    """Return the grid with every row before `first` emptied."""
    return grid.rewritten(cells if row >= first else [] for row, cells in enumerate(grid))


def settings_beside(grid: Grid, head: Rows) -> PlainTable | None:
    """Return the samples and header of a Tektronix or Siglent file, or None for any other file.

    Such a file has three columns of oscilloscope settings to the left of the time and the channels.
    That whole group of columns may repeat to the right. `head` holds the file's first rows.
    """

    def is_first_row(cells: list[str]) -> bool:
        if len(cells) <= 4 or not all(cells[3:5]):
            return False
        return cells[0] == "Record Length" or cells[2:4] == ["", "Source"]

    top = _find_row(head, is_first_row)
    if top is None or spelling(head[top][2]):
        return None
    head = head[top:]
    width = len(head[0])
    starts = [index for index, cell in enumerate(head[0]) if cell == head[0][0]]
    names = [""] * width
    units = [""] * width
    has_header = head[0][3] == "Source" and len(head) > 1
    first_sample = top + 2 if has_header else top
    if has_header:
        names = list(head[0])
        units = (head[1] + units)[:width]
    for start, end in itertools.pairwise([*starts, width]):
        setting = dict(zip(column_of(head, start), column_of(head, start + 1), strict=True))
        names[start : start + 3] = ["", "", ""]
        units[start : start + 3] = ["", "", ""]
        if not has_header and start + 4 < end:
            names[start + 3] = "time"
            units[start + 3] = setting.get("Horizontal Units", "")
            if not any(head[0][start + 5 : end]):
                names[start + 4] = setting.get("Source", "")
                units[start + 4] = setting.get("Vertical Units", "")

    def samples() -> Iterator[list[str]]:
        last_setting = top
        for row, cells in enumerate(grid):
            if cells and cells[0].strip():
                if row > last_setting + _SETTINGS_GAP:  # A total or a note, long after them.
                    yield [" ".join(cells)]
                    continue
                last_setting = row
            for start in starts:
                cells[start : start + 3] = [""] * len(cells[start : start + 3])
            yield cells if row >= first_sample else []

    return PlainTable(grid.rewritten(samples()), Header(names, units))


def start_and_increment(grid: Grid, head: Rows) -> PlainTable | None:
    """Return the samples and header of a Rigol oscilloscope file, or None for any other file.

    The last two column names in such a file are "Start" and "Increment". Below them, in the row of
    units, are the start time and the sampling interval. `head` holds the file's first rows.
    """
    top = _find_row(head[:-1], lambda cells: "\tstart\tincrement" in "\t".join(cells).casefold())
    if top is None:
        return None
    keys = [cell.casefold() for cell in head[top]]
    if "start" not in keys:
        return None
    count = keys.index("start")
    units = head[top + 1]
    start, step = map(read_setting, [*units[count:], "", ""][:2])
    if not step > 0 or any(map(spelling, units[:count])):
        return None
    header = Header(head[top][:count], units[:count])
    return PlainTable(_from_row(grid, top + 2), header, [TimeBase(start, step, "s")] * count)


def labview(grid: Grid, head: Rows) -> PlainTable | None:
    """Return the samples and header of a LabVIEW measurement file, or None for any other file.

    Such a file is divided into segments. Each segment gives its start time and sampling interval.
    """
    signature = _find_row(head, lambda cells: " ".join(cells).startswith("LabVIEW Measurement"))
    top = _find_row(head, lambda cells: cells[0] == "X_Value")
    if signature is None or top is None:
        return None
    names = head[top]
    setting = {cells[0]: cells[1:] + [""] * len(names) for cells in head[:top] if cells}
    lacks_times = setting.get("X_Columns", [""])[0] == "No"
    segments = 0

    def samples() -> Iterator[list[str]]:
        nonlocal segments
        is_heading = True
        for row, cells in enumerate(grid):
            key, *rest = [cell.strip() for cell in cells] or [""]
            if key and key in setting:
                is_heading = True
            if key == "Delta_X" and lacks_times and any(map(str.__ne__, rest, setting[key])):
                raise TableError(
                    f"the sampling interval changes at {grid.where(row)}; keep one segment in "
                    "each file"
                )
            yield [] if is_heading else cells
            if key == "X_Value":
                is_heading = False
                segments += 1

    plain = grid.rewritten(samples())
    units = ["", *setting.get("Y_Unit_Label", [""] * len(names))]
    x_unit = "s" if setting.get("X_Dimension", ["Time"])[0] == "Time" else ""
    units = [
        x_unit if name == "X_Value" else unit for name, unit in zip(names, units, strict=False)
    ]
    if not lacks_times or "Delta_X" not in setting:
        return PlainTable(plain, Header(names, units))
    if segments > 1:
        warn(f"joined {segments} segments as if no time passed between them")
    stated = zip(setting.get("X0", ["0"] * len(names)), setting["Delta_X"], strict=False)
    bases = [TimeBase(read_setting(x0), read_setting(dx), units[0]) for x0, dx in stated]
    return PlainTable(plain, Header(names, units), [bases[0], *bases])


def marker_tracks(grid: Grid, head: Rows) -> PlainTable | None:
    """Return the samples and header of a motion capture (trc) file, or None for any other file.

    Such a file names each tracked body marker once, above the marker's X, Y and Z columns. `head`
    holds the file's first rows.
    """
    top = _find_row(head, lambda cells: cells[:2] == ["Frame#", "Time"])
    if top is None or top < 3:
        return None
    if _find_row(head[:top], lambda cells: cells[0] == "PathFileType") is None:
        return None
    keys_row = _find_row(head[:top], lambda cells: "Units" in cells) or 0
    setting = dict(zip(head[keys_row], head[keys_row + 1], strict=False))
    unit = setting.get("Units", "")
    names = [f"{marker} {axis}" for marker in filter(None, head[top][2:]) for axis in "XYZ"]
    header = Header(["Frame", "Time", *names], ["", "s", *[unit] * len(names)])
    rows_to_axes = _find_row(head[top : top + 3], lambda cells: "X1" in cells) or 1
    return PlainTable(_from_row(grid, top + rows_to_axes + 1), header)


def printed_pages(grid: Grid, head: Rows) -> PlainTable | None:
    """Return the samples and header of a printout from ngspice, or None for any other file.

    The printout has numbered rows and is split into pages. The column names may be absent from the
    first page. `head` holds the file's first rows.
    """
    lines = [" ".join(cells).split() for cells in head if any(cells)]
    headings = (
        words
        for words, below in itertools.pairwise(lines)
        if words[0] == "Index" and len(below) == 1 and below[0].startswith("-----")
    )
    names = next(headings, None)
    if names is None:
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

    units = ["s" if name == "time" else "" for name in names]
    return PlainTable(grid.rewritten(samples()), Header(names, units))


def labelled_values(grid: Grid, head: Rows) -> PlainTable | None:
    """Return the samples and header of a serial log, or None for any other file.

    A serial log labels every value on each line, as in ``time:20,pos:0.16``.
    """
    # Settings above a plain table have labels too, so the end of the file decides.
    tail = [grid.lines[row] for row in range(max(len(grid) - 40, 0), len(grid))]
    label_counts = Counter(tuple(_values_by_label(line)) for line in tail if line.strip())
    if not label_counts:
        return None
    usual_labels, count = label_counts.most_common(1)[0]
    if not usual_labels or 2 * count <= label_counts.total():
        return None
    positions = {label: index for index, label in enumerate(usual_labels)}
    usual_case = {label.casefold(): label for label in positions}

    def column_name(label: str) -> str:
        return label if label in positions else usual_case.get(label.casefold(), label)

    def samples() -> Iterator[list[str]]:
        for line in grid.lines:
            found = {column_name(label): value for label, value in _values_by_label(line).items()}
            if not found.keys() & usual_labels:
                yield [line]
                continue
            # A label that is new gets a column of its own.
            for name in list(found)[: MAX_COLUMNS + 1 - len(positions)]:
                positions.setdefault(name, len(positions))
            yield [found.get(name, "") for name in positions]

    plain = grid.rewritten(samples())
    return PlainTable(plain, Header(list(positions), []))


def _values_by_label(line: str) -> dict[str, str]:
    """Return a serial log's line, such as ``time:20,pos:0.16``, as a dict from label to value.

    The dict is empty if any number in the line lacks a label.
    """
    # A serial monitor may put its own time stamp and an arrow before each line.
    stamp, _, rest = line[:2000].replace('"', "").rpartition(" -> ")
    if re.search(r"\d", _LABELLED.sub("", rest)):
        return {}
    values = dict(_LABELLED.findall(rest))
    if stamp and values:
        return {"clock": stamp} | values
    return values


LAYOUTS = (
    settings_beside,
    start_and_increment,
    labview,
    marker_tracks,
    printed_pages,
    labelled_values,
)
