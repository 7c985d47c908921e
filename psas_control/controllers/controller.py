"""Switching affine state feedback."""

import math
from functools import cached_property
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import Labels, as_array, as_labels, distinct_labels
from psas_control.base.errors import warn
from psas_control.base.report import Report, Section
from psas_control.controllers.discrete import (
    SampledController,
    as_input_limits,
    as_sample_time,
    check_has_setpoints,
)
from psas_control.controllers.estimator import Estimator
from psas_control.controllers.parts.feedback import Feedback
from psas_control.controllers.parts.law import Law
from psas_control.controllers.parts.part import Dynamics, as_compiled
from psas_control.controllers.parts.schedule import Setpoints
from psas_control.model.nonlinear_plant import AnyPlant
from psas_control.model.plant import Plant
from psas_control.model.systems.linearization import PiecewiseAffine, copied_names
from psas_control.model.systems.partition import Partitioned, Surface, as_partition


class Controller(Partitioned, Report, PiecewiseAffine):
    """Switching gains, on the plant's state or on an estimate of it, and on any further states."""

    _K: Array
    _d: Array
    _estimator: Estimator | None = None

    @property
    def K(self) -> Array:
        """Gains, (mode, input, state), for ``u = K x + d``: the opposite sign to ``ct.place``."""
        return self._K

    @property
    def d(self) -> Array:
        """Offsets, (mode, input)."""
        return self._d

    def sample(
        self,
        dt: float,
        *,
        input_limit: ArrayLike | None = None,
        name: str | None = None,
        setpoints: bool = False,
        method: str = "zoh",
        alpha: float | None = None,
        prewarp_frequency: float | None = None,
        copy_names: bool = True,
        **labels: Labels,
    ) -> ct.NonlinearIOSystem:
        """Return the digital controller, to be connected to ``ct.c2d(plant, dt)``.

        Parameters
        ----------
        dt : float
            The time between samples.
        input_limit : array_like, optional
            The greatest magnitude of the plant's input: one number, or one for each input; or a
            pair (lower, upper), for all inputs or for each. An observer is told the limited input.
        name : str, optional
        setpoints : bool, optional
            For a regulated controller, append the inputs ``period``, ``amplitude`` and ``offset``.
        method, alpha, prewarp_frequency, copy_names : optional
            As ``ct.c2d(controller, dt)`` passes them. The only method is ``"zoh"``.
        **labels
            Other names for the ``inputs``, ``outputs`` or ``states``.

        Returns
        -------
        NonlinearIOSystem
            Discrete-time, with this controller's signal names. Its zero state is its start. The
            states are an observer's estimate, less the operating point, and then a regulator's.
            With hysteresis, a last state ``side`` is -1 after a sample in mode 0, and +1 after
            one in mode 1.
        """
        dt = as_sample_time(dt)
        if (method, alpha, prewarp_frequency) != ("zoh", None, None):
            raise ValueError(
                "a switching controller holds its output between samples, so the only method is "
                f'"zoh", received {method!r}; leave out method, alpha and prewarp_frequency'
            )
        if unknown := labels.keys() - {"inputs", "outputs", "states"}:
            raise TypeError(f"sample got the unexpected keywords {sorted(unknown)}")
        names = copied_names(self, "sampled")
        law = law_of(self, dt, input_limit)
        names["states"] = sampled_state_labels(self, law)
        if self.hysteresis:
            names["states"].append("side")
        if setpoints:
            check_has_setpoints(law)
            names["inputs"] = distinct_labels(names["inputs"], Setpoints._fields)
        if not copy_names:
            names = {kind: len(names[kind]) for kind in ("inputs", "outputs", "states")}
        if name is not None:
            names["name"] = name
        return SampledController(law, self.ninputs, dt, names | labels)

    @property
    def _first(self) -> int:
        """Return where the gains start to read, in the measurements followed by the states."""
        return self.ninputs if self._estimator else 0

    @cached_property
    def _dynamics(self) -> Dynamics:
        """Return how the controller's states move in continuous time."""
        if self._estimator is None:
            return self._extended(Dynamics.zero(0, self.ninputs, self.noutputs))
        return self._extended(self._estimator.observer.dynamics())

    def _extended(self, dynamics: Dynamics) -> Dynamics:
        """Return an observer's `dynamics` with the further states of this kind of controller."""
        return dynamics

    def _sampled_parts(self, dt: float) -> dict[str, Any]:
        """Return the fields of `Law` that this kind of controller fills, besides the observer."""
        gains = Feedback(self.K, self.d)
        if self.surface is not None:
            normal, offset = self.surface
            low = offset - self.hysteresis
            high = offset + self.hysteresis
            return {"feedback": gains._replace(normal=normal, low=low, offset=offset, high=high)}
        guards = self._partition.guards
        rows = np.vstack(guards)
        first = np.cumsum([0, *map(len, guards)], dtype=np.int64)
        gains = gains._replace(faces=rows[:, :-1], bounds=0.0 - rows[:, -1], first=first)
        return {"feedback": gains}

    def _read(self, states: ArrayLike, y: ArrayLike) -> tuple[Array, int]:
        """Return the signals that the gains read, and their mode."""
        signals = np.append(np.zeros(self.ninputs) + np.ravel(y), np.ravel(states)[: self.nstates])
        x = signals[self._first :][: self.K.shape[2]]
        return x, self._locate(x, "controller", self.name)

    def _output(self, t: float, states: ArrayLike, y: ArrayLike, params: Any) -> Array:
        x, mode = self._read(states, y)
        return self.K[mode] @ x + self.d[mode]

    def _update(self, t: float, states: ArrayLike, y: ArrayLike, params: Any) -> Array:
        if not self.nstates:
            return np.zeros(0)
        A, L, B, b = self._dynamics
        x, mode = self._read(states, y)
        u = self.K[mode] @ x + self.d[mode]
        return A @ np.ravel(states) + L @ np.ravel(y) + B @ u + b[mode % len(b)]

    def _matrices_at(self, x: Array, u: Array) -> tuple[ArrayLike, ...]:
        return self._dynamics.under(self.K[self._read(x, u)[1]], self._first)

    def _describe_gains(self, argument: str) -> list[Section]:
        rows = [
            (mode, label, self.d[mode, index], self.K[mode, index])
            for mode in range(len(self.K))
            for index, label in enumerate(self.output_labels)
        ]
        caption = f"Gains: u = K {argument} + d (the opposite sign to ct.place)"
        gains = Section(rows, ("mode", "input", "d", "K"), caption)
        return [gains, self._partition.describe()]


