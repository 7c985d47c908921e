"""Numbers as instruments and spreadsheets spell them."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array, BoolArray

_MISSING = re.compile(
    r"|[-–—?*.]+|[-+]?(?:nan|inf|infinity|∞|1\.#\w+)|n\.?/?a\.?|<na>|nat|null|nil|none|missing"
    r"|unavailable|unknown|invalid|no ?data"
    r"|#[\w/]+[!?]?|#+|err(?:or)?|[-+]?(?:over|under)(?:load|flow|range)?|ovf|ol|\\n",
    re.IGNORECASE,
)
_NUMBER = re.compile(
    r"(?P<digits>[-+]?(?:\d+(?:[ '.,]\d{2,3})*(?:[.,]\d*)?|[.,]\d+))"
    r"(?:[eEdD](?P<power>[-+]?\d+))? ?(?P<unit>[%‰]|°? ?[^\W\d_]{1,5}(?:/[^\W\d_]{1,3})?|°)?"
)
# Full-width forms, and typographic dashes, apostrophes and spaces, as their ASCII characters.
_TO_ASCII: dict[int, int] = {0xFF01 + i: 0x21 + i for i in range(94)}
_TO_ASCII |= str.maketrans("−–’\xa0\u202f\u2009", "--'   ")
# For each decimal mark, the digits of a number in which the other mark groups the thousands.
_DIGITS = {
    mark: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[ '{group}]\d\d)*(?:[ '{group}]\d{{3}})+)(?:[{mark}]\d*)?"
    )
    for mark, group in (".,", ",.")
}
# Negative numbers as some spreadsheet formats show them: (1.5) and 1.5-.
_ACCOUNTED = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")
_PREFIXES = {"p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}
# What instruments that follow SCPI write for an overload or for no reading.
_OVERLOADS = (9.9e37, 9.91e37)


class Spelling(NamedTuple):
    """A written number, split into its digits, its power of ten and its unit.

    `digits` keeps any points and commas, because the decimal mark is not yet known.
    """

    digits: str
    power: int
    unit: str

    @property
    def marks(self) -> set[str]:
        """Return which of "." and "," could be the decimal mark in this number."""
        return {mark for mark, pattern in _DIGITS.items() if pattern.fullmatch(self.digits)}


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty or holds a placeholder such as NaN, N/A or OVERLOAD."""
    return _MISSING.fullmatch(cell.strip()) is not None


def spelling(cell: str) -> Spelling | None:
    """Return a cell's digits, power of ten and unit, or None if the cell is no number."""
    cell = cell.translate(_TO_ASCII).strip().lstrip("='").strip('"')
    if accounted := _ACCOUNTED.fullmatch(cell):
        cell = "-" + (accounted[1] or accounted[2])
    match = _NUMBER.fullmatch(cell)
    if match is None or len(match["power"] or "") > 5:
        return None
    number = Spelling(match["digits"], int(match["power"] or 0), match["unit"] or "")
    return number if number.marks else None


def common_unit(units: set[str]) -> str | None:
    """Return the unit common to all `units` when SI prefixes are ignored, or None if they differ.

    For example, mV and V give V.
    """
    if len(units) == 1:
        return next(iter(units))
    shortest = min(units, key=len)
    for base in (shortest, shortest[1:]):
        if all(unit.endswith(base) and unit.removesuffix(base) in _PREFIXES for unit in units):
            return base
    return None


def read_numbers(cells: Sequence[str], mark: str, unit: str = "") -> tuple[Array, BoolArray]:
    """Return the cells' values, and a mask of the cells whose text cannot be read as a number.

    Missing and unreadable cells have the value NaN. `mark` is the decimal mark. Values are
    converted to `unit`, for example from mV to V.
    """
    found: list[float] = []
    is_text = np.zeros(len(cells), dtype=bool)
    for cell in cells:
        try:
            # With a decimal comma, a point must make `float` fail, as it may mark thousands.
            value = float(cell if mark == "." else cell.replace(".", "?").replace(",", "."))
        except ValueError:
            value = math.nan
            if cell and not is_missing(cell):
                value = _read_spelled(cell, mark, unit)
                is_text[len(found)] = math.isnan(value)
        found.append(value)
    values = np.array(found)
    values[np.isinf(values) | np.isin(np.abs(values), _OVERLOADS)] = math.nan
    return values, is_text


def _read_spelled(cell: str, mark: str, unit: str) -> float:
    """Return the value of a cell such as "1,200 mV", converted to `unit`; NaN if it is unreadable.

    This handles the notations that `float` rejects. `mark` is the decimal mark.
    """
    number = spelling(cell)
    if number is None or mark not in number.marks or not number.unit.endswith(unit):
        return math.nan
    prefix = number.unit.removesuffix(unit)
    if prefix not in _PREFIXES:
        return math.nan
    digits = re.sub(rf"[^-\d{mark}]", "", number.digits).replace(",", ".")
    return float(f"{digits}e{number.power + _PREFIXES[prefix]}")


def read_setting(cell: str) -> float:
    """Parse an instrument's setting as a number, or return NaN if that fails.

    A comma is read as a decimal mark.
    """
    values, _ = read_numbers([cell], "," if "," in cell else ".")
    return float(values[0])
