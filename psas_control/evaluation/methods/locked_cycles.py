"""The cycles to which a sampled loop can lock.

Each pair of sample counts has one periodic orbit, whatever the surface. The loop can run on it
if the surface passes between the two samples around each of its switches.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.linalg import matrix_power

from psas_control.base.arrays import Array, IntArray
from psas_control.evaluation.methods.periodic import periodic_starts, triangular

REACH = 6  # The rivals differ by up to this many samples in each mode.


@dataclass(frozen=True, eq=False)
class Locks:
    """The samples before and after the entry to each mode, (orbit, mode, state).

    The first orbit is the wanted one, and the others follow by their distance from it.
    """

    before: Array
    after: Array

    def clearances(self, normal: Array, level: float, hysteresis: float = 0.0) -> Array:
        """Return how many samples each orbit has to spare; negative if the surface excludes it."""
        states = self.before, self.after
        before, after = ((each @ normal - level) * [-1, 1] - hysteresis for each in states)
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
