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
    """The name and the unit of each column. Missing names and units are empty strings."""

    names: list[str]
    units: list[str]


def find_header(grid: Grid, start: int, used: list[int], width: int, markers: set[int]) -> Header:
    """Return the column names and units that are written above the samples.

    The samples begin in row `start` and have `width` columns. Only the columns in `used` need
    names. The rows in `markers` are section titles, and are skipped.
    """
    found: list[tuple[int, list[str]]] = []  # Going upwards: any rows of units, then the names.
    upwards = range(start - 1, max(start - 30, -1), -1)
    above = ((row, _header_cells(grid, row, width)) for row in upwards if row not in markers)
    written = ((row, cells) for row, cells in above if not _is_blank(cells))
    for row, cells in written:
        if _is_labelled_numbers(cells, width):
            break
        if len(cells) == width - 1 == used[-1] and _has_row_numbers(grid, start):
            cells = ["", *cells]  # R leaves out the name of the row numbers.
        if not _names_every_column(cells, used, width):
            # Only the row next to the samples may leave columns out.
            if found:
                break
            is_partial = len(cells) == width or (len(cells) > 1 and _is_units(cells))
            if not is_partial:
                _report_miscounted_names(grid, row, cells, start, width)
                break
        if found and _is_setting(cells):
            break
        found.append((row, cells + [""] * (width - len(cells))))
        if _names_every_column(cells, used, width) and not _is_units(cells):
            break
    if not found:
        return Header([], [])
    row, names = found[-1]
    _, cells_above = next(written, (0, []))
    if _is_damaged_sample(names[: len(grid[start])], cells_above):
        raise TableError(
            f"{names[used[0]]!r:.40} at {grid.where(row)} stands among numbers and is neither a "
            "sample nor a name; mend or delete that line"
        )
    units = found[-2][1] if len(found) > 1 else []
    return Header(names, [unit.strip("()[] ") for unit in units])


def stated_time_base(grid: Grid, start: int) -> TimeBase | None:
    """Return the start time and sampling interval from the settings above row `start`.

    Return None if those rows give neither a sampling interval nor a sampling rate.
    """
    lines = ["\t".join(grid[row])[:500] for row in range(min(start, 200))]
    number = _NUMBER.format("" if grid.separator == "," else ",")

    def stated(names: str) -> tuple[float, str]:
        """Return the value and unit of the setting whose name matches the regex `names`.

        Return (0, "") if the setting is absent or has conflicting values.
        """
        pattern = re.compile(_STATED.format(names, number), re.IGNORECASE)
        found = {(read_setting(m[2]), m[1] or m[3]) for m in map(pattern.search, lines) if m}
        return found.pop() if len(found) == 1 else (0.0, "")

    step, step_unit = stated(_INTERVAL)
    rate, rate_unit = stated(_RATE)
    first_time, first_time_unit = stated(_START)
    if step > 0 and (not step_unit or re.fullmatch(TIME_UNIT, step_unit)):
        if step_unit and first_time_unit and step_unit != first_time_unit:
            return TimeBase(0.0, step, step_unit)
        return TimeBase(first_time, step, step_unit or first_time_unit)
    hertz = _RATE_UNIT.fullmatch(rate_unit)
    if rate > 0 and hertz:
        prefix = (hertz[1] or " ").upper()
        return TimeBase(0.0, 1 / rate / 1000 ** " KMG".index(prefix), "s")
    return None


def _is_blank(cells: list[str]) -> bool:
    """Return whether a row has only missing values, lines like ``----`` or Markdown code fences."""
    return all(is_missing(cell) or set(cell) <= set("=_-+") or "```" in cell for cell in cells)


def _report_miscounted_names(
    grid: Grid, row: int, cells: list[str], start: int, width: int
) -> None:
    """Warn, or raise TableError, if a header row has too many or too few column names.

    Nothing is reported if `cells` do not look like column names.
    """
    names = [cell for cell in cells if cell]
    if len(names) < 2 or any(map(spelling, names[1:])) or any(n.endswith(":") for n in names):
        return
    counts = (
        f"{grid.where(start)} has {width} cells under the {len(names)} names of {grid.where(row)}"
    )
    may_have_split_decimals = grid.separator == "," and len(names) < width <= 2 * len(names)
    if may_have_split_decimals and "." not in grid.lines[start]:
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


