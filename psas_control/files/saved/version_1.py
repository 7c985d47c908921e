"""Files of format version 1, rewritten as version 2. Only their regulated controllers differ.

Version 1 packs a regulator's gains into one table, (node, row, column). The rows are each input in
mode 0, each input in mode 1, the switching signal, the hysteresis and the signal's speed. The
columns are the plant's states, the regulator's states, and a constant. No other module knows this.
"""

from typing import Any

import numpy as np

from psas_control.base.arrays import Array
from psas_control.files.json_file import Record, entries, items, numbers
from psas_control.files.saved.codec import decode_plant
from psas_control.files.saved.controller_codec import shaped

SIGNAL, HYSTERESIS, SPEED = range(-3, 0)

# Positions among the states of a regulator with trims.
PUSH, CENTRE, BIAS = range(4, 7)
TRIM_STATES = 19
CORRECTIONS = ("period", "push", "boost", "centre", "bias", "centre_for_duty")

# Positions among a generator's states. Its resonators come next, and then a waveform's states.
GENERATED = {"sine": 6, "cosine": 5, "offset": 3, "started": 7}
PHASE = 4
RESONATORS = 8


def upgraded(kind: str, record: Any) -> Any:
    """Return a saved record converted from file format version 1 to version 2.

    `kind` says what the record holds, such as "design".
    """
    if kind == "regulated":
        return _regulated(record)
    if kind == "design" and isinstance(record, dict):
        controller = record.get("controller")
        if isinstance(controller, dict) and "regulation" in controller:
            return record | {"controller": _regulated(controller)}
    return record


class _Packed:
    """A matrix from a version 1 file, from which several gains are taken one by one.

    Taking a gain leaves zeros in its place, so anything left at the end is a fault in the file.
    """

    def __init__(self, record: Record, key: str, *shape: int) -> None:
        self.key = key
        self.left = shaped(record, key, *shape).copy()

    def take(self, rows: Any, columns: Any) -> Array:
        taken = self.left[..., rows, columns].copy()
        self.left[..., rows, columns] = 0
        return taken

    def expect(self, rows: Any, columns: Any, values: Any) -> None:
        """Declare that these entries must equal `values`, or `check_is_empty` will fail."""
        self.left[..., rows, columns] -= values

    def check_is_empty(self) -> None:
        if self.left.any():
            place = "".join(f"[{index}]" for index in np.argwhere(self.left)[0])
            raise ValueError(
                f"{self.key}{place} has a value that no release wrote, and that a regulator cannot "
                "hold; undo the edit, or synthesize the design again"
            )


def _regulated(record: Any) -> Record:
    optional = "name core sectors measured L"
    entries(record, "the regulated controller", "model regulation rhythm", optional)
    nstates, ninputs = decode_plant(record["model"]).B.shape
    required = "table span setpoints period_range outputs has_offsets"
    regulation = entries(record["regulation"], "the regulation", required)
    rhythm = record["rhythm"]
    if isinstance(rhythm, dict) and rhythm.keys() & {"gains", "duty"}:
        rhythm = _trims(rhythm, regulation, nstates, ninputs)
    else:
        rhythm = _generator(rhythm, regulation, nstates, ninputs, "sectors" in record)
    setpoints = _named(("period", "amplitude", "offset"), regulation, "setpoints")
    regulation = regulation | {"setpoints": setpoints}
    del regulation["table"]
    return record | {"regulation": regulation, "rhythm": rhythm}


def _trims(rhythm: Record, regulation: Record, n: int, m: int) -> Record:
    entries(rhythm, "the trims", "gains duty")
    table = _table(regulation, m, n + TRIM_STATES)
    inputs = slice(2 * m)
    states = slice(n)
    by_mode = len(table.left), 2, m
    bias = table.take(slice(m), n + BIAS)
    table.expect(slice(m, 2 * m), n + BIAS, bias)
    gains = {
        "K": table.take(inputs, states).reshape(*by_mode, n),
        "push": table.take(inputs, n + PUSH).reshape(by_mode),
        "centre": table.take(inputs, n + CENTRE).reshape(by_mode),
        "bias": bias,
        "constant": table.take(inputs, -1).reshape(by_mode),
        "normal": table.take(SIGNAL, states),
        "level": 0.0 - table.take(SIGNAL, n + PUSH),
        "centre_level": 0.0 - table.take(SIGNAL, n + CENTRE),
        "constant_level": 0.0 - table.take(SIGNAL, -1),
        "hysteresis": table.take(HYSTERESIS, n + PUSH),
        "speed": table.take(SPEED, n + PUSH),
    }
    table.check_is_empty()
    return rhythm | {"gains": _lists(gains), "corrections": _named(CORRECTIONS, rhythm, "gains")}


def _generator(rhythm: Any, regulation: Record, n: int, m: int, has_waveform: bool) -> Record:
    entries(rhythm, "the generator", "references harmonics outputs unwinding")
    noutputs = len(items(regulation["outputs"], "outputs"))
    nresonator_states = 2 * numbers(rhythm["outputs"], "the generator's outputs").size
    wave = RESONATORS + nresonator_states
    nown = wave + m + noutputs if has_waveform else wave

    table = _table(regulation, m, n + nown)
    inputs = slice(m)
    table.expect(slice(m, 2 * m), slice(None), table.left[:, inputs])  # The modes are alike.
    table.expect(SIGNAL, [n + PHASE, -1], [1, -0.5])  # Mode 1 is the second half of the turn.
    gains = {
        "K": table.take(inputs, slice(n)),
        "resonators": table.take(inputs, slice(n + RESONATORS, n + wave)),
        **{name: table.take(inputs, n + column) for name, column in GENERATED.items()},
        "constant": table.take(inputs, -1),
    }
    rows = _Packed(rhythm, "references", noutputs, nown)
    references = {name: rows.take(slice(None), column) for name, column in GENERATED.items()}
    if has_waveform:
        table.expect(inputs, slice(n + wave, n + wave + m), np.eye(m))
        rows.expect(slice(None), slice(wave + m, None), np.eye(noutputs))
    table.check_is_empty()
    rows.check_is_empty()
    unwinding = shaped(rhythm, "unwinding", nresonator_states, m).T.tolist()
    return rhythm | {
        "gains": _lists(gains),
        "references": _lists(references),
        "unwinding": unwinding,
    }


def _table(regulation: Record, ninputs: int, nsignals: int) -> _Packed:
    nodes = max(len(items(regulation["table"], "table")), 2)
    return _Packed(regulation, "table", nodes, 2 * ninputs + 3, nsignals + 1)


def _named(names: tuple[str, ...], record: Record, key: str) -> Record:
    """Return a dict that pairs `names` with the numbers in the list ``record[key]``."""
    return dict(zip(names, shaped(record, key, len(names)).tolist(), strict=True))


def _lists(arrays: dict[str, Array]) -> Record:
    return {name: array.tolist() for name, array in arrays.items()}
