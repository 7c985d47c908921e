"""The whole system's dynamics while no part changes its regime."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.exponential import Exponential
from psas_control.base.linalg import LARGE, power_rate
from psas_control.engine.flow.curved import curved_flow
from psas_control.engine.flow.stages import Stage, first_stage, flow_map, flow_stages
from psas_control.engine.layout import Layout
from psas_control.engine.switching.regimes import Regime
from psas_control.engine.switching.sliding import Slide

MOST_RADIANS = 1e6  # Of the fastest pole. Beyond it, rounding calls for dropping the fast poles.


class Cell:
    """The whole system's dynamics and guards while each subsystem stays in one mode or slide.

    `field` and `guards` are dense matrices that multiply ``[state, 1]``. Sliding can be nonlinear,
    so `field` is exact only if `is_affine` is true. If `is_staged` is true, fast poles are dropped
    from the dynamics once they have decayed.
    """

    def __init__(self, layout: Layout, regimes: Sequence[Regime], is_staged: bool = True) -> None:
        self._is_staged = is_staged
        self.regimes = tuple(regimes)
        self.nshown = layout.nshown
        self.field = np.vstack([*(regime.field for regime in regimes), layout.ramp_field()])
        self.guards = np.vstack([regime.exits for regime in regimes])
        self._curved = [
            (layout.states_of(regime.part), regime.slide)
            for regime in regimes
            if isinstance(regime.slide, Slide) and not regime.slide.is_affine
        ]

    @property
    def is_affine(self) -> bool:
        """Return whether the dynamics are affine, that is, no subsystem slides nonlinearly."""
        return not self._curved

    @cached_property
    def stages(self) -> list[Stage]:
        """Return the vector field, then simpler versions for use once fast transients die out.

        Without `is_staged`, only the full vector field is returned.
        """
        return flow_stages(self.field) if self._is_staged else [first_stage(self.field)]

    @cached_property
    def exponential(self) -> Exponential:
        return Exponential(self.field)

    def is_wide(self, time: float, radians: float = MOST_RADIANS) -> bool:
        """Return whether one matrix exponential is the best way to advance the state by `time`.

        It is best for a large affine system, unless `time` is too long for an accurate result. The
        limit is about ``radians / abs(fastest pole)``.
        """
        is_large = len(self.field) > LARGE and self.is_affine
        return is_large and 0 < power_rate(self.field[:, :-1]) * time < radians

    def flow(self, z: Array, time: float) -> tuple[Array, Array]:
        """Return the state reached from `z` after `time`, and its Jacobian with respect to `z`.

        The guards are ignored.
        """
        if not self.is_affine:
            return curved_flow(self, z, time)
        rows = self.exponential(time) if self.is_wide(time) else flow_map(self.stages, time)
        return rows[:, :-1] @ z + rows[:, -1], rows[:, :-1]

    def velocity(self, z: Array) -> Array:
        point = np.append(z, 1)
        velocity = self.field @ point
        for own, slide in self._curved:
            velocity[own] += slide.share(point) * (slide.fields[1] @ point - velocity[own])
        return velocity

    def jacobian(self, z: Array) -> Array:
        """Return the derivative of the velocity with respect to the state, at `z`."""
        point = np.append(z, 1)
        rows = self.field.copy()
        for own, slide in self._curved:
            jump = slide.fields[1] - slide.fields[0]
            gap = slide.pushes[0] - slide.pushes[1]
            share = slide.share(point)
            share_gradient = (slide.pushes[0] - share * gap) / (gap @ point)
            rows[own] += share * jump + np.outer(jump @ point, share_gradient)
        return rows[:, :-1]
