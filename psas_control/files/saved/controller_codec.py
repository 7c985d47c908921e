"""Each kind of controller as a record."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, get_type_hints

import numpy as np

from psas_control.base.arrays import Array
from psas_control.controllers.controller import Controller, SwitchingController, estimator_of
from psas_control.controllers.estimator import Estimator
from psas_control.controllers.observer import ObserverController
from psas_control.controllers.parts.generator import Generator
from psas_control.controllers.parts.schedule import Setpoints
from psas_control.controllers.parts.trims import Trims
from psas_control.controllers.regulated import RegulatedController, regulation_of
from psas_control.controllers.regulation import Regulation
from psas_control.controllers.shape import Core, Sectors
from psas_control.evaluation.specification import as_duty
from psas_control.files.json_file import Record, entries, indices, items, numbers
from psas_control.files.saved.codec import (
    RULE,
    decode_names,
    decode_plant,
    decode_rule,
    encode_names,
    encode_plant,
    encode_rule,
)
from psas_control.model.plant import Plant
from psas_control.model.systems.partition import partition_of

REGULATION = "span setpoints period_range outputs has_offsets"
CORE = "fields normal"
SECTORS = "K edges terms"


def encode_controller(controller: SwitchingController) -> Record:
    names = encode_names(controller)
    del names["states"]
    gains = {"K": controller.K.tolist(), "d": controller.d.tolist()}
    return names | gains | encode_rule(partition_of(controller))


def decode_controller(record: Any) -> SwitchingController:
    entries(
        record, "the controller", CONTROLLERS["controller"].entries, f"name inputs outputs {RULE}"
    )
    K = numbers(record["K"], "K")
    d = numbers(record["d"], "d")
    return SwitchingController(
        K, d, **decode_rule(record, np.atleast_1d(K).shape[-1]), **decode_names(record)
    )


def encode_observer(controller: ObserverController) -> Record:
    estimator = estimator_of(controller)
    assert estimator is not None
    return {
        "name": controller.name,
        "model": encode_plant(estimator.model),
        "measured": list(estimator.measured),
        "L": controller.L.tolist(),
        "state_feedback": encode_controller(controller.state_feedback),
    }


def decode_observer(record: Any) -> ObserverController:
    entries(record, "the observer", CONTROLLERS["observer"].entries, "name")
    model = decode_plant(record["model"])
    feedback = decode_controller(record["state_feedback"])
    measured = indices(record["measured"], "measured", model.noutputs)
    L = numbers(record["L"], "L")
    return ObserverController(model, feedback, L, measured=measured, **decode_names(record))


def encode_regulated(controller: RegulatedController) -> Record:
    model, regulation = regulation_of(controller)
    estimator = estimator_of(controller)
    record = {
        "name": controller.name,
        "model": encode_plant(model),
        "regulation": _encode_named(regulation, REGULATION),
        "rhythm": _encode_named(regulation.rhythm),
    }
    if regulation.core is not None:
        record["core"] = _encode_named(regulation.core, CORE)
    if regulation.sectors is not None:
        record["sectors"] = _encode_named(regulation.sectors, SECTORS)
    if estimator is not None:
        record |= {"measured": list(estimator.measured), "L": estimator.observer.L.tolist()}
    return record


def _saved_fields(kind: Any) -> str:
    """Return the names of the fields to save for the named tuple `kind`, separated by spaces.

    The field ``waveform`` is left out, because it is recomputed for each sampling time.
    """
    return " ".join(field for field in kind._fields if field != "waveform")


def _encode_named(value: Any, keys: str = "") -> Any:
    """Convert a named tuple, an array or a number to dicts and lists for JSON.

    To convert another object, list the attributes to save in `keys`, separated by spaces.
    """
    if hasattr(value, "_fields"):
        keys = _saved_fields(value)
    if not keys:
        return np.array(value).tolist()
    return {key: _encode_named(getattr(value, key)) for key in keys.split()}


def _decode_named(kind: Any, record: Any, what: str, sizes: dict[str, int]) -> Any:
    """Build a named tuple of class `kind` from a saved dict, and check its array shapes.

    `sizes` gives the expected length of each axis that the annotations of `kind` name. If it lacks
    "node", the number of points in the gain schedule, that number is read and added to it.
    """
    hints = get_type_hints(kind, include_extras=True)
    fields = {}
    for key in entries(record, what, _saved_fields(kind)):
        axes = getattr(hints[key], "__metadata__", ())
        if "node" in axes:
            sizes.setdefault("node", max(len(items(record[key], key)), 2))
        if hasattr(hints[key], "_fields"):
            fields[key] = _decode_named(hints[key], record[key], f"the {key}", sizes)
        else:
            values = shaped(record, key, *(sizes[axis] for axis in axes))
            fields[key] = values if axes else float(values)
    return kind(**fields)


def shaped(record: Record, key: str, *shape: int) -> Array:
    """Return ``record[key]`` as an array. Raise ValueError if its shape is not `shape`."""
    values = numbers(record[key], key) if record[key] != [] else np.zeros((0, *shape[1:]))
    if values.shape != shape:
        raise ValueError(f"{key} must have shape {shape}, received {values.shape}")
    return values


def decode_regulated(record: Any) -> RegulatedController:
    """Return the `RegulatedController` that a saved record describes.

    Every array's shape is checked here, because the controller's compiled code checks no bounds.
    """
    what = "the regulated controller"
    optional = "name model regulation rhythm core sectors"
    entries(record, what, "model regulation rhythm", f"{optional} measured L")
    model = decode_plant(record["model"])
    estimator = None
    if "L" in record or "measured" in record:
        entries(record, what, "measured L", optional)
        measured = indices(record["measured"], "measured", model.noutputs)
        estimator = Estimator(model, numbers(record["L"], "L"), measured)
    regulation = _decode_regulation(record["regulation"], record["rhythm"], model)
    if isinstance(regulation.rhythm, Generator):
        entries(record, what, "core", f"{optional} measured L")
        core = _decode_core(record["core"])
        sectors = _decode_sectors(record["sectors"], core, model) if "sectors" in record else None
        regulation = replace(regulation, core=core, sectors=sectors)
    return RegulatedController(model, regulation, estimator, **decode_names(record))


def _decode_rhythm(record: Any, model: Plant, noutputs: int) -> Generator | Trims:
    sizes = {"mode": 2, "input": model.ninputs, "state": model.nstates, "output": noutputs}
    if isinstance(record, dict) and record.keys() & {"corrections", "duty"}:
        trims = _decode_named(Trims, record, "the trims", sizes)
        as_duty(trims.duty)
        return trims
    entries(record, "the generator", _saved_fields(Generator))
    outputs = np.array(indices(record["outputs"], "the generator's outputs", noutputs), np.int64)
    sizes |= {"resonator": len(outputs), "resonator state": 2 * len(outputs)}
    generator = _decode_named(Generator, record, "the generator", sizes)
    if (generator.harmonics < 0).any():
        raise ValueError(f"harmonics must be zero or positive, received {record['harmonics']}")
    return generator._replace(outputs=outputs)


def _decode_core(record: Any) -> Core:
    entries(record, "the core", CORE)
    return Core(shaped(record, "fields", 2, 2, 3), shaped(record, "normal", 2))


def _decode_sectors(record: Any, core: Core, model: Plant) -> Sectors:
    entries(record, "the sectors", SECTORS)
    edges = shaped(record, "edges", len(items(record["edges"], "edges")))
    is_rising = (np.diff(edges) > 0).all()
    if not (is_rising and edges[0] == 0 and np.pi in edges and edges[-1] == 2 * np.pi):
        raise ValueError("edges must rise from 0 through pi to 2 pi")
    terms = shaped(record, "terms", len(edges) - 1, model.ninputs, 3)
    return Sectors(core, shaped(record, "K", model.ninputs, model.nstates), edges, terms)


def _decode_regulation(record: Any, rhythm: Any, model: Plant) -> Regulation:
    entries(record, "the regulation", REGULATION)
    outputs = indices(items(record["outputs"], "outputs"), "outputs", model.noutputs)
    rhythm = _decode_rhythm(rhythm, model, len(outputs))
    span = float(shaped(record, "span"))
    setpoints = _decode_named(Setpoints, record["setpoints"], "the setpoints", {})
    shortest, longest = shaped(record, "period_range", 2).tolist()
    is_on_offer = 0 < shortest <= setpoints.period <= longest
    if not (0 < span < 1 and is_on_offer and setpoints.amplitude > 0):
        raise ValueError(
            "span must lie in (0, 1), the period in period_range, and the amplitude above 0"
        )
    flags = items(record["has_offsets"], "has_offsets")
    if list(map(type, flags)) != [bool] * len(outputs):
        raise TypeError(
            f"has_offsets must be true or false for each output, received {flags!r:.60}"
        )
    return Regulation(rhythm, span, setpoints, (shortest, longest), tuple(outputs), tuple(flags))


class Codec(NamedTuple):
    """The functions that convert one class of object to a dict for saving, and back again.

    `entries` lists the keys, separated by spaces, by which such a dict can be recognized.
    """

    cls: type
    encode: Callable[[Any], Record]
    decode: Callable[[Any], Any]
    entries: str = ""


CONTROLLERS = {
    "controller": Codec(SwitchingController, encode_controller, decode_controller, "K d"),
    "observer": Codec(
        ObserverController, encode_observer, decode_observer, "model measured L state_feedback"
    ),
    "regulated": Codec(
        RegulatedController,
        encode_regulated,
        decode_regulated,
        "model measured L regulation rhythm",
    ),
}


def encode_any_controller(controller: Controller) -> Record:
    codec = next(each for each in CONTROLLERS.values() if isinstance(controller, each.cls))
    return codec.encode(controller)


def decode_any_controller(record: Any) -> Controller:
    """Return the controller that a saved dict describes.

    The dict does not name the controller's class, so the class is inferred from the dict's keys.
    """
    present = set(record) if isinstance(record, dict) else set()
    codec = max(CONTROLLERS.values(), key=lambda each: len(present & set(each.entries.split())))
    return codec.decode(record)
