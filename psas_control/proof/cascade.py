"""Theorem D of docs/theory.md: many modes, whose switching a planar two-mode core decides."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from psas_control.base.arrays import Array
from psas_control.base.linalg import ROUNDING, balancing, homogeneous, poles_of, rescaled
from psas_control.model.systems.partition import partition_of
from psas_control.model.systems.system import SwitchingSystem, switching_system
from psas_control.proof.certificate import Condition
from psas_control.proof.conditions import stable_matrix
from psas_control.proof.frequencies import peak_factor, resolving_frequencies

SAME = 1e-12  # The relative difference that is put down to rounding.
MOST_RESIDUAL = 1e-6  # The most that such differences may move the core, relative to its size.
CLEAR = 1e-9  # The least sine of a wedge's angle.
PLANE = [0, 1, -1]  # The columns of a field for the core's two states and the constant term.


class Cascade(NamedTuple):
    """A system split into a two-state subsystem, called the core, and the states that it drives.

    The core has two modes, and does not depend on the other states.

    Attributes
    ----------
    core : SwitchingSystem
    follower : ndarray
        The state matrix of the other states.
    conditions : list of Condition
        What the cascade theorem (Theorem D of docs/theory.md) asks of the other states.
    residual : float
        How far the errors in the split could move the core, relative to its size.
    is_exact : bool
        Whether the split holds exactly, and not just up to rounding.
    """

    core: SwitchingSystem
    follower: Array
    conditions: list[Condition]
    residual: float
    is_exact: bool


def cascade_of(system: SwitchingSystem) -> Cascade | None:
    """Split the system into a two-state core and the states that it drives, or return None.

    The core alone must decide the switching: the regions must be wedges in its plane, like slices
    of a pie. The core must have just two modes, one on each side of a line through the centre.
    """
    guards = partition_of(system).guards
    if len(guards) < 3 or not all(1 <= len(rows) <= 2 for rows in guards):
        return None

    # Choose balanced coordinates whose first two span the plane, and sort the modes round it.
    given = homogeneous(np.array([np.column_stack([mode.A, mode.b]) for mode in system.modes]))
    units = np.append(balancing(np.abs(given[:, :-1, :-1]).max(axis=0)), 1)
    given = rescaled(given, units)
    axes = _plane_first_axes(np.vstack(guards)[:, :-1] * units[:-1])
    if axes is None:
        return None
    frame = scipy.linalg.block_diag(axes, 1)
    fields = frame.T @ given @ frame
    # The core is judged on its own scale, so the other states must not set its units either.
    own_units = np.ones(len(units))
    own_units[:2] = balancing(np.abs(fields[:, :2, :2]).max(axis=0))
    to_given = units[:, None] * frame * own_units
    ring = _ring(guards, to_given[:, :2])
    if ring is None:
        return None
    order, exits = ring
    fields = rescaled(fields, own_units)[order, :-1]
    faces = exits @ to_given
    # The sizes of what was summed into each entry of the core.
    is_mixed = frame != 0
    terms = rescaled(is_mixed.T @ np.abs(given).max(axis=0) @ is_mixed, own_units)[:2, PLANE]

    # Going round, the planar field must change just twice, at opposite faces of one line.
    cores = fields[:, :2][..., PLANE]
    sizes = np.array([terms[:, :2].max(), terms[:, :2].max(), terms[:, 2].max()])
    changes = np.abs(np.roll(cores, -1, axis=0) - cores).max(axis=1)
    switches = np.flatnonzero((changes > SAME * sizes).any(axis=1))
    if len(switches) != 2 or exits[switches].sum(axis=0).any():
        return None
    line = faces[switches[0], PLANE]
    core_modes = [(rows[:, :2], rows[:, 2]) for rows in cores[switches]]
    core = switching_system(core_modes, (line[:2], -line[2]))
    core_size = _distance_between_equilibria(core)
    if not core_size:
        return None
    apex, gap = _apex(faces[:, PLANE])
    reach = 1 + np.abs(apex).max() / core_size
    if gap > SAME * reach * core_size:
        return None

    # Each error is weighed by how far it could move the core, in units of the core's size.
    axes_are_states = bool(np.isin(axes, (0, 1)).all())
    errors = np.delete(changes, switches, axis=0).sum(axis=0)
    if not axes_are_states:
        errors += ROUNDING * sizes
    extents = np.array([reach, reach, 1 / core_size])
    decay = np.abs(np.linalg.eigvals(cores[switches, :, :2]).real).min()
    if not decay:
        return None
    residual = errors @ extents / decay + gap / core_size

    follower = fields[0, 2:, 2:-1]
    conditions = [stable_matrix("the other states are stable", follower)] if len(follower) else []
    if conditions and conditions[0].verdict:
        residual += _residual_through_follower(fields, faces, extents, decay)
    conditions.append(_has_structure(residual))
    is_exact = not residual and not faces[:, -1].any() and axes_are_states
    return Cascade(core, follower, conditions, float(residual), is_exact)


def _plane_first_axes(normals: Array) -> Array | None:
    """Return orthonormal axes, as columns, of which the first two span the plane of `normals`.

    Return None if the rows of `normals` do not span a plane.
    """
    is_read = np.abs(normals).max(axis=0) > 0
    count = is_read.sum()
    axes = np.eye(len(is_read))[:, np.argsort(~is_read, kind="stable")]
    if count == 2:
        return axes
    _, values, right = np.linalg.svd(_unit_rows(normals[:, is_read]))
    axes[:, :count] = axes[:, :count] @ right.T
    rank = (values > SAME * values[0]).sum()
    return axes if rank == 2 else None


def _unit_rows(rows: Array) -> Array:
    """Return `rows` with each row scaled to a length of 1, computed without overflow."""
    return rows / np.hypot.reduce(rows, axis=1, keepdims=True, initial=0)


def _ring(guards: tuple[Array, ...], plane: Array) -> tuple[list[int], Array] | None:
    """Return the order of wedge-shaped regions around their apex, and the boundaries between them.

    `guards` contains each region's inequalities, and the columns of `plane` span the plane of the
    wedges. Boundary k separates the kth region in that order from the next region. Return None if
    the regions do not form one full ring around the apex.
    """
    entered_by = {}
    exits = []
    for mode, rows in enumerate(guards):
        normals = _unit_rows(rows @ plane)
        turn = np.linalg.det(normals) if len(rows) == 2 else 1.0
        if abs(turn) < CLEAR:
            return None
        entry, leaving = rows[[0, -1] if turn > 0 else [-1, 0]]
        # Faces are matched by their bytes, so the arithmetic with 0.0 turns any -0.0 into 0.0.
        entered_by[(0.0 - entry).tobytes()] = mode
        exits.append(leaving + 0.0)
    order = [0]
    for _ in guards:
        order.append(entered_by.get(exits[order[-1]].tobytes(), -1))
    is_ring = order[-1] == 0 and sorted(order[1:]) == list(range(len(guards)))
    return (order[1:], np.array(exits)[order[1:]]) if is_ring else None


def _distance_between_equilibria(core: SwitchingSystem) -> float | None:
    """Return the distance between the two modes' equilibria, or None if a mode has none."""
    first = core.modes[0].equilibrium
    second = core.modes[1].equilibrium
    if first is None or second is None:
        return None
    return float(np.abs(first - second).max())


