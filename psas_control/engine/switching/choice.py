"""Which regime a part takes at a start, a corner, a tangency or an attracting face.

A regime is admissible if its own flow keeps the state inside it: for each active guard, the
first derivative that rounding cannot explain is negative. The rule is then:

1. Stay in the present regime, if it is admissible.
2. Take the admissible mode that leaves the boundary fastest, and the lowest on a tie. On one
   surface this is Definition 1 of the paper.
3. Slide on a face between two modes.
4. Slide where several faces meet, if that motion is unique.

The run loop settles the plain case itself, a transversal crossing of one face.
"""

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.base.linalg import reachable
from psas_control.engine.catalogue import Catalogue
from psas_control.engine.switching.junction import NoUniqueSlide
from psas_control.engine.switching.regimes import Regime, common_face, junction_code, sliding_code
from psas_control.engine.switching.sliding import Slide
from psas_control.engine.tolerances import CONTACT, TINY

MOST_DERIVATIVES = 16


class Admission(NamedTuple):
    """A mode or sliding motion that the run is allowed to enter next.

    The state may be on the boundary of that mode's region. `speed` is how fast it moves away from
    the boundary. For each guard that it leaves, `contact` is 1 if it leaves at an angle, and higher
    if it leaves along a tangent.
    """

    regime: Regime
    contact: IntArray
    speed: float


