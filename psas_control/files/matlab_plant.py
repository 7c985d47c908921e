"""The plant in a MATLAB file, as the record that a JSON file would hold.

A workspace or a struct may hold anything beside the plant. So an entry that is not used gets a
warning, where JSON would be refused, unless the plant may be wrong without it.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from psas_control.base.errors import warn
from psas_control.files.json_file import Record
from psas_control.files.matlab import INSTALL, Instance, fields_of, has_mat_io, matlab_variables
from psas_control.files.plant_entries import MOST_STATES, refusal_for

RESAVE = "in MATLAB, run [A, B, C, D] = ssdata(sys); save('plant.mat', 'A', 'B', 'C', 'D', '-v7')"
_CLASSES = ("ss", "tf", "zpk")
_LETTERS = {"states": "x", "inputs": "u", "outputs": "y"}
# What an object notes about itself, and not about the plant.
_BOOKKEEPING = ("Version", "IOSize", "CrossValidation", "Variable", "DisplayFormat")


class _Model(NamedTuple):
    """A plant found in a MATLAB file: where it is, and its values by name.

    For a plant in the struct ``rig.motor``, `place` is "rig.motor" and ``entries["A"]`` is the
    matrix A. `place` is "" for top-level variables.
    """

    place: str
    entries: Record
    is_object: bool = False

    def cite(self, name: str) -> str:
        return f"{self.place}.{name}".lstrip(".")


def matlab_plant(content: bytes) -> Record:
    """Return the single plant in a MATLAB file, as the dict that a JSON plant file would give.

    A warning names everything in the file that is not used.
    """
    variables = matlab_variables(content, RESAVE, open_objects=True)
    model = _only_model(variables)
    for name, value in model.entries.items():
        refusal = refusal_for(name, model.cite(name))
        # In a workspace, ts may be a settling time. Only the toolbox's own names are sure there.
        is_sure = model.place or name in ("dt", "Ts") or name.endswith("Delay")
        if refusal and is_sure and not _is_blank(value):
            raise ValueError(refusal)

    unused = dict(model.entries)
    record = _take_dynamics(model, unused)
    _take_names(unused, record)
    _take_time_unit(model, unused)
    if "A" in record and (point := fields_of(unused.get("operating_point"))):
        del unused["operating_point"]
        record["operating_point"] = {key: _as_lists(point[key], key) for key in point}
    left_out = [
        model.cite(name)
        for name, value in unused.items()
        if not (_is_blank(value) and (model.is_object or refusal_for(name, name)))
    ]
    left_out += _beside(model.place, variables)
    if left_out:
        warn(
            f"the plant is read without {', '.join(left_out)}; if the plant depends on any of "
            "that, put it into the matrices, and otherwise save the plant alone"
        )
    return record


def _only_model(variables: Record) -> _Model:
    """Return the plant among a MATLAB file's variables.

    Top-level variables and top-level structs are searched first. If they contain no plant, nested
    structs and ``ss``, ``tf`` or ``zpk`` objects are searched. Raise ValueError unless the search
    finds exactly one plant.
    """
    places = dict(_places("", variables))
    found = [
        _Model(place, _object_entries(place, value), is_object=True)
        for place, value in places.items()
        if isinstance(value, Instance) and value.classname in _CLASSES and value.properties
    ]
    structs = {"": variables} | {
        place: fields_of(value) for place, value in places.items() if type(value) is np.ndarray
    }
    found += [_Model(place, fields) for place, fields in structs.items() if _form(fields)]
    found = [each for each in found if not each.is_object and "." not in each.place] or found
    if len(found) > 1:
        names = [each.place or "the variables" for each in found]
        raise ValueError(f"the file holds {len(found)} plants, in {names!r:.200}; save one alone")
    if found:
        return found[0]
    objects = {name: each.classname for name, each in places.items() if isinstance(each, Instance)}
    if objects and not has_mat_io():
        raise ValueError(f"the objects {objects!r:.200} need a package: {INSTALL}; or {RESAVE}")
    others = f", and the objects {objects!r:.200} cannot be read" if objects else ""
    raise ValueError(
        f"there are no matrices A and B among the variables {list(places)!r:.200}{others}; {RESAVE}"
    )


def _places(prefix: str, fields: Record) -> Iterator[tuple[str, Any]]:
    """Yield (dotted name, value) for every variable and, recursively, every field of a struct."""
    for name, value in fields.items():
        yield prefix + name, value
        if not isinstance(value, Instance):
            yield from _places(f"{prefix}{name}.", fields_of(value))


def _beside(place: str, variables: Record) -> list[str]:
    """Return the names of everything in a MATLAB file except the variable or field `place`.

    For example, if `place` is "rig.motor", the result may be ``["notes", "rig.sensor"]``.
    """
    names = []
    prefix = ""
    for step in filter(None, place.split(".")):
        names += [prefix + name for name in variables if name != step]
        variables = fields_of(variables[step])
        prefix += f"{step}."
    return names


def _object_entries(place: str, model: Instance) -> Record:
    """Return the properties of a MATLAB ``ss``, ``tf`` or ``zpk`` object as one flat dict.

    The fields of the object's internal ``Data`` struct are included. The keys are the names that a
    MATLAB user sees, such as ``InputDelay``.
    """
    properties = {name.rstrip("_"): value for name, value in model.properties.items()}
    data = dict(fields_of(properties.pop("Data", None)))
    if not _form(data) and not {"z", "p", "k"} <= data.keys():
        raise ValueError(f"{place} is an array of models, or has an unknown layout; {RESAVE}")
    delays = fields_of(data.get("Delay"))
    if delays:
        del data["Delay"]
    entries = {f"{kind}Delay": value for kind, value in delays.items()}
    for name, value in [*data.items(), *properties.items()]:
        if name not in _BOOKKEEPING:
            is_taken = name in entries and not _is_blank(entries[name])
            entries[f"{name} (a second one)" if is_taken else name] = value
    return entries


def _form(entries: Record) -> tuple[str, ...]:
    """Return which names a file uses for its plant, such as ("num", "den"); () if none match."""
    for names in (tuple("ABCDE"), tuple("abcde"), ("num", "den"), ("Numerator", "Denominator")):
        if names[0] in entries and names[1] in entries:
            return names
    return ()


def _take_dynamics(model: _Model, unused: Record) -> Record:
    """Return the plant's matrices or transfer function as a dict.

    `unused` holds the values that have not been read yet. Those read here are removed from it.
    """
    names = _form(unused)
    if not names:
        return _from_roots(unused.pop("z"), unused.pop("p"), unused.pop("k"))
    if len(names) == 2:
        numerator, denominator = (_polynomials(unused.pop(name), name) for name in names)
        return {"num": numerator, "den": denominator}
    record = {
        name.upper(): _as_lists(unused.pop(name), name) for name in names[:4] if name in unused
    }
    counts = _signal_counts(record)
    for name in names:
        other = name.swapcase()
        could_be_meant = name not in model.entries and _fits(unused.get(other), name, counts)
        if could_be_meant and not _is_blank(unused[other]):
            raise ValueError(
                f"{model.cite(other)} differs in case from {names[0]} and {names[1]}; name it "
                f"{name} if it is a matrix of the plant, and otherwise leave it out"
            )
    # A workspace may use the name E for anything, so only a matrix shaped like A counts.
    mass = names[4]
    if _fits(unused.get(mass), mass, counts):
        record["E"] = _as_lists(unused.pop(mass), mass)
        if counts["states"] == 1 and not model.is_object and record["E"] != 1:
            warn(f"the number {model.cite(mass)} is taken for E in E x' = A x + B u; check that")
    return record


def _fits(value: Any, letter: str, counts: dict[str, int]) -> bool:
    """Return whether `value` has the right shape to be the plant's matrix C, D or E.

    `letter` says which matrix. `counts` gives the plant's numbers of states, inputs and outputs.
    """
    if not _is_numeric(value):
        return False
    if letter in "Cc":
        return counts["states"] in value.shape
    if letter in "Dd":
        return sorted(value.shape) == sorted([counts["outputs"], counts["inputs"]])
    return value.shape == (counts["states"], counts["states"])


def _polynomials(value: Any, name: str) -> Any:
    """Convert MATLAB polynomials to lists of coefficients.

    A vector becomes one list. A cell array becomes a matrix of lists, indexed as [output][input]. A
    cell array with only one cell is treated as a vector.
    """
    if not _is_cell(value):
        return _as_lists(value, name)
    rows = [[np.atleast_1d(_as_lists(each, name)).tolist() for each in row] for row in value]
    return rows[0][0] if value.size == 1 else rows


def _from_roots(zeros: Any, poles: Any, gains: Any) -> Record:
    """Return the numerator and denominator for a ``zpk`` object, as a dict with "num" and "den"."""
    record = {}
    for key, name, roots, factors in [("num", "z", zeros, gains), ("den", "p", poles, 1)]:
        cells = np.empty(np.shape(gains), object)
        for index, factor in np.ndenumerate(np.broadcast_to(factors, cells.shape)):
            cells[index] = factor * np.atleast_1d(np.poly(np.ravel(_as_lists(roots[index], name))))
        record[key] = _polynomials(cells, name)
    return record


def _take_names(unused: Record, record: Record) -> None:
    """Add the file's state, input and output names to the plant's dict, `record`.

    Accepted names are removed from `unused`. A list with repeats or the wrong length is ignored.
    """
    for kind, count in _signal_counts(record).items():
        spellings = (kind, f"{kind[:-1]}name", f"{kind[:-1]}names")
        name = next((name for name in unused if name.lower() in spellings), None)
        texts = [] if name is None else _texts(unused[name])
        labels = [text or f"{_LETTERS[kind]}[{index}]" for index, text in enumerate(texts)]
        if kind != "states":  # python-control allows no point in these.
            labels = [label.replace(".", "_") for label in labels]
        if name is not None and len(labels) == len(set(labels)) == count:
            del unused[name]
            record[kind] = labels


def _signal_counts(record: Record) -> dict[str, int]:
    """Return a dict with the numbers of states, inputs and outputs of the plant in `record`.

    For a transfer function, the number of states is left out.
    """
    if "num" in record:
        rows = record["num"]
        if isinstance(rows, list) and rows and isinstance(rows[0], list):
            return {"inputs": len(rows[0]), "outputs": len(rows)}
        return {"inputs": 1, "outputs": 1}
    size = max(len(np.atleast_1d(record["A"])), 1)
    noutputs = np.size(record["C"]) // size if "C" in record else size
    return {"states": size, "inputs": np.size(record["B"]) // size, "outputs": noutputs}


def _take_time_unit(model: _Model, unused: Record) -> None:
    """Warn if the plant's ``TimeUnit`` is not seconds, and remove that key from `unused`."""
    units = _texts(unused.get("TimeUnit"))
    if len(units) == 1:
        del unused["TimeUnit"]
        if units[0] not in ("", "seconds"):
            warn(
                f"{model.cite('TimeUnit')} is {units[0]}, so every time and frequency of the "
                "design is in that unit"
            )


