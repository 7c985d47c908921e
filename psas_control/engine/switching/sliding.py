"""Sliding on the face between two modes."""

from dataclasses import dataclass

import numpy as np

from psas_control.base.arrays import Array
from psas_control.engine.tolerances import CONTACT, cleaned


@dataclass(frozen=True, eq=False)
class Slide:
    """Filippov sliding: a mix of two modes' vector fields that keeps the state on a surface.

    Attributes
    ----------
    shared, fields
        For each mode, `shared` holds the index of the guard that defines the surface, and `fields`
        holds the vector field.
    faces
        The affine functions that stay zero during sliding. They are the surface's function and
        those of its time derivatives that are the same in both modes.
    pushes
        The time derivative of ``faces[-1]`` in each mode. During sliding, it is positive in the
        first mode and negative in the second mode.
    is_affine
        Whether the mixed field is affine, so that ``Regime.field`` is exact.
    """

    modes: tuple[int, int]
    shared: tuple[int, int]
    fields: tuple[Array, Array]
    faces: Array
    pushes: Array
    is_affine: bool

    def share(self, points: Array) -> Array:
        """Return the second mode's weight in the sliding motion at `points`.

        `points` is one vector ``[state, 1]``, or a matrix of such columns.
        """
        first, second = self.pushes @ points
        return first / (first - second)

    def weights(self, points: Array) -> Array:
        """Return each mode's weight in the sliding motion, at each column ``[state, 1]``."""
        return np.array([1 - self.share(points), self.share(points)])


def slide_between(
    modes: tuple[int, int],
    shared: tuple[int, int],
    fields: tuple[Array, Array],
    guards: list[Array],
    own: slice,
) -> tuple[Array, Array, Slide]:
    """Return (vector field, guards, `Slide`) for sliding between two `modes`.

    `fields` and `guards` belong to those modes, and `shared` gives each mode's guard on the common
    surface. `own` selects the subsystem's states.
    """
    faces, pushes = _faces_and_pushes(guards[0][shared[0]], fields, own)
    field = _affine_mix(faces[-1], fields, pushes, own)
    edges = [np.delete(rows, face, axis=0) for rows, face in zip(guards, shared, strict=True)]
    limits = np.vstack([-pushes[0], pushes[1], np.unique(np.vstack(edges), axis=0)])
    slide = Slide(modes, shared, fields, faces, pushes, field is not None)
    if field is None:
        field = fields[0]  # Not exact: `Cell` mixes in the second field at each state.
    return field, limits, slide


def on_face(rows: Array, sizes: Array, face: Array, own: slice) -> tuple[Array, Array]:
    """Simplify the affine functions `rows` for a state that lies on the surface `face`.

    For example, on the surface ``x1 = x2``, the function ``x1 + x2`` becomes ``2 x2``. Return the
    new rows and the new `sizes`, which are the scales of their rounding errors.
    """
    pivot = own.start + np.abs(face[own]).argmax()
    sizes = sizes + sizes[..., [pivot]] * np.abs(face / face[pivot])
    return cleaned(rows - rows[..., [pivot]] * (face / face[pivot]), sizes), sizes


def _faces_and_pushes(face: Array, fields: tuple[Array, Array], own: slice) -> tuple[Array, Array]:
    """Return the functions that sliding holds at zero, and how each mode drives the last one.

    For example, a relay on the output y of a plant with relative degree 2 holds y and y' at zero.
    The second array then gives y'' in each of the two modes.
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

    The sliding field is affine if the difference of the two `fields` has the same direction
    everywhere on the surface `face`.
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
