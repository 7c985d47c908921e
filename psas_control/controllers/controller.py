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
    """The base class of controllers that switch between affine feedback laws.

    The gains act on the plant's state or on an observer's estimate of it. They may also act on
    further states that belong to the controller.
    """

    _K: Array
    _d: Array
    _estimator: Estimator | None = None

    @property
    def K(self) -> Array:
        """The feedback gains in ``u = K x + d``, with shape (mode, input, state).

        Their sign is opposite to that of ``ct.place``, which uses ``u = -K x``.
        """
        return self._K

    @property
    def d(self) -> Array:
        """The constant terms in the control law ``u = K x + d``, with shape (mode, input)."""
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
            The limit on the plant's input, as a greatest magnitude or as a pair (lower, upper).
            Give one limit for all inputs, or one for each input. Any observer receives the input
            after limiting.
        name : str, optional
        setpoints : bool, optional
            For a regulated controller, append the inputs ``period``, ``amplitude`` and ``offset``.
        method, alpha, prewarp_frequency, copy_names : optional
            These are accepted so that ``ct.c2d(controller, dt)`` works. The only method is
            ``"zoh"``.
        **labels
            Other names for the ``inputs``, ``outputs`` or ``states``.

        Returns
        -------
        NonlinearIOSystem
            A discrete-time system with this controller's signal names. Start it from the zero
            state. If there is an observer, the first states are its estimate minus the operating
            point. The states of a regulated controller come next. With hysteresis, there is a last
            state called ``side``. It is -1 after a sample in mode 0, and +1 after a sample in mode
            1.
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
        """Return how many leading entries of ``[measurements, states]`` the gains skip.

        With an observer, the gains act on its estimate, so they skip all the measurements.
        """
        return self.ninputs if self._estimator else 0

    @cached_property
    def _dynamics(self) -> Dynamics:
        """Return the matrices of the controller's continuous-time state equation."""
        if self._estimator is None:
            return self._extended(Dynamics.zero(0, self.ninputs, self.noutputs))
        return self._extended(self._estimator.observer.dynamics())

    def _extended(self, dynamics: Dynamics) -> Dynamics:
        """Return the state equation `dynamics` with this controller's extra states appended.

        `dynamics` covers only the observer's states, if any. This base class appends nothing.
        """
        return dynamics

    def _sampled_parts(self, dt: float) -> dict[str, Any]:
        """Return the constants of the digital controller, keyed by their field name in `Law`.

        The observer and the input limits are not included.
        """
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
        """Return the vector x in ``u = K x + d``, and the mode that it selects.

        For example, x is the measurement `y` under plain state feedback, and the estimate in
        `states` with an observer.
        """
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
        The rule that selects the mode from the state, as in `switching_system`.
    inputs, outputs, name : optional
        `inputs` names the controller's inputs, which are the plant's states. `outputs` names the
        controller's outputs, which drive the plant. `name` names the controller.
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
    """Return `controller` itself or, if it is a `Design`, that design's controller."""
    found = getattr(controller, "controller", controller)
    if not isinstance(found, Controller):
        raise TypeError(
            "controller must be a SwitchingController, an ObserverController or a Design, "
            f"received {type(controller).__name__}; if it came from .sample(dt), give the "
            "controller from before sampling"
        )
    return found


def as_digital(controller: Any, dt: Any) -> tuple[Controller, float]:
    """Return the controller and the sample time `dt`, after validating both.

    `controller` may be a `Design`, whose controller is then returned. A warning is issued if that
    design was made for a different sample time.
    """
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
    """Return the controller's switching surface. The caller must know that it has one."""
    assert controller.surface is not None
    return controller.surface


def estimator_of(controller: Controller) -> Estimator | None:
    """Return a controller's observer, or None if the controller measures the state directly."""
    return controller._estimator


def measured_outputs(controller: Controller, plant: AnyPlant) -> list[int] | None:
    """Return the indices of the plant's outputs that the controller measures.

    Returns None if the controller measures the plant's state instead. Raises ValueError if the
    controller does not fit the plant.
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
    """Return C, D and c such that the controller measures ``C x + D u + c`` on `plant`."""
    rows = measured_outputs(controller, plant)
    if rows is None:
        return np.eye(plant.nstates), np.zeros(plant.B.shape), np.zeros(plant.nstates)
    return plant.C[rows], plant.D[rows], plant.level[rows]


def dynamics_of(controller: Controller) -> tuple[Dynamics, int]:
    """Return the controller's state equation, and the number of signals that its gains skip.

    The signals are ``[measurements, controller states]``. With an observer, the gains skip all the
    measurements.
    """
    return controller._dynamics, controller._first


def settled_loop_state(controller: Controller, x: Array) -> Array:
    """Return the closed loop's state when the plant is at `x` and any observer has converged.

    That is ``[x, x]`` with an observer, and `x` without one. `x` may have several states as rows.
    """
    return np.tile(x, 2) if controller._estimator else x


def with_right_estimate(states: Array, nstates: int, controller: Controller) -> Array:
    """Return the closed-loop `states` with the observer's estimate set to the true state.

    Each row begins with the plant's `nstates` states. A row with no estimate has one added.
    `controller` must have an observer.
    """
    x = states[:, :nstates]
    own = states.shape[1] - (controller.nstates - nstates)
    return np.hstack([x, x, states[:, own:]])


def law_of(controller: Controller, dt: float, input_limit: ArrayLike | None) -> Law:
    """Return all constants of the controller's digital form for the sample time `dt`.

    `sample`, `sampled_response` and `export_c` all use these same constants.
    """
    parts = controller._sampled_parts(dt)
    parts["lower"], parts["upper"] = as_input_limits(input_limit, controller.noutputs).T
    if controller._estimator is not None:
        parts["observer"] = controller._estimator.sampled(dt)
    return Law(**{name: as_compiled(part) for name, part in parts.items()})


def sampled_state_labels(controller: Controller, law: Law) -> list[str]:
    """Return the names of the digital controller's states.

    `law` contains the constants of the discretized `controller`.
    """
    estimates = controller._estimator.labels["states"] if controller._estimator else []
    return distinct_labels(estimates, law.regulator_labels)


def _as_gains(K: ArrayLike, d: ArrayLike) -> tuple[Array, Array]:
    """Return `K` with shape (mode, input, state), and `d` with shape (mode, input)."""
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
