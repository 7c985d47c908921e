"""What every switched python-control system shares, whether its modes can be listed or not."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_labels
from psas_control.base.report import Report
from psas_control.engine.catalogue import Catalogue
from psas_control.engine.layout import Layout
from psas_control.model.systems.linearization import PiecewiseAffine
from psas_control.model.systems.mode import Mode


class PiecewiseSystem(Report, PiecewiseAffine):
    """A continuous-time system that is affine in each mode."""

    _not_copied = ("_layout", "_catalogue")

    def __init__(self, sizes: dict[str, int], name: str | None, **labels: Any) -> None:
        for kind, size in sizes.items():
            labels[kind] = as_labels(labels.get(kind), kind, size)
        super().__init__(self._update, self._output, name=name, dt=0, **labels)

    def _build_layout(self) -> Layout:
        raise NotImplementedError

    def _mode_at(self, x: Array, v: Array) -> Mode:
        """Return the active mode at the state `x`, for python-control's own algorithms."""
        raise NotImplementedError

    @cached_property
    def _layout(self) -> Layout:
        return self._build_layout()

    @cached_property
    def _catalogue(self) -> Catalogue:
        return Catalogue(self._layout)

    def _update(self, t: float, x: ArrayLike, v: ArrayLike, params: Any) -> Array:
        x, v = self._point(x, v)
        mode = self._mode_at(x, v)
        return mode.A @ x + mode.b + mode.B @ v

    def _output(self, t: float, x: ArrayLike, v: ArrayLike, params: Any) -> Array:
        x, v = self._point(x, v)
        mode = self._mode_at(x, v)
        return mode.C @ x + mode.c + mode.D @ v

    def _point(self, x: ArrayLike, v: ArrayLike | None) -> tuple[Array, Array]:
        """Return the state and the inputs as flat float vectors, with zeros for missing inputs."""
        inputs = np.zeros(self.ninputs)
        if self.ninputs and v is not None:
            inputs += np.ravel(v)
        return np.ravel(x).astype(float), inputs

    def _matrices_at(self, x: Array, u: Array) -> tuple[ArrayLike, ...]:
        mode = self._mode_at(x, u)
        return mode.A, mode.B, mode.C, mode.D


def layout_of(system: PiecewiseSystem) -> Layout:
    """Return the system's `Layout`: its dynamics and switching rules as plain arrays."""
    return system._layout


def catalogue_of(system: PiecewiseSystem) -> Catalogue:
    """Return the simulator's cache of data on the system's modes, for runs without inputs.

    All such runs of the system share this one object.
    """
    return system._catalogue


def has_dynamics_of(system: PiecewiseSystem, other: PiecewiseSystem) -> bool:
    """Return whether two systems have the same fields, guards, jumps and coupling."""

    def numbers(layout: Layout) -> list[Any]:
        couplings = layout.state_coupling, layout.input_coupling
        links = [matrix.toarray() for matrix in couplings if matrix is not None]
        rows = [array for part in layout.parts for array in (*part.fields, *part.guards)]
        rows += [np.append(jump.trigger, jump.reset) for jump in layout.jumps]
        routes = [(jump.source, jump.target) for jump in layout.jumps]
        return [array.tolist() for array in rows + links] + routes

    return system is other or numbers(system._layout) == numbers(other._layout)
