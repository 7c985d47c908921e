"""Theorem D of docs/theory.md: many modes, whose switching a planar two-mode core decides."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from psas_control.base.arrays import Array
from psas_control.base.linalg import balancing, homogeneous, rescaled
from psas_control.model.systems.partition import partition_of
from psas_control.model.systems.system import SwitchingSystem, switching_system
from psas_control.proof.certificate import Condition, positive
from psas_control.proof.conditions import keeps_poles_off_axis
from psas_control.proof.frequencies import peak_factor, resolving_frequencies

SAME = 1e-12  # The relative difference that is put down to rounding.
MOST_RESIDUAL = 1e-6  # The gain of the loop that such differences close through the other states.
CLEAR = 1e-9  # The least sine of a wedge's angle.
PLANE = [0, 1, -1]  # The columns of a field for the core's two states and the constant term.


class Cascade(NamedTuple):
    """A system split into a planar two-mode core, and other states that follow the core.

    Attributes
    ----------
    core : SwitchingSystem
    follower : ndarray
        The state matrix of the other states.
    conditions : list of Condition
        What Theorem D asks of the other states.
    is_exact : bool
        Whether the split holds exactly, and not just up to rounding.
    """

    core: SwitchingSystem
    follower: Array
    conditions: list[Condition]
    is_exact: bool


def cascade_of(system: SwitchingSystem) -> Cascade | None:
    """Return the system split into a core and a follower, or None if it has no such form.

    The regions must be wedges about one point of a plane, and the dynamics within that plane must
    change only across one line through the point.
    """
    guards = partition_of(system).guards
    if len(guards) < 3 or not all(1 <= len(rows) <= 2 for rows in guards):
        return None

    # Choose balanced coordinates whose first two span the plane, and sort the modes round it.
    fields = homogeneous(np.array([np.column_stack([mode.A, mode.b]) for mode in system.modes]))
    units = np.append(balancing(np.abs(fields[:, :-1, :-1]).max(axis=0)), 1)
    axes = _plane_first_axes(np.vstack(guards)[:, :-1] * units[:-1])
    if axes is None:
        return None
    frame = scipy.linalg.block_diag(axes, 1)
    ring = _ring(guards, (units[:, None] * frame)[:, :2])
    if ring is None:
        return None
    order, exits = ring
    fields = (frame.T @ rescaled(fields, units) @ frame)[order, :-1]
    faces = (exits * units @ frame)[:, PLANE]

    # Going round, the planar field must change just twice, at opposite faces of one line.
    cores = fields[:, :2][..., PLANE]
    rate = np.abs(fields[..., :-1]).max()
    sizes = [rate, rate, np.abs(fields[..., -1]).max()]
    changes = (np.abs(np.roll(cores, -1, axis=0) - cores) / sizes).max(axis=(1, 2))
    switches = np.flatnonzero(changes > SAME)
    if len(switches) != 2 or exits[switches].sum(axis=0).any():
        return None
    line = faces[switches[0]]
    core_modes = [(rows[:, :2], rows[:, 2]) for rows in cores[switches]]
    core = switching_system(core_modes, (line[:2], -line[2]))
    core_size = _distance_between_equilibria(core)
    if not core_size or not _meet_in_one_point(faces, core_size):
        return None

    # In every mode the other states must have the same matrix, and no effect on the core.
    follower = fields[0, 2:, 2:-1]
    ideal_columns = np.pad(follower, [(2, 0), (0, 0)])
    coupling = np.abs(fields[..., 2:-1] - ideal_columns).max(initial=0)
    misfit = max(coupling, np.delete(changes, switches).max() * rate)
    drive = (np.abs(fields[:, 2:][..., PLANE]) @ [1, 1, 1 / core_size]).max(initial=0)
    decay = np.abs(np.linalg.eigvals(cores[switches, :, :2]).real).min()
    conditions = _follower_conditions(follower, misfit, 1 + drive / decay, rate)
    axes_are_states = bool(np.isin(axes, (0, 1)).all())
    is_exact = not misfit and not faces[:, 2].any() and axes_are_states
    return Cascade(core, follower, conditions, is_exact)


def _plane_first_axes(normals: Array) -> Array | None:
    """Return orthonormal columns whose first two span the normals, or None if they span no plane.

    If the normals involve just two states, the columns only reorder the states, which is exact.
    """
    is_read = np.abs(normals).max(axis=0) > 0
    if is_read.sum() == 2:
        return np.eye(len(is_read))[:, np.argsort(~is_read, kind="stable")]
    _, values, right = np.linalg.svd(normals / np.linalg.norm(normals, axis=1, keepdims=True))
    rank = (values > SAME * values[0]).sum()
    return right.T if rank == 2 else None


def _ring(guards: tuple[Array, ...], plane: Array) -> tuple[list[int], Array] | None:
    """Return the regions in order round the apex, and the face between each region and the next.

    Return None unless those faces lead through every region and back, so that the regions cover
    the plane.
    """
    entered_by = {}
    exits = []
    for mode, rows in enumerate(guards):
        normals = rows @ plane / np.linalg.norm(rows @ plane, axis=1, keepdims=True)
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


def _meet_in_one_point(faces: Array, size: float) -> bool:
    """Return whether the lines ``faces @ [z, 1] = 0`` share a point, to rounding at this size."""
    apex = np.linalg.lstsq(faces[:, :2], -faces[:, 2])[0]
    terms = np.abs(faces[:, :2]) @ (size + np.abs(apex))
    return bool((np.abs(faces @ np.append(apex, 1)) <= SAME * terms).all())


def _follower_conditions(
    follower: Array, misfit: float, drive: float, rate: float
) -> list[Condition]:
    """Return the conditions that the other states are stable and do not act back on the core.

    `misfit` is the largest error in the cascade structure, and `rate` is the largest entry of the
    state matrices. `drive` is the gain by which such an error reaches the other states.
    """
    if not len(follower):
        return []
    poles = np.linalg.eigvals(follower).astype(complex)
    noise = 0.0 if keeps_poles_off_axis(follower, poles) else np.inf
    stable = positive("the other states are stable", -poles.real.max(), np.abs(poles).max(), noise)
    residual = 0.0 if misfit <= SAME * rate else np.inf
    if stable.verdict and misfit and not residual:
        # Even an error of rounding size closes a loop, which a sharp resonance could amplify.
        omegas = resolving_frequencies(poles)
        shifted = 1j * omegas[:, None, None] * np.eye(len(poles)) - follower
        peak = peak_factor(omegas, poles) / np.linalg.svd(shifted, compute_uv=False).min()
        residual = len(poles) * misfit * drive * peak
    name = "the other states have one matrix, and do not reach the core"
    margin = float(2 * MOST_RESIDUAL / (MOST_RESIDUAL + residual) - 1)
    return [stable, Condition(name, margin > 0, margin, detail=f"residual {residual:.2g}")]
