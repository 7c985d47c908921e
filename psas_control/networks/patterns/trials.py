"""How often a designed network reaches its pattern from random phases, by exact simulation."""

import math

import numpy as np

from psas_control.base.arrays import Array
from psas_control.cycles.cycle import LimitCycle
from psas_control.engine.history import Ending, History
from psas_control.engine.run import run
from psas_control.model.systems.piecewise import catalogue_of
from psas_control.networks.patterns.steering import Steering
from psas_control.phase.on_cycle import decay_per_period, marker_times, wrapped

LAG_TOLERANCE = 5e-3  # The error in a lag, in cycles, with which a run holds the pattern.
PERIOD_TOLERANCE = 1e-3  # The relative error in the period with which a run holds the pattern.
TIME_CONSTANTS = 25  # A run has failed after this many of the cycle's slowest time constant.
LEAST_PERIODS = 100  # A run is given this long, however strongly the cycle attracts.
MOST_PERIODS = 2000  # A run is given no longer, however weakly the cycle attracts.
PERIODS_PER_RUN = 10  # The periods between two checks for arrival.


def periods_to_settle(cycle: LimitCycle) -> float:
    """Return how many periods a trial run is allowed for converging to `cycle`.

    The caller still has to cap this number at `MOST_PERIODS`.
    """
    return TIME_CONSTANTS / decay_per_period(cycle, TIME_CONSTANTS / LEAST_PERIODS)


def count_arrivals(steering: Steering, cycle: LimitCycle, starts: Array) -> int:
    """Return how many simulations of the network reach the phase pattern of `cycle`.

    Each row of `starts` holds the oscillators' initial phases for one simulation.
    """
    return sum(_arrives(steering, cycle, phases) for phases in starts)


def _arrives(steering: Steering, cycle: LimitCycle, phases: Array) -> bool:
    """Return whether the network, started at `phases`, reaches `cycle` in the time allowed."""
    catalogue = catalogue_of(cycle.system)
    until = PERIODS_PER_RUN * cycle.period
    most = 20 * PERIODS_PER_RUN * steering.switches_per_period
    state, codes = steering.on_cycles(phases)
    periods = min(periods_to_settle(cycle), MOST_PERIODS)
    for _ in range(math.ceil(periods / PERIODS_PER_RUN)):
        history = run(catalogue, state, until, codes, max_switches=most)
        if history.ending is not Ending.FINISHED:
            return False
        if _holds_pattern(steering, history, cycle.period):
            return True
        state = history.end_state
        codes = [*history.end_codes]
    return False


def _holds_pattern(steering: Steering, history: History, period: float) -> bool:
    """Return whether the simulated run `history` ends with the requested lags and period.

    Each oscillator has one mode switch that marks its phase. The lags and the period are measured
    at the last three occurrences of that switch.
    """
    beats = [marker_times(history, each)[-3:] / period - each.phase for each in steering.markers]
    if min(map(len, beats)) < 3:
        return False
    errors = wrapped(np.array(beats) - beats[0] - steering.lags[:, None])
    is_on_time = np.abs(np.diff(beats) - 1).max() <= PERIOD_TOLERANCE
    return bool(is_on_time and np.abs(errors).max() <= LAG_TOLERANCE)