def _header_cells(grid: Grid, row: int, width: int) -> list[str]:
    """Return a row's cells, tidied to serve as the names of `width` columns.

    The list is empty if the row is a comment that does not name the columns.
    """
    cells = [" ".join(cell.split()) for cell in grid[row]]
    if cells and COMMENT.match(cells[0]):
        bare = COMMENT.sub("", cells[0], count=1)
        if bare:
            cells[0] = bare
        elif len(cells) > width:  # Otherwise "#" names a column of row numbers.
            del cells[0]
        if len(cells) == 1 and width > 1:  # As numpy.savetxt writes, whatever the separator.
            between_names = r"\s*[,;]\s*" if re.search("[,;]", bare) else r"\s+"
            cells = re.split(between_names, bare)
        if any(cell.endswith(":") for cell in cells) or len(cells) != width:
            return []
    if grid.separator and grid.separator != SPACES:
        cells = _with_whole_brackets(cells, grid.separator)
    if sum(map(bool, cells)) <= width or grid.separator is None:
        return cells
    # There are more names than columns, so the separator has split some of them.
    if grid.separator == SPACES:
        aligned = re.split(r"\s{2,}|\t", grid.lines[row].strip())
        return aligned if len(aligned) == width else _rejoined(cells, SPACES)
    return cells if _is_units(cells) else _rejoined(cells, grid.separator)


def _has_row_numbers(grid: Grid, start: int) -> bool:
    """Return whether the first column holds row numbers.

    It does if rows `start` and ``start + 1`` begin with 0 and 1, or with 1 and 2.
    """
    first_cells = grid[start][:1], grid[start + 1][:1]
    return first_cells in [(["0"], ["1"]), (["1"], ["2"])]


def _is_setting(cells: list[str]) -> bool:
    """Return whether a row is an instrument setting, such as "Scale,0.005".

    The result is False for a row such as "x-axis,1,2", because whole numbers may name columns.
    """
    values = [cell for cell in cells[1:] if cell]
    return bool(values) and all(spelling(cell) and not cell.isdecimal() for cell in values)


def _is_labelled_numbers(cells: list[str], width: int) -> bool:
    """Return whether a row is a label with numbers, such as "pwm: 31.5 0", and not a header."""
    first, *others = [cell for cell in cells if cell]
    if not others or is_time_name(first.rstrip(":= ")):
        return False
    is_labelled = re.match(r"[^\W\d][^:=]*[:=] *[-+]?\.?\d", " ".join([first, *others]))
    if all(map(spelling, others)):
        return bool(is_labelled) or (len(others) >= width and _is_setting(cells))
    return bool(is_labelled) and (first.endswith((":", "=")) or others[0] in (":", "="))


def _is_damaged_sample(cells: list[str], above: list[str]) -> bool:
    """Return whether a row is a damaged sample, such as "about 0.0,20.1", rather than a header.

    A header may contain numbers too, as in "Time,1,2" or "Time,0.5,1.0". `above` holds the cells of
    the preceding row.
    """
    first, *others = [cell for cell in cells if cell] or [""]
    if not all(map(spelling, others)) or len(first) >= 20 or re.search(r"[(\[]", first):
        return False
    has_own_header = sum(map(bool, above)) == len(others) + 1 and not any(map(spelling, above))
    if others and has_own_header and (re.search(r"\d", first) or any(map(is_time_name, above))):
        return True
    return re.search(r"\d[.,]\d", first) is not None


def _with_whole_brackets(cells: list[str], separator: str) -> list[str]:
    """Return the cells, rejoining any unquoted name such as V(a,b) that the separator split."""
    names: list[str] = []
    opened = None  # The index of the name whose bracket is still open.
    for cell in cells:
        names.append(cell)
        if opened is not None and re.match(r"[^(\[]*[)\]]", cell):
            names[opened:] = [separator.join(names[opened:])]
            opened = None
        if re.search(r"[(\[][^)\]]*$", cell[-200:]):
            opened = len(names) - 1
    return names


def _rejoined(words: list[str], separator: str) -> list[str]:
    """Return column names, rejoining any name that the separator split, such as "Time, s"."""
    names: list[str] = []
    for word in words:
        if names and (_UNIT.fullmatch(word) or (len(word) == 1 and separator == SPACES)):
            names[-1] += separator + word
        else:
            names.append(word)
    return names


def _names_every_column(cells: list[str], used: list[int], width: int) -> bool:
    """Return whether a row has the right names to head a table of `width` columns.

    Each column in `used` needs a name, except the first, which often holds only row numbers.
    """
    beyond = [cell for cell in cells[width:] if cell and not spelling(cell)]
    named = [index < len(cells) and bool(cells[index]) for index in used]
    return all(named[1:]) and any(named) and all(map(_OPTIONAL.fullmatch, beyond))


def _is_units(cells: list[str]) -> bool:
    """Return whether a row gives the columns' units.

    It does if its first word is a unit of time, or if most of its words are units.
    """
    filled = [cell for cell in cells if not is_missing(cell) and not spelling(cell)]
    if filled and re.fullmatch(rf"[(\[]?(?:{TIME_UNIT})[)\]]?", filled[0]):
        return True
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled)