def _apex(faces: Array) -> tuple[Array, float]:
    """Return the point where some lines in a plane come closest to meeting, and its error.

    Each row of `faces` gives a line, ``row @ [z, 1] = 0``. The point z is a least-squares fit. The
    error is the distance from z to the farthest line.
    """
    faces = faces / np.hypot(faces[:, :1], faces[:, 1:2])
    apex = np.linalg.lstsq(faces[:, :2], -faces[:, 2])[0].astype(float)
    return apex, float(np.abs(faces @ np.append(apex, 1)).max())


def _residual_through_follower(fields: Array, faces: Array, extents: Array, decay: float) -> float:
    """Return how far the driven states could disturb the core, relative to the core's size.

    The core is the two-state subsystem that drives the other states. Ideally they do not act back
    on it, but rounding errors leave a small feedback, which a resonance could amplify.
    """
    follower = fields[0, 2:, 2:-1]
    mismatch = np.abs(fields[:, 2:, 2:-1] - follower).max()
    coupling = np.abs(fields[:, :2, 2:-1]).max() / decay
    tilt = np.abs(faces[:, 2:-1] / np.hypot(faces[:, :1], faces[:, 1:2])).max()
    if not (mismatch or coupling or tilt):
        return 0.0
    if max(mismatch, coupling * decay) > SAME * np.abs(fields[..., :-1]).max():
        return np.inf
    poles = poles_of(follower)
    omegas = resolving_frequencies(poles)
    shifted = 1j * omegas[:, None, None] * np.eye(len(poles)) - follower
    peak = peak_factor(omegas, poles) / np.linalg.svd(shifted, compute_uv=False).min()
    drive = (np.abs(fields[:, 2:][..., PLANE]) @ extents).max()
    return float(len(poles) * peak * (mismatch + (coupling + tilt) * drive))


def _has_structure(residual: float) -> Condition:
    """Return the condition that the system is a cascade, up to a negligible `residual`.

    In a cascade, a two-state subsystem drives the other states and is not affected by them.
    `residual` is how far departures from that form could move the subsystem, relative to its size.
    """
    name = "the core has two fields, and the rest has one matrix and does not reach it"
    margin = float(2 * MOST_RESIDUAL / (MOST_RESIDUAL + residual) - 1)
    return Condition(name, margin > 0, margin, detail=f"residual {residual:.2g}")
