"""Each kind of controller as a record."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.checks import as_array
from psas_control.controllers.controller import Controller, SwitchingController, estimator_of
from psas_control.controllers.estimator import Estimator
from psas_control.controllers.observer import ObserverController
from psas_control.controllers.parts.generator import MODEL, Generator
from psas_control.controllers.parts.schedule import SIGNAL
from psas_control.controllers.parts.trims import GAINS, Trims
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

REGULATION = "table span setpoints period_range outputs has_offsets"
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
    rhythm = {key: value for key, value in regulation.rhythm._asdict().items() if key != "table"}
    record = {
        "name": controller.name,
        "model": encode_plant(model),
        "regulation": _lists(vars(regulation), REGULATION),
        "rhythm": _lists(rhythm, " ".join(rhythm)),
    }
    if regulation.core is not None:
        record["core"] = _lists(vars(regulation.core), CORE)
    if regulation.sectors is not None:
        record["sectors"] = _lists(vars(regulation.sectors), SECTORS)
    if estimator is not None:
        record |= {"measured": list(estimator.measured), "L": estimator.observer.L.tolist()}
    return record


def _lists(values: Mapping[str, Any], keys: str) -> Record:
    return {key: np.array(values[key]).tolist() for key in keys.split()}


def decode_regulated(record: Any) -> RegulatedController:
    """The compiled step trusts the shapes that are checked here."""
    what = "the regulated controller"
    optional = "name model regulation rhythm core sectors"
    entries(record, what, "model regulation rhythm", f"{optional} measured L")
    model = decode_plant(record["model"])
    estimator = None
    if "L" in record or "measured" in record:
        entries(record, what, "measured L", optional)
        measured = indices(record["measured"], "measured", model.noutputs)
        estimator = Estimator(model, numbers(record["L"], "L"), measured)
    given = entries(record["regulation"], "the regulation", REGULATION)
    outputs = indices(items(given["outputs"], "outputs"), "outputs", model.noutputs)
    waves = model.ninputs + len(outputs) if "sectors" in record else 0
    rhythm = _decode_rhythm(record["rhythm"], model.ninputs, len(outputs), waves)
    regulation = _decode_regulation(given, tuple(outputs), rhythm, model)
    if isinstance(rhythm, Generator):
        entries(record, what, "core", f"{optional} measured L")
        core = _decode_core(record["core"])
        sectors = _decode_sectors(record["sectors"], core, model) if waves else None
        regulation = replace(regulation, core=core, sectors=sectors)
    return RegulatedController(model, regulation, estimator, **decode_names(record))


def _shaped(record: Record, key: str, *shape: int) -> Array:
    values = numbers(record[key], key) if record[key] != [] else np.zeros((0, *shape[1:]))
    if values.shape != shape:
        raise ValueError(f"{key} must have shape {shape}, received {values.shape}")
    return as_array(values, key)


def _decode_rhythm(record: Any, ninputs: int, noutputs: int, waves: int) -> Generator | Trims:
    if isinstance(record, dict) and record.keys() & set(Trims._fields):
        entries(record, "the trims", "gains duty")
        duty = as_duty(numbers(record["duty"], "duty").tolist())
        return Trims(_shaped(record, "gains", len(GAINS)), duty)
    entries(record, "the generator", "references harmonics outputs unwinding")
    outputs = np.array(indices(record["outputs"], "the generator's outputs", noutputs), np.int64)
    harmonics = _shaped(record, "harmonics", count := len(outputs))
    if (harmonics < 0).any():
        raise ValueError(f"harmonics must be zero or positive, received {harmonics.tolist()}")
    references = _shaped(record, "references", noutputs, MODEL + 2 * count + waves)
    return Generator(
        references, harmonics, outputs, _shaped(record, "unwinding", 2 * count, ninputs)
    )


def _decode_core(record: Any) -> Core:
    entries(record, "the core", CORE)
    return Core(_shaped(record, "fields", 2, 2, 3), _shaped(record, "normal", 2))


def _decode_sectors(record: Any, core: Core, model: Plant) -> Sectors:
    entries(record, "the sectors", SECTORS)
    edges = _shaped(record, "edges", len(items(record["edges"], "edges")))
    if not (
        edges[0] == 0 and edges[-1] == 2 * np.pi and np.pi in edges and (np.diff(edges) > 0).all()
    ):
        raise ValueError("edges must rise from 0 through pi to 2 pi")
    terms = _shaped(record, "terms", len(edges) - 1, model.ninputs, 3)
    return Sectors(core, _shaped(record, "K", model.ninputs, model.nstates), edges, terms)


def _decode_regulation(
    record: Record, outputs: tuple[int, ...], rhythm: Generator | Trims, model: Plant
) -> Regulation:
    node = 2 * model.ninputs - SIGNAL, model.nstates + len(rhythm.state_labels) + 1
    table = _shaped(record, "table", max(len(items(record["table"], "table")), 2), *node)
    span = float(_shaped(record, "span"))
    setpoints = _shaped(record, "setpoints", 3)
    shortest, longest = _shaped(record, "period_range", 2).tolist()
    if not (0 < span < 1 and 0 < shortest <= setpoints[0] <= longest and setpoints[1] > 0):
        raise ValueError(
            "span must lie in (0, 1), the period in period_range, and the amplitude above 0"
        )
    flags = items(record["has_offsets"], "has_offsets")
    if list(map(type, flags)) != [bool] * len(outputs):
        raise TypeError(
            f"has_offsets must be true or false for each output, received {flags!r:.60}"
        )
    return Regulation(table, span, setpoints, (shortest, longest), outputs, tuple(flags), rhythm)


class Codec(NamedTuple):
    """One kind of saved object. `entries` are those by which a nested record shows its kind."""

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
    """A damaged record goes to the kind that it is nearest to, which then names what it lacks."""
    present = set(record) if isinstance(record, dict) else set()
    codec = max(CONTROLLERS.values(), key=lambda each: len(present & set(each.entries.split())))
    return codec.decode(record)
