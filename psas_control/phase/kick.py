"""How a push of finite size shifts the phase of a limit cycle."""

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_vector, frozen
from psas_control.base.report import Report, Section, draw
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.model.systems.piecewise import layout_of
from psas_control.phase.asymptotic_phase import PhaseMap, warn_of_strays
from psas_control.phase.on_cycle import arcs_at, memory_at, wrapped
from psas_control.phase.phase_response import as_stable_cycle, phase_response

POINTS = 200  # The default number of kicks over a period.


@dataclass(frozen=True, eq=False, repr=False)
class KickResponse(Report):
    """The lasting phase shift that a kick causes, as a function of the kick's time on the cycle.

    A kick is a sudden step in the state.

    Attributes
    ----------
    cycle : LimitCycle
    times : ndarray, (time,)
    shifts : ndarray, (time,)
        The time by which the oscillation advances, wrapped to within half a period of zero. It is
        NaN if the run never returns to the cycle.
    linear_shifts : ndarray, (time,)
        What the infinitesimal phase response predicts.
    """

    cycle: LimitCycle
    times: Array
    shifts: Array
    linear_shifts: Array

    @property
    def new_phases(self) -> Array:
        """Return the asymptotic phase just after each kick: the phase transition curve."""
        return (self.times + self.shifts) % self.cycle.period

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw the shifts beside their linear prediction; see `kick_response_plot`."""
        return draw("kick_response_plot", self, **kwargs)

    def _describe(self) -> tuple[str, list[Section]]:
        reached = ~np.isnan(self.shifts)
        rows: list[tuple[Any, ...]] = [("period", self.cycle.period), ("kicks", len(self.times))]
        if reached.any():
            rows.append(("shifts", [self.shifts[reached].min(), self.shifts[reached].max()]))
        if not reached.all():
            rows.append(("never return", np.count_nonzero(~reached)))
        return "KickResponse", [Section(rows)]


def kick_response(
    cycle: LimitCycle,
    kick: ArrayLike | None = None,
    times: ArrayLike | None = None,
    *,
    impulse: ArrayLike | None = None,
) -> KickResponse:
    """Return the lasting phase shift that a kick causes at each time on a cycle.

    A kick is a sudden step in the state, of any size. The shifts come from exact simulation.

    Parameters
    ----------
    cycle : LimitCycle
        Or a `Design`, a `Fit` or a system, as in `phase_response`.
    kick : array_like, (state,)
        A step in the state.
    times : array_like, optional
        When to kick; by default at evenly spaced times over one period.
    impulse : array_like, (input,)
        The area of an impulse at each input, as an alternative to `kick`. The state then steps by
        ``B @ impulse``, where B is the active mode's input matrix.

    Returns
    -------
    KickResponse
    """
    if (kick is None) == (impulse is None):
        raise TypeError(
            "give exactly one of kick= (a step in the state) or impulse= (at the inputs)"
        )
    cycle = as_stable_cycle(cycle, may_jump=True)
    if times is None:
        times = np.linspace(0, cycle.period, POINTS, endpoint=False)
    times = as_vector(times, "times")
    if kick is not None:
        steps = np.tile(as_vector(kick, "kick", cycle.system.nstates), (len(times), 1))
    else:
        steps = _impulse_steps(cycle, impulse)[arcs_at(cycle, times)]
    phase_of = PhaseMap(cycle)
    kicked = orbit_of(cycle).at(times).states
    kicked[:, : cycle.system.nstates] += steps
    phases = np.array(
        [phase_of(x, memory_at(cycle, t)) for x, t in zip(kicked, times, strict=True)]
    )
    warn_of_strays(phases, "kicks")
    linear = (phase_response(cycle)(times).T * steps).sum(axis=1)
    shifts = wrapped(phases - times, cycle.period)
    return KickResponse(cycle, times, frozen(shifts), frozen(linear))


def _impulse_steps(cycle: LimitCycle, impulse: Any) -> Array:
    """Return the step in the state that an input impulse causes on each arc.

    The result has shape (arc, state).
    """
    if cycle.system.ninputs == 0:
        raise ValueError("this system has no inputs; give kick=, a step in its state")
    layout = layout_of(cycle.system)
    areas = np.split(as_vector(impulse, "impulse", layout.ninputs), layout.first_input[1:-1])
    steps = np.empty(orbit_of(cycle).starts.shape)
    for arc, cell in enumerate(orbit_of(cycle).cells):
        for part, regime, area in zip(layout.parts, cell.regimes, areas, strict=True):
            modes = regime.slide.modes if regime.slide else (regime.code,)
            step_by_mode = [part.fields[mode][:, part.nstates : -1] @ area for mode in modes]
            if not np.array_equal(step_by_mode[0], step_by_mode[-1]):
                raise ValueError(
                    "the cycle slides between modes that differ in B, where an impulse has no "
                    "one effect; give kick=, a step in the state"
                )
            steps[arc, layout.states_of(regime.part)] = step_by_mode[0]
    return steps[:, : layout.nshown]
