"""The cycles to which a sampled loop can lock.

Each pair of sample counts has one periodic orbit, whatever the surface. The loop can run on it
if the surface passes between the two samples around each of its switches.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.linalg import matrix_power

from psas_control.base.arrays import Array, IntArray
from psas_control.evaluation.methods.periodic import periodic_starts, triangular

REACH = 6  # Rival orbits are sought up to this many samples either way, in each mode.


class Locks(NamedTuple):
    """Cycles that a sampled loop might settle on, each a whole number of samples long.

    The cycle with the specified timing comes first, followed by the others, nearest first. `before`
    and `after` hold the state at the two samples around each switch, with shape (orbit, mode,
    state).
    """

    before: Array
    after: Array

    def clearances(self, normal: Array, level: float, hysteresis: float = 0.0) -> Array:
        """Return how close each orbit comes to switching one sample too early or too late.

        The switching surface is ``normal @ x = level``. The result is in samples: 0.5 if every
        switch is triggered midway between two samples, and negative if this surface cannot produce
        the orbit.
        """
        # How far each sample is past the threshold, on the side of the mode that is entered.
        before = (self.before @ normal - level) * [-1, 1] - hysteresis
        after = (self.after @ normal - level) * [-1, 1] - hysteresis
        spare = np.minimum(-before, after) / np.abs(after - before)
        return np.nan_to_num(spare.min(axis=1), nan=-np.inf)


def locks_near(maps: Array, counts: IntArray) -> Locks:
    """Return the periodic orbits that stay in each mode for about `counts` samples.

    There are two modes. The matrix ``maps[i]`` advances ``[x, 1]`` by one sample in mode i.
    """
    maps, basis = triangular(maps)

    @cache
    def to_last_sample(mode: int, count: int) -> Array:
        return matrix_power(maps[mode], count - 1)

    changes = sorted(itertools.product(range(-REACH, REACH + 1), repeat=2), key=np.linalg.norm)
    tried = [pair for pair in counts + changes if min(pair) > 0]
    flows = np.array(
        [[to_last_sample(0, first), to_last_sample(1, second)] for first, second in tried]
    )
    starts = np.array(list(map(periodic_starts, maps @ flows)))
    lasts = (flows @ starts[..., None])[..., 0]
    # The sample before the entry to one mode is the last of the other mode.
    return Locks((lasts[:, ::-1] @ basis.T)[..., :-1], (starts @ basis.T)[..., :-1])
