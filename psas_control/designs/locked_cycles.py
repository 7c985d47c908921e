"""The cycles to which a sampled loop can lock, and a surface that admits only the wanted one.

Each pair of sample counts has one periodic orbit, whatever the surface. The loop can run on it
if the surface passes between the two samples around each of its switches.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import matrix_power

from psas_control.base.arrays import Array, IntArray
from psas_control.designs.periodic import periodic_starts, triangular
from psas_control.synthesis.gains.candidate import Oscillator, normal_through
from psas_control.synthesis.gains.reduction import left_subspace

REACH = 6  # The rivals differ by up to this many samples in each mode.
PLACES = np.linspace(0.05, 0.95, 19)  # Where the surface may cut a step between two samples.
RIVAL_WEIGHT = 3  # Losing the wanted cycle is worse than gaining a rival.


@dataclass(frozen=True, eq=False)
class Locks:
    """The samples before and after the entry to each mode, (orbit, mode, state).

    The first orbit is the wanted one, and the others follow by their distance from it.
    """

    before: Array
    after: Array

    def clearances(self, normal: Array, level: float) -> Array:
        """Return how many samples each orbit has to spare; negative if the surface excludes it."""
        before, after = ((each @ normal - level) * [-1, 1] for each in (self.before, self.after))
        spare = np.minimum(-before, after) / np.abs(after - before)
        return np.nan_to_num(spare.min(axis=1), nan=-np.inf)


def locks_near(maps: Array, counts: IntArray) -> Locks:
    """Return the orbits of two affine maps of ``[x, 1]`` that are applied about `counts` times."""
    maps, basis = triangular(maps)
    changes = sorted(itertools.product(range(-REACH, REACH + 1), repeat=2), key=np.linalg.norm)
    tried = [pair for pair in (counts + np.array(changes)).tolist() if min(pair) > 0]
    powers = [
        {count: matrix_power(maps[mode], count - 1) for count in {pair[mode] for pair in tried}}
        for mode in range(2)
    ]
    all_but_one = np.array([[powers[0][first], powers[1][second]] for first, second in tried])
    starts = np.array(list(map(periodic_starts, maps @ all_but_one)))
    lasts = (all_but_one @ starts[..., None])[..., 0]
    return Locks((lasts[:, ::-1] @ basis.T)[..., :-1], (starts @ basis.T)[..., :-1])


def with_locking_surfaces(oscillator: Oscillator) -> Iterator[Oscillator]:
    """Yield a sampled design with the best surface for each plane in which it may switch."""
    problem = oscillator.reduction.problem
    fields = problem.fields(oscillator.K, oscillator.d)
    counts = np.rint(problem.dwells / problem.step).astype(np.int64)
    locks = locks_near(np.eye(fields.shape[1]) + problem.step * fields, counts)
    for plane in _planes(oscillator):
        surfaces = (_cutting(locks, plane, places) for places in itertools.product(PLACES, PLACES))
        normal, crossings = max(surfaces, key=lambda surface: _merit(locks, *surface))
        yield replace(oscillator, normal=normal, switch_states=crossings)


def _planes(oscillator: Oscillator) -> Iterator[Array]:
    """First try the plane in which the same gains could be certified without the hold."""
    plant, K = oscillator.reduction.problem.plant, oscillator.K
    closed = plant.A + plant.B @ K[0]
    poles = np.linalg.eigvals(closed)
    pole = poles[np.abs(poles - oscillator.pairs[0, 0]).argmin()]
    if len(poles) > 2 and poles.real.max() < 0 and pole.imag and np.array_equal(*K):
        yield left_subspace(closed, pole)
    yield oscillator.reduction.L


def _cutting(locks: Locks, plane: Array, places: tuple[float, float]) -> tuple[Array, Array]:
    steps = locks.after[0] - locks.before[0]
    crossings = locks.before[0] + np.array(places)[:, None] * steps
    normal = normal_through(plane, crossings)
    return normal * np.sign(normal @ steps[1]), crossings


def _merit(locks: Locks, normal: Array, crossings: Array) -> float:
    """Favour the middle of the locking range, unless a rival comes close there."""
    wanted, *rivals = locks.clearances(normal, normal @ crossings[0])
    return round(min(wanted, -RIVAL_WEIGHT * max(rivals)) + 1e-3 * wanted, 7)
