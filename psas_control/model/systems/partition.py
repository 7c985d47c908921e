"""Which mode holds where: a surface, with or without hysteresis, or polyhedral regions."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import Array, BoolArray, IntArray, StaysFrozen
from psas_control.base.checks import as_matrix, as_number, as_positive, as_vector, frozen
from psas_control.base.report import Section
from psas_control.model.systems.polyhedra import check_regions, with_shared_faces


class Surface(NamedTuple):
    """A hyperplane. Mode 0 is active where ``normal @ x <= offset``. Mode 1 is active elsewhere."""

    normal: Array
    offset: float


class Region(NamedTuple):
    """The polyhedron ``H @ x <= h``."""

    H: Array
    h: Array


@dataclass(frozen=True, eq=False)
class Partition(StaysFrozen):
    """The switching rule that a system and its controller share.

    Attributes
    ----------
    surface, hysteresis
        As given; `surface` is None when regions were given.
    regions
        Where each mode may be active. With hysteresis, the two regions overlap.
    guards
        Each region ``H @ x <= h`` as a matrix ``[H, -h]``. Adjacent regions describe their common
        face with exactly the same numbers, apart from sign.
    """

    surface: Surface | None
    hysteresis: float
    regions: tuple[Region, ...]
    guards: tuple[Array, ...]

    def holds(self, x: Array) -> BoolArray:
        """Return whether each region contains the state, boundary included."""
        return np.array([(H @ x <= h).all() for H, h in self.regions])

    def locate(self, points: Array) -> IntArray:
        """Return the mode of each point, ignoring hysteresis.

        A point on a boundary gets the lowest-numbered adjoining mode. A point outside every region
        gets -1.
        """
        if self.surface is not None:
            return (points @ self.surface.normal > self.surface.offset).astype(np.int64)
        modes = np.full(points.shape[:-1], -1)
        for mode, rows in reversed(list(enumerate(self.guards))):
            modes[(points @ rows[:, :-1].T <= -rows[:, -1]).all(axis=-1)] = mode
        return modes

    def reading(self, first: int, size: int) -> Partition:
        """Return the same switching rule for a larger state vector, which has `size` entries.

        The original states start at index `first` of that vector.
        """

        def padded(rows: Array) -> Array:
            wide = np.zeros((*rows.shape[:-1], size))
            wide[..., first : first + rows.shape[-1]] = rows
            return frozen(wide)

        if self.surface is not None:
            surface = self.surface._replace(normal=padded(self.surface.normal))
            return _split_by(surface, self.hysteresis)
        regions = tuple(Region(padded(H), h) for H, h in self.regions)
        guards = (np.column_stack([padded(rows[:, :-1]), rows[:, -1]]) for rows in self.guards)
        return Partition(None, 0.0, regions, tuple(map(frozen, guards)))

    def describe(self) -> Section:
        """Return the rule as a table for printing."""
        if self.surface is None:
            rows: list[tuple[Any, ...]] = [(i, H, h) for i, (H, h) in enumerate(self.regions)]
            return Section(rows, ("mode", "H", "h"), "Regions: H @ x <= h")
        rows = [("normal", self.surface.normal), ("offset", self.surface.offset)]
        if self.hysteresis:
            rows.append(("hysteresis", self.hysteresis))
        return Section(rows, caption="Surface: mode 0 where normal @ x <= offset")


class Partitioned:
    """Mixin for a system or a controller that switches by a `Partition`."""

    _partition: Partition

    @property
    def surface(self) -> Surface | None:
        """Return the surface, with ``.normal`` and ``.offset``; None if regions were given."""
        return self._partition.surface

    @property
    def regions(self) -> tuple[Region, ...]:
        """Return each mode's region ``H @ x <= h``, even if the rule was given as a surface."""
        return self._partition.regions

    @property
    def hysteresis(self) -> float:
        """Return the half-width of the hysteresis: switches lie at ``offset ± hysteresis``."""
        return self._partition.hysteresis

    def _locate(self, x: Array, kind: str, name: str) -> int:
        """Return the mode at the state `x`, for python-control's own algorithms.

        ValueError is raised if there is hysteresis, or if `x` lies in no region. `kind` and `name`
        describe the system in the message.
        """
        if self.hysteresis:
            raise ValueError(
                f"{kind} {name!r} has hysteresis, so its mode depends on the past and "
                "python-control cannot evaluate it; use psas_control.switching_response, or "
                "controller.sample(dt)"
            )
        mode = int(self._partition.locate(x))
        if mode < 0:
            raise outside_regions(x, name)
        return mode