class Chooser:
    """The logic that picks the mode or sliding motion of the subsystem `part` at the state `z`.

    `size` is the scale of the rounding error in each entry of `z`.
    """

    def __init__(
        self, catalogue: Catalogue, codes: tuple[int, ...], part: int, z: Array, size: Array
    ) -> None:
        self.catalogue = catalogue
        self.codes = codes
        self.part = part
        self.point = np.append(z, 1)
        self.size = np.append(np.maximum(size, abs(z)) + TINY, 1)
        self.modes = self._modes_that_hold()
        if not self.modes:
            # Faces that should meet in an edge can miss each other by the rounding of any entry.
            self.size[:-1] = self.size[:-1].max()
            self.modes = self._modes_that_hold()

    def choose(self, present: int | None) -> Admission | None:
        """Return the mode or sliding motion to continue in, or None if none is admissible.

        The order of preference is: `present`, the mode that leaves the boundary fastest, sliding
        between two modes, and sliding where several surfaces meet.
        """
        if present is not None:
            stay = self._admit(present)
            if stay is not None:
                return stay
        for codes in (self.modes, self._sliding_codes(), self._junction_codes()):
            admissions = [self._admit(code) for code in codes]
            admitted = [admission for admission in admissions if admission is not None]
            if admitted:
                fastest = max(admission.speed for admission in admitted)
                return next(each for each in admitted if each.speed >= fastest * (1 - CONTACT))
        return None

    def trigger_signs(self) -> tuple[Array, IntArray]:
        """Return a sign for each jump, positive if it must fire now, and how the sign was found.

        The sign is that of the jump's trigger function. If the trigger is zero, its first nonzero
        time derivative decides. The second array holds the order of that derivative, or 0.
        """
        regime = self.catalogue.regime(self.part, self.codes[self.part])
        assert regime.triggers is not None
        derivatives = _signs(*self._derivatives(regime, regime.triggers))
        signs = np.vstack([self._signs(regime.triggers), derivatives])
        first = (signs != 0).argmax(axis=0)
        return signs[first, np.arange(len(first))], first

    def holds_for_ever(self, regime: Regime, faces: Array) -> bool:
        """Return whether the sliding motion `regime` is certain never to end.

        This requires each nearby mode to push against the surfaces `faces` at a constant rate.
        """
        layout = self.catalogue.layout
        if regime.slide is None or not regime.slide.is_affine or not self.is_surrounded():
            return False
        normals = faces[:, layout.states_of(self.part)]
        pushes = [normals @ layout.field(self.part, mode) for mode in self.modes]
        rows = np.vstack([faces, regime.guards, *pushes])
        # Sampled inputs that reach these rows may change later, however steady they are now.
        reached = reachable(self.catalogue.cell((regime.code,)).field[:, :-1])
        if (np.abs(rows[:, :-1]) @ reached)[:, layout.nstates :].any():
            return False
        return not _signs(*self._derivatives(regime, rows)).any()

    def is_surrounded(self) -> bool:
        """Return whether the state is on switching surfaces that all have modes on both sides."""
        guards = [self.catalogue.regime(self.part, mode).guards for mode in self.modes]
        # Adding to 0.0 turns a negative zero into a plain one.
        active = [{tuple(row + 0.0) for row in rows[self._signs(rows) == 0]} for rows in guards]
        faces = set().union(*active)
        return bool(faces) and all(tuple(0.0 - np.array(face)) in faces for face in faces)

    def _modes_that_hold(self) -> list[int]:
        """Return the modes whose regions contain the state, to within rounding."""
        layout = self.catalogue.layout
        own = np.arange(layout.first_state[self.part], layout.first_state[self.part + 1] + 1)
        own[-1] = -1  # The constant 1 at the end of the point.
        point = self.point[own]
        size = self.size[own]
        return [
            mode
            for mode, guards in enumerate(layout.parts[self.part].guards)
            if (guards @ point <= CONTACT * (np.abs(guards) @ size)).all()
        ]

    def _sliding_codes(self) -> Iterator[int]:
        """Yield an integer code for each sliding motion between two modes that meet here."""
        part = self.catalogue.layout.parts[self.part]
        for pair in itertools.combinations(self.modes, 2):
            if common_face(part, *pair):
                yield sliding_code(part, *pair)

    def _junction_codes(self) -> Iterator[int]:
        """Yield the code for sliding where three or more modes meet, if that motion is unique."""
        if len(self.modes) > 2 and self.is_surrounded():
            code = junction_code(self.catalogue.layout.parts[self.part], self.modes)
            with contextlib.suppress(NoUniqueSlide):
                yield self.catalogue.regime(self.part, code).code

    def _signs(self, rows: Array) -> Array:
        """Return the sign of ``rows @ [state, 1]``, with 0 for values within rounding of zero."""
        return _signs(rows @ self.point, np.abs(rows) @ self.size)

    def _admit(self, code: int) -> Admission | None:
        """Return an `Admission` if the mode or slide `code` can go on from here, or else None."""
        regime = self.catalogue.regime(self.part, code)
        signs = self._signs(regime.guards)
        if (signs > 0).any():
            return None
        if regime.slide is not None and self._signs(regime.slide.faces).any():
            return None
        if isinstance(regime.slide, Slide) and not signs[:2].any():  # Neither field pushes.
            return None
        contact = np.zeros(len(signs), dtype=np.int64)
        active = np.flatnonzero(signs == 0)
        if not len(active):
            return Admission(regime, contact, np.inf)
        values, sizes = self._derivatives(regime, regime.guards[active])
        derivative_signs = _signs(values, sizes)
        # The first derivative that has a sign says to which side each active guard moves.
        first = (derivative_signs != 0).argmax(axis=0)
        leading = derivative_signs[first, np.arange(len(active))]
        if (leading > 0).any():
            return None
        contact[active] = np.where(leading < 0, first + 1, 0)
        lengths = np.linalg.norm(regime.guards[active, :-1], axis=1)
        speeds = np.abs(values[0] * derivative_signs[0]) / np.where(lengths > 0, lengths, 1)
        return Admission(regime, contact, float(speeds.min()))

    def _derivatives(self, regime: Regime, guards: Array) -> tuple[Array, Array]:
        """Return the time derivatives of `guards` under `regime`, and their rounding error scales.

        Both arrays have the shape (order, guard). Each order is scaled by an arbitrary positive
        factor.
        """
        if regime.slide is None and guards is not regime.triggers:
            normals = guards[:, self.catalogue.layout.states_of(self.part)]
            speed = normals @ (regime.field @ self.point)
            speed_size = np.abs(normals) @ (np.abs(regime.field) @ self.size)
            if _signs(speed, speed_size).all():  # Spares a network from assembling its field.
                return speed[None], speed_size[None]
        codes = (*self.codes[: self.part], regime.code, *self.codes[self.part + 1 :])
        cell = self.catalogue.cell(codes)
        z = self.point[:-1]
        normals = guards[:, :-1]
        A = cell.jacobian(z)
        motion = cell.velocity(z)
        motion_size = np.abs(cell.field) @ self.size
        values = []
        sizes = []
        for _ in range(min(len(z), MOST_DERIVATIVES) if cell.is_affine else 2):
            values.append(normals @ motion)
            sizes.append(np.abs(normals) @ motion_size)
            unit = motion_size.max() or 1.0
            motion = A @ (motion / unit)
            motion_size = np.abs(A) @ (motion_size / unit)
        return np.array(values), np.array(sizes)


def _signs(values: Array, sizes: Array) -> Array:
    return np.where(np.abs(values) > CONTACT * sizes, np.sign(values), 0.0)
