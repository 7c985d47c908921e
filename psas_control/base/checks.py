"""Checks that turn users' arguments into private, read-only arrays and plain numbers."""

import math
import operator
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from psas_control.base.arrays import Array

AnyArray = TypeVar("AnyArray", bound=NDArray[Any])
Labels: TypeAlias = Sequence[str] | str | int | None


def frozen(array: AnyArray) -> AnyArray:
    """Make `array` read-only in place, and return it. Do not pass a user's own array."""
    array.flags.writeable = False
    return array


def check_type(value: Any, name: str, kind: type, remedy: str) -> None:
    """Raise TypeError unless `value` is an instance of `kind`. The message ends with `remedy`."""
    if not isinstance(value, kind):
        article = "an" if kind.__name__[0] in "AEIOU" else "a"
        raise TypeError(
            f"{name} must be {article} {kind.__name__}, received {type(value).__name__}; {remedy}"
        )


def as_array(value: ArrayLike, name: str) -> Array:
    """Return `value` as a new read-only array, after checking that it is real and finite."""
    if type(value) is np.ndarray and value.dtype == float and np.isfinite(value).all():
        return frozen(value.copy())
    try:
        given = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length; give a rectangular array") from None
    if given.dtype.kind == "c":
        if np.any(given.imag):
            raise ValueError(f"{name} has complex entries; give real numbers")
        given = given.real
    try:
        if value is None or given.dtype.kind in "USMm":
            raise TypeError
        array = np.array(given, dtype=float, order="C")
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be real numbers, received {value!r:.60}") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity; give finite numbers")
    return frozen(array)


def as_vector(value: ArrayLike, name: str, size: int | None = None, *, fill: bool = False) -> Array:
    """Return a read-only vector from a list, a row or a column.

    If `fill` is true, a single number is repeated `size` times.
    """
    array = as_array(value, name)
    if fill and size is not None and array.ndim == 0:
        return frozen(np.full(size, float(array)))
    is_vector = array.size in (0, max(array.shape, default=1))
    if not is_vector or size not in (None, array.size):
        expected = "a vector" if size is None else f"a vector of length {size}"
        raise ValueError(f"{name} must be {expected}, received shape {array.shape}")
    return array.reshape(-1)


def as_state(value: Any, name: str, size: int) -> Array:
    """Return `value` as a state vector with `size` entries.

    `value` is a vector, one number for all entries, or a list with an item for each subsystem.
    """
    return as_vector(joined_by_subsystem(value, name, size), name, size, fill=True)


def joined_by_subsystem(value: Any, name: str, size: int) -> Any:
    """Return python-control's list of subsystem states, such as ``[[1, 0], 0]``, as one vector.

    A final 0 stands for all remaining entries, up to `size`. If `value` is not such a nested list,
    it is returned unchanged.
    """
    if not isinstance(value, list | tuple) or not any(map(np.iterable, value)):
        return value
    joined = np.concatenate([as_vector(each, f"each entry of {name}") for each in value])
    if len(value) > 1 and not np.iterable(value[-1]) and value[-1] == 0:
        return np.pad(joined, (0, max(size - len(joined), 0)))
    return joined


def as_matrix(
    value: ArrayLike, name: str, rows: int | None = None, columns: int | None = None
) -> Array:
    """Return a read-only matrix. A flat list is taken as the row or the column that fits."""
    array = as_array(value, name)
    received = array.shape
    if array.ndim < 2:
        is_column = columns == 1 or (columns is None and rows == array.size)
        array = array.reshape((-1, 1) if is_column else (1, -1))
    if (
        array.ndim > 2
        or rows not in (None, array.shape[0])
        or columns not in (None, array.shape[1])
    ):
        expected = ", ".join("any" if size is None else str(size) for size in (rows, columns))
        raise ValueError(f"{name} must have shape ({expected}), received {received}")
    return array


