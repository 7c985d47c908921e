"""An observer with its model and its signal names, as any controller may carry one."""

import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from psas_control.base.arrays import EPS, Array, ComplexArray, StaysFrozen
from psas_control.base.checks import as_index, as_matrix
from psas_control.base.exponential import Hold
from psas_control.base.linalg import balancing, power_rate, rescaled, spectral_radius
from psas_control.base.report import Section, show
from psas_control.controllers.parts.observer import Observer, SampledObserver
from psas_control.model.nonlinear_plant import AnyPlant
from psas_control.model.plant import Plant

Measured: TypeAlias = Sequence[int | str] | int | str | None

# An error that shrinks by this factor in each sample is as good as gone.
FAST_ENOUGH = 0.25


class Estimator(StaysFrozen):
    """A state observer with gain `L` for the linear plant `model`.

    `measured` says which of the model's outputs the observer reads.
    """

    def __init__(self, model: Plant, L: ArrayLike, measured: Measured) -> None:
        self.model = model
        self.measured = rows = as_measured(measured, model)
        L = as_matrix(L, "L", model.nstates, len(rows))
        constants = model.drift, model.level[rows], model.rest.x
        self.observer = Observer(model.A, model.B, model.C[rows], model.D[rows], L, *constants)
        # Sampling takes long for a large plant, and a design asks for the same dt many times.
        self._sampled: dict[float, SampledObserver] = {}
        slowest = self.poles[0]
        if slowest.real >= 0:
            raise ValueError(
                f"the estimate does not converge: A - L C has the pole {show(slowest)}; "
                "check the sign of L, or let output_feedback choose it"
            )

    @property
    def poles(self) -> ComplexArray:
        """Return the poles of the estimate's error, slowest first."""
        return np.sort(np.linalg.eigvals(self.observer.dynamics().A).astype(np.complex128))[::-1]

    @property
    def labels(self) -> dict[str, list[str]]:
        """Return the input, output and state names of a controller built on this observer.

        The state names cover only the observer's estimate.
        """
        model = self.model
        return {
            "inputs": [model.output_labels[index] for index in self.measured],
            "outputs": list(model.input_labels),
            "states": [re.sub(r"(\[\d+\])?\Z", r"_hat\1", x, count=1) for x in model.state_labels],
        }

    def sampled(self, dt: float) -> SampledObserver:
        """Return the discrete-time observer for the sample time `dt`.

        The discretization is exact if the plant's input is held between samples.
        """
        if dt not in self._sampled:
            A, B, C, D, L, drift, level, start = self.observer
            transition, forced = Hold(A, np.column_stack([B, drift])).matrices(dt)
            change = transition - np.eye(len(A))
            L = sampled_gain(A, C, L, dt)
            observer = SampledObserver(change, forced[:, :-1], C, D, L, forced[:, -1], level, start)
            self._sampled = {dt: observer}
        return self._sampled[dt]

    def rows_on(self, plant: AnyPlant) -> list[int]:
        """Return the indices of the measured outputs among the outputs of `plant`.

        `plant` may differ from the observer's model. Outputs are matched by name if possible.
        """
        names = self.labels["inputs"]
        if plant.ninputs != self.model.ninputs:
            raise ValueError(
                f"the plant has {plant.ninputs} inputs but the controller drives "
                f"{self.model.ninputs}; give it the inputs of the plant that the controller was "
                "designed for"
            )
        if set(names) <= set(plant.output_labels):
            return [plant.output_labels.index(label) for label in names]
        if plant.noutputs == self.model.noutputs:
            return self.measured
        if plant.noutputs == len(names):
            return list(range(len(names)))
        raise ValueError(
            f"the controller measures {names} but the plant's outputs are "
            f"{list(plant.output_labels)}; give them those names, as in ct.ss(plant, outputs=)"
        )

    def describe(self) -> Section:
        rows = [("measures", self.labels["inputs"]), ("L", self.observer.L), ("poles", self.poles)]
        return Section(list(rows), caption="Observer, whose estimate x_hat also chooses the mode")


def as_measured(measured: Measured, plant: Plant) -> list[int]:
    """Return the indices of the plant's outputs that `measured` lists by name or by index.

    If `measured` is None, the indices of all outputs are returned.
    """
    if measured is None:
        measured = range(plant.noutputs)
    given: Any = [measured] if np.ndim(measured) == 0 else measured  # type: ignore[arg-type]
    indices = [as_index(each, "each of measured", plant.output_labels) for each in given]
    if not indices or len(set(indices)) < len(indices):
        raise ValueError(
            f"measured must name one or more of {list(plant.output_labels)}, each once; "
            f"received {measured!r}"
        )
    return indices


def sampled_gain(A: Array, C: Array, L: Array, dt: float) -> Array:
    """Return the discrete-time observer gain that corresponds to the continuous gain `L`.

    Each pole p of the estimate's error becomes ``exp(p dt)``. If sampling is too slow to allow
    that, the gain only makes the error decay about as fast as in continuous time.
    """
    scales = balancing(np.abs(A) + np.abs(L) @ np.abs(C))
    A = rescaled(A, scales) * dt
    C = C * scales
    L = L / scales[:, None] * dt
    transition = scipy.linalg.expm(A)
    radius = max(np.exp(np.linalg.eigvals(A - L @ C).real.max() / 2), FAST_ENOUGH)
    for method in (lambda: _matched(A, C, L), lambda: _at_least(radius, transition, C)):
        try:
            with np.errstate(all="ignore"):
                gain = method()
                if spectral_radius(transition - gain @ C) <= radius:
                    return gain * scales[:, None]
        except ValueError:  # Which includes LinAlgError.
            continue
    raise ValueError(
        f"samples {dt:g} apart do not reveal the plant's state, so no sampled observer converges; "
        "use a shorter dt"
    )


def _matched(A: Array, C: Array, L: Array) -> Array:
    """Return the discrete observer gain that moves each error pole p to exp(p), for dt = 1.

    The gain is ``T⁻¹ L``, where T solves ``T exp(A) - exp(F) T = L C`` and ``F = A - L C``. This
    makes the discrete error's matrix similar to ``exp(F)``, even if poles are repeated.

    That T also solves ``∫ exp(F (1 - s)) T exp(A s) ds = I``, for s from 0 to 1. The code halves
    this range repeatedly, and each halving is one Sylvester equation.
    """
    F = A - L @ C
    T = np.eye(len(A))
    h = 0.5
    fastest = max(power_rate(A), power_rate(F), 1.0)
    while h * fastest > EPS:
        T = scipy.linalg.solve_sylvester(scipy.linalg.expm(F * h), scipy.linalg.expm(A * h), 2 * T)
        h /= 2
    return np.linalg.solve(T, L).astype(float)


def _at_least(radius: float, transition: Array, C: Array) -> Array:
    """Return a Kalman gain that gives every observer pole a magnitude below `radius`."""
    sizes = np.linalg.norm(C, axis=1)
    R = np.diag(np.where(sizes > 0, sizes, 1.0) ** 2)
    P = scipy.linalg.solve_discrete_are(transition.T / radius, C.T, np.eye(len(transition)), R)
    return np.linalg.solve(C @ P @ C.T + R, C @ P @ transition.T).T.astype(float)
