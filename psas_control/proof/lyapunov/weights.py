"""The search for a quadratic form on each switch that every arc lowers."""

from collections.abc import Callable, Sequence

import numpy as np

from psas_control.base.arrays import Array
from psas_control.proof.lyapunov.sdp import minimise, symmetric

ROUNDS = 8  # The most calls of the solver.
LEAST_MARGIN = 1e-8  # The solver's own accuracy.


def falling_weights(maps: Sequence[Array], seconds: Callable[[], float]) -> list[Array] | None:
    """Search for a quadratic Lyapunov function that falls from each switch to the next.

    Return its two matrices P, one for the start of each mode, or None. ``maps[i]`` lists matrices
    that carry a deviation from the cycle through mode i. `seconds` returns the time left.
    """
    chosen = [{0, len(each) // 2, len(each) - 1} for each in maps]
    for _ in range(ROUNDS):
        given = [each[sorted(indices)] for each, indices in zip(maps, chosen, strict=True)]
        weights, margin = _widest_margin(given, seconds())
        if not margin > LEAST_MARGIN:
            return None
        margins = [np.linalg.eigvalsh(each)[:, 0] for each in _falls(maps, weights)]
        if min(map(np.min, margins)) > margin / 2:
            break
        for indices, each in zip(chosen, margins, strict=True):
            indices.add(int(each.argmin()))
    return weights if min(map(np.min, margins)) > 0 else None


def _falls(maps: Sequence[Array], weights: Sequence[Array]) -> list[Array]:
    """Return how much the Lyapunov function `weights` falls under each of `maps`, as matrices."""
    return [weights[i] - F.mT @ weights[1 - i] @ F for i, F in enumerate(maps)]


def _widest_margin(maps: Sequence[Array], seconds: float) -> tuple[list[Array], float]:
    """Return the two Lyapunov matrices that fall the most under `maps`, and their margin.

    A positive margin means that both are positive definite, and that every map lowers the Lyapunov
    function.
    """
    size = maps[0].shape[-1]
    identity = np.eye(size)

    # The unknowns are the margin, and then the lower triangle of each form.
    def weights_of(unknowns: Array) -> list[Array]:
        return [symmetric(entries, size) for entries in np.split(unknowns[1:], 2)]

    def inequalities(unknowns: Array) -> list[Array]:
        weights = weights_of(unknowns)
        falls = np.concatenate([*_falls(maps, weights), weights]) - unknowns[0] * identity
        # Without a bound on their traces, scaling the forms up would widen any margin.
        spare_trace = 2 * size - np.trace(sum(weights))
        return [*falls, np.array([[spare_trace]])]

    minus_margin = -np.eye(1, 1 + size * (size + 1))[0]
    found = minimise(minus_margin, inequalities, seconds)
    return weights_of(found), float(found[0])
