"""How a small push shifts the phase of a limit cycle."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_vector
from psas_control.base.report import Report, Section, draw, show
from psas_control.base.stand_in import cycle_in
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.cycles.orbit import Orbit
from psas_control.cycles.search.find import find_limit_cycle
from psas_control.model.systems.piecewise import PiecewiseSystem
from psas_control.phase.adjoint import Adjoint, adjoint_of


@dataclass(frozen=True, eq=False, repr=False)
class PhaseResponse(Report):
    """The infinitesimal phase response Z of a cycle. Call it with times on the cycle.

    A small step `dx` in the state at time t advances the oscillation by the time ``Z(t) @ dx``. So
    ``Z @ x' = 1``, unless a timer of a hybrid system is running. Z jumps at a switch, and the value
    given there is the one just after the switch.

    Attributes
    ----------
    cycle : LimitCycle
    """

    cycle: LimitCycle
    _adjoint: Adjoint

    def __call__(self, t: ArrayLike) -> Array:
        """Return the phase response to a step in each state at the times `t`.

        A value is the time by which the oscillation advances, per unit of a small step. The result
        has shape (state, time).
        """
        return self._adjoint.at(as_vector(t, "t"))[0]

    def inputs(self, t: ArrayLike) -> Array:
        """Return the phase response to an impulse at each input at the times `t`.

        A value is the time by which the oscillation advances, per unit area of a small impulse. The
        shape is (input, time).
        """
        return self._adjoint.at(as_vector(t, "t"))[1]

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw the response over one period; see `phase_response_plot`."""
        return draw("phase_response_plot", self, **kwargs)

    def _describe(self) -> tuple[str, list[Section]]:
        system = self.cycle.system
        values = np.hstack([values for _, values in self._adjoint.curves()])
        labels = [*system.state_labels, *system.input_labels]
        rows = list(zip(labels, values.min(axis=1), values.max(axis=1), strict=True))
        caption = "Time gained for a unit step in a state, or a unit impulse at an input"
        return "PhaseResponse", [
            Section([("period", self.cycle.period)]),
            Section(rows, ("signal", "least", "greatest"), caption),
        ]


def phase_response(cycle: LimitCycle) -> PhaseResponse:
    """Return the exact infinitesimal phase response of a stable cycle.

    The response is the periodic solution of the adjoint equation. It is computed with matrix
    exponentials along the arcs, and it jumps at each switch. The cycle may slide, and may have
    hysteresis, resets, timers and dead time.

    Parameters
    ----------
    cycle : LimitCycle
        A result that contains a cycle, such as a `Design`, is also accepted. If a system is given,
        its cycle is found first.

    Returns
    -------
    PhaseResponse
        A callable `prc`. At times `t` on the cycle, ``prc(t)`` has the shape (state, time) and
        ``prc.inputs(t)`` has the shape (input, time).

    See Also
    --------
    kick_response, isochrons, entrainment

    Notes
    -----
    The response Z is the gradient of the asymptotic phase, so ``Z @ x' = 1``. Along an arc,
    ``Z' = -A.T @ Z``. Suppose that the vector field switches from f to g at a surface with normal
    n. If Z is the response just after the switch, the response just before is
    ``Z + n * (Z @ (g - f)) / (n @ f)``. At a switch time, ``prc(t)`` gives the value just after the
    switch. Sliding undoes a perturbation off the surface, so a sliding relay loop has no response
    to its input.

    If a multiplier is within 1e-5 of 1, ordinary arithmetic loses most of its digits. For up to
    eight states, the result is then refined in 40-digit arithmetic. For more states, a warning is
    issued instead.

    References
    ----------
    The manual: ``docs/phase-response.md``.

    Examples
    --------
    >>> plant = ct.ss([[0, 1], [-4, -0.4]], [[0], [1]], [[1, 0]], 0)
    >>> design = psas.synthesize(plant, period=2, amplitude=0.5)
    >>> prc = psas.phase_response(design)
    >>> prc([0.0, 0.5, 1.0]).shape
    (2, 3)
    """
    cycle = as_stable_cycle(cycle, may_jump=True)
    return PhaseResponse(cycle, adjoint_of(orbit_of(cycle)))


def adjoint_behind(response: PhaseResponse) -> Adjoint:
    """Return the solution of the adjoint equation that a `PhaseResponse` holds."""
    return response._adjoint


def as_stable_cycle(given: Any, name: str = "cycle", *, may_jump: bool = False) -> LimitCycle:
    """Return the stable limit cycle that `given` stands for, or raise an error.

    `given` is a cycle, a result with a ``.cycle``, or a system, whose cycle is then searched for.
    `name` is the argument's name in error messages. A cycle that includes hybrid transitions, such
    as resets, is refused unless `may_jump` is true.
    """
    cycle = cycle_in(given)
    if isinstance(cycle, PiecewiseSystem):
        cycle = find_limit_cycle(cycle)
    if not isinstance(cycle, LimitCycle):
        raise TypeError(
            f"{name} must be a LimitCycle, a Design or a SwitchingSystem, received "
            f"{type(given).__name__}; get one from find_limit_cycle or synthesize"
        )
    _check_has_phase(orbit_of(cycle), name, may_jump)
    if not cycle.is_stable:
        raise ValueError(
            f"{name} is not stable (it has the multiplier {show(cycle.multipliers[0].item())}), "
            "so nearby states have no asymptotic phase; choose a stable cycle"
        )
    return cycle


def _check_has_phase(orbit: Orbit, name: str, may_jump: bool) -> None:
    """Raise ValueError if the orbit has no asymptotic phase to analyse.

    That is so if a clock or a forcing drives the orbit, or if it has a conserved quantity. An orbit
    that includes hybrid transitions, such as resets, is refused too, unless `may_jump` is true.
    """
    if orbit.clocks:
        raise ValueError(
            f"{name} follows a clock or a forcing, so no push shifts its phase for good; read its "
            "multipliers for how a push dies out"
        )
    if orbit.conserved is not None:
        raise ValueError(
            f"{name} has a conserved quantity, and a push that changes it leads to another cycle; "
            "use it to take a state out of the model"
        )
    if orbit.jumps and not may_jump:
        raise ValueError(
            f"{name} has transitions, which this does not take; use phase_response, kick_response "
            "or asymptotic_phase, or forced for a drive"
        )


def as_stable_cycles(given: Sequence[Any], name: str) -> list[LimitCycle]:
    """Return the stable limit cycle of each cycle, design, fit or system in `given`.

    An object that is listed several times gets the same cycle object each time.
    """
    distinct = {id(each): each for each in given}
    cycles = {key: as_stable_cycle(each, name) for key, each in distinct.items()}
    return [cycles[id(each)] for each in given]