def as_square(value: ArrayLike, name: str) -> Array:
    """Return a read-only square matrix with at least one row."""
    matrix = as_matrix(value, name)
    if matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(f"{name} must be a square matrix, received shape {matrix.shape}")
    return matrix


def as_number(value: ArrayLike, name: str) -> float:
    """Return `value` as a float, after checking that it is one real, finite number."""
    array = as_array(value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, received shape {array.shape}")
    return float(array.item())


def as_positive(value: ArrayLike, name: str, *, or_zero: bool = False) -> float:
    """Return `value` as a float, after checking that it is positive. `or_zero` also allows 0."""
    number = as_number(value, name)
    if number < 0 or (number == 0 and not or_zero):
        expected = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be {expected}, received {number:g}")
    return number


def as_count(value: Any, name: str, least: int = 0, *, below: int | None = None) -> int:
    """Return `value` as an int, after checking that it is a whole number in range.

    The range is ``least <= value < below``. A whole float such as 1e6 is accepted.
    """
    try:
        count = int(value) if isinstance(value, float) and value.is_integer() else value
        count = operator.index(count)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, received {value!r:.60}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, received {count}")
    if below is not None and count >= below:
        raise ValueError(f"{name} must be below {below}, received {count}")
    return count


def as_index(value: int | str, name: str, labels: Sequence[str]) -> int:
    """Return the index in `labels` that `value` selects. `value` is a label or an index."""
    if isinstance(value, str):
        if value in labels:
            return list(labels).index(value)
    else:
        index = as_count(value, name)
        if index < len(labels):
            return index
    raise ValueError(
        f"{name} must be one of {list(labels)} or an index below {len(labels)}, received {value!r}"
    )


def as_labels(labels: Any, kind: str, size: int) -> list[str] | int:
    """Return `size` distinct signal names for python-control, or just `size` if none are given."""
    if labels is None or (isinstance(labels, int) and labels == size):
        return size
    names: list[Any] = [labels] if isinstance(labels, str | int) else list(labels)
    are_strings = all(isinstance(name, str) for name in names)
    if not (are_strings and len(names) == len(set(names)) == size):
        raise ValueError(f"{kind} must be {size} distinct names, received {labels!r}")
    return names


def as_period(period: float | None, omega: float | None, frequency: float | None) -> float:
    """Return the period, computed from whichever of `period`, `omega` and `frequency` is given."""
    rates = {"period": period, "omega": omega, "frequency": frequency}
    given = [(name, rate) for name, rate in rates.items() if rate is not None]
    if len(given) != 1:
        received = " and ".join(name for name, _ in given) or "none"
        raise TypeError(
            f"give exactly one of period=, omega= (rad/s) or frequency= (Hz), received {received}"
        )
    name, value = given[0]
    rate = as_positive(value, name)
    return {"period": rate, "omega": 2 * math.pi / rate, "frequency": 1 / rate}[name]


def as_times(timepts: ArrayLike) -> Array:
    """Return the output times as a vector, which must have two or more increasing entries."""
    times = as_vector(timepts, "timepts")
    if times.size < 2 or not (times[1:] > times[:-1]).all():
        raise ValueError(
            "timepts must be two or more times that increase strictly, or one final time"
        )
    return times


def as_ranges(limits: ArrayLike) -> Array:
    """Return the plot limits ``[xmin, xmax, ymin, ymax]`` as a row (low, high) for each axis.

    `limits` may be flat or in pairs.
    """
    values = as_array(limits, "limits").ravel()
    if len(values) != 4 or (values[::2] >= values[1::2]).any():
        raise ValueError(f"limits must be [xmin, xmax, ymin, ymax], received {values.tolist()}")
    return values.reshape(2, 2)


def distinct_labels(first: Sequence[str], more: Sequence[str]) -> list[str]:
    """Return the names in `first` and then `more`, adding underscores to make duplicates unique."""
    labels = list(first)
    for label in more:
        while label in labels:
            label += "_"
        labels.append(label)
    return labels
