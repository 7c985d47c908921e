"""Systems, plants and controllers as records of plain lists, numbers and names.

A decoder goes through the same checks as a user's call, and raises `ValueError` or `TypeError`.
"""

from typing import Any

import control as ct
import numpy as np
import scipy.sparse

from psas_control.base.arrays import Array
from psas_control.base.checks import as_labels, as_matrix, as_vector
from psas_control.engine.tolerances import HUGE
from psas_control.files.json_file import Record, entries, indices, items, numbers
from psas_control.model.plant import OperatingPoint, Plant
from psas_control.model.systems.mode import Mode
from psas_control.model.systems.network import Network
from psas_control.model.systems.partition import Partition, partition_of
from psas_control.model.systems.system import SwitchingSystem, switching_system

SIGNALS = ("states", "inputs", "outputs")
BIASES = ("state_bias", "input_bias")
RULE = "surface hysteresis regions"

# How long an arc of a saved cycle may last, measured against the poles of the modes.
MOST_DECAY = 1e14  # In time constants of the fastest stable pole.
MOST_GROWTH = 1e6  # In time constants of the fastest unstable pole.
MOST_RINGING = 1e7  # In radians of the fastest oscillation.


def encode_system(system: SwitchingSystem) -> Record:
    modes = [encode_mode(mode) for mode in system.modes]
    return encode_names(system) | {"modes": modes} | encode_rule(partition_of(system))


def decode_system(record: Any) -> SwitchingSystem:
    entries(record, "the system", "modes", f"name states inputs outputs {RULE}")
    modes = [decode_mode(mode, i) for i, mode in enumerate(items(record["modes"], "modes"))]
    rule = decode_rule(record, len(modes[0].A))
    return switching_system(modes, **rule, **decode_names(record))


def encode_plant(plant: Plant) -> Record:
    record: Record = plant.labels | {key: getattr(plant, key).tolist() for key in "ABCD"}
    if plant.point is not None:
        point = plant.point._asdict()
        record["operating_point"] = {key: vector.tolist() for key, vector in point.items()}
    return record


def decode_plant(record: Any) -> Plant:
    """Return the plant that a saved dict describes.

    If `C` is absent, the outputs are the states. `D` defaults to zero.
    """
    entries(record, "the plant", "A B", "C D name states inputs outputs operating_point")
    matrices = {key: numbers(record[key], key) for key in "ABC" if key in record}
    shaped = Mode(matrices.pop("A"), 0, **matrices)  # A mode checks and shapes the matrices.
    D = numbers(record.get("D", 0), "D")
    noutputs, ninputs = shaped.D.shape
    if D.size != shaped.D.size and D.size <= 1 and not D.any():
        D = shaped.D  # A lone zero, or an empty D, stands for zeros of any shape.
    names = decode_names(record)
    states = _labels(names.get("states"), "states", "x", len(shaped.A))
    inputs = _labels(names.get("inputs"), "inputs", "u", ninputs)
    outputs = _labels(names.get("outputs"), "outputs", "y", noutputs)
    point = None
    if "operating_point" in record:
        given = entries(record["operating_point"], "the operating point", "x u y")
        point = OperatingPoint(
            as_vector(numbers(given["x"], "x"), "x", len(states)),
            as_vector(numbers(given["u"], "u"), "u", len(inputs)),
            as_vector(numbers(given["y"], "y"), "y", len(outputs)),
        )
    D = as_matrix(D, "D", noutputs, ninputs)
    return Plant(shaped.A, shaped.B, shaped.C, D, states, inputs, outputs, point)


def encode_network(network: Network) -> Record:
    """Return a network as a dict that can be written as JSON.

    If several oscillators use the same system, that system is stored once. Each coupling matrix is
    stored as a list of its nonzero entries.
    """
    distinct = list(dict.fromkeys(network.systems))
    record = {
        "name": network.name,
        "systems": [encode_system(system) for system in distinct],
        "oscillators": [distinct.index(system) for system in network.systems],
    }
    for key in ("state_coupling", "input_coupling"):
        matrix = getattr(network, f"_{key}")
        if matrix is not None:
            links = matrix.tocoo()
            parts = {"rows": links.row, "columns": links.col, "values": links.data}
            record[key] = {name: part.tolist() for name, part in parts.items()}
    biases = {key: getattr(network, key) for key in BIASES}
    return record | {key: bias.tolist() for key, bias in biases.items() if bias.any()}


def decode_network(record: Any) -> Network:
    optional = f"name state_coupling input_coupling {' '.join(BIASES)}"
    entries(record, "the network", "systems oscillators", optional)
    distinct = [decode_system(system) for system in items(record["systems"], "systems")]
    chosen = indices(items(record["oscillators"], "oscillators"), "oscillators", len(distinct))
    systems = [distinct[index] for index in chosen]
    nstates, ninputs = np.sum([(system.nstates, system.ninputs) for system in systems], axis=0)
    couplings = [
        _decode_links(record[key], key, (nrows, nstates)) if key in record else None
        for key, nrows in [("state_coupling", nstates), ("input_coupling", ninputs)]
    ]
    biases: Record = {key: numbers(record[key], key) for key in BIASES if key in record}
    return Network(systems, *couplings, **(biases | decode_names(record)))


