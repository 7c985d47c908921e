"""Which columns of a table are time, and which of them belongs to each channel."""

import itertools
import re

import numpy as np

from psas_control.identification.columns import TIME_UNIT, Column, bare

# Names that clearly mean time, in several languages.
_TIME_NAME = re.compile(
    r"(?:(?:elapsed|rel|relative|abs|absolute|unix|epoch|utc|local|sample|test|run|log|date) ?)?"
    r"(?:time ?(?:stamp)?s?|zeit(?:stempel)?|uhrzeit|temps|tiempo|tempo|tijd|tid|czas|aika"
    r"|время|时间|時間|時刻|시간|elapsed|epoch|millis|micros|x axis|x value)"
    rf"(?: (?:in )?(?:{TIME_UNIT}|utc|elapsed))?"
)
# These may as well be a temperature, a position or a part of a date: their values decide.
_MAYBE_TIME_NAME = re.compile(
    rf"(?:t )?(?:{TIME_UNIT})|t|ts|date|datum|years?|months?|weeks?|m?jd|(?:.* )?time(?: .*)?"
)
_DATE_PART = re.compile("year|month|day|hour|minute|second")
_COUNTER_NAME = re.compile(
    r"|#|n|no|nr|i|id|idx|index|row|record|frame ?#?|scan|samples?|unnamed: 0"
)
_REPEATED = re.compile(r"(?: \(\d+\)|\.\d+)$")  # How we and pandas number equal names.


def is_time_name(name: str) -> bool:
    """Return whether a column's name clearly says that it holds time."""
    return name == "t" or _TIME_NAME.fullmatch(bare(name)) is not None


def guess_time(columns: list[Column], dt: float | None) -> Column | None:
    """Return the column that most likely holds time, or None if none does.

    The first choice is a column with a name such as "time". Next comes a column of dates, and last
    a column whose values are merely monotonic.
    """
    numbers = [column for column in columns if column.kind == "number"]
    dates = [column for column in columns if column.kind == "clock"]
    named = [column for column in numbers if _TIME_NAME.fullmatch(column.bare_name)]
    monotonic = [column for column in named if monotonicity(column) != 0]
    if monotonic:
        named = monotonic
    if named and (monotonicity(named[0]) > 0 or not dates):
        return named[0]
    if dates:
        return dates[0]

    likely = list(filter(_may_be_time, numbers))
    leading = numbers[:1]
    if numbers and _counts_rows(numbers[0]):  # A row counter is time only if nothing else can be.
        unnamed = [column for column in numbers[2:] if column.name.startswith("column ")]
        leading = [*numbers[1:2], *unnamed, numbers[0]]
    # With `dt` no time column is needed, so only a column that never turns back counts as one.
    threshold = 0.9 if dt is None else 1
    for column in likely + leading:
        if abs(monotonicity(column)) >= threshold:
            return column
    return None


def has_real_time(columns: list[Column]) -> bool:
    """Return whether some column holds time, rather than a mere count of the rows."""
    clock = guess_time(columns, None)
    return clock is not None and (_may_be_time(clock) or not _counts_rows(clock))


def sibling_clocks(columns: list[Column], clock: Column) -> list[Column]:
    """Return the time column `clock` and all similarly named time columns, in table order.

    Some tables have a time column for each channel or run, such as "t1" and "t2".
    """
    if not _may_be_time(clock) and not re.fullmatch(r"t ?\d+", clock.name):
        return [clock]
    own = columns.index(clock)

    def family(index: int) -> str:
        """Return a column's name with the parts that identify its channel blanked out.

        For example, "t1" and "t2" both become "t0", which shows that they are related.
        """
        name = _REPEATED.sub("", columns[index].name)
        if index + 1 < len(columns):
            words = set(re.findall(r"[^\W_]+", columns[index + 1].name)) - {"t", "time", "Time"}
            name = re.sub(r"[^\W_]+", lambda word: "0" if word[0] in words else word[0], name)
        return re.sub(r"(?:\d+\W*)+", "0", name)

    def is_sibling(index: int, column: Column) -> bool:
        if column.kind != clock.kind:
            return False
        same_pattern = _name_pattern(column) == _name_pattern(clock)
        return (same_pattern or family(index) == family(own)) and monotonicity(column) > 0.99

    return [column for i, column in enumerate(columns) if i == own or is_sibling(i, column)]


