"""A response as CSV, with a row for each time and numbers that read back exactly."""

import csv
import io
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from psas_control.simulation.response import SwitchingResponse, control_labels

ROWS_AT_ONCE = 10_000
FORMULA_MARKS = ("=", "+", "-", "@")


def csv_chunks(response: SwitchingResponse) -> Iterator[bytes]:
    """Yield a response as CSV in UTF-8, many rows at a time.

    The columns are the time, the outputs, the states, the controls and the mode.
    """
    columns = _columns(response)
    yield _lines([map(_safe_label, columns)])
    for first in range(0, len(response.t), ROWS_AT_ONCE):
        parts = (values[first : first + ROWS_AT_ONCE].tolist() for values in columns.values())
        yield _lines(zip(*parts, strict=True))


def _columns(response: SwitchingResponse) -> dict[str, Any]:
    """Return the CSV columns of a response, as a dict from a unique label to the values.

    A state that has the same name and values as an output is not repeated.
    """
    modes = np.atleast_2d(response.modes)
    is_network = response.modes.ndim > 1
    mode_labels = [f"osc{i}_mode" for i in range(len(modes))] if is_network else ["mode"]
    columns = {"time": response.t}
    outputs = dict(zip(response.output_labels, response.y, strict=True))
    for kind, labels, signals in [
        ("output", response.output_labels, response.y),
        ("state", response.state_labels, response.x),
        ("input", control_labels(response), response.controls),
        ("index", mode_labels, modes),
    ]:
        for label, values in zip(labels, signals, strict=True):
            if kind == "state" and np.array_equal(outputs.get(label, ()), values):
                continue
            while label in columns:
                label += f" ({kind})"
            columns[label] = values
    return columns


def _safe_label(label: str) -> str:
    """Return a column label, altered so that no spreadsheet will run it as a formula.

    Some spreadsheets split a label at each ``;``, so every such part is made safe.
    """
    printable = "".join(letter if letter.isprintable() else " " for letter in label)
    return ";".join(
        f"'{part}" if part.lstrip(' "').startswith(FORMULA_MARKS) else part
        for part in printable.split(";")
    )


def _lines(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