def check_time_scales(system: SwitchingSystem, dwell_times: Array) -> None:
    """Raise ValueError if a saved cycle would take practically forever to simulate.

    This happens if a mode's time constants are vastly shorter than the time between switches.
    """
    for index, mode in enumerate(system.modes):
        poles = np.linalg.eigvals(mode.A)
        rates = np.array([-poles.real, poles.real, poles.imag]).max(axis=1)  # Decay, growth, ring.
        fastest = (rates / [MOST_DECAY, MOST_GROWTH, MOST_RINGING]).max()
        if not float(fastest) * float(dwell_times.max()) < 1:
            raise ValueError(
                f"mode {index} has a pole of size {np.abs(poles).max():.3g}, out of all proportion "
                f"to the dwell time {dwell_times.max():.3g}; undo any edit, or write the file again"
            )


def check_sizes(value: Any, place: str) -> None:
    """Raise ValueError if any number in the saved data `value` is too large to compute with.

    Nested lists and dicts are searched too. `place` names the data in the error message.
    """
    if isinstance(value, dict):
        for key, item in value.items():
            check_sizes(item, f"{place}.{key}")
    elif isinstance(value, list):
        for item in value:
            check_sizes(item, place)
    elif isinstance(value, float) and abs(value) > HUGE:
        raise ValueError(
            f"{place} holds {value:.3g}, which is out of all proportion; undo any edit, or write "
            "the file again"
        )


def decode_names(record: Record) -> Record:
    """Return the saved system name and signal labels, as keyword arguments for python-control."""
    names = {key: record[key] for key in ("name", *SIGNALS) if key in record}
    for key, value in names.items():
        texts = value if isinstance(value, list) and key != "name" else [value]
        if not all(isinstance(text, str) for text in texts):
            raise TypeError(f"{key} must be text in quotes, received {value!r:.60}")
    return names


def _labels(given: Any, kind: str, letter: str, size: int) -> tuple[str, ...]:
    """Return the signal labels `given`, or default labels such as ``x[0]`` if none are given.

    There are `size` labels. The defaults start with `letter`. `kind` names the signals in error
    messages.
    """
    labels = as_labels(given, kind, size)
    if isinstance(labels, int):
        return tuple(f"{letter}[{i}]" for i in range(size))
    return tuple(labels)


def encode_names(system: ct.InputOutputSystem) -> Record:
    """Return a dict of a system's name and the labels of its states, inputs and outputs."""
    labels = (system.state_labels, system.input_labels, system.output_labels)
    return {"name": system.name} | dict(zip(SIGNALS, labels, strict=True))


def encode_mode(mode: Mode) -> Record:
    # An empty C is kept, because a missing one stands for the states.
    return {key: array.tolist() for key, array in vars(mode).items() if array.size or key == "C"}


def decode_mode(record: Any, index: int) -> Mode:
    """Return the mode that a saved dict describes. `index` numbers it in error messages."""
    entries(record, f"mode {index}", "A b", "B C c D K d")
    try:
        arrays = {key: numbers(value, key) for key, value in record.items()}
        if record.get("C") == []:
            arrays["C"] = np.zeros((0, arrays["b"].size))
        return Mode(**arrays)
    except (TypeError, ValueError) as error:
        raise type(error)(f"mode {index}: {error}") from None


def encode_rule(partition: Partition) -> Record:
    """Return a switching rule as a dict for saving.

    The dict describes either a switching surface with its hysteresis, or a set of regions.
    """
    if partition.surface is None:
        return {"regions": [{"H": H.tolist(), "h": h.tolist()} for H, h in partition.regions]}
    normal, offset = partition.surface
    surface = {"normal": normal.tolist(), "offset": offset}
    return {"surface": surface, "hysteresis": partition.hysteresis}


def decode_rule(record: Record, nstates: int) -> Record:
    """Return the switching rule in a saved dict, as keyword arguments for `switching_system`."""
    if ("surface" in record) == ("regions" in record):
        raise ValueError("exactly one of the entries 'surface' and 'regions' is needed")
    rule: Record = {"hysteresis": numbers(record.get("hysteresis", 0), "hysteresis")}
    if "surface" in record:
        surface = entries(record["surface"], "the surface", "normal offset")
        return rule | {"surface": [numbers(surface[key], key) for key in ("normal", "offset")]}
    regions = items(record["regions"], "regions")
    return rule | {"regions": [_decode_region(region, nstates) for region in regions]}


def _decode_region(record: Any, nstates: int) -> tuple[Array, Array]:
    entries(record, "a region", "H h")
    H = np.zeros((0, nstates)) if record["H"] == [] else numbers(record["H"], "H")
    return H, numbers(record["h"], "h")


def _decode_links(record: Any, what: str, shape: tuple[int, int]) -> Any:
    """Build a sparse coupling matrix from a saved list of its nonzero entries."""
    entries(record, what, "rows columns values")
    rows = indices(record["rows"], f"the rows of {what}", shape[0])
    columns = indices(record["columns"], f"the columns of {what}", shape[1])
    values = as_vector(numbers(record["values"], what), f"the values of {what}", len(rows))
    return scipy.sparse.coo_array((values, (rows, columns)), shape=shape)