def own_clock(columns: list[Column], clocks: list[Column], channel: Column) -> Column:
    """Return the time column, out of `clocks`, that belongs to a channel."""
    positions = [columns.index(clock) for clock in clocks]
    position = columns.index(channel)
    # The layout t1, t2, a1, a2 pairs columns by the last number in their names.
    if any(b - a == 1 for a, b in itertools.pairwise(positions)):
        number = re.findall(r"\d+", channel.name)[-1:]
        return next((c for c in clocks if re.findall(r"\d+", c.name)[-1:] == number), clocks[0])
    following = int(np.searchsorted(positions, position))
    if positions[-1] == len(columns) - 1 and positions[0] > 0:  # The layout is a, t1, b, t2.
        return clocks[following]
    return clocks[max(following - 1, 0)]  # The layout is t1, a, t2, b.


def is_own_clock(column: Column) -> bool:
    """Return whether this is a time column that the file's reader has marked as such.

    The mark is that ``column.clock`` points back to the column's own data.
    """
    return column.clock is not None and column.clock.read is column.read


def is_channel(column: Column, clock: Column | None) -> bool:
    """Return whether a column holds a measured signal, in a table whose time column is `clock`.

    The answer is False for text, empty columns, row numbers and further time columns.
    """
    if column.kind != "number":
        return False
    if _TIME_NAME.fullmatch(column.bare_name):  # "Tempo" is also a speed, and "X axis" a sensor.
        return clock is not None and _goes_up_and_down(column)
    if clock is not None and _DATE_PART.fullmatch(column.bare_name):
        return False
    if clock is not None and _is_copy_of(clock, column):
        return False
    if _MAYBE_TIME_NAME.fullmatch(column.bare_name) or _COUNTER_NAME.fullmatch(column.bare_name):
        return monotonicity(column) < 1
    return not _counts_rows(column)


def _is_copy_of(clock: Column, column: Column) -> bool:
    """Return whether a column repeats the numbers of the time column `clock`."""
    return clock.kind == "number" and np.array_equal(column.values, clock.values, equal_nan=True)


def _name_pattern(column: Column) -> str:
    """Return a column's name with each number replaced by 0, and without a suffix like " (2)"."""
    return re.sub(r"\d+", "0", _REPEATED.sub("", column.name))


def _may_be_time(column: Column) -> bool:
    """Return whether a column's kind, name or unit suggests time."""
    is_named = any(p.fullmatch(column.bare_name) for p in (_TIME_NAME, _MAYBE_TIME_NAME))
    has_unit = re.fullmatch(TIME_UNIT, column.unit, re.IGNORECASE) and len(column.unit) > 1
    return bool(column.kind == "clock" or is_named or has_unit or column.unit == "s")


def monotonicity(column: Column) -> float:
    """Return a score from -1 to 1 for how steadily a column's values move in one direction.

    It is 1 if they only increase, -1 if they only decrease, and near 0 if they oscillate.
    """
    values = column.values[np.isfinite(column.values)]
    steps = np.diff(values)
    signs = np.sign(steps)
    moves = np.count_nonzero(signs)
    if moves < 2:
        return 0.0
    # A sawtooth mostly rises too, but it falls back through its whole range again and again.
    is_backward = signs == -np.sign(signs.sum())
    retraced = np.abs(steps)[is_backward].sum() / np.ptp(values)
    return float(signs.sum() / moves) if retraced < 1.5 else 0.0


def _goes_up_and_down(column: Column) -> bool:
    """Return whether a column's values often increase and also often decrease.

    This is false for a time column, even if its clock wraps around to zero.
    """
    signs = np.sign(np.diff(column.values[np.isfinite(column.values)]))
    rises = (signs > 0).sum()
    falls = (signs < 0).sum()
    return bool(min(rises, falls) > max(0.1 * np.count_nonzero(signs), 2))


def _counts_rows(column: Column) -> bool:
    """Return whether a column looks like row numbers: mostly filled, and increasing by 1."""
    steps = np.diff(column.values[np.isfinite(column.values)])
    return 2 * steps.size >= len(column.values) and bool((steps == 1).all())
