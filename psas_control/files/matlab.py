"""The variables of a MATLAB file."""

import io
from typing import Any

from psas_control.files.isolated import UnreadableError, isolated


def is_matlab(content: bytes, suffix: str) -> bool:
    """Return whether a file has MATLAB's signature or the suffix ``.mat``.

    Version 4 has no signature. A text may begin with the word MATLAB, so the signature includes
    the mark of the byte order.
    """
    is_signed = content.startswith(b"MATLAB ") and content[126:128] in (b"IM", b"MI")
    return is_signed or suffix.lower() == ".mat"


def matlab_variables(content: bytes, remedy: str) -> dict[str, Any]:
    """Return the workspace as `scipy.io.loadmat` gives it, or raise ValueError with `remedy`."""
    import scipy.io

    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError(f"a version 7.3 file is HDF5, which cannot be read; {remedy}")
    if content.startswith(b"# Created by Octave"):
        raise ValueError("this is Octave's text format; write it again with save -v7")
    try:
        variables = isolated(scipy.io.loadmat, io.BytesIO(content))
    except UnreadableError as error:
        raise ValueError(f"not a readable MATLAB file ({error}); {remedy}") from None
    return {name: value for name, value in variables.items() if not name.startswith("__")}
