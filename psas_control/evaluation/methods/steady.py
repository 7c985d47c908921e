"""A sampled loop that is linear in each mode, run for as long as its poles say that it takes."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.linalg import matrix_power

from psas_control import policy
from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.checks import frozen
from psas_control.base.errors import SimulationError
from psas_control.base.exponential import Hold
from psas_control.base.linalg import affine_map, balancing, rescaled, spectral_radius
from psas_control.controllers.controller import (
    Controller,
    SwitchingController,
    law_of,
    settled_loop_state,
)
from psas_control.evaluation.methods.linear import all_decay
from psas_control.evaluation.methods.locked_cycles import locks_near
from psas_control.evaluation.methods.measurement import FINE, measured
from psas_control.evaluation.metrics import Metrics
from psas_control.evaluation.outcome import Outcome, Status
from psas_control.evaluation.scenario import Scenario
from psas_control.model.plant import fed_back, plants_by_mode

# Starts along the line through the two equilibria. Unlike distances arrive in unlike phases.
START_SHARES = (0.49, 0.0, 1.3, -2.1, 7.0, -19.0, 53.0, -170.0)
# A run counts as steady after this many time constants, and is measured after this many samples
# in any case.
TIME_CONSTANTS = 20
MOST_SETTLING_SAMPLES = 1e6


def from_every_lock(controller: Controller, scenario: Scenario) -> Outcome:
    """Simulate a sampled loop from many initial states, and return its steady oscillation.

    Even with fixed gains, different starts can lead to cycles of different lengths. The outcome
    describes the one nearest to the specification. If that one meets the specification but others
    do not, the outcome's `rival` describes the worst of them.
    """
    specification = scenario.specification
    modes = zip(plants_by_mode(scenario.plant, 2), controller.K, controller.d, strict=True)
    maps = np.array([fed_back(*Hold(p.A, p.B).matrices(scenario.step), K, d) for p, K, d in modes])
    matrices = list(maps[..., :-1])
    if not all_decay(matrices, scenario):
        return Outcome(Status.UNSTABLE, is_proved=True)

    radius = max(map(spectral_radius, matrices))
    times, has_settled = _steady_times(specification.period, scenario.step, radius)
    starts, distant_starts = _starts(maps, controller, scenario)
    # A run that has not settled would pass for a rival.
    if has_settled or not starts:
        starts += distant_starts
    runs = []
    for start in starts:
        runs.append(_run(controller, scenario, times, start))
        if not runs[-1]:
            return runs[-1]

    rivals = [run.metrics for run in runs if run.metrics.misses(specification)]
    if runs[0].metrics.misses(specification):
        rivals = []
    rival = max(rivals, key=lambda each: each.worst_error(specification), default=None)
    # With one matrix for both modes, switching only picks between two bounded inputs.
    is_bounded = (
        isinstance(controller, SwitchingController)
        and np.array_equal(*matrices)
        and all_decay(matrices[:1], scenario, within=np.inf)
    )
    return replace(runs[0], rival=rival, is_bounded=is_bounded)


def from_near(
    controller: Controller,
    scenario: Scenario,
    near: Outcome,
    matrices: list[Array],
    most_periods: float = np.inf,
) -> Outcome:
    """Simulate a sampled loop until it settles, and return the measured oscillation.

    The run starts from the final state in `near`, the outcome of a similar loop. If the two loops'
    plants have different numbers of states, the plant's state starts at zero instead. `matrices`
    are the loop's discrete-time state matrices, from `sample_matrices`.
    """
    if near.cycle is None:
        return near
    dt = scenario.step
    nominal = near.metrics
    if len(matrices) == 1:
        growth = spectral_radius(matrices[0])
    else:
        growth = np.abs(_multipliers(matrices, nominal, dt)[0]) ** (dt / nominal.period)
    times, has_settled = _steady_times(nominal.period, dt, growth, most_periods)

    start = near.state
    nominal_order = len(start) - len(law_of(controller, dt, None).start)
    if nominal_order != scenario.plant.nstates:
        start = np.append(np.zeros(scenario.plant.nstates), start[nominal_order:])
    outcome = _run(controller, scenario, times, start)
    if not outcome:
        return outcome

    order = scenario.plant.nstates + controller.nstates
    multipliers = _multipliers(matrices, outcome.metrics, dt)[:order]
    cycle = replace(outcome.cycle, multipliers=frozen(multipliers))
    if cycle.is_stable:
        status = Status.PASSES if has_settled else Status.SETTLES_SLOWLY
    elif outcome.metrics.amplitude < policy.RUNAWAY * nominal.amplitude:
        status = Status.JITTERS  # Switches that move by a sample now and then hold it on its cycle.
    else:
        return Outcome(Status.UNSTABLE_SAMPLED)
    return replace(outcome, status=status, cycle=cycle)


def _run(controller: Controller, scenario: Scenario, times: Array, start: Array) -> Outcome:
    try:
        return measured(scenario.run(controller, times, start), controller, scenario.specification)
    except SimulationError:
        return Outcome(Status.UNSTABLE_SAMPLED)


@np.errstate(all="ignore")
def _multipliers(matrices: list[Array], metrics: Metrics, dt: float) -> ComplexArray:
    """Return the multipliers of a sampled loop's cycle, largest first.

    The cycle has the period and the duty given in `metrics`. `matrices` holds each mode's
    discrete-time state matrix for the sample time `dt`, or one matrix that both modes share.
    """
    shares = np.array([metrics.duty, 1 - metrics.duty])
    first, second = np.rint(shares * metrics.period / dt).astype(int)
    if len(matrices) == 1:
        poles = np.linalg.eigvals(matrices[0]).astype(complex)
        values = np.abs(poles) ** (first + second) * np.exp(1j * np.angle(poles) * (first + second))
    else:
        monodromy = matrix_power(matrices[1], second) @ matrix_power(matrices[0], first)
        values = (
            np.linalg.eigvals(monodromy) if np.isfinite(monodromy).all() else np.full(1, np.inf)
        )
    return values[np.argsort(-np.abs(values))].astype(complex)


def _steady_times(
    period: float, dt: float, radius: float, most_periods: float = np.inf
) -> tuple[Array, bool]:
    """Return when to record a run, and whether it will have settled by then.

    The times are 0, and then a few periods after the transient. The transient shrinks by the factor
    `radius` per sample, and is given at most `most_periods` periods to fade.
    """
    samples = period / dt
    settling = TIME_CONSTANTS / -math.log(max(radius, 1e-9)) if radius < 1 else np.inf
    patience = min(max(MOST_SETTLING_SAMPLES, 20 * samples), most_periods * samples)
    spare_periods = 10 if samples < FINE else 1
    first = math.ceil(min(settling, patience) + spare_periods * samples)
    window = np.clip(2 * FINE, 3 * samples, 40 * samples)
    late = np.arange(first, first + window, math.ceil(samples / (10 * FINE)))
    return dt * np.append(0, late), settling <= patience


def _starts(maps: Array, controller: Any, scenario: Scenario) -> tuple[list[Array], list[Array]]:
    """Return initial states that reveal the different cycles a sampled loop can settle on.

    The first list has one state on each cycle near the specified period. The second list has states
    far from these cycles.
    """
    counts = scenario.specification.sample_counts
    maps = affine_map(maps)
    units = balancing(np.abs(maps).max(axis=0))
    scales = units[:-1] / units[-1]
    locks = locks_near(rescaled(maps, units), np.array(counts))
    normal, level = controller.surface
    is_locked = locks.clearances(normal * scales, level, controller.hysteresis) > 0
    locked = scales * locks.after[is_locked, 0]

    ends = np.linalg.solve(np.eye(len(scales)) - maps[:, :-1, :-1], maps[:, :-1, -1:])[..., 0]
    shares = START_SHARES if sum(counts) < FINE else START_SHARES[:1]
    distant = ends[0] + np.outer(shares, ends[1] - ends[0])
    return [*settled_loop_state(controller, locked)], [*settled_loop_state(controller, distant)]
