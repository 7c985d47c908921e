"""A plant that is a `control.NonlinearIOSystem`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import control as ct

from psas_control.base.arrays import Array
from psas_control.base.report import show
from psas_control.model.plant import SIGNAL_FACTS, Plant, as_plant, check_continuous


@dataclass(frozen=True, eq=False)
class NonlinearPlant:
    """A nonlinear python-control system, with optional errors in its input and its speed.

    When the controller sends u, the system receives ``gain * u + load``. The state's derivative is
    multiplied by `speed`.
    """

    system: ct.NonlinearIOSystem
    gain: float = 1.0
    load: Array | None = None
    speed: float = 1.0

    def __getattr__(self, name: str) -> Any:
        if name in SIGNAL_FACTS:
            return getattr(self.system, name)
        raise AttributeError(name)

    @property
    def linear_parts(self) -> tuple[Plant, ...]:
        """Return an empty tuple, since a nonlinear plant contains no linear plants."""
        return ()

    def to_system(self) -> ct.NonlinearIOSystem:
        """Return the user's original python-control system, with no gain, load or speed applied."""
        return self.system

    def disturbed(
        self, gain: float = 1.0, load: Array | None = None, speed: float = 1.0
    ) -> NonlinearPlant:
        """Return a copy that receives ``gain * u + load``, and runs `speed` times as fast.

        The arguments replace any gain, load and speed that this plant already has.
        """
        return NonlinearPlant(self.system, gain, load, speed)

    def rate(self, t: float, x: Array, u: Array) -> Array:
        """Return the state's derivative at `t` and `x`, when the controller sends `u`."""
        rate = self.system.dynamics(t, x, self._received(u))
        return rate if self.speed == 1 else self.speed * rate

    def outputs(self, t: float, x: Array, u: Array) -> Array:
        """Return the plant's outputs at time `t` and state `x`, when the controller sends `u`."""
        return self.system.output(t, x, self._received(u))

    def _received(self, u: Array) -> Array:
        """Return the input that reaches the system when the controller sends `u`."""
        u = u if self.gain == 1 else self.gain * u
        return u if self.load is None else u + self.load


AnyPlant: TypeAlias = Plant | NonlinearPlant


def is_nonlinear(plant: Any) -> bool:
    """Return whether `plant` is a `NonlinearPlant` or a nonlinear python-control system."""
    # In python-control, StateSpace is a subclass of NonlinearIOSystem.
    is_system = isinstance(plant, ct.NonlinearIOSystem) and not isinstance(plant, ct.StateSpace)
    return is_system or isinstance(plant, NonlinearPlant)


def as_any_plant(plant: Any, name: str = "plant") -> AnyPlant:
    """Return a checked `Plant` or `NonlinearPlant`, from a continuous-time system."""
    if isinstance(plant, NonlinearPlant):
        return plant
    if not is_nonlinear(plant):
        return as_plant(plant, name)
    check_continuous(plant, name)
    if not (plant.nstates and plant.ninputs and plant.noutputs):
        raise ValueError(
            f"{name} must say how many states, inputs and outputs it has; give ct.nlsys its "
            "states=, inputs= and outputs="
        )
    return NonlinearPlant(plant)


class NotFiniteError(ValueError):
    """The error for a plant whose function gives NaN or infinity."""


def not_finite(time: float, x: Array, u: Array) -> NotFiniteError:
    """Return the error that says where the plant's function gave NaN or infinity."""
    return NotFiniteError(
        f"the plant's function gives NaN or infinity near x = {show(x)}, u = {show(u)} "
        f"(t = {time:g}); make it finite there, or ask for a motion that stays where it is valid"
    )
