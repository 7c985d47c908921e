"""The variables of a MATLAB file. SciPy reads arrays, and mat-io objects and version 7.3."""

import contextlib
import importlib.util
import io
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psas_control.files.isolated import UnreadableError, isolated

INSTALL = "pip install mat-io"


class Instance(NamedTuple):
    """A MATLAB object. Its `properties` are empty if it could not be opened."""

    classname: str
    properties: dict[str, Any]


def is_matlab(content: bytes, suffix: str) -> bool:
    """Return whether a file has MATLAB's signature or the suffix ``.mat``.

    The signature is the word MATLAB at the start, plus a byte-order mark in the header. The suffix
    is needed for version 4 files, which have no signature.
    """
    is_signed = content.startswith(b"MATLAB ") and content[126:128] in (b"IM", b"MI")
    return is_signed or suffix.lower() == ".mat"


def has_mat_io() -> bool:
    """Return whether mat-io, which reads MATLAB objects and version 7.3 files, is installed."""
    return importlib.util.find_spec("matio") is not None


def matlab_variables(content: bytes, remedy: str, *, open_objects: bool = False) -> dict[str, Any]:
    """Return the variables of a MATLAB file, in the form that `scipy.io.loadmat` gives.

    If the file cannot be read, ValueError is raised with the advice `remedy` in its message. With
    `open_objects`, each MATLAB object becomes an `Instance`, which holds the object's properties if
    the package mat-io can read them.
    """
    import scipy.io

    if content.startswith(b"\x89HDF"):
        raise ValueError(f"this is an HDF5 file without MATLAB's header; {remedy}")
    if content.startswith(b"# Created by Octave"):
        raise ValueError("this is Octave's text format; write it again with save -v7")
    is_hdf5 = content.startswith(b"MATLAB 7.3") or content.startswith(b"\x89HDF", 512)
    if is_hdf5 and not has_mat_io():
        raise ValueError(f"a version 7.3 file needs a package: {INSTALL}; or {remedy}")
    try:
        if is_hdf5:
            return _by_mat_io(content)
        variables = isolated(scipy.io.loadmat, io.BytesIO(content))
    except UnreadableError as error:
        kind = "MATLAB file of version 7.3" if is_hdf5 else "MATLAB file"
        raise ValueError(f"not a readable {kind} ({error}); {remedy}") from None
    if not open_objects:
        return _visible(variables)
    if "__function_workspace__" in variables and has_mat_io():  # That is where objects are kept.
        with contextlib.suppress(UnreadableError):  # The arrays beside them may be all that counts.
            return _by_mat_io(content)
    return {
        _own_name(name, value): _plain(value, {}) for name, value in _visible(variables).items()
    }


def fields_of(value: Any) -> dict[str, Any]:
    """Return a MATLAB struct's fields, or a MATLAB object's properties, as a dict.

    For any other value, the dict is empty.
    """
    if isinstance(value, Instance):
        return value.properties
    if type(value) is np.ndarray and value.size == 1 and value.dtype.names:
        return {field: value.flat[0][field] for field in value.dtype.names}
    return {}


def _visible(variables: dict[str, Any]) -> dict[str, Any]:
    """Return the variables without the metadata entries, whose names start with "__"."""
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _own_name(name: str, value: Any) -> str:
    """Return a variable's name, recovering it if SciPy lost it.

    SciPy calls every MATLAB object "None", and keeps the real name inside `value`.
    """
    if name == "None" and "s0" in (value.dtype.names or ()):
        return value["s0"].flat[0].decode("latin-1")
    return name


def _by_mat_io(content: bytes) -> dict[str, Any]:
    """Return the variables of a MATLAB file, read by the package mat-io.

    mat-io needs a file name, so `content` is first written to a temporary file.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "copy.mat")
        path.write_bytes(content)
        return isolated(_load, str(path))


def _load(path: str) -> dict[str, Any]:
    """Return a MATLAB file's variables, read by mat-io and converted to plain types.

    The conversion is needed because mat-io's own types lose their MATLAB class when pickled.
    """
    from matio import load_from_mat

    opened: dict[int, Instance] = {}
    return {name: _plain(value, opened) for name, value in _visible(load_from_mat(path)).items()}


def _plain(value: Any, opened: dict[int, Instance]) -> Any:
    """Return a value from SciPy or mat-io, with each MATLAB object replaced by an `Instance`.

    `opened` maps the id of each object converted so far to its `Instance`. This prevents endless
    recursion when objects refer to one another.
    """
    import scipy.sparse

    kind = type(value).__name__
    if scipy.sparse.issparse(value):
        return value
    properties = getattr(value, "properties", None) if kind == "MatlabOpaque" else None
    is_empty_object = isinstance(properties, tuple)  # mat-io then keeps the shape there.
    if value is None or is_empty_object or kind in ("MatlabCanonicalEmpty", "EmptyMatStruct"):
        return np.empty((0, 0))
    if isinstance(value, np.ndarray | np.generic) and kind not in ("MatlabOpaque", "MatlabObject"):
        return _plain_array(np.asarray(value), opened)
    if id(value) not in opened:
        opened[id(value)] = Instance(_class_of(value), {})
        if isinstance(properties, dict):
            for name, each in properties.items():
                opened[id(value)].properties[name] = _plain(each, opened)
    return opened[id(value)]


def _plain_array(array: Any, opened: dict[int, Instance]) -> Any:
    """Return the array with each MATLAB object in its cells and fields replaced by an `Instance`.

    An array of variable-width strings becomes an ordinary NumPy string array.
    """
    if array.dtype.kind == "T":
        return np.array([text if isinstance(text, str) else "" for text in array.flat], str)
    if not array.dtype.hasobject:
        return array
    plain = array.copy()
    for cells in [plain[field] for field in plain.dtype.names or ()] or [plain]:
        for index in np.ndindex(cells.shape):
            cells[index] = _plain(cells[index], opened)
    return plain


def _class_of(value: Any) -> str:
    """Return the MATLAB class name of an object that SciPy or mat-io has read."""
    if isinstance(value, np.ndarray):
        for field in {"s2", "_Class"} & set(value.dtype.names or ()):  # By SciPy's version.
            name = value[field].flat[0]
            return name.decode("latin-1") if isinstance(name, bytes) else str(name)
    return str(getattr(value, "classname", None) or type(value).__name__)
