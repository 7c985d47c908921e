"""A plant from a JSON file or a MATLAB ``.mat`` file. Every entry is used, or else named."""

from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.checks import as_labels, as_matrix, as_vector
from psas_control.base.errors import warn
from psas_control.files.atomic import PathLike, as_path
from psas_control.files.json_file import Record, entries, numbers, parse_json, read_bytes, reading
from psas_control.files.matlab import is_matlab
from psas_control.files.matlab_plant import matlab_plant
from psas_control.files.plant_entries import MOST_STATES, refusal_for
from psas_control.files.saved.codec import decode_names, decode_plant
from psas_control.model.plant import Plant, as_plant


def read_plant(path: PathLike) -> Plant:
    """Return the continuous-time plant in a JSON or MATLAB file.

    The file gives either state-space matrices or a transfer function's ``num`` and ``den``.
    """
    path = as_path(path)
    with reading(path):
        content = read_bytes(path)
        if is_matlab(content, path.suffix):
            return _plant_of(matlab_plant(content))
        return _plant_of(parse_json(content))


def transfer_function(numerator: Any, denominator: Any) -> Plant:
    """Return the realization ``ct.ss(ct.tf(numerator, denominator))``."""
    return as_plant(ct.tf(_polynomial(numerator, "num"), _polynomial(denominator, "den"), dt=0))


def _polynomial(coefficients: Any, name: str, may_be_zero: bool = False) -> Array:
    """Return a polynomial's coefficients as a checked vector."""
    vector = as_vector(coefficients, name)
    if not (vector.any() or may_be_zero) or not 0 < len(vector) <= MOST_STATES:
        raise ValueError(
            f"{name} must be from 1 to {MOST_STATES} coefficients, highest power first and "
            "not all zero"
        )
    return vector


def _plant_of(record: Any) -> Plant:
    """Return the plant that a dict describes by state-space matrices or a transfer function."""
    if not isinstance(record, dict):
        raise TypeError(f"the plant must be a JSON object, received {record!r:.40}")
    if "format" in record:
        raise ValueError("this was written by save and is no plant; open it with psas show")
    record = _without_zero_entries(record)
    is_transfer_function = "num" in record or "den" in record
    plant = _from_polynomials(record) if is_transfer_function else _from_matrices(record)
    if plant.nstates > MOST_STATES:
        raise ValueError(f"the plant has more than {MOST_STATES} states; reduce the model")
    for entry in ("inputs", "outputs"):
        for name in np.atleast_1d(record.get(entry, [])).tolist():
            if "." in str(name):
                raise ValueError(
                    f"the entry {entry!r} holds {name!r:.40}, but python-control allows no point "
                    "in a name; write _ in its place"
                )
    if "name" in record:
        warn("the entry 'name' is left out, as only a plant's signals have names")
    return plant


def _without_zero_entries(record: Record) -> Record:
    """Return a plant file's dict without the keys for a sampling time, a delay or offsets.

    These features are not supported, so a nonzero value for any of them raises ValueError.
    """
    kept = {}
    for key, value in record.items():
        refusal = refusal_for(key, key)
        if refusal is None:
            kept[key] = value
        elif value is not None and numbers(value, key).any():
            raise ValueError(refusal)
    return kept


def _from_matrices(record: Record) -> Plant:
    """Return the plant whose state-space matrices are in the dict `record`.

    If a matrix E is given, ``E x' = A x + B u`` is solved for x'. The state coordinates do not
    change.
    """
    plant = decode_plant({key: value for key, value in record.items() if key != "E"})
    E = numbers(record.get("E", []), "E")
    if not E.size:  # As MATLAB writes the identity.
        return plant
    E = as_matrix(E, "E", plant.nstates, plant.nstates)
    # Each equation and each state has its own unit, which must not decide the rank.
    rows = np.abs(E).max(axis=1, keepdims=True)
    scaled = E / np.where(rows > 0, rows, 1)
    columns = np.abs(scaled).max(axis=0)
    if not columns.all() or np.linalg.matrix_rank(scaled / columns) < plant.nstates:
        raise ValueError(
            "E is singular, so E x' = A x + B u has algebraic equations; eliminate them, as "
            "MATLAB's ss(sys, 'explicit') does"
        )
    A, B = (np.linalg.solve(scaled, matrix / rows) for matrix in (plant.A, plant.B))
    return replace(
        plant, A=as_matrix(A, "A over E", *A.shape), B=as_matrix(B, "B over E", *B.shape)
    )


def _from_polynomials(record: Record) -> Plant:
    """Return a state-space plant for the transfer function in the dict `record`.

    The values at ``num`` and ``den`` are either single polynomials or matrices of polynomials. A
    matrix is indexed as [output][input].
    """
    entries(record, "the transfer function", "num den", "name inputs outputs")
    if _is_table(record["num"]):
        plant = as_plant(ct.tf(_table(record, "num"), _table(record, "den"), dt=0))
    else:
        plant = transfer_function(numbers(record["num"], "num"), numbers(record["den"], "den"))
    names = decode_names(record)
    labels: Record = {
        f"{kind}_labels": tuple(np.atleast_1d(as_labels(names[key], key, count)).tolist())
        for kind, key, count in [
            ("input", "inputs", plant.ninputs),
            ("output", "outputs", plant.noutputs),
        ]
        if key in names
    }
    return replace(plant, **labels)


def _is_table(value: Any) -> bool:
    """Return whether a value is a matrix of polynomials: rows whose entries are lists."""
    if not isinstance(value, list) or not value:
        return False
    return all(isinstance(row, list) and row and isinstance(row[0], list) for row in value)


def _table(record: Record, key: str) -> list[list[Array]]:
    """Check the matrix of polynomials ``record[key]``, and return it indexed as [output][input]."""
    if not _is_table(record[key]):
        raise ValueError(f"{key} must hold a polynomial for each output and input, as num does")
    return [
        [_polynomial(numbers(each, key), key, may_be_zero=key == "num") for each in row]
        for row in record[key]
    ]
