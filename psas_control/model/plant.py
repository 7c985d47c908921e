"""A plant as arrays and labels, which unlike `StateSpace` can be pickled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import control as ct
import numpy as np
import scipy.linalg

from psas_control.base.arrays import Array, StaysFrozen
from psas_control.base.checks import as_array

# What every kind of plant says of its signals.
SIGNAL_FACTS = ("nstates", "ninputs", "noutputs", "state_labels", "input_labels", "output_labels")


class OperatingPoint(NamedTuple):
    """A state, an input and the outputs, at rest."""

    x: Array
    u: Array
    y: Array


@dataclass(frozen=True, eq=False)
class Plant(StaysFrozen):
    """The continuous-time system ``x' = A x + B u``, ``y = C x + D u``.

    With a `point`, the matrices act on the departures from it.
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
        """The signal names, as keywords for python-control."""
        return {
            "states": list(self.state_labels),
            "inputs": list(self.input_labels),
            "outputs": list(self.output_labels),
        }

    @property
    def linear_parts(self) -> tuple[Plant, ...]:
        """The linear plants that make up this one. Every kind of plant has this property."""
        return (self,)

    @property
    def rest(self) -> OperatingPoint:
        return self.point or OperatingPoint(
            *map(np.zeros, (self.nstates, self.ninputs, self.noutputs))
        )

    @property
    def drift(self) -> Array:
        """The constant term of x'."""
        return 0.0 - self.A @ self.rest.x - self.B @ self.rest.u

    @property
    def level(self) -> Array:
        """The constant term of y."""
        return self.rest.y - self.C @ self.rest.x - self.D @ self.rest.u

    def disturbed(self, gain: float = 1.0, load: Array | None = None, speed: float = 1.0) -> Plant:
        """Return the plant that receives ``gain * u + load``, and runs `speed` times as fast."""
        point = self.point
        if point is not None or load is not None:
            point = self.rest._replace(u=(self.rest.u - (0 if load is None else load)) / gain)
        return replace(
            self, A=speed * self.A, B=speed * gain * self.B, D=gain * self.D, point=point
        )

    def to_system(self) -> ct.NonlinearIOSystem:
        """Return a `StateSpace`, or an affine system if the operating point needs one."""
        if not (self.drift.any() or self.level.any()):
            return self.to_state_space()
        return ct.nlsys(
            lambda t, x, u, params: self.A @ x + self.B @ u + self.drift,
            lambda t, x, u, params: self.C @ x + self.D @ u + self.level,
            **self.labels,
        )

    def to_state_space(self) -> ct.StateSpace:
        return ct.ss(*map(np.array, (self.A, self.B, self.C, self.D)), dt=0, **self.labels)


class PlantByMode(tuple[Plant, ...]):
    """A linear plant for each of the controller's modes. The first one names the signals."""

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
    """Copy a continuous-time `StateSpace`, or ``ct.ss(plant)`` for a transfer function."""
    if isinstance(plant, Plant):
        return plant
    if not isinstance(plant, ct.StateSpace | ct.TransferFunction):
        raise TypeError(
            f"{name} must be a StateSpace or TransferFunction, received {type(plant).__name__}; "
            "build one with ct.ss or ct.tf, or use ct.linearize on a nonlinear system"
        )
    check_continuous(plant, name)
    if isinstance(plant, ct.TransferFunction):
        plant = _realization(plant, name)
    if plant.nstates == 0:
        raise ValueError(f"{name} is a static gain; give a model with states")
    A, B, C, D = (as_array(getattr(plant, key), f"{name}.{key}") for key in "ABCD")
    states, inputs, outputs = map(
        tuple, (plant.state_labels, plant.input_labels, plant.output_labels)
    )
    return Plant(A, B, C, D, states, inputs, outputs)


def check_continuous(plant: ct.InputOutputSystem, name: str) -> None:
    if plant.isdtime(strict=True):
        raise ValueError(
            f"{name} is discrete-time (dt = {plant.dt}); give the continuous-time model, "
            "and pass dt= where the controller is to be sampled"
        )


def _realization(plant: ct.TransferFunction, name: str) -> ct.StateSpace:
    for numerator, denominator in zip(plant.num_array.flat, plant.den_array.flat, strict=True):
        as_array(np.concatenate([numerator, denominator]), name)
        if len(numerator) > len(denominator):
            raise ValueError(f"{name} has more zeros than poles; give a proper transfer function")
    realization = ct.ss(plant)
    if plant.issiso() and realization.nstates != len(plant.den_array[0, 0]) - 1:
        return _without_false_cancellation(plant, realization)
    return realization


def _without_false_cancellation(
    plant: ct.TransferFunction, reduced: ct.StateSpace
) -> ct.StateSpace:
    """Slycot's rank test drops states of plants in extreme units; only a true cancellation may."""
    poles = np.abs(plant.poles())
    points = (0.3 + 1j) * (poles[poles > 0] if poles.any() else np.ones(1))
    if reduced.nstates and np.allclose(reduced(points), plant(points), rtol=1e-9, atol=0):
        return reduced
    numerator = plant.num_array[0, 0]
    denominator = plant.den_array[0, 0]
    order = len(denominator) - 1
    numerator = np.pad(numerator / denominator[0], (order + 1 - len(numerator), 0))
    A = scipy.linalg.companion(denominator)
    C = numerator[1:] + numerator[0] * A[0]
    return ct.ss(
        A, np.eye(order, 1), C, numerator[0], inputs=plant.input_labels, outputs=plant.output_labels
    )


def plants_by_mode(plant: PlantLike | Sequence[PlantLike], nmodes: int) -> list[Plant]:
    """Accept one plant for all modes, or one for each."""
    if not isinstance(plant, list | tuple):
        return [as_plant(plant)] * nmodes
    if len(plant) != nmodes:
        raise ValueError(
            f"give one plant, or one for each of {nmodes} modes; received {len(plant)}"
        )
    return [as_plant(each, f"plant {index}") for index, each in enumerate(plant)]


def as_one_plant(plants: Sequence[Plant]) -> LinearPlant:
    """Return the plant that all modes share, or else a plant for each mode."""
    is_shared = all(plant is plants[0] for plant in plants)
    return plants[0] if is_shared else PlantByMode(plants)


def plants_by_level(plant: PlantLike | Sequence[PlantLike]) -> list[Plant]:
    """Accept one plant for both levels of an on/off input, or two that share their states."""
    plants = plants_by_mode(plant, 2)
    given = plant if isinstance(plant, Sequence) else []
    pairs = [[getattr(each, key) for each in plants] for key in "ABCD"]
    is_realized = any(isinstance(each, ct.TransferFunction) for each in given)
    if is_realized and not all(np.array_equal(*pair) for pair in pairs):
        raise ValueError(
            "transfer functions do not say which states carry over at a switch; give two "
            "StateSpace models with the same states"
        )
    return plants


def fed_back(A: Array, B: Array, K: Array, d: Array) -> Array:
    """Return ``A x + B u`` under ``u = K x + d`` as rows on ``[x, 1]``; for stacked gains, each."""
    return np.concatenate([A + B @ K, B @ d[..., None]], axis=-1)
