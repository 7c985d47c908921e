"""Sliding where several faces meet, as when two friction contacts both stick.

Filippov's motion is unique there if the modes differ only by constant pushes, in as many
directions as there are faces. That holds for several relays, and at any corner that is a point.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull

from psas_control.base.arrays import Array
from psas_control.engine.switching.sliding import on_face
from psas_control.engine.tolerances import CONTACT, cleaned


class NoUniqueSlide(Exception):
    """The error raised when the modes at a junction have no unique sliding motion."""


@dataclass(frozen=True, eq=False)
class Junction:
    """A sliding motion along the intersection of several switching surfaces.

    `faces` holds the surfaces, as rows that act on ``[state, 1]``. The weights of the modes are
    ``mix @ [state, 1]``.
    """

    modes: tuple[int, ...]
    faces: Array
    mix: Array
    is_affine = True

    def weights(self, points: Array) -> Array:
        """Return each mode's weight in the sliding motion, at each column ``[state, 1]``."""
        return self.mix @ points


def slide_among(
    modes: tuple[int, ...], fields: Array, guards: list[Array], own: slice
) -> tuple[Array, Array, Junction]:
    """Return (vector field, guards, `Junction`) for sliding where all of `modes` meet.

    `fields` and `guards` belong to those modes. `own` selects the subsystem's states.
    """
    rows = np.unique(np.vstack(guards) + 0.0, axis=0)
    is_shared = (rows[:, None] == -rows[None]).all(axis=2).any(axis=1)
    faces, differences = _restricted(rows[is_shared], fields, own)
    if len(faces) < 2 or differences[..., :-1].any():
        raise NoUniqueSlide
    pushes = differences[..., -1]  # (mode, state), relative to the first mode.
    reach = np.abs(pushes @ faces[:, own].T).max(axis=0)
    faces = faces / np.where(reach > 0, reach, 1)[:, None]
    normals = faces[:, own]
    corners = pushes @ normals.T  # What each mode adds to the speed across each face.
    if np.linalg.matrix_rank(corners, 1e-9) < len(faces):
        raise NoUniqueSlide
    directions = np.linalg.lstsq(corners, pushes)[0]
    if (np.abs(corners @ directions - pushes) > 4 * CONTACT * np.abs(pushes).max(axis=0)).any():
        raise NoUniqueSlide
    # The slide lasts while the speeds that the mix must add lie in the corners' convex hull.
    needed = np.vstack([-normals @ fields[0], np.eye(fields.shape[2])[-1]])
    limits = np.unique(ConvexHull(corners).equations, axis=0) @ needed
    size = np.abs(fields[0]) + np.abs(directions.T) @ np.abs(normals) @ np.abs(fields[0])
    field = cleaned(fields[0] + directions.T @ needed[:-1], size)
    mix = np.linalg.pinv(np.vstack([corners.T, np.ones(len(modes))])) @ needed
    return field, np.vstack([limits, rows[~is_shared]]), Junction(modes, faces, mix)


def _restricted(shared: Array, fields: Array, own: slice) -> tuple[Array, Array]:
    """Return the surfaces `shared` without redundant ones, and how the modes differ on them.

    The differences are ``fields - fields[0]``, simplified for a state that lies on every surface.
    """
    differences = fields - fields[0]
    difference_sizes = np.abs(fields) + np.abs(fields[0])
    faces = []
    remaining = shared
    remaining_sizes = 8 * np.abs(shared)
    for index, face in enumerate(shared):
        reduced = remaining[index]
        if reduced[own].any():  # The face is independent of those before it.
            faces.append(face)
            differences, difference_sizes = on_face(differences, difference_sizes, reduced, own)
            remaining, remaining_sizes = on_face(remaining, remaining_sizes, reduced, own)
    if remaining.any():  # Faces that some of the modes share elsewhere, not here.
        raise NoUniqueSlide
    return np.array(faces), differences
