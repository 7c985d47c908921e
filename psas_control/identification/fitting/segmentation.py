"""Good places to switch, found over the whole cycle by dynamic programming."""

from functools import cache

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.identification.fitting.arc_fit import Target, pack, shape_of

_PLACES = 72  # The evenly spaced phases at which an arc may start.
_POINTS = 4  # Points of the mean cycle from one place to the next.
# The shapes that are tried on each arc, from lightly damped to very fast.
_SHAPES = [
    shape_of(np.log(a), np.log(share))
    for a in (0.7, 3, 8, 20, 60, 200)
    for share in (0.02, 0.1, 0.25, 0.55, 0.9)
]


class Segmentation:
    """A coarse search for the best phases at which to cut a mean cycle into arcs.

    Cuts are restricted to a grid of 72 evenly spaced phases. For each pair of those phases, the
    object stores the error of the best single arc between them.
    """

    def __init__(self, target: Target) -> None:
        size = _PLACES * _POINTS
        values = target.mean.at(np.arange(size) / size) / target.scales[:, None]
        # More than three directions hardly move the switches, and many channels would be slow.
        centred = values - values.mean(axis=1, keepdims=True)
        _, sizes, directions = np.linalg.svd(centred, full_matrices=False)
        components = (sizes[:, None] * directions)[:3]
        values = np.tile(components, 2)  # Two periods, so that an arc may wrap around.
        # Both tables are indexed by an arc's first place and its length in places.
        self._costs = np.full((_PLACES, _PLACES + 1), np.inf)
        self._shapes = np.zeros((_PLACES, _PLACES + 1), dtype=int)
        for length in range(1, _PLACES):
            root_weights, bases = _bases(length)
            cells = _POINTS * np.arange(_PLACES)[:, None] + np.arange(len(root_weights))
            windows = values[:, cells] * root_weights
            projections = (windows @ bases).reshape(len(values), _PLACES, -1, 3)
            explained = np.sum(projections**2, axis=(0, 3))
            self._costs[:, length] = np.sum(windows**2, axis=(0, 2)) - explained.max(axis=1)
            self._shapes[:, length] = explained.argmax(axis=1)

    def guesses(self, count: int, most: int) -> list[Array]:
        """Return up to `most` initial guesses for fitting `count` arcs, the best first.

        Each guess is a vector of the optimiser's variables; see `pack`. The guesses cut the cycle
        at clearly different phases.
        """
        chosen: list[IntArray] = []
        for cuts in self._best_cuts(count):
            if len(chosen) < most and all(_distance(cuts, other) > 4 for other in chosen):
                chosen.append(cuts)
        return [self._vector(cuts) for cuts in chosen]

    def _best_cuts(self, count: int) -> IntArray:
        """Return the best ways to cut the cycle into `count` arcs, one for each possible first cut.

        Each row holds `count` cuts, as indices into a grid of 72 evenly spaced phases. The rows are
        sorted by fitting error, the least first.
        """
        places = np.arange(_PLACES)
        reach = np.arange(_PLACES + 1)
        # steps[first, i, j] is the cost of an arc from i to j places after the first cut.
        starts = (places[:, None, None] + reach[:, None]) % _PLACES
        steps = self._costs[starts, np.maximum(reach - reach[:, None], 0)]
        totals = self._costs
        previous = []
        for _ in range(count - 1):
            options = totals[:, :, None] + steps
            totals = options.min(axis=1)
            previous.append(options.argmin(axis=1))
        # Trace the best choices back from the end of the period.
        cuts = [np.full(_PLACES, _PLACES)]
        for choice in reversed(previous):
            cuts.insert(0, choice[places, cuts[0]])
        absolute = places[:, None] + np.column_stack([np.zeros_like(places), *cuts[:-1]])
        return absolute[np.argsort(totals[:, -1])]

    def _vector(self, cuts: IntArray) -> Array:
        """Return the optimiser's variables (see `pack`) for the arcs between `cuts`.

        The cuts are indices into a grid of 72 evenly spaced phases. Each arc gets the trial poles
        that fit it best.
        """
        lengths = np.diff(cuts, append=cuts[0] + _PLACES)
        shapes = tuple(_SHAPES[index] for index in self._shapes[cuts % _PLACES, lengths])
        return pack(cuts[0] / _PLACES, lengths / _PLACES, shapes)


def _distance(cuts: IntArray, others: IntArray) -> int:
    """Return how much two ways of cutting the cycle differ, in grid steps.

    It is the furthest that any cut in one set lies from the nearest cut in the other.
    """
    apart = np.abs((cuts[:, None] - others + _PLACES // 2) % _PLACES - _PLACES // 2)
    return int(max(apart.min(axis=0).max(), apart.min(axis=1).max()))


@cache
def _bases(length: int) -> tuple[Array, Array]:
    """Return the weights and basis curves for fitting one arc that is `length` grid steps long.

    Each trial pair of poles gets three orthonormal curves, so that fitting is just a projection.
    The weights are returned as square roots.
    """
    s = np.linspace(0, 1, length * _POINTS + 1)
    # Heavy ends stand in for the demand that neighbouring arcs meet.
    root_weights = np.ones(len(s))
    root_weights[[0, -1]] = 2
    columns = np.array([np.column_stack([np.ones(len(s)), *shape.basis(s)]) for shape in _SHAPES])
    bases, _ = np.linalg.qr(columns * root_weights[:, None])
    return root_weights, np.hstack(list(bases))
