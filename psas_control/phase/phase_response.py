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

    A small step `dx` at time t advances the oscillation by the time ``Z(t) @ dx``, so that
    ``Z @ x' = 1`` unless a timer runs.
    At a switch, where Z jumps, the value is the one just after.

    Attributes
    ----------
    cycle : LimitCycle
    """

    cycle: LimitCycle
    _adjoint: Adjoint

    def __call__(self, t: ArrayLike) -> Array:
        """Return the time gained for each unit of a step in each state, (state, time)."""
        return self._adjoint.at(as_vector(t, "t"))[0]

    def inputs(self, t: ArrayLike) -> Array:
        """Return the time gained for each unit of an impulse at each input, (input, time)."""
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

    It is the periodic solution of the adjoint equation, by matrix exponentials along the arcs
    and with a jump across the surface at each switch. The cycle may have hysteresis, slide, or
    have resets, timers and dead time.

    Parameters
    ----------
    cycle : LimitCycle
        Or a result that has one, such as a `Design`; or a system, whose cycle is then found.

    Returns
    -------
    PhaseResponse
        ``prc(t)`` is (state, time) and ``prc.inputs(t)`` is (input, time).

    See Also
    --------
    kick_response, isochrons, entrainment

    Notes
    -----
    The response Z is the gradient of the asymptotic phase, so ``Z @ x' = 1``. Along an arc,
    ``Z' = -A.T @ Z``. At a switch with normal n from the field f to g, Z just before is
    ``Z + n * (Z @ (g - f)) / (n @ f)``. At a switch, ``prc(t)`` is the value just after it. Sliding
    undoes a push off the surface, so a sliding relay loop has no response to its input.

    A multiplier within 1e-5 of 1 would cost most of the digits. The result is then refined in
    40-digit arithmetic for up to eight states, and otherwise comes with a warning.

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
    """Return the solution that a phase response reads its values from."""
    return response._adjoint


def as_stable_cycle(given: Any, name: str = "cycle", *, may_jump: bool = False) -> LimitCycle:
    """Return the stable cycle that `given` is, carries as ``.cycle``, or has as a system.

    `name` is the argument's name in error messages. A cycle with the transitions of a hybrid
    system is refused unless `may_jump` is true.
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
    """Raise ValueError if the orbit follows a clock or has a conserved quantity.

    An orbit with transitions is refused too, unless `may_jump` is true.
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
    """Return the stable cycle of each item. Repeats of one object share one cycle."""
    distinct = {id(each): each for each in given}
    cycles = {key: as_stable_cycle(each, name) for key, each in distinct.items()}
    return [cycles[id(each)] for each in given]
