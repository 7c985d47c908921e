"""A `Design` as a record. Its cycle and its certificate are computed anew when it is read."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.checks import as_matrix, as_number, as_positive, as_vector
from psas_control.base.errors import NoLimitCycleError, warn
from psas_control.base.exponential import Hold
from psas_control.controllers.regulated import RegulatedController
from psas_control.cycles.cycle import LimitCycle, cycle_near, orbit_of
from psas_control.cycles.orbit import chain_of_modes
from psas_control.cycles.search.find import find_limit_cycle
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.metrics import Metrics
from psas_control.evaluation.reports.design import Design, design_of, loop_of
from psas_control.evaluation.scenario import Goal
from psas_control.evaluation.specification import (
    UNSPECIFIED,
    Specification,
    as_record,
    as_specification,
)
from psas_control.files.json_file import Record, entries, indices, items, numbers
from psas_control.files.saved import codec
from psas_control.files.saved.controller_codec import decode_any_controller, encode_any_controller
from psas_control.loops.closed_loop import closed_loop
from psas_control.model.plant import Plant, as_one_plant
from psas_control.model.systems.system import SwitchingSystem

TEXT_KEYS = "regulate", "rhythm", "derived"  # The entries of a specification that are not numbers.
# The fields of a specification that `as_specification` does not take.
SHAPE_KEYS = "waveform waveform_tolerance levels mean derived allowance"
CONFIRMED = 1e-11  # A saved cycle this near the solved one, relative to its size, is kept.


def encode_design(design: Design) -> Record:
    """Return a design as a dict for saving.

    Nonlinear plants are left out, because JSON cannot store Python functions.
    """
    loop = loop_of(design)
    goal = loop.goal
    variants = [codec.encode_plant(each) for each in goal.variants if isinstance(each, Plant)]
    # Without the nonlinear plant its figures cannot be computed again, so they are saved.
    simulated = None
    if goal.is_approximate and not loop.lacks_plant:
        simulated = {key: np.array(value).tolist() for key, value in vars(loop.metrics).items()}
    is_simulated = goal.is_approximate or isinstance(loop.controller, RegulatedController)
    record = {
        "specification": None if design.specification is None else as_record(design.specification),
        "plants": [codec.encode_plant(plant) for plant in goal.model.linear_parts],
        "controller": encode_any_controller(design.controller),
        "near": None if is_simulated else _encode_near(loop.cycle),
    }
    optional = {"uncertainty": variants, "why": loop.why, "simulated": simulated}
    return record | {key: value for key, value in optional.items() if value}


def decode_design(record: Any) -> Design:
    """Return the design that a saved dict describes. Warn if it violates its specification."""
    entries(
        record, "the design", "specification plants controller", "near uncertainty why simulated"
    )
    # Most of a specification is left out, since a huge limit is a way to say that there is none.
    for key in ("plants", "controller", "near", "uncertainty", "simulated"):
        codec.check_sizes(record.get(key), key)
    plants = [codec.decode_plant(plant) for plant in items(record["plants"], "plants")]
    controller = decode_any_controller(record["controller"])
    goal = _decode_goal(record, plants)
    if goal.specification.waveform is not None:
        codec.check_sizes(record["specification"]["waveform"], "specification.waveform")
    is_simulated = goal.is_approximate or isinstance(controller, RegulatedController)
    if is_simulated and goal.specification is UNSPECIFIED:
        raise ValueError("a regulated or nonlinear design needs its specification")
    _check_holds(goal)
    recorded = _decode_metrics(record["simulated"], goal) if "simulated" in record else None
    system = closed_loop(goal.model, controller)
    try:
        near = _decode_near(record.get("near"), system)
        why = str(record.get("why", ""))
        loop = Loop(goal, controller, system, near, recorded=recorded, why=why).measured()
        design = design_of(loop)
    except NoLimitCycleError as error:
        raise ValueError(
            f"the design no longer oscillates; undo any edit, or synthesize it again ({error})"
        ) from None
    if loop.misses:
        warn(
            f"the loaded design does not meet its specification: {loop.misses}. "
            "If the file was edited by mistake, restore it or synthesize again"
        )
    return design


def _decode_goal(record: Record, plants: list[Plant]) -> Goal:
    """Return what a saved design was asked to achieve, and for which plants, as a `Goal`.

    A nonlinear plant cannot be saved, so its linear model in `plants` takes its place.
    """
    model = as_one_plant(plants)
    specification = _decode_specification(record["specification"], plants[0])
    variants = items(record["uncertainty"], "uncertainty") if "uncertainty" in record else []
    return Goal(model, model, specification, tuple(map(codec.decode_plant, variants)))


def _check_holds(goal: Goal) -> None:
    """Raise ValueError if discretizing a plant at the design's sampling time overflows."""
    dt = goal.scenario.dt
    if dt is None:
        return
    for model in (goal.model, *goal.variants):
        for plant in model.linear_parts:
            with np.errstate(all="ignore"):
                Hold(plant.A, plant.B).matrices(dt)


