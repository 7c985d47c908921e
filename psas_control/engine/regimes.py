"""What a part can be doing: following one mode, or sliding on the face between two.

A regime is named by a code. Codes below the number of modes are the modes themselves.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from psas_control.engine.arrays import Array
from psas_control.engine.layout import Layout, Part
from psas_control.engine.tolerances import CONTACT


@dataclass(frozen=True, eq=False)
class Slide:
    """Filippov's motion: the mix of two fields that keeps the state on their common face.

    Attributes
    ----------
    shared, fields
        Each mode's guard on the face, by index, and its field.
    faces
        Rows that stay zero: the face, and its derivatives as far as both modes agree on them.
    pushes
        How fast each field changes the last of those rows. The first is positive on the slide,
        and the second negative.
    is_affine
        Whether the mixed field is affine, so that the regime's own field is exact.
    """

    modes: tuple[int, int]
    shared: tuple[int, int]
    fields: tuple[Array, Array]
    faces: Array
    pushes: Array
    is_affine: bool

    def share(self, points: Array) -> Array:
        """Return the weight of the second mode at ``[z, 1]``, or at each such column."""
        first, second = self.pushes @ points
        return first / (first - second)


@dataclass(frozen=True, eq=False)
class Regime:
    """A part's field, and the guards that stay at most zero while it holds."""

    part: int
    code: int
    field: Array
    guards: Array
    slide: Slide | None = None


def sliding_code(part: Part, first: int, second: int) -> int:
    return part.nmodes * (1 + first) + second


def common_face(part: Part, first: int, second: int) -> tuple[int, int] | None:
    """Return the two guards between neighbouring modes; None if they meet in less than a face."""
    opposite = (part.guards[first][:, None] == -part.guards[second][None]).all(axis=2)
    pairs = np.argwhere(opposite)
    return tuple(pairs[0]) if len(pairs) == 1 else None


def build_regime(layout: Layout, index: int, code: int) -> Regime:
    part = layout.parts[index]
    if code < part.nmodes:
        return Regime(index, code, layout.field(index, code), layout.lift(index, part.guards[code]))
    first, second = divmod(code - part.nmodes, part.nmodes)
    shared = common_face(part, first, second)
    assert shared is not None
    guards = [layout.lift(index, part.guards[mode]) for mode in (first, second)]
    fields = layout.field(index, first), layout.field(index, second)
    own = layout.states_of(index)
    faces, pushes = _faces_and_pushes(guards[0][shared[0]], fields, own)
    field = _affine_mix(faces[-1], fields, pushes, own)
    edges = [np.delete(rows, face, axis=0) for rows, face in zip(guards, shared, strict=True)]
    slide = Slide((first, second), shared, fields, faces, pushes, field is not None)
    guards = np.vstack([-pushes[0], pushes[1], np.unique(np.vstack(edges), axis=0)])
    return Regime(index, code, fields[0] if field is None else field, guards, slide)


def _faces_and_pushes(face: Array, fields: tuple[Array, Array], own: slice) -> tuple[Array, Array]:
    """Differentiate the face until the two modes differ, as a relay of higher degree needs."""
    faces = [face]
    while True:
        normal = faces[-1][own]
        sizes = np.abs(normal) @ np.abs(fields)
        pushes = _cleaned(normal @ np.array(fields), sizes)
        if _cleaned(pushes[0] - pushes[1], sizes.sum(axis=0)).any() or len(faces) == len(normal):
            return np.array(faces), pushes
        if np.count_nonzero(pushes[0][:-1]) > np.count_nonzero(pushes[0][own]):
            return np.array(faces), pushes  # The next derivative would need other parts' fields.
        faces.append(pushes[0])


def _affine_mix(
    face: Array, fields: tuple[Array, Array], pushes: Array, own: slice
) -> Array | None:
    """Return the sliding field if the modes' difference has one direction on the face."""
    normal = face[own]
    if not normal.any():
        return None
    # Eliminating one state restricts the difference to the face.
    pivot = own.start + np.abs(normal).argmax()
    jump, size = fields[1] - fields[0], np.abs(fields).sum(axis=0)
    size = size + np.outer(size[:, pivot], np.abs(face / face[pivot]))
    jump = _cleaned(jump - np.outer(jump[:, pivot], face / face[pivot]), size)
    across, across_size = normal @ jump, np.abs(normal) @ size
    best = np.argmax(np.abs(across) / np.where(across_size > 0, across_size, 1))
    if abs(across[best]) <= CONTACT * across_size[best]:
        return None
    direction = jump[:, best] / across[best]
    doubt = (size[:, best] + np.abs(direction) * across_size[best]) / abs(across[best])
    allowed = size + np.outer(np.abs(direction), across_size) + np.outer(doubt, np.abs(across))
    if _cleaned(jump - np.outer(direction, across), allowed).any():
        return None
    correction = np.outer(direction, pushes[0])
    return _cleaned(fields[0] - correction, np.abs(fields[0]) + np.abs(correction))


def _cleaned(values: Array, sizes: Array) -> Array:
    """Set to zero what is only the rounding of terms of these sizes."""
    return np.where(np.abs(values) > CONTACT / 8 * sizes, values, 0.0)


def snapped(z: Array, size: Array, row: Array) -> Array:
    """Put a state that is nearly on a hyperplane on it, by moving its least certain entry."""
    weights = np.abs(row[:-1]) * size
    if not weights.any():
        return z
    pivot, z = weights.argmax(), z.copy()
    z[pivot] = 0
    z[pivot] = -(row[:-1] @ z + row[-1]) / row[pivot] + 0.0
    return z