def partition_of(switched: Partitioned) -> Partition:
    """Return the rule by which a system or a controller chooses its mode."""
    return switched._partition


def outside_regions(x: Array, name: str) -> ValueError:
    """Return the error for a state that lies outside every region."""
    return ValueError(f"x = {x} lies in no region of {name!r}; add one that covers it")


def as_partition(
    surface: Any, regions: Any, hysteresis: float, nmodes: int, nstates: int
) -> Partition:
    """Return a `Partition` from the user's `surface` or `regions`, after checking them."""
    hysteresis = as_positive(hysteresis, "hysteresis", or_zero=True)
    if (surface is None) == (regions is None):
        raise TypeError("give exactly one of surface=(normal, offset) or regions=[(H, h), ...]")
    if surface is not None:
        if nmodes != 2:
            raise ValueError(
                f"a surface separates two modes, received {nmodes}; use regions=[(H, h), ...]"
            )
        return _split_by(_as_surface(surface, nstates), hysteresis)
    if hysteresis:
        raise ValueError("hysteresis needs a surface; give surface=(normal, offset), not regions")
    if not isinstance(regions, list | tuple) or len(regions) != nmodes:
        raise ValueError(f"regions must be a list of one (H, h) for each of the {nmodes} modes")
    checked = tuple(_as_region(region, index, nstates) for index, region in enumerate(regions))
    guards = with_shared_faces([np.column_stack([H, -h]) for H, h in checked])
    check_regions(guards)
    return Partition(None, 0.0, checked, tuple(map(frozen, guards)))


def _split_by(surface: Surface, hysteresis: float) -> Partition:
    """Return the partition into the two sides of a surface, each extended by `hysteresis`."""
    regions = tuple(
        Region(
            frozen(side * surface.normal[None]),
            frozen(np.array([side * surface.offset + hysteresis])),
        )
        for side in (1, -1)
    )
    guards = tuple(frozen(np.column_stack([H, -h])) for H, h in regions)
    return Partition(surface, hysteresis, regions, guards)


def fan(faces: Array) -> Partition:
    """Return a partition of the state space into wedges that meet at the origin.

    Each row of `faces` is the normal of a hyperplane, and wedge i lies between rows i and i + 1.
    The last row gives the first hyperplane again.
    """
    if len(faces) == 3:
        return _split_by(Surface(frozen(faces[1].copy()), 0.0), 0.0)
    normals = [np.unique([0.0 - a, b + 0.0], axis=0) for a, b in itertools.pairwise(faces)]
    regions = tuple(Region(frozen(H), frozen(np.zeros(len(H)))) for H in normals)
    guards = tuple(frozen(np.column_stack(region)) for region in regions)
    return Partition(None, 0.0, regions, guards)


def _as_surface(surface: Any, nstates: int) -> Surface:
    if not isinstance(surface, list | tuple) or len(surface) != 2:
        raise TypeError(f"surface must be a pair (normal, offset), received {surface!r:.60}")
    normal = as_vector(surface[0], "the normal in surface=(normal, offset)", nstates)
    if not normal.any():
        raise ValueError("the surface's normal is zero; give a direction across the surface")
    return Surface(normal, as_number(surface[1], "the surface's offset"))


def _as_region(region: Any, index: int, nstates: int) -> Region:
    if not isinstance(region, list | tuple) or len(region) != 2:
        raise TypeError(f"region {index} must be a pair (H, h), received {region!r:.60}")
    H = as_matrix(region[0], f"H of region {index}", columns=nstates)
    if not H.any(axis=1).all():
        raise ValueError(f"H of region {index} has a zero row, which is no normal; remove it")
    return Region(H, as_vector(region[1], f"h of region {index}", len(H), fill=True))