def _decode_metrics(record: Any, goal: Goal) -> Metrics:
    """Check the saved period, amplitude and other metrics, and return them as `Metrics`.

    These metrics were measured by simulating a nonlinear plant before the design was saved.
    """
    entries(record, "the simulated figures", " ".join(each.name for each in fields(Metrics)))
    given: Record = {key: numbers(value, key) for key, value in record.items()}
    shapes = {"ranges": (1 + goal.model.ninputs, 2), "others": (len(goal.specification.others), 3)}
    for key, value in given.items():
        if key in shapes:
            matrix = value if value.size else np.zeros((0, 3))  # An empty list has lost its shape.
            given[key] = as_matrix(matrix, key, *shapes[key])
        else:
            given[key] = as_number(value, key)
    as_positive(given["period"], "period")
    return Metrics(**given)


def _decode_specification(record: Any, plant: Plant) -> Specification:
    """Return the checked specification, or `UNSPECIFIED` if the record is None."""
    if record is None:
        return UNSPECIFIED
    optional = f"max_input dt regulate rhythm uncertainty noise lags {SHAPE_KEYS}"
    entries(record, "the specification", "period amplitude offset duty output", optional)

    def plain(key: str, value: Any) -> Any:
        """Check that a value in the specification is numeric, and return it as a number or a list.

        The check is skipped if `value` is None or if `key` is in `TEXT_KEYS`.
        """
        if key == "offset" and isinstance(value, list):  # Some of several offsets may be None.
            return [plain("each offset", each) for each in value]
        return value if value is None or key in TEXT_KEYS else numbers(value, key).tolist()

    given: Record = {key: plain(key, value) for key, value in record.items()}
    shape = {key: given.pop(key) for key in SHAPE_KEYS.split() if key in given}
    specification = as_specification(plant, **given)
    sizes = {"waveform": (len(specification.outputs), None), "levels": (2, plant.ninputs)}
    for key, value in shape.items():
        if key in sizes:
            shape[key] = tuple(map(tuple, as_matrix(value, key, *sizes[key]).tolist()))
        elif key == "derived":
            shape[key] = tuple(map(str, items(value, key)))
        else:
            shape[key] = as_number(value, key)
    return replace(specification, **shape)


def _encode_near(cycle: LimitCycle | None) -> Record | None:
    """Return a dict from which `load` can find this cycle again, or None if there is no cycle.

    A closed loop may have several cycles, so the file must say which one is meant.
    """
    if cycle is None:
        return None
    return {
        "modes": [int(mode) for mode in cycle.mode_sequence],
        "switch_states": cycle.switch_states.tolist(),
        "dwell_times": cycle.dwell_times.tolist(),
    }


def _decode_near(record: Any, system: SwitchingSystem) -> LimitCycle | None:
    """Find a limit cycle of `system`, using the saved cycle in `record` as the initial guess.

    Return None if `record` is None, or if the search finds no cycle.
    """
    if record is None:
        return None
    entries(record, "near", "modes switch_states dwell_times")
    sliding = len(system.modes)  # The number that stands for sliding, among the modes.
    modes = indices(items(record["modes"], "modes"), "the modes of near", sliding + 1)
    states = numbers(record["switch_states"], "switch_states")
    states = as_matrix(states, "switch_states", len(modes), system.nstates)
    dwells = as_vector(numbers(record["dwell_times"], "dwell_times"), "dwell_times", len(modes))
    if dwells.min() < 0 or not dwells.any():
        raise ValueError("dwell_times must be positive; mend them, or remove the entry 'near'")
    codec.check_time_scales(system, dwells)
    if sliding in modes:
        return find_limit_cycle(system, states[0])
    with np.errstate(all="ignore"):
        cycle = cycle_near(system, modes, states, dwells)
    if not cycle:
        return None
    if not _is_same(cycle, modes, states, dwells):
        return cycle
    # The saved digits have just been confirmed, and keeping them makes every figure repeat.
    saved = chain_of_modes(system, modes, states, dwells)
    return LimitCycle(saved) if saved.is_closed else cycle


def _is_same(cycle: LimitCycle, modes: list[int], states: Array, dwells: Array) -> bool:
    """Return whether the recomputed `cycle` matches the saved one, within a tolerance.

    The saved cycle is given by its modes, its state at each switch and its time in each mode.
    """
    if list(cycle.mode_sequence) != modes:
        return False
    are_times_near = np.abs(cycle.dwell_times - dwells) <= CONFIRMED * cycle.period
    are_states_near = np.abs(cycle.switch_states - states) <= CONFIRMED * orbit_of(cycle).scales
    return bool(are_times_near.all() and are_states_near.all())