class SwitchingController(Controller):
    """The static map ``u = K[i] @ x + d[i]`` from state to input, in mode i.

    The sign of `K` is the opposite of ``ct.place``'s.

    Parameters
    ----------
    K : array_like, (mode, input, state)
        For one input, (mode, state) will do.
    d : array_like, (mode, input)
        For one input, a number for each mode will do.
    surface, regions, hysteresis
        Which mode holds where, as in `switching_system`.
    inputs, outputs, name : optional
        Names of the plant's states, of the plant's inputs, and of this system.
    """

    def __init__(
        self,
        K: ArrayLike,
        d: ArrayLike,
        surface: Any = None,
        *,
        regions: Any = None,
        hysteresis: float = 0,
        inputs: Labels = None,
        outputs: Labels = None,
        name: str | None = None,
    ) -> None:
        self._K, self._d = _as_gains(K, d)
        nmodes, ninputs, nstates = self._K.shape
        self._partition = as_partition(surface, regions, hysteresis, nmodes, nstates)
        super().__init__(
            self._update,
            self._output,
            inputs=as_labels(inputs or [f"x[{i}]" for i in range(nstates)], "inputs", nstates),
            outputs=as_labels(outputs or [f"u[{i}]" for i in range(ninputs)], "outputs", ninputs),
            states=0,
            name=name,
            dt=None,
        )

    def _describe(self) -> tuple[str, list[Section]]:
        return f"SwitchingController {self.name}", self._describe_gains("x")


def as_controller(controller: Any) -> Controller:
    """Return the controller that is given, or the one that a design carries."""
    found = getattr(controller, "controller", controller)
    if not isinstance(found, Controller):
        raise TypeError(
            "controller must be a SwitchingController, an ObserverController or a Design, "
            f"received {type(controller).__name__}; if it came from .sample(dt), give the "
            "controller from before sampling"
        )
    return found


