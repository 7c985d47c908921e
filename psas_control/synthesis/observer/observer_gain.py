"""An observer's gain, found as state feedback for the dual plant in well-scaled units."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Self

import control as ct
import numpy as np

from psas_control import policy
from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.errors import InfeasibleError
from psas_control.base.report import show
from psas_control.model.plant import Plant
from psas_control.synthesis.gains.motion import shifted
from psas_control.synthesis.gains.placement import Placement
from psas_control.synthesis.gains.poles import without
from psas_control.synthesis.gains.scaling import (
    ScaledPlant,
    controllable_split,
    scaled_plant,
    unit_columns,
)

UNSEEN = 1e-10  # How weakly a state may show in the measurements before it counts as hidden.
NEUTRAL = 1e-7  # Rounding splits a double pole at zero by about this much.
PLACED = 1e-6  # The relative error allowed in the characteristic polynomial.


class Dual(ScaledPlant):
    """The dual plant ``(Aᵀ, Cᵀ)``, on which an observer gain is designed as state feedback.

    Its inputs stand for the sensors, and its controllable states are the plant's observable states.
    Time is in units of 1/omega, and the states are scaled to be about equally observable.
    """

    @classmethod
    def of(cls, plant: Plant, measured: list[int], omega: float) -> Self:
        """Return the scaled dual plant ``(Aᵀ, Cᵀ)`` for the outputs listed in `measured`.

        Raise InfeasibleError if a pole that does not decay is unobservable from those outputs.
        """
        C = plant.C[measured]
        labels = tuple(plant.output_labels[i] for i in measured)
        # Each sensor counts by how far the inputs can move it.
        reach = scaled_plant(plant, 0, omega, np.ones(plant.ninputs), rounded=False).state_units
        sizes = np.linalg.norm(C * reach, axis=1)
        transposed = (plant.A.T, C.T, plant.B.T, plant.D[measured].T)
        dual = Plant(*transposed, plant.state_labels, labels, plant.input_labels)
        sensor_units = 1 / np.where(sizes > 0, sizes, 1)
        scaled = scaled_plant(dual, 0, omega, sensor_units, UNSEEN, rounded=False)
        poles = scaled.uncontrollable_poles
        lasting = poles[poles.real > -UNSEEN]
        if lasting.size:
            raise InfeasibleError(
                f"the measurements {show(labels)} do not reveal the plant's poles at "
                f"{show(lasting.round(7) * omega)}, which are unobservable and do not decay; "
                "measure an output in which they show"
            )
        return cls(**vars(scaled))

    def default_gains(self, B: Array) -> Iterator[Array]:
        """Yield the Kalman gains to try by default, the quickest to settle first.

        `B` is the plant's input matrix. The filters assume strong noise at the inputs. This
        assumption recovers much of the state feedback's robustness (loop transfer recovery). The
        plant's poles are shifted during the design, to guarantee a minimum decay rate.
        """
        if not self.order:
            yield self._unscaled(np.zeros(self.B.T.shape))
            return
        model = self.controllable
        pushes = unit_columns(self.basis.T @ (B * self.state_units[:, None]))
        for decay, at_inputs, at_states in policy.KALMAN_FILTERS:
            Q = at_inputs * pushes @ pushes.T + at_states * np.eye(self.order)
            with suppress(InfeasibleError):
                K = _kalman(shifted(model.A, -decay), model.B, Q)
                yield self._unscaled(K @ self.basis.T)

    def kalman_gain(self, process: Array, sensor: Array) -> Array:
        """Return the Kalman gain, as from ``ct.lqe``, for the given noise intensities.

        `process` is the intensity matrix of the noise on the states, and `sensor` is the intensity
        matrix of the noise on the measurements.
        """
        Q = process * np.outer(self.state_units, self.state_units)
        quiet = controllable_split(self.A.T, Q, UNSEEN)[1]
        poles = np.linalg.eigvals(quiet.T @ self.A @ quiet)
        neutral = poles[np.abs(poles.real) < NEUTRAL]
        if neutral.size:
            raise InfeasibleError(
                "process_noise does not reach the plant's poles at "
                f"{show(neutral.round(7) * self.omega)}, so the Kalman filter would never correct "
                "them; add noise that does, or give poles"
            )
        R = sensor * np.outer(self.input_units, self.input_units)
        # Whitening keeps sensors of very different quality from making R look singular.
        white = np.linalg.inv(np.linalg.cholesky(R)).T
        size = np.linalg.norm(white)
        white /= size
        return self._unscaled(white @ _kalman(self.A, self.B @ white, Q * size**2))

    def placed_gain(self, poles: ComplexArray) -> Array:
        """Return the observer gain that places the observer's poles at `poles`.

        The list may include the plant's unobservable poles. Raise InfeasibleError if rounding error
        puts the poles in the wrong places.
        """
        poles = self._controllable_of(poles / self.omega)
        with np.errstate(all="ignore"):
            K = Placement.of(self.A, self.B, self.basis).with_poles(poles).K
            found = np.linalg.eigvals(self.basis.T @ self.closed(K) @ self.basis)
        # Repeated poles scatter in rounding, while their polynomial stays put.
        points = (0.1 + 1j) * np.abs(poles)[:, None]
        if np.abs(np.prod((points - found) / (points - poles), axis=1) - 1).max() > PLACED:
            raise InfeasibleError(
                f"rounding moves the observer's poles to {show(found * self.omega)}; ask for "
                "poles nearer the plant's, measure more outputs, or leave poles out"
            )
        return self._unscaled(K)

    def _controllable_of(self, poles: ComplexArray) -> ComplexArray:
        """Return the requested observer poles, without any unobservable plant poles among them."""
        if len(poles) == len(self.A):
            hidden = self.uncontrollable_poles
            poles = without(poles, hidden)
            if len(poles) > self.order:
                raise InfeasibleError(
                    f"the plant's poles at {show(hidden * self.omega)} are "
                    f"unobservable and stay where they are; give only the other {self.order}"
                )
        if len(poles) != self.order or not self.order:
            raise ValueError(
                f"poles must be one for each of the {self.order} observable states, "
                f"received {len(poles)}"
            )
        return poles

    def _unscaled(self, K: Array) -> Array:
        """Return the observer gain L in the user's units, from the gain `K` of the scaled dual.

        The observer's ``A - L C`` then has the same poles as the dual plant's ``A + B K``, apart
        from the unit of time.
        """
        return (0.0 - self.input_units[:, None] * K / self.state_units).T


def _kalman(A: Array, B: Array, Q: Array) -> Array:
    """Return a Kalman gain, written as state feedback ``u = K x`` for the dual plant (A, B).

    `Q` is the intensity of the process noise. The sensor noise has unit intensity.
    """
    R = np.eye(B.shape[1])
    with suppress(ValueError):  # Which includes LinAlgError.
        L, _, poles = ct.lqe(A.T, np.eye(len(A)), B.T, (Q + Q.T) / 2, R, method="scipy")
        if poles.real.max() < 0:
            return -L.T
    raise InfeasibleError(
        "the Kalman filter's Riccati equation has no stable solution in floating point; measure "
        "more outputs, bring the two kinds of noise nearer each other, or give poles"
    )
