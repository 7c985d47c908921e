"""Switching affine state feedback."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import Labels, as_array, as_labels
from psas_control.base.report import Report, Section
from psas_control.digital.law import Law
from psas_control.model.controllers.discrete import (
    SampledController,
    as_input_limits,
    as_sample_time,
    law_from,
    switching_tables,
)
from psas_control.model.plant import Plant
from psas_control.model.systems.linearization import PiecewiseAffine
from psas_control.model.systems.partition import Partitioned, as_partition


class Controller(Partitioned, Report, PiecewiseAffine):
    """Switching gains that act on the plant's state, or on an estimate of it."""

    _K: Array
    _d: Array

    @property
    def K(self) -> Array:
        """Gains, (mode, input, state), for ``u = K x + d``: the opposite sign to ``ct.place``."""
        return self._K

    @property
    def d(self) -> Array:
        """Offsets, (mode, input)."""
        return self._d

    def sample(
        self, dt: float, *, input_limit: ArrayLike | None = None, name: str | None = None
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

        Returns
        -------
        NonlinearIOSystem
            Discrete-time, with this controller's signal names. Its states are the observer's
            estimate, if any; with hysteresis, a last state ``side`` is -1 after a sample in
            mode 0, +1 after one in mode 1, and 0 before the first.
        """
        dt = as_sample_time(dt)
        name = f"{self.name}$sampled" if name is None else name
        return SampledController(self, self._law(dt, input_limit), dt, name)

    def _law(self, dt: float, input_limit: ArrayLike | None) -> Law:
        """Return the constants that `sample`, `sampled_response` and `export_c` all run on."""
        lower, upper = as_input_limits(input_limit, self.noutputs)
        tables = switching_tables(self._partition) | self._observer_tables(dt)
        return law_from(K=self.K, d=self.d, lower=lower, upper=upper, **tables)

    def _observer_tables(self, dt: float) -> dict[str, Array]:
        return {}

    def _sensors(self, plant: Plant) -> tuple[Array, Array]:
        """Return C and D of what this controller measures on a plant; refuse one that misfits."""
        raise NotImplementedError

    def _control(self, x: ArrayLike) -> Array:
        x = np.ravel(x).astype(float)
        mode = self._mode_at(x)
        return self.K[mode] @ x + self.d[mode]

    def _mode_at(self, x: Array) -> int:
        return self._locate(x, "controller", self.name)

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

    def _update(self, t: float, state: ArrayLike, x: ArrayLike, params: Any) -> Array:
        return np.zeros(0)

    def _output(self, t: float, state: ArrayLike, x: ArrayLike, params: Any) -> Array:
        return self._control(x)

    def _sensors(self, plant: Plant) -> tuple[Array, Array]:
        if (plant.ninputs, plant.nstates) != self.K.shape[1:]:
            raise ValueError(
                f"the plant has (inputs, states) = {(plant.ninputs, plant.nstates)} but the gains "
                f"are for {self.K.shape[1:]}; use the plant that they were designed for"
            )
        return np.eye(plant.nstates), np.zeros(plant.B.shape)

    def _matrices_at(self, x: Array, u: Array) -> tuple[ArrayLike, ...]:
        return [], [], [], self.K[self._mode_at(u)]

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