def as_digital(controller: Any, dt: Any) -> tuple[Controller, float]:
    """Return a controller, or a design's, and its checked `dt`. Warn if the design has another."""
    found = as_controller(controller)
    dt = as_sample_time(dt)
    designed_dt = getattr(getattr(controller, "specification", None), "dt", None)
    if designed_dt is not None and not math.isclose(dt, designed_dt, rel_tol=1e-6):
        warn(
            f"the gains are corrected for dt = {designed_dt:g}, so at dt = {dt:g} the loop will "
            "miss its specification; synthesize again with this dt"
        )
    return found, dt


def surface_of(controller: Controller) -> Surface:
    """Return the surface of a controller that is known to have one."""
    assert controller.surface is not None
    return controller.surface


def estimator_of(controller: Controller) -> Estimator | None:
    """Return a controller's observer, or None if it measures the plant's state."""
    return controller._estimator


def measured_outputs(controller: Controller, plant: AnyPlant) -> list[int] | None:
    """Return the positions of the outputs that a controller measures, or None for the state.

    Raises ValueError if the controller does not fit the plant.
    """
    if controller._estimator is not None:
        return controller._estimator.rows_on(plant)
    sizes = controller.noutputs, controller.ninputs
    if (plant.ninputs, plant.nstates) != sizes:
        raise ValueError(
            f"the plant has (inputs, states) = {(plant.ninputs, plant.nstates)} but the gains "
            f"are for {sizes}; use the plant that they were designed for, or output_feedback"
        )
    return None


def sensors_of(controller: Controller, plant: Plant) -> tuple[Array, Array, Array]:
    """Return C, D and the constant term of what a controller measures on a plant."""
    rows = measured_outputs(controller, plant)
    if rows is None:
        return np.eye(plant.nstates), np.zeros(plant.B.shape), np.zeros(plant.nstates)
    return plant.C[rows], plant.D[rows], plant.level[rows]


def dynamics_of(controller: Controller) -> tuple[Dynamics, int]:
    """Return how a controller's states move, and the first of the signals that its gains read."""
    return controller._dynamics, controller._first


def settled_loop_state(controller: Controller, x: Array) -> Array:
    """Return a plant's state, or rows of them, followed by an exact estimate for any observer."""
    return np.tile(x, 2) if controller._estimator else x


def with_right_estimate(states: Array, nstates: int, controller: Controller) -> Array:
    """Return rows of a loop's states for the loop under `controller`, with an exact estimate.

    `controller` has an observer, and the plant has `nstates` states. Any estimate in `states` is
    replaced, and a regulator's states are kept.
    """
    x = states[:, :nstates]
    own = states.shape[1] - (controller.nstates - nstates)
    return np.hstack([x, x, states[:, own:]])


def law_of(controller: Controller, dt: float, input_limit: ArrayLike | None) -> Law:
    """Return the constants that `sample`, `sampled_response` and `export_c` all run on."""
    parts = controller._sampled_parts(dt)
    parts["lower"], parts["upper"] = as_input_limits(input_limit, controller.noutputs).T
    if controller._estimator is not None:
        parts["observer"] = controller._estimator.sampled(dt)
    return Law(**{name: as_compiled(part) for name, part in parts.items()})


def sampled_state_labels(controller: Controller, law: Law) -> list[str]:
    """Return the names of the states of a controller's digital form, whose constants are `law`."""
    estimates = controller._estimator.labels["states"] if controller._estimator else []
    return distinct_labels(estimates, law.regulator_labels)


def _as_gains(K: ArrayLike, d: ArrayLike) -> tuple[Array, Array]:
    """Return `K` as (mode, input, state) and `d` as (mode, input)."""
    K = as_array(K, "K")
    d = as_array(d, "d")
    if K.ndim == 2:
        K = K[:, None, :]
    if K.ndim != 3 or K.size == 0:
        raise ValueError(f"K must have shape (mode, input, state), received {K.shape}")
    nmodes, ninputs, _ = K.shape
    if np.squeeze(d).shape != tuple(size for size in (nmodes, ninputs) if size != 1):
        raise ValueError(
            f"d must have shape (mode, input) = {(nmodes, ninputs)}, received {d.shape}"
        )
    return K, d.reshape(nmodes, ninputs)
