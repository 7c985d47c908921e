"""The names, units and sampling interval that stand above a table's samples."""

import re
from typing import NamedTuple

from psas_control.base.errors import warn
from psas_control.files.recordings.grid import COMMENT, SPACES, Grid
from psas_control.files.recordings.numbers import is_missing, read_setting, spelling
from psas_control.identification.clocks import is_time_name
from psas_control.identification.columns import TIME_UNIT, TimeBase
from psas_control.identification.time_axis import TableError

_UNIT = re.compile(
    rf"[(\[].*[)\]]|{TIME_UNIT}|[pnuµμmckMGh]?(?:V|A|W|N|m|g|Pa|Hz|bar|Ohm|Ω|L|J)(?:/\w+|rms|pp)?"
    r"|(?:°|º|deg ?)?[CFK]|°|%\w*|(?i:volts?|amps?|amperes?|deg|rad|rpm|ppm|psi|dB\w?|counts?"
    r"|a\.?u\.?|units?|sequence|ts|rn|smp|avg|min|max|tot)"
)
# Columns that stay empty until there is something to say, and settings that end a header.
_OPTIONAL = re.compile(
    r".*(?:comment|note|remark|mark(?:er)?|event|flag|annotation)s?|.*[=:].*", re.IGNORECASE
)
_STATED = r"(?:^|[\t;|,#%/] *)\"?(?:{}) *(?:[(\[](\w+|\w*/s)[)\]])?[\"\t;|,:= ]+({}) ?([\w/]*)"
_NUMBER = r"[-+]?\d+(?:[.{}]\d*)?(?:e[-+]?\d+)?"
_INTERVAL = r"sampl(?:e|ing)[ _]?(?:interval|period)|delta[ _]?[xt]|[tx] ?inc(?:r|rement)?|dt"
_RATE = r"sampl(?:e|ing)[ _]?(?:rate|frequency)|fs"
_START = r"t0|x0|xzero"
_RATE_UNIT = re.compile(r"([kKMG]?)(?:Hz|HZ|hz|Sa?/s|sps)|")


class Header(NamedTuple):
    """A name and a unit for each column; empty where the file gives none."""

    names: list[str]
    units: list[str]


def find_header(grid: Grid, start: int, used: list[int], width: int) -> Header:
    """Look upwards from row `start` for a row that names the columns `used`."""
    found: list[tuple[int, list[str]]] = []
    above = ((row, _cells(grid, row, width)) for row in range(start - 1, max(start - 30, -1), -1))
    written = ((row, cells) for row, cells in above if not _is_blank(cells))
    for row, cells in written:
        if len(cells) == width - 1 == used[-1] and _is_numbered(grid, start):
            cells = ["", *cells]  # R leaves out the name of the row numbers
        is_partial = len(cells) == width or (len(cells) > 1 and _is_units(cells))
        if not (_covers(cells, used, width) or (is_partial and not found)):
            if not found:
                _doubt_count(grid, row, cells, start, width)
            break
        if found and _is_setting(cells):
            break
        found.append((row, cells + [""] * (width - len(cells))))
        if _covers(cells, used, width) and not _is_units(cells):
            break
    if not found:
        return Header([], [])
    row, names = found[-1]
    if _is_damaged_sample(names[: len(grid[start])], next(written, (0, []))[1]):
        raise TableError(
            f"{names[used[0]]!r:.40} at {grid.where(row)} stands among numbers and is neither a "
            "sample nor a name; mend or delete that line"
        )
    units = found[-2][1] if len(found) > 1 else []
    return Header(names, [unit.strip("()[] ") for unit in units])


def stated_time_base(grid: Grid, start: int) -> TimeBase | None:
    """Return the sampling interval or rate that a line above row `start` states."""
    lines = ["\t".join(grid[row])[:500] for row in range(min(start, 200))]
    number = _NUMBER.format("" if grid.separator == "," else ",")

    def stated(names: str) -> tuple[float, str]:
        pattern = re.compile(_STATED.format(names, number), re.IGNORECASE)
        found = {(read_setting(m[2]), m[1] or m[3]) for m in map(pattern.search, lines) if m}
        return found.pop() if len(found) == 1 else (0.0, "")

    (step, unit), (rate, per), (first, since) = map(stated, (_INTERVAL, _RATE, _START))
    if step > 0 and (not unit or re.fullmatch(TIME_UNIT, unit)):
        is_alike = len({unit, since} - {""}) < 2
        return TimeBase(first, step, unit or since) if is_alike else TimeBase(0.0, step, unit)
    if rate > 0 and (prefix := _RATE_UNIT.fullmatch(per)):
        return TimeBase(0.0, 1 / rate / 1000 ** " KMG".index((prefix[1] or " ").upper()), "s")
    return None


