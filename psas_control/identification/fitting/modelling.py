"""Choose among fitted arcs, build their system, and check that it does what the arcs do."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.errors import InfeasibleError, SimulationError
from psas_control.cycles.cycle import LimitCycle, cycle_near
from psas_control.identification.fitting.arc_fit import Target
from psas_control.identification.fitting.arc_search import (
    Tick,
    fine_target,
    polished,
    rough_fits,
    supports,
)
from psas_control.identification.fitting.curve import Arcs
from psas_control.identification.fitting.oscillator import Oscillator, as_states, with_hidden
from psas_control.identification.fitting.points import through_points
from psas_control.identification.fitting.transient import refit_to_transient
from psas_control.identification.measurement import Measurement
from psas_control.model.systems.system import SwitchingSystem
from psas_control.proof.certify import certify
from psas_control.simulation.exact import switching_response

# How much more error is accepted for a model whose states are the channels.
_PRICE_OF_STATES = 1.15


class Model(NamedTuple):
    """A system's own cycle, and the phase of the recording at which its time starts."""

    cycle: LimitCycle
    start: float
    transient_fitted: bool = False


def best_model(measurement: Measurement, count: int, tick: Tick) -> Model:
    """Return the closest model with `count` modes that passes its checks."""
    target = fine_target(measurement.cycles)
    if count > 2 and not supports(len(target.mean.phases), count):
        raise ValueError(
            f"the samples fall on only {len(target.mean.phases)} different phases of the cycle, "
            f"too few for {count} modes; ask for fewer, or sample faster"
        )
    fits = rough_fits(target, count, tick)
    for oscillator, transient_fitted in _candidates(measurement, target, fits):
        oscillator = _among_all(measurement, oscillator)
        system = oscillator.system(measurement.period, measurement.labels)
        states = oscillator.states
        centre = oscillator.centre
        cycle = _checked_cycle(system, states.knots, measurement.period * states.shares)
        if cycle and (centre is None or _attracts_nearby(cycle, centre)):
            return Model(cycle, states.start, transient_fitted)
    raise InfeasibleError(
        f"found no stable system with {count} modes that has this cycle; try another number of "
        "modes, or subtract a level that dwarfs the oscillation"
    )


def points_model(measurement: Measurement, tick: Tick) -> Model:
    """Return the model through the characteristic points of the mean cycle."""
    target = fine_target(measurement.cycles)
    fits = rough_fits(target, 2, tick) if measurement.kept.all() else []
    for arcs in filter(as_states, fits):
        if oscillator := as_states(polished(target, arcs)):
            arcs = oscillator.in_units(measurement.offsets, measurement.scales).states
            system, switches = through_points(
                arcs, measurement.mean, measurement.period, measurement.labels
            )
            if cycle := _checked_cycle(system, switches, measurement.period * arcs.shares):
                return Model(cycle, arcs.start)
    raise InfeasibleError(
        "the two channels do not trace a loop that a line cuts into two arcs, as method='points' "
        "needs; method='arcs' takes them as outputs of a hidden oscillator"
    )


def _candidates(
    measurement: Measurement, target: Target, fits: list[Arcs]
) -> Iterator[tuple[Oscillator, bool]]:
    """Yield oscillators in the order of preference, and whether each follows the transient."""
    best = polished(target, fits[0])
    # In doubtful data, what differs from the cycle need not be an approach to it.
    is_trusted = len(best.shapes) == 2 and not measurement.doubts

    def versions(arcs: Arcs) -> Iterator[tuple[Arcs, bool]]:
        cycles = measurement.cycles
        signals = measurement.signals
        if is_trusted and (refit := refit_to_transient(target, arcs, cycles, signals)):
            yield refit, True
        yield arcs, False

    if measurement.kept.sum() == 2:
        for arcs in _loops(target, best, fits):
            for version, fitted in versions(arcs):
                if found := as_states(version):
                    yield found, fitted
    for arcs in (best, *fits[1:]):
        for version, fitted in versions(arcs):
            yield from ((found, fitted) for found in with_hidden(version))


def _loops(target: Target, best: Arcs, fits: list[Arcs]) -> list[Arcs]:
    """Return the close fits of two channels that have the shape of a cycle of states."""
    limit = np.hypot(_PRICE_OF_STATES * target.error(best), 0.006 * (len(best.shapes) > 2))
    others = [arcs for arcs in fits if as_states(arcs) and target.error(arcs) < 1.2 * limit]
    if len(best.shapes) == 2:
        others = [polished(target, arcs) for arcs in others[:1] if not as_states(best)]
    return [arcs for arcs in (best, *others) if target.error(arcs) <= limit and as_states(arcs)]


def _among_all(measurement: Measurement, oscillator: Oscillator) -> Oscillator:
    """Give the channels their units, and those left out their place among the outputs."""
    arcs = oscillator.channels
    knots, heights = (measurement.widened(x.T).T for x in (arcs.knots, arcs.heights))
    shown = np.flatnonzero(measurement.kept)[oscillator.shown].tolist()
    widened = replace(oscillator, channels=replace(arcs, knots=knots, heights=heights), shown=shown)
    return widened.in_units(measurement.offsets, measurement.scales)


def _checked_cycle(system: SwitchingSystem, switches: Array, dwells: Array) -> LimitCycle | None:
    """Return the system's own cycle if it is the intended one, stable, and for two modes proved."""
    cycle = cycle_near(system, np.arange(len(dwells)), switches, dwells)
    if not cycle or not cycle.is_stable or cycle.mode_sequence != tuple(range(len(dwells))):
        return None
    if np.abs(cycle.dwell_times - dwells).max() > 1e-4 * dwells.sum():
        return None
    return cycle if len(dwells) > 2 or certify(system, cycle=cycle).globally_stable else None


def _attracts_nearby(cycle: LimitCycle, centre: Array) -> bool:
    """Reject sectors whose cycle is stable only against disturbances smaller than any real one."""
    reach = cycle.switch_states - centre
    for start in np.vstack([centre + size * reach for size in (0.85, 1.15)]):
        try:
            run = switching_response(
                cycle.system, [0, 12 * cycle.period], 0, start, max_switches=1000
            )
        except SimulationError:
            return False
        if len(run.switch_times) < 10 * len(reach):
            return False
        last = run.switch_states[-len(reach) :, None] - cycle.switch_states
        if np.abs(last / np.ptp(reach, axis=0)).max(axis=2).min(axis=1).max() > 0.03:
            return False
    return True
