"""The names and units that stand above a table's samples."""

import re
from typing import NamedTuple

from psas_control.files.recordings.delimited import COMMENT, SPACES, Grid
from psas_control.files.recordings.numbers import is_missing, spelling
from psas_control.identification.columns import TIME_UNIT
from psas_control.identification.time_axis import TableError

_UNIT = re.compile(
    rf"[(\[].*[)\]]|{TIME_UNIT}|[pnuµμmckMGh]?(?:V|A|W|N|m|g|Pa|Hz|bar|Ohm|Ω|L|J)(?:/\w+|rms|pp)?"
    r"|(?:°|º|deg ?)?[CFK]|°|%\w*|(?i:volts?|amps?|amperes?|deg|rad|rpm|ppm|psi|dB\w?|counts?"
    r"|a\.?u\.?|units?|sequence|ts|rn|smp|avg|min|max|tot)"
)


class Header(NamedTuple):
    """A name and a unit for each column, and the row of the names; -1 if there is none."""

    names: list[str]
    units: list[str]
    row: int


def find_header(grid: Grid, start: int, used: list[int], width: int) -> Header:
    """Look upwards from row `start` for a row that names the columns `used`."""
    found: list[tuple[int, list[str]]] = []
    for row in range(start - 1, max(start - 30, -1), -1):
        cells = _cells(grid, row, width)
        if all(is_missing(cell) or set(cell) <= set("=_-+") or "```" in cell for cell in cells):
            continue
        if len(cells) == width - 1 == used[-1] and _is_numbered(grid, start):
            cells = ["", *cells]  # R leaves out the name of the row numbers
        is_partial = len(cells) == width or (len(cells) > 1 and _is_units(cells))
        if not (_covers(cells, used, width) or (is_partial and not found)):
            break
        found.append((row, cells + [""] * (width - len(cells))))
        if _covers(cells, used, width) and not _is_units(cells):
            break
    if not found:
        return Header([""] * width, [""] * width, -1)
    row, names = found[-1]
    if _is_damaged_sample(names, grid.rows[start]):
        raise TableError(
            f"{names[used[0]]!r:.40} at {grid.where(row)} stands among numbers and is neither a "
            "sample nor a name; mend or delete that line"
        )
    units = found[-2][1] if len(found) > 1 else [""] * width
    return Header(names, [unit.strip("()[] ") for unit in units], row)


def _cells(grid: Grid, row: int, width: int) -> list[str]:
    """Return a row's cells as names; none for a comment that is no header."""
    cells = [" ".join(cell.split()) for cell in grid.rows[row]]
    if cells and COMMENT.match(cells[0]):
        bare = COMMENT.sub("", cells[0], count=1)
        if bare:
            cells[0] = bare
        elif len(cells) > width:  # otherwise "#" names a column of row numbers
            del cells[0]
        if len(cells) == 1 and width > 1:  # as numpy.savetxt writes, whatever the separator
            cells = re.split(r"\s*[,;]\s*" if re.search("[,;]", bare) else r"\s+", bare)
        if any(cell.endswith(":") for cell in cells) or len(cells) != width:
            return []
    if grid.separator == SPACES and len(cells) > width:
        cells = _rejoined(cells)
    return cells


def _is_numbered(grid: Grid, start: int) -> bool:
    return [row[:1] for row in grid.rows[start : start + 2]] in ([["0"], ["1"]], [["1"], ["2"]])


def _is_damaged_sample(cells: list[str], sample: list[str]) -> bool:
    """Tell "about 0.0,20.1" from names such as "Time,1,2" or "Time,0.5,1.0"."""
    first = cells[0].strip()
    has_number = re.search(r"\d[.,]\d", first) is not None and not re.search(r"[(\[]", first)
    return (
        has_number and all(map(spelling, filter(None, cells[1 : len(sample)]))) and len(first) < 20
    )


def _rejoined(words: list[str]) -> list[str]:
    """Put together names such as "Channel 1" and "Time s" that spaces have split."""
    names: list[str] = []
    for word in words:
        if names and (len(word) == 1 or _UNIT.fullmatch(word)):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def _covers(cells: list[str], used: list[int], width: int) -> bool:
    """Say whether a row has a name over each column, but for a leading row number."""
    beyond = [cell for cell in cells[width:] if cell and not spelling(cell)]
    named = [index < len(cells) and bool(cells[index]) for index in used]
    return all(named[1:]) and any(named) and len(beyond) <= 2 and len(cells) < 2 * width + 4


def _is_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if not is_missing(cell) and not spelling(cell)]
    if filled and re.fullmatch(rf"[(\[]?(?:{TIME_UNIT})[)\]]?", filled[0]):
        return True
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled)
