"""The result of a Modelica simulation, as Dymola and OpenModelica write it to a MATLAB file.

Version 1.0 has ``names`` and ``data``. In version 1.1, ``dataInfo`` gives each ``name`` a matrix
and a signed column, counted from 1. ``data_1`` holds the constants, and ``data_2`` what varies.
"""

from functools import partial
from typing import Any

import numpy as np

from psas_control.base.arrays import Array, BoolArray
from psas_control.files.recordings.grid import MAX_COLUMNS, check_size
from psas_control.identification.columns import Column
from psas_control.identification.time_axis import TableError


def is_modelica_result(variables: dict[str, Any]) -> bool:
    """Return whether a MATLAB file's variables are the result of a Modelica simulation."""
    marks = np.ravel(variables.get("Aclass", []))
    return marks.size > 0 and str(marks[0]).startswith("Atrajectory")


def trajectories(variables: dict[str, Any], requested: list[str]) -> list[Column]:
    """Return a column for each time-varying signal in a Modelica simulation result.

    A signal with several names appears only once, unless `requested` asks for its other names.
    """
    try:
        data, positions = _unpacked(variables)
    except (LookupError, TypeError, ValueError, AttributeError):
        raise TableError(
            "the names of this Modelica result do not match its data; simulate it again"
        ) from None
    # An event has two rows with the same time. The later holds the values that go on.
    rows = np.append(data[1:, 0] != data[:-1, 0], True)
    first_names: dict[int, str] = {}
    for name in sorted(positions, key=lambda name: positions[name] < 0):
        first_names.setdefault(abs(positions[name]), name)
    names = [first_names[position] for position in sorted(first_names)]
    names += [name for name in positions if name in requested and name not in names]
    if len(names) > MAX_COLUMNS:
        names = [names[0], *(name for name in names[1:] if name in requested)]
    if len(names) < 2:
        raise TableError(
            f"the result has none or over {MAX_COLUMNS} trajectories; name some with channels="
        )
    check_size(len(names) * len(data))
    return [Column(name, "number", partial(_values, data, rows, positions[name])) for name in names]


def _values(data: Any, rows: BoolArray, position: int) -> Array:
    return np.sign(position) * data[rows, abs(position) - 1].astype(float)


def _unpacked(variables: dict[str, Any]) -> tuple[Any, dict[str, int]]:
    """Return a Modelica result's data matrix, and a dict from signal names to column numbers.

    The matrix has a row for each instant. Column numbers start at 1. The number -k means that the
    signal is column k with its sign reversed.
    """
    is_transposed = any(text.startswith("binTrans") for text in variables["Aclass"].flat)

    def matrix(key: str) -> Any:
        return variables[key].T if is_transposed else variables[key]

    if "dataInfo" in variables:
        data = matrix("data_2")
        names = _names(variables["name"], is_transposed)
        places = matrix("dataInfo")[:, :2].astype(int).tolist()
        pairs = zip(names, places, strict=True)
        # Matrix 0 stands for the time, which all matrices share.
        positions = {name: column for name, (block, column) in pairs if block in (0, 2)}
    else:
        data = matrix("data")
        names = _names(variables["names"], is_transposed)
        positions = dict(zip(names, range(1, data.shape[1] + 1), strict=True))
    are_in_range = all(0 < abs(position) <= data.shape[1] for position in positions.values())
    if not (are_in_range and len(data) and data.dtype.kind in "iuf"):
        raise ValueError
    return data, positions


def _names(rows: Any, is_transposed: bool) -> list[str]:
    """Return the names in a MATLAB character matrix, without their padding.

    `rows` has one string for each row of the matrix. If `is_transposed` is true, each name is
    written down a column of the matrix.
    """
    texts = rows.tolist()
    if is_transposed:
        width = max(map(len, texts))
        padded = [text.ljust(width) for text in texts]
        texts = ["".join(letters) for letters in zip(*padded, strict=True)]
    return [text.partition("\0")[0].strip() for text in texts]
