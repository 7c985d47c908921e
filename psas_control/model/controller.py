"""Switching affine state feedback."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.engine.arrays import Array
from psas_control.model.base import as_labels, refuse_memory
from psas_control.model.checks import as_array
from psas_control.model.partition import Region, Surface, as_partition
from psas_control.model.report import Report, Section
from psas_control.model.system import Labels


class SwitchingController(Report, ct.NonlinearIOSystem):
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

    @property
    def K(self) -> Array:
        """Gains, (mode, input, state), for ``u = K x + d``: the opposite sign to ``ct.place``."""
        return self._K

    @property
    def d(self) -> Array:
        """Offsets, (mode, input)."""
        return self._d

    @property
    def surface(self) -> Surface | None:
        return self._partition.surface

    @property
    def regions(self) -> tuple[Region, ...]:
        return self._partition.regions

    @property
    def hysteresis(self) -> float:
        return self._partition.hysteresis

    def _update(self, t: float, state: ArrayLike, x: ArrayLike, params: Any) -> Array:
        return np.zeros(0)

    def _output(self, t: float, state: ArrayLike, x: ArrayLike, params: Any) -> Array:
        x = np.ravel(x).astype(float)
        mode = self._mode_at(x)
        return self.K[mode] @ x + self.d[mode]

    def _mode_at(self, x: Array) -> int:
        if self.hysteresis:
            raise refuse_memory(f"controller {self.name!r}")
        mode = int(self._partition.locate(x))
        if mode < 0:
            raise ValueError(f"x = {x} lies in no region of {self.name!r}; add one that covers it")
        return mode

    def linearize(
        self,
        x0: ArrayLike = 0,
        u0: ArrayLike | None = None,
        t: float = 0,
        params: Any = None,
        eps: float | None = None,
        copy_names: bool = False,
        **kwargs: Any,
    ) -> ct.StateSpace:
        """Return the gain of the mode that holds at the plant state `u0`."""
        x = np.zeros(self.ninputs) + np.ravel(0 if u0 is None else u0)
        names = {"inputs": self.input_labels, "outputs": self.output_labels} if copy_names else {}
        return ct.ss([], [], [], np.array(self.K[self._mode_at(x)]), **(names | kwargs))

    def _describe(self) -> tuple[str, list[Section]]:
        rows = [
            (mode, label, self.d[mode, index], self.K[mode, index])
            for mode in range(len(self.K))
            for index, label in enumerate(self.output_labels)
        ]
        caption = "Gains: u = K x + d (the opposite sign to ct.place)"
        gains = Section(list(rows), ("mode", "input", "d", "K"), caption)
        return f"SwitchingController {self.name}", [gains, self._partition.describe()]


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
