"""What every switched python-control system shares, whether its modes can be listed or not."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.engine.arrays import Array
from psas_control.engine.catalogue import Catalogue
from psas_control.engine.layout import Layout
from psas_control.model.checks import as_vector
from psas_control.model.mode import Mode
from psas_control.model.report import Report


class PiecewiseSystem(Report, ct.NonlinearIOSystem):
    """A continuous-time system that is affine in each mode."""

    def __init__(self, sizes: dict[str, int], name: str | None, **labels: Any) -> None:
        for kind, size in sizes.items():
            labels[kind] = as_labels(labels.get(kind), kind, size)
        super().__init__(self._update, self._output, name=name, dt=0, **labels)

    def _layout(self) -> Layout:
        """Return the system as plain arrays, for the engine."""
        raise NotImplementedError

    def _mode_at(self, x: Array, v: Array) -> Mode:
        """Return the dynamics that hold at a state, for python-control's own algorithms."""
        raise NotImplementedError

    @cached_property
    def _catalogue(self) -> Catalogue:
        return Catalogue(self._layout())

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_catalogue"}

    def _update(self, t: float, x: ArrayLike, v: ArrayLike, params: Any) -> Array:
        x, v = self._point(x, v)
        mode = self._mode_at(x, v)
        return mode.A @ x + mode.b + mode.B @ v

    def _output(self, t: float, x: ArrayLike, v: ArrayLike, params: Any) -> Array:
        x, v = self._point(x, v)
        mode = self._mode_at(x, v)
        return mode.C @ x + mode.c + mode.D @ v

    def _point(self, x: ArrayLike, v: ArrayLike | None) -> tuple[Array, Array]:
        inputs = np.zeros(self.ninputs)
        if self.ninputs and v is not None:
            inputs += np.ravel(v)
        return np.ravel(x).astype(float), inputs

    def linearize(
        self,
        x0: ArrayLike | ct.OperatingPoint,
        u0: ArrayLike | None = None,
        t: float = 0,
        params: Any = None,
        eps: float | None = None,
        copy_names: bool = False,
        **kwargs: Any,
    ) -> ct.StateSpace:
        """Return the exact matrices of the mode that holds at `x0`, with no finite differences."""
        if isinstance(x0, ct.OperatingPoint):
            x0, u0 = x0.states, x0.inputs if u0 is None else u0  # type: ignore[union-attr]
        mode = self._mode_at(*self._point(as_vector(x0, "x0", self.nstates, fill=True), u0))
        matrices = map(np.array, (mode.A, mode.B, mode.C, mode.D))
        linear = ct.StateSpace(*matrices, 0, remove_useless_states=False)
        if copy_names:
            linear._copy_names(self, prefix_suffix_name="linearized")
        return ct.StateSpace(linear, **kwargs)


def as_labels(labels: Any, kind: str, size: int) -> list[str] | int:
    """Accept signal names as python-control does, and check that they fit and differ."""
    if labels is None or (isinstance(labels, int) and labels == size):
        return size
    names: list[Any] = [labels] if isinstance(labels, str | int) else list(labels)
    if (
        not all(isinstance(name, str) for name in names)
        or not len(names) == len(set(names)) == size
    ):
        raise ValueError(f"{kind} must be {size} distinct names, received {labels!r}")
    return names


def refuse_memory(name: str) -> ValueError:
    """Return the error for a call that needs the mode to follow from the state alone."""
    return ValueError(
        f"{name} has hysteresis, so its mode depends on the past and python-control cannot "
        "evaluate it; use psas_control.switching_response, or controller.sample(dt)"
    )
