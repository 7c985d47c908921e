"""A plant as arrays and labels, which unlike `StateSpace` can be pickled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import control as ct
import numpy as np

from psas_control.base.arrays import Array, StaysFrozen
from psas_control.base.checks import as_array
from psas_control.model.realization import realization

# The attributes that every kind of plant has, to count and name its signals.
SIGNAL_FACTS = ("nstates", "ninputs", "noutputs", "state_labels", "input_labels", "output_labels")


class OperatingPoint(NamedTuple):
    """The state, the input and the outputs of a plant at an equilibrium."""

    x: Array
    u: Array
    y: Array


@dataclass(frozen=True, eq=False)
class Plant(StaysFrozen):
    """The continuous-time system ``x' = A x + B u``, ``y = C x + D u``.

    With an operating `point`, x, u and y in these equations are the deviations from that point.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    state_labels: tuple[str, ...]
    input_labels: tuple[str, ...]
    output_labels: tuple[str, ...]
    point: OperatingPoint | None = None

    @property
    def nstates(self) -> int:
        return len(self.state_labels)

    @property
    def ninputs(self) -> int:
        return len(self.input_labels)

    @property
    def noutputs(self) -> int:
        return len(self.output_labels)

    @property
    def labels(self) -> dict[str, list[str]]:
        """Return the signal names, as keywords for python-control."""
        return {
            "states": list(self.state_labels),
            "inputs": list(self.input_labels),
            "outputs": list(self.output_labels),
        }

    @property
    def linear_parts(self) -> tuple[Plant, ...]:
        """Return a tuple that contains only this plant.

        Every kind of plant lists its linear plants through this property.
        """
        return (self,)

    @property
    def rest(self) -> OperatingPoint:
        """Return the operating point, which is the origin unless `point` is set."""
        if self.point is not None:
            return self.point
        return OperatingPoint(
            np.zeros(self.nstates), np.zeros(self.ninputs), np.zeros(self.noutputs)
        )

    @property
    def drift(self) -> Array:
        """Return the constant b in ``x' = A x + B u + b``.

        Here x and u are measured from zero, and not from the operating point.
        """
        # Subtracting from 0.0 avoids negative zeros.
        return 0.0 - self.A @ self.rest.x - self.B @ self.rest.u

    @property
    def level(self) -> Array:
        """Return the constant c in ``y = C x + D u + c``.

        Here x, u and y are measured from zero, and not from the operating point.
        """
        return self.rest.y - self.C @ self.rest.x - self.D @ self.rest.u

    def disturbed(self, gain: float = 1.0, load: Array | None = None, speed: float = 1.0) -> Plant:
        """Return a copy that receives ``gain * u + load``, and runs `speed` times as fast."""
        point = self.point
        if point is not None or load is not None:
            # The state rests where it did, under the input that makes up for the gain and the load.
            unloaded = self.rest.u if load is None else self.rest.u - load
            point = self.rest._replace(u=unloaded / gain)
        return replace(
            self, A=speed * self.A, B=speed * gain * self.B, D=gain * self.D, point=point
        )

    def to_system(self) -> ct.NonlinearIOSystem:
        """Return the plant as a python-control system.

        Its signals are measured from zero, and not from the operating point. The result is a
        `NonlinearIOSystem` if the operating point adds constant terms to the equations. Otherwise
        the result is a `StateSpace`.
        """
        if not (self.drift.any() or self.level.any()):
            return self.to_state_space()
        return ct.nlsys(
            lambda t, x, u, params: self.A @ x + self.B @ u + self.drift,
            lambda t, x, u, params: self.C @ x + self.D @ u + self.level,
            **self.labels,
        )

    def to_state_space(self) -> ct.StateSpace:
        """Return a copy of the matrices as a `StateSpace`, without the operating point."""
        return ct.ss(*map(np.array, (self.A, self.B, self.C, self.D)), dt=0, **self.labels)


