"""A plant from a JSON file or a MATLAB ``.mat`` file that holds A, B, C and D."""

from typing import Any

import control as ct
import numpy as np
import scipy.sparse

from psas_control.base.checks import as_vector
from psas_control.files.atomic import PathLike, as_path
from psas_control.files.json_file import Record, entries, numbers, parse_json, read_bytes, reading
from psas_control.files.matlab import is_matlab, matlab_variables
from psas_control.files.saved.codec import decode_plant
from psas_control.model.plant import Plant, as_plant

MOST_STATES = 1000
SAMPLE_TIMES = ("dt", "Ts")
RESAVE = "in MATLAB, run [A, B, C, D] = ssdata(sys); save('plant.mat', 'A', 'B', 'C', 'D', '-v7')"


def read_plant(path: PathLike) -> Plant:
    """Return the continuous-time plant in a file, given by its matrices or ``num`` and ``den``."""
    path = as_path(path)
    with reading(path):
        content = read_bytes(path)
        if is_matlab(content, path.suffix):
            return _plant_of(_from_matlab(content))
        return _plant_of(parse_json(content))


def transfer_function(numerator: Any, denominator: Any) -> Plant:
    """Return the realization ``ct.ss(ct.tf(numerator, denominator))``."""
    numerator = as_vector(numerator, "num")
    denominator = as_vector(denominator, "den")
    for name, coefficients in [("num", numerator), ("den", denominator)]:
        if not coefficients.any() or len(coefficients) > MOST_STATES:
            raise ValueError(
                f"{name} must be from 1 to {MOST_STATES} coefficients, highest power first and "
                "not all zero"
            )
    return as_plant(ct.tf(numerator, denominator, dt=0))


def _plant_of(record: Any) -> Plant:
    """Return the plant that a record describes, by its matrices or as a transfer function."""
    if isinstance(record, dict):
        if "format" in record:
            raise ValueError("this was written by save and is no plant; open it with psas show")
        record = _without_sample_time(record)
        if "num" in record or "den" in record:
            entries(record, "the transfer function", "num den")
            return transfer_function(numbers(record["num"], "num"), numbers(record["den"], "den"))
    plant = decode_plant(record)
    if plant.nstates > MOST_STATES:
        raise ValueError(f"the plant has more than {MOST_STATES} states; reduce the model")
    for entry in ("inputs", "outputs"):
        for name in np.atleast_1d(record.get(entry, [])).tolist():
            if "." in str(name):
                raise ValueError(
                    f"the entry {entry!r} holds {name!r:.40}, but python-control allows no point "
                    "in a name; write _ in its place"
                )
    return plant


def _without_sample_time(record: Record) -> Record:
    """Return the record without ``dt`` and ``Ts``; raise ValueError if either is not zero."""
    for key in SAMPLE_TIMES:
        if record.get(key) is not None and numbers(record[key], key).any():
            raise ValueError(
                f"{key} is not 0, so the plant may be discrete-time; give the continuous-time "
                f"model without {key}, and the controller's sampling time as --dt"
            )
    return {key: value for key, value in record.items() if key not in SAMPLE_TIMES}


def _from_matlab(content: bytes) -> Record:
    """Return the variables that describe a plant, from the workspace or from its one struct."""
    variables = matlab_variables(content, RESAVE)
    structs = [
        {field: value.flat[0][field] for field in value.dtype.names}
        for value in variables.values()
        if type(value) is np.ndarray and value.size == 1 and value.dtype.names
    ]
    candidates = [_plant_variables(each) for each in [variables, *structs]]
    found = [plant for plant in candidates if plant]
    if len(found) > 1:
        raise ValueError(f"the file holds {len(found)} plants; {RESAVE}")
    if not found:
        raise ValueError(
            f"there are no matrices A and B among the variables {list(variables)!r:.200}, and an "
            f"ss or tf object cannot be read; {RESAVE}"
        )
    return found[0]


def _plant_variables(variables: Record) -> Record:
    """Return the variables that describe a plant, as a record; an empty one if there are none."""
    for names in (("A", "B", "C", "D"), ("a", "b", "c", "d"), ("num", "den")):
        if all(name in variables for name in names[:2]):
            keys = {name: name.upper() if len(name) == 1 else name for name in names}
            keys |= {name: name for name in SAMPLE_TIMES}
            _refuse_descriptor(variables)
            return {
                key: _as_lists(variables[name], name)
                for name, key in keys.items()
                if name in variables
            }
    return {}


def _refuse_descriptor(variables: Record) -> None:
    """Raise ValueError if the variables describe a descriptor system, E x' = A x + B u.

    A workspace may use the name E for anything, so only a matrix shaped like A counts.
    """
    A = variables.get("A")
    E = variables.get("E")
    if A is None or E is None or E.shape != A.shape:
        return
    if not np.array_equal(_as_lists(E, "E"), np.eye(A.shape[0])):
        raise ValueError(f"E suggests a model E x' = A x + B u, which is not read; {RESAVE}")


def _as_lists(value: Any, name: str) -> Any:
    """Return a MATLAB matrix as nested lists of numbers, without its axes of length one."""
    if max(value.shape, default=0) > MOST_STATES:
        raise ValueError(f"{name} has shape {value.shape}, beyond {MOST_STATES}; reduce the model")
    array = value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} is not a matrix of numbers; {RESAVE}")
    # A vector's orientation follows from A, and tools that write these files choose their own.
    return np.squeeze(array * 1.0).tolist()
