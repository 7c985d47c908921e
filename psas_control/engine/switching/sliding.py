"""Sliding on the face between two modes."""

from dataclasses import dataclass

import numpy as np

from psas_control.base.arrays import Array
from psas_control.engine.tolerances import CONTACT, cleaned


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

    def weights(self, points: Array) -> Array:
        """Return each mode's weight at each column ``[z, 1]``."""
        return np.array([1 - self.share(points), self.share(points)])


def slide_between(
    modes: tuple[int, int],
    shared: tuple[int, int],
    fields: tuple[Array, Array],
    guards: list[Array],
    own: slice,
) -> tuple[Array, Array, Slide]:
    """Return the field, the guards and the description of a slide, from those of its modes."""
    faces, pushes = _faces_and_pushes(guards[0][shared[0]], fields, own)
    field = _affine_mix(faces[-1], fields, pushes, own)
    edges = [np.delete(rows, face, axis=0) for rows, face in zip(guards, shared, strict=True)]
    limits = np.vstack([-pushes[0], pushes[1], np.unique(np.vstack(edges), axis=0)])
    slide = Slide(modes, shared, fields, faces, pushes, field is not None)
    if field is None:
        field = fields[0]  # Not exact: `Cell` mixes in the second field at each state.
    return field, limits, slide


def on_face(rows: Array, sizes: Array, face: Array, own: slice) -> tuple[Array, Array]:
    """Return affine rows and their terms' sizes, restricted to a face by eliminating one state."""
    pivot = own.start + np.abs(face[own]).argmax()
    sizes = sizes + sizes[..., [pivot]] * np.abs(face / face[pivot])
    return cleaned(rows - rows[..., [pivot]] * (face / face[pivot]), sizes), sizes


def _faces_and_pushes(face: Array, fields: tuple[Array, Array], own: slice) -> tuple[Array, Array]:
    """Return the rows that stay zero on a slide, and each mode's rate of change of the last row.

    The face is differentiated until the two modes differ, as a relay around a plant of higher
    relative degree needs.
    """
    faces = [face]
    while True:
        normal = faces[-1][own]
        sizes = np.abs(normal) @ np.abs(fields)
        pushes = cleaned(normal @ np.array(fields), sizes)
        if cleaned(pushes[0] - pushes[1], sizes.sum(axis=0)).any() or len(faces) == len(normal):
            return np.array(faces), pushes
        if np.count_nonzero(pushes[0][:-1]) > np.count_nonzero(pushes[0][own]):
            return np.array(faces), pushes  # The next derivative would need other parts' fields.
        faces.append(pushes[0])


def _affine_mix(
    face: Array, fields: tuple[Array, Array], pushes: Array, own: slice
) -> Array | None:
    """Return the sliding field if it is affine, and otherwise None.

    It is affine if the difference of the two fields has a single direction on the face.
    """
    normal = face[own]
    if not normal.any():
        return None
    difference, size = on_face(fields[1] - fields[0], np.abs(fields).sum(axis=0), face, own)
    across = normal @ difference
    across_size = np.abs(normal) @ size
    best = np.argmax(np.abs(across) / np.where(across_size > 0, across_size, 1))
    if abs(across[best]) <= CONTACT * across_size[best]:
        return None
    direction = difference[:, best] / across[best]
    direction_size = (size[:, best] + np.abs(direction) * across_size[best]) / abs(across[best])
    allowed = (
        size + np.outer(np.abs(direction), across_size) + np.outer(direction_size, np.abs(across))
    )
    if cleaned(difference - np.outer(direction, across), allowed).any():
        return None
    correction = np.outer(direction, pushes[0])
    return cleaned(fields[0] - correction, np.abs(fields[0]) + np.abs(correction))
