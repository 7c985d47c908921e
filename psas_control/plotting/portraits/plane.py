"""The plane that a portrait shows, and which parts of a system lie in it exactly."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.checks import as_index, as_matrix
from psas_control.base.linalg import balancing
from psas_control.cycles.return_map import has_one_surface
from psas_control.model.systems.hybrid import HybridSystem
from psas_control.model.systems.partition import partition_of
from psas_control.model.systems.piecewise import PiecewiseSystem, layout_of
from psas_control.model.systems.system import SwitchingSystem
from psas_control.plotting.style import literal

IN_PLANE = 1e-9  # How much of a row, relative to its terms, may point out of the plane.
ALIKE = 0.8  # Two signals this well correlated draw a cycle too thin to read.


@dataclass(frozen=True, eq=False)
class Plane:
    """A projection ``z = rows @ x`` of the state x onto the two coordinates z of a plot.

    `labels` name the two axes. Call the object to project an array that has one state in each row.
    """

    system: PiecewiseSystem
    rows: Array
    labels: tuple[str, str]

    def __call__(self, points: Array) -> Array:
        return points @ self.rows.T

    @cached_property
    def lift(self) -> Array:
        """Return the matrix that turns a plotted point into a state that would be drawn there.

        Many states may be drawn at the same point. The one chosen does not depend on the states'
        units.
        """
        rows = self.rows * self._units
        norms = np.linalg.norm(rows, axis=1)
        return self._units[:, None] * np.linalg.pinv(rows / norms[:, None]) / norms

    @cached_property
    def guards(self) -> list[Array] | None:
        """Return, for each mode, the inequalities of its region in the plot's coordinates z.

        Each is a matrix G, and the region is ``G @ [z, 1] <= 0``. The result is None if the system
        has no regions, or if a boundary does not project onto a line.
        """
        if not isinstance(self.system, SwitchingSystem):
            return None
        guards = partition_of(self.system).guards
        if not all(self._is_function_of_z(rows[:, :-1], np.abs(rows[:, :-1])) for rows in guards):
            return None
        return [np.column_stack([rows[:, :-1] @ self.lift, rows[:, -1]]) for rows in guards]

    @cached_property
    def fields(self) -> list[Array] | None:
        """Return, for each mode, its vector field in the plot's coordinates z.

        Each is a matrix F with ``z' = F @ [z, 1]``. The result is None if z alone does not
        determine the regions or the motion in the plane.
        """
        if self.guards is None:
            return None
        rows = self.rows
        modes = self.system.modes
        for mode in modes:
            if not self._is_function_of_z(rows @ mode.A, np.abs(rows) @ np.abs(mode.A)):
                return None
        return [np.column_stack([rows @ mode.A @ self.lift, rows @ mode.b]) for mode in modes]

    @cached_property
    def equilibria(self) -> dict[int, Array]:
        """Return a dict from mode number to that mode's equilibrium, projected onto the plane.

        Virtual equilibria, which lie outside their mode's region, are included. A mode without an
        equilibrium is left out.
        """
        modes = self.system.modes if isinstance(self.system, SwitchingSystem) else ()
        states = {index: mode.equilibrium for index, mode in enumerate(modes)}
        return {index: self(state) for index, state in states.items() if state is not None}

    def _is_function_of_z(self, rows: Array, sizes: Array) -> bool:
        """Return whether ``rows @ x`` can be computed from the plotted point alone, without x.

        `sizes` scales the rounding error allowed in each entry of `rows`.
        """
        outside = np.abs(rows - rows @ self.lift @ self.rows) @ self._units
        return self.system.nstates == 2 or bool((outside <= IN_PLANE * sizes @ self._units).all())

    @cached_property
    def _units(self) -> Array:
        """Return a natural scale for each state, found by balancing the modes' A matrices."""
        parts = layout_of(self.system).parts
        couplings = (np.abs(part.fields).max(axis=0)[:, : part.nstates] for part in parts)
        return np.concatenate([balancing(matrix) for matrix in couplings])[: self.system.nstates]


def switching_plane(system: PiecewiseSystem) -> Plane | None:
    """Return the plane that plots the switching signal and its rate of change.

    The signal is ``normal @ x``, and its rate is taken as ``normal @ A @ x`` for one mode's A.
    Returns None unless the system has exactly one switching surface and these two quantities are
    independent.
    """
    if not has_one_surface(system):
        return None
    normal = partition_of(system).guards[0][0, :-1]
    for index, mode in enumerate(system.modes):
        labels = "normal · $x$", f"normal · $A_{index}\\,x$"
        plane = Plane(system, np.array([normal, normal @ mode.A]), labels)
        if _has_rank_two(plane):
            return plane
    return None


