"""Each kind of controller as a record."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.checks import as_array, as_matrix, as_vector
from psas_control.designs.specification import as_duty
from psas_control.digital.generator import Generator
from psas_control.digital.schedule import SIGNAL
from psas_control.digital.trims import GAINS, Trims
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
from psas_control.model.controllers.controller import Controller, SwitchingController, estimator_of
from psas_control.model.controllers.estimator import Estimator
from psas_control.model.controllers.observer import ObserverController
from psas_control.model.controllers.regulated import RegulatedController, Regulation, regulation_of
from psas_control.model.plant import Plant
from psas_control.model.systems.partition import partition_of


def encode_controller(controller: SwitchingController) -> Record:
    names = encode_names(controller)
    del names["states"]
    gains = {"K": controller.K.tolist(), "d": controller.d.tolist()}
    return names | gains | encode_rule(partition_of(controller))


def decode_controller(record: Any) -> SwitchingController:
    entries(
        record, "the controller", CONTROLLERS["controller"].entries, f"name inputs outputs {RULE}"
    )
    K, d = numbers(record["K"], "K"), numbers(record["d"], "d")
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
    model, feedback = decode_plant(record["model"]), decode_controller(record["state_feedback"])
    measured = indices(record["measured"], "measured", model.noutputs)
    L = numbers(record["L"], "L")
    return ObserverController(model, feedback, L, measured=measured, **decode_names(record))


def encode_regulated(controller: RegulatedController) -> Record:
    (model, regulation), estimator = regulation_of(controller), estimator_of(controller)
    own = {k: v for k, v in vars(regulation).items() if k != "rhythm" and v is not None}
    record = {
        "name": controller.name,
        "model": encode_plant(model),
        "regulation": {key: np.array(value).tolist() for key, value in own.items()},
        "rhythm": {
            key: np.array(value).tolist() for key, value in regulation.rhythm._asdict().items()
        },
    }
    if estimator is not None:
        record |= {"measured": list(estimator.measured), "L": estimator.observer.L.tolist()}
    return record


def decode_regulated(record: Any) -> RegulatedController:
    entries(record, "the regulated controller", "model regulation rhythm", "name measured L")
    model, estimator = decode_plant(record["model"]), None
    if "L" in record or "measured" in record:
        entries(record, "the regulated controller", "measured L", "name model regulation rhythm")
        measured = indices(record["measured"], "measured", model.noutputs)
        estimator = Estimator(model, numbers(record["L"], "L"), measured)
    regulation = _decode_regulation(
        record["regulation"], _decode_rhythm(record["rhythm"], model), model
    )
    return RegulatedController(model, regulation, estimator, **decode_names(record))


def _decode_rhythm(record: Any, model: Plant) -> Generator | Trims:
    if isinstance(record, dict) and record.keys() & set(Trims._fields):
        entries(record, "the trims", "gains duty")
        gains = as_vector(numbers(record["gains"], "gains"), "gains", len(GAINS))
        return Trims(gains, as_duty(numbers(record["duty"], "duty").tolist()))
    entries(record, "the generator", "harmonics unwinding")
    harmonics = as_vector(
        numbers(items(record["harmonics"], "harmonics"), "harmonics"), "harmonics"
    )
    if (harmonics < 0).any():
        raise ValueError(f"harmonics must be zero or positive, received {harmonics.tolist()}")
    unwinding = numbers(record["unwinding"], "unwinding")
    return Generator(
        harmonics, as_matrix(unwinding, "unwinding", 2 * len(harmonics), model.ninputs)
    )


def _decode_regulation(record: Any, rhythm: Generator | Trims, model: Plant) -> Regulation:
    """The compiled step trusts these shapes."""
    has_core, (n, m) = isinstance(rhythm, Generator), model.B.shape
    names = "table span setpoints period_range has_offset output readout" + " core" * has_core
    entries(record, "the regulation", names)

    def vector(key: str, size: int) -> Array:
        return as_vector(numbers(record[key], key), key, size)

    table, node = (
        numbers(record["table"], "table"),
        (2 * m - SIGNAL, n + len(rhythm.state_labels) + 1),
    )
    if table.shape[1:] != node or len(table) < 2:
        raise ValueError(
            f"table must have two or more nodes of shape {node}, received {table.shape}"
        )
    span, setpoints = float(vector("span", 1)[0]), vector("setpoints", 3)
    shortest, longest = vector("period_range", 2).tolist()
    if not (0 < span < 1 and 0 < shortest <= setpoints[0] <= longest and setpoints[1] > 0):
        raise ValueError(
            "span must lie in (0, 1), the period in period_range, and the amplitude above 0"
        )
    if not isinstance(record["has_offset"], bool):
        raise TypeError(f"has_offset must be true or false, received {record['has_offset']!r:.60}")
    return Regulation(
        as_array(table, "table"),
        span,
        setpoints,
        (shortest, longest),
        record["has_offset"],
        indices([record["output"]], "output", model.noutputs)[0],
        vector("readout", n + m + 1),
        rhythm,
        as_matrix(numbers(record["core"], "core"), "core", 5, 3) if has_core else None,
    )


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
