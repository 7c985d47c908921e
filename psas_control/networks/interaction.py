"""The average effect of one oscillator on the frequency of an identical one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.checks import as_array
from psas_control.base.report import Report, Section, draw
from psas_control.cycles.cycle import LimitCycle
from psas_control.networks.coupling import couple
from psas_control.networks.locked_states import LockedState, pair_states
from psas_control.networks.phase_model import PhaseModel, phase_model
from psas_control.phase.harmonics import harmonics_of, series_at
from psas_control.phase.phase_response import as_stable_cycle


@dataclass(frozen=True, eq=False, repr=False)
class Interaction(Report):
    """The phase interaction function H of identical, weakly coupled oscillators.

    It appears in ``phase_i' = frequency * (1 + sum_j weights[i, j] H(phase_j - phase_i))``. Call
    this object with phase differences, in cycles, to evaluate H.

    Attributes
    ----------
    cycle : LimitCycle
    """

    cycle: LimitCycle
    _pair: PhaseModel

    def __call__(self, lead: ArrayLike) -> Array:
        """Return an oscillator's relative gain in frequency when its neighbour leads by `lead`.

        `lead` is in cycles.
        """
        return series_at(self._harmonics, as_array(lead, "lead"))

    @cached_property
    def locked_states(self) -> tuple[LockedState, ...]:
        """Return the phase-locked states of two oscillators coupled both ways with weight 1.

        The stable states come first.
        """
        return tuple(pair_states(self._pair))

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Plot the interaction function H; see `interaction_plot`.

        The plot also shows how fast the lag between two coupled oscillators changes, and the lags
        at which they lock.
        """
        return draw("interaction_plot", self, **kwargs)

    @property
    def _harmonics(self) -> ComplexArray:
        """Return the Fourier coefficients of the interaction function, from harmonic 0 upwards."""
        terms = self._pair.terms[0] * self.cycle.period
        # Oscillators in step exchange nothing, so the mean is what makes H(0) zero.
        return np.append(-2 * terms.real.sum(), terms)

    def _describe(self) -> tuple[str, list[Section]]:
        rows = []
        for state in self.locked_states:
            stability = "stable" if state.is_stable else "not stable"
            rows.append((state.lags[1].round(9), state.period, state.exponents[0], stability))
        header = ("lag", "period", "exponent", "")
        return "Interaction", [Section(rows, header, "Locked states of a pair with weight 1")]


def interaction_function(
    cycle: LimitCycle, coupling: ArrayLike, *, through: str = "states", sense: str = "states"
) -> Interaction:
    """Return the phase interaction function H of two identical, weakly coupled oscillators.

    ``H(lead)`` is the mean over time t of ``Z(t) @ coupling @ (x(t + lead * period) - x(t))``. Here
    x is the state on the cycle, Z is the cycle's phase response curve, and lead is how far the
    other oscillator is ahead, in cycles.

    Parameters
    ----------
    cycle : LimitCycle
        A `Design`, a `Fit` or a system is also accepted, as in `phase_response`.
    coupling, through, sense
        As in `couple`.

    Returns
    -------
    Interaction
    """
    cycle = as_stable_cycle(cycle)
    pair = couple(cycle.system, [[0, 1], [1, 0]], coupling, through=through, sense=sense)
    model = phase_model(pair, np.full(2, cycle.frequency), [harmonics_of(cycle)] * 2)
    if not model.terms.any():
        raise ValueError("this coupling has no effect on the phase; give one that is not zero")
    return Interaction(cycle, model)
