"""A hybrid system as a record: its modes, and its transitions or regions, forcing and dead time."""

from typing import Any

import numpy as np

from psas_control.base.checks import as_number, as_positive, as_vector
from psas_control.files.json_file import Record, entries, items, numbers
from psas_control.files.saved.codec import (
    RULE,
    decode_mode,
    decode_names,
    decode_rule,
    encode_mode,
    encode_names,
    encode_rule,
)
from psas_control.model.systems.hybrid import Events, HybridSystem, events_of, is_relay
from psas_control.model.systems.partition import as_partition
from psas_control.model.systems.system import as_modes
from psas_control.model.systems.transition import Forcing, Transition, as_transitions

# The fields of a transition that are pairs, and the keys under which their halves are saved.
PAIRS = {"guard": "normal offset", "reset": "R r", "ramp": "rise period"}


def encode_hybrid(system: HybridSystem) -> Record:
    events = events_of(system)
    record = encode_names(system) | {"modes": list(map(encode_mode, system.modes))}
    if events.partition is None:
        record["transitions"] = list(map(_encode_transition, events.transitions))
    else:
        record |= encode_rule(events.partition)
    forcings = [_record_of(Forcing._fields, each) for each in events.forcings]
    extras = {"forcings": forcings, "delay": events.delay}
    return record | {key: value for key, value in extras.items() if value}


def decode_hybrid(record: Any) -> HybridSystem:
    has_transitions = isinstance(record, dict) and "transitions" in record
    rule = "transitions delay" if has_transitions else RULE
    entries(record, "the hybrid system", "modes", f"name states inputs outputs forcings {rule}")
    names = decode_names(record)
    mode_records = items(record["modes"], "modes")
    modes, _ = as_modes([decode_mode(mode, index) for index, mode in enumerate(mode_records)])
    nstates, ninputs = modes[0].B.shape
    partition = None
    transitions = []
    if has_transitions:
        transitions = list(map(_decode_transition, _optional_list(record, "transitions")))
    else:
        given: Record = {"surface": None, "regions": None} | decode_rule(record, nstates)
        partition = as_partition(**given, nmodes=len(modes), nstates=nstates)
    checked = as_transitions(transitions, len(modes), nstates, ninputs)
    delay = as_positive(numbers(record.get("delay", 0), "delay"), "delay", or_zero=True)
    if delay:
        _check_relay(checked, len(modes))
    forcings = tuple(
        _decode_forcing(each, nstates, ninputs) for each in _optional_list(record, "forcings")
    )
    return HybridSystem(modes, Events(checked, partition, forcings, delay), **names)


def _optional_list(record: Record, key: str) -> list[Any]:
    """Return the list ``record[key]``, or an empty list if the key is absent."""
    return [] if record.get(key, []) == [] else items(record[key], key)


def _record_of(keys: Any, values: Any) -> Record:
    """Return a dict that pairs `keys` with `values`, converted to plain numbers or lists."""
    return {key: np.array(value).tolist() for key, value in zip(keys, values, strict=True)}


def _encode_transition(transition: Transition) -> Record:
    return {
        key: _record_of(PAIRS[key].split(), value) if key in PAIRS else value
        for key, value in vars(transition).items()
        if value is not None or key == "source"
    }


def _decode_transition(record: Any) -> Transition:
    entries(record, "a transition", "source target", f"after every {' '.join(PAIRS)}")
    options: Record = {k: numbers(record[k], k) for k in ("after", "every") if k in record}
    for key in PAIRS.keys() & record.keys():
        pair = entries(record[key], f"a {key}", PAIRS[key])
        options[key] = [numbers(pair[name], name) for name in PAIRS[key].split()]
    return Transition(record["source"], record["target"], **options)


def _decode_forcing(record: Any, nstates: int, ninputs: int) -> Forcing:
    entries(record, "a forcing", " ".join(Forcing._fields))
    inputs, rates, period, phase = (numbers(record[key], key) for key in Forcing._fields)
    return Forcing(
        as_vector(inputs, "the forcing's inputs", ninputs),
        as_vector(rates, "the forcing's rates", nstates),
        as_positive(period, "the forcing's period"),
        as_number(phase, "the forcing's phase"),
    )


def _check_relay(transitions: tuple[Transition, ...], nmodes: int) -> None:
    """Raise ValueError unless the system is a relay: two modes that switch back and forth.

    Only a relay may have a delay.
    """
    if not is_relay(transitions, nmodes):
        raise ValueError("a delay needs two modes, and one plain guard from each to the other")
