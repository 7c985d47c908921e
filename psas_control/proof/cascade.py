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
PLANE = [0, 1, -1]  # The core's columns, and the constant.


class Cascade(NamedTuple):
    """The planar `core`, the matrix of the states that follow it, and what is asked of those."""

    core: SwitchingSystem
    follower: Array
    conditions: list[Condition]
    is_exact: bool


def cascade_of(system: SwitchingSystem) -> Cascade | None:
    """Return None unless the regions are wedges of a plane, whose halves have one field each."""
    guards = partition_of(system).guards
    if len(guards) < 3 or not all(1 <= len(rows) <= 2 for rows in guards):
        return None
    fields = homogeneous(np.array([np.column_stack([mode.A, mode.b]) for mode in system.modes]))
    units = np.append(balancing(np.abs(fields[:, :-1, :-1]).max(axis=0)), 1)
    if (axes := _axes(np.vstack(guards)[:, :-1] * units[:-1])) is None:
        return None
    frame = scipy.linalg.block_diag(axes, 1)
    if (ring := _ring(guards, (units[:, None] * frame)[:, :2])) is None:
        return None
    order, exits = ring
    fields = (frame.T @ rescaled(fields, units) @ frame)[order, :-1]
    faces = (exits * units @ frame)[:, PLANE]

    cores = fields[:, :2][..., PLANE]
    rate = np.abs(fields[..., :-1]).max()
    sizes = [rate, rate, np.abs(fields[..., -1]).max()]
    steps = (np.abs(np.roll(cores, -1, axis=0) - cores) / sizes).max(axis=(1, 2))
    lasts = np.flatnonzero(steps > SAME)
    if len(lasts) != 2 or exits[lasts].sum(axis=0).any():
        return None
    surface = faces[lasts[0], :2], -faces[lasts[0], 2]
    core = switching_system([(rows[:, :2], rows[:, 2]) for rows in cores[lasts]], surface)
    if (reach := _reach(core, faces)) is None:
        return None

    follower = fields[0, 2:, 2:-1]
    coupling = np.abs(fields[..., 2:-1] - np.pad(follower, [(2, 0), (0, 0)])).max(initial=0)
    misfit = max(coupling, np.delete(steps, lasts).max() * rate)
    drive = (np.abs(fields[:, 2:][..., PLANE]) @ [1, 1, 1 / reach]).max(initial=0)
    decay = np.abs(np.linalg.eigvals(cores[lasts, :, :2]).real).min()
    is_exact = not (misfit or faces[:, 2].any()) and bool(np.isin(axes, (0, 1)).all())
    return Cascade(core, follower, _following(follower, misfit, 1 + drive / decay, rate), is_exact)


def _axes(normals: Array) -> Array | None:
    """Return orthonormal columns whose first two span the normals; if possible, states."""
    is_read = np.abs(normals).max(axis=0) > 0
    if is_read.sum() == 2:
        return np.eye(len(is_read))[:, np.argsort(~is_read, kind="stable")]
    _, values, right = np.linalg.svd(normals / np.linalg.norm(normals, axis=1, keepdims=True))
    return right.T if (values > SAME * values[0]).sum() == 2 else None


def _ring(guards: tuple[Array, ...], plane: Array) -> tuple[list[int], Array] | None:
    """Return the regions in their order round the apex, and the face that leads on from each.

    If that leads through all of them and back, they cover the plane.
    """
    entered_by = {}
    exits = []
    for mode, rows in enumerate(guards):
        normals = rows @ plane / np.linalg.norm(rows @ plane, axis=1, keepdims=True)
        turn = np.linalg.det(normals) if len(rows) == 2 else 1.0
        if abs(turn) < CLEAR:
            return None
        entry, leaving = rows[[0, -1] if turn > 0 else [-1, 0]]
        entered_by[(0.0 - entry).tobytes()] = mode
        exits.append(leaving + 0.0)
    order = [0]
    for _ in guards:
        order.append(entered_by.get(exits[order[-1]].tobytes(), -1))
    is_ring = order[-1] == 0 and sorted(order[1:]) == list(range(len(guards)))
    return (order[1:], np.array(exits)[order[1:]]) if is_ring else None


def _reach(core: SwitchingSystem, faces: Array) -> float | None:
    """Return the distance between the core's equilibria, if all faces meet in one point."""
    first, second = (mode.equilibrium for mode in core.modes)
    if first is None or second is None or not (reach := float(np.abs(first - second).max())):
        return None
    apex = np.linalg.lstsq(faces[:, :2], -faces[:, 2])[0]
    terms = np.abs(faces[:, :2]) @ (reach + np.abs(apex))
    return reach if (np.abs(faces @ np.append(apex, 1)) <= SAME * terms).all() else None


def _following(follower: Array, misfit: float, drive: float, rate: float) -> list[Condition]:
    if not len(follower):
        return []
    poles = np.linalg.eigvals(follower).astype(complex)
    noise = 0.0 if keeps_poles_off_axis(follower, poles) else np.inf
    stable = positive("the other states are stable", -poles.real.max(), np.abs(poles).max(), noise)
    residual = 0.0 if misfit <= SAME * rate else np.inf
    if stable.verdict and misfit and not residual:
        omegas = resolving_frequencies(poles)
        shifted = 1j * omegas[:, None, None] * np.eye(len(poles)) - follower
        peak = peak_factor(omegas, poles) / np.linalg.svd(shifted, compute_uv=False).min()
        residual = len(poles) * misfit * drive * peak
    name = "the other states have one matrix, and do not reach the core"
    margin = float(2 * MOST_RESIDUAL / (MOST_RESIDUAL + residual) - 1)
    return [stable, Condition(name, margin > 0, margin, detail=f"residual {residual:.2g}")]
