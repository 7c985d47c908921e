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
    Progress,
    fine_target,
    has_enough_points,
    polished,
    rough_fits,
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
    """A fitted system's limit cycle, and the phase shift that lines it up with the data.

    Time zero on `cycle` corresponds to the phase `start` of the measured cycles.
    """

    cycle: LimitCycle
    start: float
    transient_fitted: bool = False


def best_model(measurement: Measurement, count: int, progress: Progress) -> Model:
    """Return the model with `count` modes that fits best and is verified to have a stable cycle."""
    target = fine_target(measurement.cycles)
    if count > 2 and not has_enough_points(len(target.mean.phases), count):
        raise ValueError(
            f"the samples fall on only {len(target.mean.phases)} different phases of the cycle, "
            f"too few for {count} modes; ask for fewer, or sample faster"
        )
    fits = rough_fits(target, count, progress)
    for oscillator, transient_fitted in _candidates(measurement, target, fits):
        oscillator = _with_recorded_channels(measurement, oscillator)
        system = oscillator.system(measurement.period, measurement.labels)
        states = oscillator.states
        centre = oscillator.centre
        cycle = _checked_cycle(system, states.knots, measurement.period * states.shares)
        # Two modes have no centre, and have just been proved globally stable.
        if cycle and (centre is None or _attracts_nearby(cycle, centre)):
            return Model(cycle, states.start, transient_fitted)
    raise InfeasibleError(
        f"found no stable system with {count} modes that has this cycle; try another number of "
        "modes, or subtract a level that dwarfs the oscillation"
    )


def points_model(measurement: Measurement, progress: Progress) -> Model:
    """Return the two-mode model that the method of Hanke and Stursberg gives.

    Its cycle passes through four points of the measured mean cycle: the two switch states, and one
    more point on each arc.
    """
    target = fine_target(measurement.cycles)
    fits = rough_fits(target, 2, progress) if measurement.kept.all() else []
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
    """Yield candidate oscillator models for the fitted arcs `fits`, the preferred ones first.

    Each comes paired with a flag that says whether it was also fitted to the recording's transient.
    """
    best = polished(target, fits[0])
    # In data that drew a warning, what differs from the cycle need not be an approach to it.
    may_fit_transient = len(best.shapes) == 2 and not measurement.warnings

    def versions(arcs: Arcs) -> Iterator[tuple[Arcs, bool]]:
        """Yield the arcs refitted to the transient, if possible, and then the original arcs.

        Each comes with a flag that is True for the refitted version.
        """
        if may_fit_transient:
            refit = refit_to_transient(target, arcs, measurement.cycles, measurement.signals)
            if refit is not None:
                yield refit, True
        yield arcs, False

    if measurement.kept.sum() == 2:
        for arcs in _fits_as_states(target, best, fits):
            for version, fitted in versions(arcs):
                if found := as_states(version):
                    yield found, fitted
    for arcs in (best, *fits[1:]):
        for version, fitted in versions(arcs):
            for found in with_hidden(version):
                yield found, fitted


def _fits_as_states(target: Target, best: Arcs, fits: list[Arcs]) -> list[Arcs]:
    """Return the good fits for which the two measured channels can be the model's states.

    They are picked from `best` and `fits`. A fit is good if its error is near that of `best`.
    """
    allowance = 0.006 if len(best.shapes) > 2 else 0.0
    limit = np.hypot(_PRICE_OF_STATES * target.error(best), allowance)
    others = [arcs for arcs in fits if as_states(arcs) and target.error(arcs) < 1.2 * limit]
    if len(best.shapes) == 2:
        # One runner-up is polished, and only if the best fit will not serve.
        others = [polished(target, others[0])] if others and not as_states(best) else []
    return [arcs for arcs in (best, *others) if target.error(arcs) <= limit and as_states(arcs)]


def _with_recorded_channels(measurement: Measurement, oscillator: Oscillator) -> Oscillator:
    """Return the oscillator with one output for each recorded channel, in the recording's units."""
    arcs = oscillator.channels
    knots = measurement.with_all_channels(arcs.knots.T).T
    heights = measurement.with_all_channels(arcs.heights.T).T
    shown = np.flatnonzero(measurement.kept)[oscillator.shown].tolist()
    widened = replace(oscillator, channels=replace(arcs, knots=knots, heights=heights), shown=shown)
    return widened.in_units(measurement.offsets, measurement.scales)


def _checked_cycle(system: SwitchingSystem, switches: Array, dwells: Array) -> LimitCycle | None:
    """Return the system's stable limit cycle with these switch states and dwell times, or None.

    A cycle of two modes must also be proved globally stable.
    """
    cycle = cycle_near(system, np.arange(len(dwells)), switches, dwells)
    if not cycle or not cycle.is_stable or cycle.mode_sequence != tuple(range(len(dwells))):
        return None
    if np.abs(cycle.dwell_times - dwells).max() > 1e-4 * dwells.sum():
        return None
    if len(dwells) == 2 and not certify(system, cycle=cycle).globally_stable:
        return None
    return cycle


def _attracts_nearby(cycle: LimitCycle, centre: Array) -> bool:
    """Return whether runs that start 15 % inside and 15 % outside the cycle converge to it.

    The runs start at the switch states, with their distance from `centre` scaled by 0.85 or 1.15.
    This rejects a cycle that is stable only against unrealistically small disturbances.
    """
    rays = cycle.switch_states - centre
    for start in np.vstack([centre + size * rays for size in (0.85, 1.15)]):
        try:
            run = switching_response(
                cycle.system, [0, 12 * cycle.period], 0, start, max_switches=1000
            )
        except SimulationError:
            return False
        if len(run.switch_times) < 10 * len(rays):
            return False
        # Each switch of the last period must lie close to one of the cycle's.
        differences = run.switch_states[-len(rays) :, None] - cycle.switch_states
        distances = np.abs(differences / np.ptp(rays, axis=0)).max(axis=2)
        if distances.min(axis=1).max() > 0.03:
            return False
    return True
