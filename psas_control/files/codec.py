"""Systems, plants and controllers as records of plain lists, numbers and names.

A decoder goes through the same checks as a user's call, and raises `ValueError` or `TypeError`.
"""

from typing import Any

import control as ct
import numpy as np
import scipy.sparse

from psas_control.files.json_file import Record, entries, items, numbers
from psas_control.model.base import as_labels
from psas_control.model.checks import as_count, as_vector
from psas_control.model.controller import SwitchingController
from psas_control.model.mode import Mode
from psas_control.model.network import Network
from psas_control.model.partition import Partition
from psas_control.model.plant import Plant
from psas_control.model.system import SwitchingSystem, switching_system

SIGNALS = ("states", "inputs", "outputs")
RULE = "surface hysteresis regions"


def encode_system(system: SwitchingSystem) -> Record:
    modes = [_encode_mode(mode) for mode in system.modes]
    return _encode_names(system) | {"modes": modes} | _encode_rule(system._partition)


def decode_system(record: Any) -> SwitchingSystem:
    entries(record, "the system", "modes", f"name states inputs outputs {RULE}")
    modes = [_decode_mode(mode, i) for i, mode in enumerate(items(record["modes"], "modes"))]
    return switching_system(modes, **_decode_rule(record), **decode_names(record))


def encode_controller(controller: SwitchingController) -> Record:
    names = _encode_names(controller)
    del names["states"]
    gains = {"K": controller.K.tolist(), "d": controller.d.tolist()}
    return names | gains | _encode_rule(controller._partition)


def decode_controller(record: Any) -> SwitchingController:
    entries(record, "the controller", "K d", f"name inputs outputs {RULE}")
    K, d = numbers(record["K"], "K"), numbers(record["d"], "d")
    return SwitchingController(K, d, **_decode_rule(record), **decode_names(record))


def encode_plant(plant: Plant) -> Record:
    return plant.labels | {key: getattr(plant, key).tolist() for key in "ABCD"}


def decode_plant(record: Any) -> Plant:
    """`C` defaults to the states, and `D` to zero."""
    entries(record, "the plant", "A B", "C D name states inputs outputs")
    matrices = {key: numbers(record[key], key) for key in "ABCD" if key in record}
    if "D" in matrices and matrices["D"].size <= 1 and not matrices["D"].any():
        zero = matrices.pop("D")  # Stands for any shape, but must keep its sign.
    else:
        zero = None
    shaped = Mode(matrices.pop("A"), 0, **matrices)
    D = shaped.D if zero is None or not zero.size else np.full(shaped.D.shape, zero.item())
    names, sizes = decode_names(record), (len(shaped.A), *D.shape[::-1])
    labels = [
        tuple(as_labels(names.get(kind, [f"{letter}[{i}]" for i in range(size)]), kind, size))  # type: ignore[arg-type]
        for kind, letter, size in zip(SIGNALS, "xuy", sizes, strict=True)
    ]
    return Plant(shaped.A, shaped.B, shaped.C, numbers(D, "D"), *labels)


def encode_network(network: Network) -> Record:
    """Each distinct system is written once, and each coupling by its nonzero entries."""
    distinct = list(dict.fromkeys(network.systems))
    record = {
        "name": network.name,
        "systems": [encode_system(system) for system in distinct],
        "oscillators": [distinct.index(system) for system in network.systems],
    }
    for key in ("state_coupling", "input_coupling"):
        if (matrix := getattr(network, f"_{key}")) is not None:
            links = matrix.tocoo()
            parts = {"rows": links.row, "columns": links.col, "values": links.data}
            record[key] = {name: part.tolist() for name, part in parts.items()}
    return record


def decode_network(record: Any) -> Network:
    entries(record, "the network", "systems oscillators", "name state_coupling input_coupling")
    distinct = [decode_system(system) for system in items(record["systems"], "systems")]
    chosen = _indices(items(record["oscillators"], "oscillators"), "oscillators", len(distinct))
    systems = [distinct[index] for index in chosen]
    nstates, ninputs = np.sum([(system.nstates, system.ninputs) for system in systems], axis=0)
    couplings = [
        _decode_links(record[key], key, (nrows, nstates)) if key in record else None
        for key, nrows in [("state_coupling", nstates), ("input_coupling", ninputs)]
    ]
    return Network(systems, *couplings, **decode_names(record))


def decode_names(record: Record) -> Record:
    """Return the names that a record has, as keywords for python-control."""
    names = {key: record[key] for key in ("name", *SIGNALS) if key in record}
    for key, value in names.items():
        texts = value if isinstance(value, list) and key != "name" else [value]
        if not all(isinstance(text, str) for text in texts):
            raise TypeError(f"{key} must be text in quotes, received {value!r:.60}")
    return names


def _encode_names(system: ct.InputOutputSystem) -> Record:
    labels = (system.state_labels, system.input_labels, system.output_labels)
    return {"name": system.name} | dict(zip(SIGNALS, labels, strict=True))


def _encode_mode(mode: Mode) -> Record:
    # An empty C is kept, because a missing one stands for the states.
    return {key: array.tolist() for key, array in vars(mode).items() if array.size or key == "C"}


def _decode_mode(record: Any, index: int) -> Mode:
    entries(record, f"mode {index}", "A b", "B C c D K d")
    try:
        arrays = {key: numbers(value, key) for key, value in record.items()}
        if record.get("C") == []:
            arrays["C"] = np.zeros((0, arrays["b"].size))
        return Mode(**arrays)
    except (TypeError, ValueError) as error:
        raise type(error)(f"mode {index}: {error}") from None


def _encode_rule(partition: Partition) -> Record:
    if partition.surface is None:
        # A region without faces is the whole space, which takes its size from the normals.
        return {"regions": [{"H": H.tolist(), "h": h.tolist()} for H, h in partition.regions]}
    normal, offset = partition.surface
    surface = {"normal": normal.tolist(), "offset": offset}
    return {"surface": surface, "hysteresis": partition.hysteresis}


def _decode_rule(record: Record) -> Record:
    if ("surface" in record) == ("regions" in record):
        raise ValueError("exactly one of the entries 'surface' and 'regions' is needed")
    rule: Record = {"hysteresis": numbers(record.get("hysteresis", 0), "hysteresis")}
    if "surface" in record:
        surface = entries(record["surface"], "the surface", "normal offset")
        return rule | {"surface": [numbers(surface[key], key) for key in ("normal", "offset")]}
    regions = [entries(each, "a region", "H h") for each in items(record["regions"], "regions")]
    return rule | {"regions": [[numbers(each[key], key) for key in "Hh"] for each in regions]}


def _decode_links(record: Any, what: str, shape: tuple[int, int]) -> Any:
    entries(record, what, "rows columns values")
    rows = _indices(record["rows"], f"the rows of {what}", shape[0])
    columns = _indices(record["columns"], f"the columns of {what}", shape[1])
    values = as_vector(numbers(record["values"], what), f"the values of {what}", len(rows))
    return scipy.sparse.coo_array((values, (rows, columns)), shape=shape)


def _indices(value: Any, what: str, size: int) -> list[int]:
    indices = [as_count(index, what) for index in as_vector(numbers(value, what), what).tolist()]
    if max(indices, default=-1) >= size:
        raise ValueError(f"{what} must be below {size}, received {max(indices)}")
    return indices