def as_plane(system: PiecewiseSystem, projection: Any, points: Array | None = None) -> Plane:
    """Return the plane that the `projection` argument of `phase_portrait_plot` describes.

    If `projection` is None, the plane is chosen so that a cycle's `points` are well spread out.
    """
    if isinstance(projection, str) and projection == "switching":
        if plane := switching_plane(system):
            return plane
        raise ValueError(
            "projection='switching' needs one surface, whose signal is of order two or more; "
            "give two states, such as projection=(0, 1)"
        )
    signals = _named_rows(system)
    if projection is None:
        projection = _spread_pair(system, signals, points)
    given = np.array(projection, dtype=object)
    if given.shape == (2,) and all(map(np.isscalar, given)):
        names = [_as_name(each, system, signals) for each in given]
        rows = np.array([signals[name] for name in names])
    elif given.ndim == 2:
        rows = as_matrix(projection, "projection", 2, system.nstates)
        names = [_row_label(row, system.state_labels, index) for index, row in enumerate(rows)]
    else:
        raise ValueError(
            "projection must be two names or indices, a matrix with two rows, or 'switching'; "
            f"received {projection!r:.60}"
        )
    plane = Plane(system, rows, (literal(names[0]), literal(names[1])))
    if not _has_rank_two(plane):
        raise ValueError("the projection's two rows are parallel or zero; give two directions")
    return plane


def _has_rank_two(plane: Plane) -> bool:
    """Return whether the projection's two rows are independent, whatever the states' units."""
    rows = plane.rows * plane._units
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    return bool(norms.all()) and np.linalg.matrix_rank(rows / norms, rtol=1e-12) == 2


def _named_rows(system: PiecewiseSystem) -> dict[str, Array]:
    """Return a dict from signal name to the row vector that gives that signal from the state.

    Every state is included. An output is included if it is the same linear function of the state in
    all modes.
    """
    rows = dict(zip(system.state_labels, np.eye(system.nstates), strict=True))
    if isinstance(system, SwitchingSystem | HybridSystem):
        for index, name in enumerate(system.output_labels):
            row = system.modes[0].C[index]
            if all((mode.C[index] == row).all() and not mode.c[index] for mode in system.modes):
                rows.setdefault(name, row)
    return rows


def _as_name(value: int | str, system: PiecewiseSystem, signals: dict[str, Array]) -> str:
    """Return the name of the signal that `value`, one entry of a `projection` argument, selects.

    A string must be a key of `signals`. An integer is the index of a state.
    """
    names = list(signals) if isinstance(value, str) else system.state_labels
    return names[as_index(value, "each entry of projection", names)]


def _spread_pair(
    system: PiecewiseSystem, signals: dict[str, Array], points: Array | None
) -> list[str]:
    """Return the names of two signals to use as axes, so that a cycle does not look flat.

    `points` are states on the cycle. The x axis is the system's first output, provided that it
    varies. The y axis is the first state that is not strongly correlated with the x axis, or
    failing that, the least correlated state.
    """
    states = system.state_labels
    if len(states) == 2 or points is None:
        return states[:2]
    names = [name for name in system.output_labels[:1] if name in signals] + states
    values = np.array([signals[name] for name in names]) @ points.T
    is_moving = np.ptp(values, axis=1) > 1e-12 * np.abs(values).max(axis=1)
    names = [name for name, moves in zip(names, is_moving, strict=True) if moves]
    values = values[is_moving]
    correlations = np.abs(np.atleast_2d(np.corrcoef(values))[0])
    if correlations.min() > 1 - 1e-12:
        return states[:2]
    second = int(np.maximum(correlations, ALIKE).argmin())  # All below ALIKE tie; the first wins.
    return [names[0], names[second]]


def _row_label(row: Array, names: list[str], index: int) -> str:
    """Return the axis label for row number `index` of a projection matrix.

    A row that combines up to three states is written out with their `names`, such as "x − 2 v".
    """
    used = np.flatnonzero(row)
    if not 0 < len(used) <= 3:
        return f"projection[{index}] · x"
    text = ""
    for state in used:
        weight = row[state]
        sign = " − " if weight < 0 else " + "
        factor = "" if abs(weight) == 1 else f"{abs(weight):.3g} "
        text += sign + factor + names[state]
    return text.removeprefix(" + ").strip()
