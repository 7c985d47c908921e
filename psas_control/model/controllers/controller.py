"""Switching affine state feedback."""

from functools import cached_property
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import Labels, as_array, as_labels
from psas_control.base.report import Report, Section
from psas_control.digital.law import Feedback, Law
from psas_control.digital.part import ControllerPart, Dynamics, as_table
from psas_control.model.controllers.discrete import (
    SIDE,
    SampledController,
    as_input_limits,
    as_sample_time,
    switching_tables,
)
from psas_control.model.plant import Plant
from psas_control.model.systems.linearization import PiecewiseAffine, copied_names
from psas_control.model.systems.partition import Partitioned, as_partition, partition_of


class Controller(Partitioned, Report, PiecewiseAffine):
    """Switching gains, and parts with states of their own; see `ControllerPart`."""

    _K: Array
    _d: Array
    _parts: tuple[ControllerPart, ...] = ()
    _first = 0  # The gains read the measurements and then the states, from this one on.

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
            row (lower, upper) for each input. An observer is told the limited input.
        name : str, optional
        method, alpha, prewarp_frequency, copy_names : optional
            As ``ct.c2d(controller, dt)`` passes them. The only method is ``"zoh"``.
        **labels
            Other names for the ``inputs``, ``outputs`` or ``states``.

        Returns
        -------
        NonlinearIOSystem
            Discrete-time, with this controller's signal names. Its states are the observer's
            estimate, if any; with hysteresis, a last state ``side`` is -1 after a sample in
            mode 0, +1 after one in mode 1, and 0 before the first.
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
        names["states"] += [SIDE] if self.hysteresis else []
        if not copy_names:
            names = {kind: len(names[kind]) for kind in ("inputs", "outputs", "states")}
        names |= labels | ({} if name is None else {"name": name})
        return SampledController(law_of(self, dt, input_limit), self.nstates, dt, names)

    def _sensors(self, plant: Plant) -> tuple[Array, Array]:
        raise NotImplementedError

    @cached_property
    def _dynamics(self) -> Dynamics:
        parts = [part.dynamics() for part in self._parts]
        return Dynamics.joined(parts, self.ninputs, self.noutputs)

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
        A, L, B = self._dynamics
        return A @ np.ravel(states) + L @ np.ravel(y) + B @ self._output(t, states, y, params)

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

    def _sensors(self, plant: Plant) -> tuple[Array, Array]:
        if (plant.ninputs, plant.nstates) != self.K.shape[1:]:
            raise ValueError(
                f"the plant has (inputs, states) = {(plant.ninputs, plant.nstates)} but the gains "
                f"are for {self.K.shape[1:]}; use the plant that they were designed for"
            )
        return np.eye(plant.nstates), np.zeros(plant.B.shape)

    def _describe(self) -> tuple[str, list[Section]]:
        return f"SwitchingController {self.name}", self._describe_gains("x")


def as_controller(controller: Any) -> Controller:
    """Accept a controller, or a design that carries one."""
    found = getattr(controller, "controller", controller)
    if not isinstance(found, Controller):
        raise TypeError(
            "controller must be a SwitchingController, an ObserverController or a Design, "
            f"received {type(controller).__name__}; if it came from .sample(dt), give the "
            "controller from before sampling"
        )
    return found


def sensors_of(controller: Controller, plant: Plant) -> tuple[Array, Array]:
    """Return C and D of what a controller measures on a plant; refuse a plant that misfits."""
    return controller._sensors(plant)


def dynamics_of(controller: Controller) -> tuple[Dynamics, int]:
    """Return how a controller's states move, and the first of the signals that its gains read."""
    return controller._dynamics, controller._first


def settled_loop_state(controller: Controller, x: Array) -> Array:
    """Follow a plant's state, or rows of them, by a controller's that has caught up with it."""
    return np.hstack([x, *(part.settled_at(x) for part in controller._parts)])


def law_of(controller: Controller, dt: float, input_limit: ArrayLike | None) -> Law:
    """Return the constants that `sample`, `sampled_response` and `export_c` all run on."""
    tables = controller.K, controller.d, *as_input_limits(input_limit, controller.noutputs)
    rule = switching_tables(partition_of(controller))
    feedback = Feedback(controller._first, *map(as_table, tables), **rule)
    parts: dict[str, Any] = {part.name: part.sampled(dt) for part in controller._parts}
    return Law(feedback, **parts)


def _as_gains(K: ArrayLike, d: ArrayLike) -> tuple[Array, Array]:
    K, d = as_array(K, "K"), as_array(d, "d")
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