def _is_blank(cells: list[str]) -> bool:
    return all(is_missing(cell) or set(cell) <= set("=_-+") or "```" in cell for cell in cells)


def _doubt_count(grid: Grid, row: int, cells: list[str], start: int, width: int) -> None:
    """Speak up if the line above the samples holds names, but not one for each column."""
    names = [cell for cell in cells if cell]
    if len(names) < 2 or any(map(spelling, names[1:])) or any(n.endswith(":") for n in names):
        return
    counts = (
        f"{grid.where(start)} has {width} cells under the {len(names)} names of {grid.where(row)}"
    )
    if (
        grid.separator == ","
        and len(names) < width <= 2 * len(names)
        and "." not in grid.lines[start]
    ):
        raise TableError(
            f"{counts}, as if commas were both separator and decimal mark; export it with "
            "semicolons or decimal points"
        )
    names_time = any(map(is_time_name, names))
    if names_time and grid.separator != SPACES:
        raise TableError(
            f"{counts}, so the names may stand over the wrong columns; give each column one "
            "name, in quotes if it holds the separator"
        )
    if names_time or grid.separator != SPACES:
        warn(f"{counts}, so the names are not used; give each column one name")


def _cells(grid: Grid, row: int, width: int) -> list[str]:
    """Return a row's cells as names; none for a comment that is no header."""
    cells = [" ".join(cell.split()) for cell in grid[row]]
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
    if grid.separator and grid.separator != SPACES:
        cells = _with_whole_brackets(cells, grid.separator)
    if sum(map(bool, cells)) <= width or grid.separator is None:
        return cells
    if grid.separator == SPACES:
        aligned = re.split(r"\s{2,}|\t", grid.lines[row].strip())
        return aligned if len(aligned) == width else _rejoined(cells, SPACES)
    return cells if _is_units(cells) else _rejoined(cells, grid.separator)


def _is_numbered(grid: Grid, start: int) -> bool:
    return [grid[row][:1] for row in (start, start + 1)] in ([["0"], ["1"]], [["1"], ["2"]])


def _is_setting(cells: list[str]) -> bool:
    """Tell "Scale,0.005" above a row of units from names such as "x-axis,1,2"."""
    values = [cell for cell in cells[1:] if cell]
    return bool(values) and all(spelling(cell) and not cell.isdecimal() for cell in values)


def _is_damaged_sample(cells: list[str], above: list[str]) -> bool:
    """Tell "about 0.0,20.1" from names such as "Time,1,2" or "Time,0.5,1.0"."""
    first, *others = [cell for cell in cells if cell] or [""]
    if not all(map(spelling, others)) or len(first) >= 20 or re.search(r"[(\[]", first):
        return False
    has_own_header = sum(map(bool, above)) == len(others) + 1 and not any(map(spelling, above))
    if others and has_own_header and (re.search(r"\d", first) or any(map(is_time_name, above))):
        return True
    return re.search(r"\d[.,]\d", first) is not None


def _with_whole_brackets(cells: list[str], separator: str) -> list[str]:
    """Put together a name such as V(a,b), which its writer did not quote."""
    names: list[str] = []
    opened = None  # The name whose bracket is still open.
    for cell in cells:
        names.append(cell)
        if opened is not None and re.match(r"[^(\[]*[)\]]", cell):
            names[opened:] = [separator.join(names[opened:])]
            opened = None
        if re.search(r"[(\[][^)\]]*$", cell[-200:]):
            opened = len(names) - 1
    return names


def _rejoined(words: list[str], separator: str) -> list[str]:
    """Put together names that the separator has split, such as "Channel 1" or "Time, s"."""
    names: list[str] = []
    for word in words:
        if names and (_UNIT.fullmatch(word) or (len(word) == 1 and separator == SPACES)):
            names[-1] += separator + word
        else:
            names.append(word)
    return names


def _covers(cells: list[str], used: list[int], width: int) -> bool:
    """Say whether a row has a name over each column, but for a leading row number."""
    beyond = [cell for cell in cells[width:] if cell and not spelling(cell)]
    named = [index < len(cells) and bool(cells[index]) for index in used]
    return all(named[1:]) and any(named) and all(map(_OPTIONAL.fullmatch, beyond))


def _is_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if not is_missing(cell) and not spelling(cell)]
    if filled and re.fullmatch(rf"[(\[]?(?:{TIME_UNIT})[)\]]?", filled[0]):
        return True
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled)
