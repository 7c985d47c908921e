"""Saving and loading systems, controllers, designs and fits as versioned JSON."""

from typing import Any

from psas_control.base.errors import warn
from psas_control.evaluation.reports.design import Design, loop_of
from psas_control.files.atomic import PathLike, as_path
from psas_control.files.json_file import (
    Record,
    entries,
    parse_json,
    read_bytes,
    reading,
    write_json,
)
from psas_control.files.saved import codec
from psas_control.files.saved.controller_codec import CONTROLLERS, Codec
from psas_control.files.saved.design_codec import decode_design, encode_design
from psas_control.files.saved.fit_codec import decode_fit, encode_fit
from psas_control.files.saved.hybrid_codec import decode_hybrid, encode_hybrid
from psas_control.files.saved.version_1 import upgraded
from psas_control.identification.fit import Fit
from psas_control.model.nonlinear_plant import is_nonlinear
from psas_control.model.systems.hybrid import HybridSystem
from psas_control.model.systems.network import Network
from psas_control.model.systems.system import SwitchingSystem

FORMAT = "psas-control"
VERSION = 2

KINDS = {
    "system": Codec(SwitchingSystem, codec.encode_system, codec.decode_system),
    "hybrid": Codec(HybridSystem, encode_hybrid, decode_hybrid),
    "network": Codec(Network, codec.encode_network, codec.decode_network),
    **CONTROLLERS,
    "design": Codec(Design, encode_design, decode_design),
    "fit": Codec(Fit, encode_fit, decode_fit),
}


def save(obj: Any, path: PathLike) -> None:
    """Write a system, a controller, a design or a fit as readable JSON.

    `load` restores every number exactly. If writing fails, an existing file is left unchanged.

    Parameters
    ----------
    obj : SwitchingSystem, HybridSystem, Network, a controller, Design or Fit
    path : str or path

    See Also
    --------
    load, export_c

    References
    ----------
    The manual: ``docs/files.md``.

    Examples
    --------
    >>> plant = ct.ss([[0, 1], [-4, -0.4]], [[0], [1]], [[1, 0]], 0)
    >>> design = psas.synthesize(plant, period=2, amplitude=0.5)
    >>> psas.save(design, "design.json")
    >>> psas.load("design.json").certificate.globally_stable
    True
    """
    kind, record = encode(obj)
    if isinstance(obj, Design) and any(map(is_nonlinear, loop_of(obj).goal.variants)):
        warn(
            "a file cannot hold the nonlinear plants of the design's uncertainty, so they are left "
            "out; call output_feedback before save, so that its observer is checked on them"
        )
    write_json(path, {"format": FORMAT, "version": VERSION, "kind": kind, kind: record})


def encode(obj: Any) -> tuple[str, Record]:
    """Return a pair for saving an object: its kind, such as "design", and its data as a dict."""
    for kind, (cls, encoder, *_) in KINDS.items():
        if isinstance(obj, cls):
            return kind, encoder(obj)
    names = ", ".join(cls.__name__ for cls, *_ in KINDS.values())
    raise TypeError(f"save(obj, path) takes one of {names}; received {type(obj).__name__}")


def load(path: PathLike) -> Any:
    """Read an object that `save` wrote. Nothing in the file is executed.

    Cycles and certificates are recomputed from the file's matrices. A `PsasWarning` is issued if a
    design no longer meets its specification.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    SwitchingSystem, HybridSystem, Network, a controller, Design or Fit

    Raises
    ------
    FileFormatError
        If the file is damaged or from a newer release, or if it holds a design that no longer
        oscillates.
    """
    path = as_path(path)
    with reading(path):
        record = parse_json(read_bytes(path))
        kind = _kind_of(record)
        content = upgraded(kind, record[kind]) if record["version"] == 1 else record[kind]
        return KINDS[kind].decode(content)


def _kind_of(record: Any) -> str:
    """Check a saved file's format and version, and return the kind of object that it contains."""
    if isinstance(record, dict) and "format" not in record and {"A", "num"} & record.keys():
        raise ValueError("this is a plant, not a saved result; design for it with psas synthesize")
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError(
            f'there is no entry "format": "{FORMAT}"; give a file written by save or by --save'
        )
    version = record["version"]
    kind = record.get("kind")
    if type(version) not in (int, float) or version % 1 or not version >= 1:
        raise ValueError(f"the version must be a whole number from 1, received {version!r:.40}")
    if version > VERSION:
        raise ValueError(
            f"format version {version} is newer than this release, which reads up to {VERSION}; "
            "upgrade psas-control"
        )
    if not isinstance(kind, str) or kind not in KINDS:
        raise ValueError(
            f"the kind must be one of {list(KINDS)}, received {kind!r:.40}; "
            "mend the file, or upgrade psas-control"
        )
    entries(record, "the file", f"format version kind {kind}")
    return kind