class PlantByMode(tuple[Plant, ...]):
    """A tuple of linear plants, one for each of the controller's modes.

    The signals' names are taken from the first plant.
    """

    def __getattr__(self, name: str) -> Any:
        if name in SIGNAL_FACTS or name in ("point", "rest"):
            return getattr(self[0], name)
        raise AttributeError(name)

    @property
    def linear_parts(self) -> tuple[Plant, ...]:
        return self

    def disturbed(
        self, gain: float = 1.0, load: Array | None = None, speed: float = 1.0
    ) -> PlantByMode:
        return PlantByMode(plant.disturbed(gain, load, speed) for plant in self)

    def to_system(self) -> list[ct.NonlinearIOSystem]:
        return [plant.to_system() for plant in self]


LinearPlant: TypeAlias = Plant | PlantByMode
PlantLike: TypeAlias = "ct.StateSpace | ct.TransferFunction | Plant"


def as_plant(plant: Any, name: str = "plant") -> Plant:
    """Return a continuous-time `StateSpace` or `TransferFunction` as a checked `Plant`.

    A transfer function is realized by ``ct.ss(plant)``, unless that realization is wrong. An
    argument that is already a `Plant` is returned unchanged.
    """
    if isinstance(plant, Plant):
        return plant
    if not isinstance(plant, ct.StateSpace | ct.TransferFunction):
        raise TypeError(
            f"{name} must be a StateSpace or TransferFunction, received {type(plant).__name__}; "
            "build one with ct.ss or ct.tf, or use ct.linearize on a nonlinear system"
        )
    check_continuous(plant, name)
    if isinstance(plant, ct.TransferFunction):
        plant = realization(plant, name)
    if plant.nstates == 0:
        raise ValueError(f"{name} is a static gain; give a model with states")
    A, B, C, D = (as_array(getattr(plant, key), f"{name}.{key}") for key in "ABCD")
    return Plant(
        A, B, C, D, tuple(plant.state_labels), tuple(plant.input_labels), tuple(plant.output_labels)
    )


def check_continuous(plant: ct.InputOutputSystem, name: str) -> None:
    """Raise ValueError if the plant is discrete-time."""
    if plant.isdtime(strict=True):
        raise ValueError(
            f"{name} is discrete-time (dt = {plant.dt}); give the continuous-time model, "
            "and pass dt= where the controller is to be sampled"
        )


def plants_by_mode(plant: PlantLike | Sequence[PlantLike], nmodes: int) -> list[Plant]:
    """Return a checked `Plant` for each mode.

    `plant` is either one plant for all modes, or a list with one plant for each mode.
    """
    if not isinstance(plant, list | tuple):
        return [as_plant(plant)] * nmodes
    if len(plant) != nmodes:
        raise ValueError(
            f"give one plant, or one for each of {nmodes} modes; received {len(plant)}"
        )
    return [as_plant(each, f"plant {index}") for index, each in enumerate(plant)]


def as_one_plant(plants: Sequence[Plant]) -> LinearPlant:
    """Return the single plant if all `plants` are the same object, or else a `PlantByMode`."""
    is_shared = all(plant is plants[0] for plant in plants)
    return plants[0] if is_shared else PlantByMode(plants)


def plants_by_level(plant: PlantLike | Sequence[PlantLike]) -> list[Plant]:
    """Return a checked plant for each of the two levels of an on/off input.

    `plant` is one plant for both levels, or a list of two plants with the same states.
    """
    plants = plants_by_mode(plant, 2)
    given = plant if isinstance(plant, Sequence) else []
    has_transfer_function = any(isinstance(each, ct.TransferFunction) for each in given)
    first, second = plants
    are_equal = all(np.array_equal(getattr(first, key), getattr(second, key)) for key in "ABCD")
    if has_transfer_function and not are_equal:
        raise ValueError(
            "transfer functions do not say which states carry over at a switch; give two "
            "StateSpace models with the same states"
        )
    return plants


def fed_back(A: Array, B: Array, K: Array, d: Array) -> Array:
    """Return the closed loop of ``x' = A x + B u`` under the feedback ``u = K x + d``.

    The result is the matrix ``[A + B K, B d]``, which multiplies ``[x, 1]``. Stacked gains give a
    stack of such matrices.
    """
    return np.concatenate([A + B @ K, B @ d[..., None]], axis=-1)