def _texts(value: Any) -> list[str]:
    """Return the strings in a MATLAB character, string or cell array; [] for any other value."""
    if _is_cell(value):
        return ["".join(_texts(cell)) for cell in value.flat]
    is_text = isinstance(value, np.ndarray) and value.dtype.kind == "U"
    return [str(text).strip() for text in value.flat] if is_text else []


def _is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "O"


def _is_numeric(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray) or scipy.sparse.issparse(value)
    return is_array and value.dtype.kind in "biufc"


def _is_blank(value: Any) -> bool:
    """Return whether a value holds nothing but zeros and empty texts."""
    if isinstance(value, Instance):
        return False
    if scipy.sparse.issparse(value):
        return not value.count_nonzero()
    if value.dtype.names:
        return all(_is_blank(value[field]) for field in value.dtype.names)
    return all(map(_is_blank, value.flat)) if _is_cell(value) else not np.count_nonzero(value)


def _as_lists(value: Any, name: str) -> Any:
    """Return a MATLAB matrix as nested lists of numbers, without its axes of length one."""
    if not _is_numeric(value):
        raise TypeError(f"{name} is not a matrix of numbers; {RESAVE}")
    if max(value.shape, default=0) > MOST_STATES:
        raise ValueError(f"{name} has shape {value.shape}, beyond {MOST_STATES}; reduce the model")
    array = value.toarray() if scipy.sparse.issparse(value) else value
    # A vector's orientation follows from A, and tools that write these files choose their own.
    return np.squeeze(array * 1.0).tolist()
