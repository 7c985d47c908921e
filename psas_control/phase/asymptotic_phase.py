"""The point of a cycle with which a run from any state ends up in step."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_array, as_vector
from psas_control.base.errors import warn
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.engine.history import Ending, History
from psas_control.engine.run import run
from psas_control.model.systems.piecewise import catalogue_of, layout_of
from psas_control.phase.adjoint import adjoint_of
from psas_control.phase.on_cycle import decay_per_period
from psas_control.phase.phase_response import as_stable_cycle
from psas_control.simulation.arguments import as_initial_modes

NEAR = 1e-6  # This near the cycle, relative to its size, the phase is linear to rounding.
ROUNDS = 8  # The most runs from one state. Each lasts twice as long as the one before.
MOST_PERIODS = 100_000  # The length of the longest run.


class PhaseMap:
    """A callable that maps a state to its asymptotic phase on a cycle.

    It simulates from the state until the run is near the cycle. The small distance that remains is
    converted to phase with the linear phase response.
    """

    def __init__(self, cycle: LimitCycle) -> None:
        self.cycle = cycle
        self.orbit = orbit_of(cycle)
        decay = decay_per_period(cycle, -math.log(NEAR))
        self.periods = math.ceil(-math.log(NEAR) / decay) + 2
        if self.periods > MOST_PERIODS:
            raise ValueError(
                f"the cycle attracts so weakly that a run needs {self.periods:.2g} periods to "
                f"reach it, and the limit is {MOST_PERIODS}; phase_response works near the cycle"
            )
        # After the longest arc's start, no nearly simultaneous switch is still to come.
        self.arc = int(cycle.dwell_times.argmax())
        self.gradient = adjoint_of(self.orbit).starts[self.arc]
        self.arc_time = cycle.switch_times[self.arc]

    def __call__(self, state: Array, codes: Sequence[int | None] | None = None) -> float:
        """Return the asymptotic phase of `state`, as a time in [0, period).

        The result is NaN if the run from `state` does not reach the cycle. `codes` optionally gives
        each oscillator's initial mode.
        """
        catalogue = catalogue_of(self.cycle.system)
        periods = self.periods
        for _ in range(ROUNDS):
            most = 100 * len(self.orbit.dwells) * periods
            # Whole periods do not change the phase.
            until = periods * self.orbit.period
            history = run(catalogue, state, until, codes, max_switches=most, max_pauses=8)
            if history.ending is not Ending.FINISHED:
                break
            phase = self._phase_on_arrival(history)
            if phase is not None:
                return phase
            state = history.end_state
            codes = history.end_codes
            periods = min(2 * periods, MOST_PERIODS)
        return math.nan

    def _phase_on_arrival(self, history: History) -> float | None:
        """Return the phase that a run started with, or None if it is not yet near the cycle.

        Near the cycle the phase is known. Subtracting the elapsed time gives the initial phase.
        """
        orbit = self.orbit
        arcs = history.arcs
        recent = history.landings[-2 * len(orbit.dwells) :]
        offsets = arcs.state[recent] - orbit.starts[self.arc]
        is_near = (np.abs(offsets) <= NEAR * orbit.scales).all(axis=1)
        for k in np.flatnonzero(is_near)[::-1]:
            if history.codes_during(recent[k : k + 1])[0] == orbit.codes[self.arc]:
                phase = self.arc_time + self.gradient @ offsets[k] - arcs.time[recent[k]]
                # The first % can round a tiny negative phase up to a whole period.
                return float(phase % orbit.period % orbit.period)
        return None


def asymptotic_phase(
    cycle: LimitCycle, states: ArrayLike, *, initial_mode: int | Sequence[int] | None = None
) -> Array | float:
    """Return the asymptotic phase of each state, as a time on the cycle.

    If a state has the asymptotic phase p, the run from that state converges to
    ``cycle.states(p + t)`` as the time t grows.

    Parameters
    ----------
    cycle : LimitCycle
        Or a `Design`, a `Fit` or a system, as in `phase_response`.
    states : array_like, (state,) or (..., state)
    initial_mode : int, optional
        The mode in which to start from states inside a hysteresis band, as in `switching_response`.
        It is ignored at states where that mode cannot be active.

    Returns
    -------
    float or ndarray
        Times in [0, period), shaped like `states` without its last axis. A state that does not
        reach the cycle gets NaN, with a warning.
    """
    cycle = as_stable_cycle(cycle, may_jump=True)
    size = cycle.system.nstates
    points = as_array(states, "states")
    if points.shape == (size, 1):
        points = as_vector(points, "states")
    if points.shape[-1:] != (size,):
        raise ValueError(
            f"states must have shape ({size},) or (point, {size}), received {points.shape}; "
            "transpose a time series"
        )
    # No guard rejects NaN, so the modes are checked but not held against any one state.
    codes = as_initial_modes(initial_mode, layout_of(cycle.system), np.full(size, np.nan))
    phase_of = PhaseMap(cycle)
    phases = np.array([phase_of(point, codes) for point in points.reshape(-1, size)])
    warn_of_strays(phases, "states")
    return float(phases[0]) if points.ndim == 1 else phases.reshape(points.shape[:-1])


def warn_of_strays(phases: Array, what: str) -> None:
    """Warn if any phase is NaN, which means that its run did not reach the cycle.

    The message refers to the runs' starting points by the plural noun `what`, such as "kicks".
    """
    count = np.isnan(phases).sum()
    if count:
        warn(
            f"{count} of {phases.size} {what} do not lead to this cycle, and get NaN: the run "
            "settles, diverges, reaches another cycle or is still far off after hundreds of periods"
        )
