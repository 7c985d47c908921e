"""Hysteresis that stops chatter, and leaves the cycle where it is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psas_control import policy
from psas_control.base.arrays import Array
from psas_control.base.errors import InfeasibleError
from psas_control.base.linalg import balancing, rescaled
from psas_control.controllers.controller import SwitchingController, surface_of
from psas_control.evaluation.loop import Loop
from psas_control.model.plant import Plant, fed_back


@dataclass(frozen=True, eq=False)
class Crossings:
    """A helper that adds hysteresis to a controller without changing its cycle.

    ``states[i]`` is the plant's state when the cycle enters mode i. Widths of hysteresis are
    measured with the switching signal scaled to resemble a sine of amplitude 1.
    """

    plant: Plant
    controller: SwitchingController
    states: Array
    omega: float

    @cached_property
    def _fields(self) -> Array:
        """Return each mode's closed loop, as a matrix that acts on ``[x, 1]``."""
        return fed_back(self.plant.A, self.plant.B, self.controller.K, self.controller.d)

    @cached_property
    def _arrival(self) -> Array:
        """Return the state's typical velocity as it reaches the surface, divided by `omega`.

        This is the mean of the two crossings, with both oriented towards mode 1.
        """
        into_0, into_1 = np.column_stack([self.states, np.ones(2)])
        return (self._fields[0] @ into_1 - self._fields[1] @ into_0) / (2 * self.omega)

    @cached_property
    def _normal(self) -> Array:
        """Return the surface's normal, scaled so that the switching signal is like a unit sine.

        That is, the signal's mean speed at the two crossings equals `omega`.
        """
        normal, _ = surface_of(self.controller)
        return normal / (normal @ self._arrival)

    @cached_property
    def _tilt(self) -> Array:
        """Return how much to tilt the surface's normal for each unit of hysteresis half-width.

        Hysteresis alone would delay the switches. The tilt cancels that delay.
        """
        shifted = self.omega * np.eye(self.plant.nstates) - self._fields[0, :, :-1]
        units = balancing(np.abs(shifted))
        other = np.linalg.solve(rescaled(shifted, units).T, self._normal * units) / units
        other -= self._normal * (other @ self._arrival)
        return 2 * other / (other @ (self.states[1] - self.states[0]))

    @property
    def clearance(self) -> float:
        """Return the room for hysteresis: how far the nearer equilibrium lies beyond the surface.

        Each mode must head for an equilibrium across the surface. If one does not, the result is 0.
        """
        equilibria = np.linalg.solve(self._fields[..., :-1], -self._fields[..., -1:])[..., 0]
        first, second = (equilibria - self.states.mean(axis=0)) @ self._normal
        return max(min(first, -second), 0.0)

    def tilted(self, band: float) -> tuple[Array, float]:
        """Return the surface's normal and offset for hysteresis of half-width `band`.

        The surface is tilted so that the cycle still switches at the same two states.
        """
        normal = self._normal + band * self._tilt
        return normal, float(normal @ self.states.mean(axis=0))

    def band_for(self, noise: Array) -> float:
        """Return the half-width of hysteresis that stops noise from causing chatter.

        The noise on the state has the covariance ``noise @ noise.T``.
        """
        band = 0.0
        for _ in range(4):
            band = policy.HYSTERESIS_SIGMAS * float(np.linalg.norm(self.tilted(band)[0] @ noise))
        return band


def with_hysteresis(loop: Loop, noise: Array) -> SwitchingController:
    """Return the loop's state feedback, with enough hysteresis added to stop chatter.

    The cycle stays the same. The noise on the state has the covariance ``noise @ noise.T``.
    """
    gains = getattr(loop.controller, "state_feedback", loop.controller)
    plant = loop.goal.model.linear_parts[0]
    cycle = loop.cycle
    if cycle is None or sorted(cycle.mode_sequence) != [0, 1] or gains.surface is None:
        raise InfeasibleError(
            "hysteresis needs a cycle that crosses one surface twice, also without sampling; "
            "sample faster, or give regulate=True"
        )
    states = cycle.switch_states[np.argsort(cycle.mode_sequence), : plant.nstates]
    crossings = Crossings(plant, gains, states, cycle.omega)
    band = crossings.band_for(noise)
    normal, offset = crossings.tilted(band)
    size = np.linalg.norm(normal)
    return SwitchingController(
        gains.K,
        gains.d,
        (normal / size, offset / size),
        hysteresis=float(band / size),
        inputs=gains.input_labels,
        outputs=gains.output_labels,
    )
