"""The search for a quadratic form on each switch that every arc lowers."""

from collections.abc import Callable, Sequence

import numpy as np

from psas_control.base.arrays import Array
from psas_control.proof.lyapunov.sdp import minimise, symmetric

ROUNDS = 8
LEAST_MARGIN = 1e-8  # The solver's own accuracy.


def falling_weights(maps: Sequence[Array], seconds: Callable[[], float]) -> list[Array] | None:
    """Return ``P[i]`` with ``P[i] > F.T @ P[1 - i] @ F`` for each F of ``maps[i]``, or None.

    The solver's work grows with each F that it is given, so it gets those that the last try failed.
    """
    chosen = [{0, len(each) // 2, len(each) - 1} for each in maps]
    for _ in range(ROUNDS):
        given = [each[sorted(some)] for each, some in zip(maps, chosen, strict=True)]
        weights, margin = _widest_margin(given, seconds())
        if not margin > LEAST_MARGIN:
            return None
        margins = [np.linalg.eigvalsh(each)[:, 0] for each in _falls(maps, weights)]
        if min(map(np.min, margins)) > margin / 2:
            break
        for some, each in zip(chosen, margins, strict=True):
            some.add(int(each.argmin()))
    return weights if min(map(np.min, margins)) > 0 else None


def _falls(maps: Sequence[Array], weights: Sequence[Array]) -> list[Array]:
    return [weights[i] - F.mT @ weights[1 - i] @ F for i, F in enumerate(maps)]


def _widest_margin(maps: Sequence[Array], seconds: float) -> tuple[list[Array], float]:
    size = maps[0].shape[-1]
    identity = np.eye(size)

    def weights_of(unknowns: Array) -> list[Array]:
        return [symmetric(entries, size) for entries in np.split(unknowns[1:], 2)]

    def inequalities(unknowns: Array) -> list[Array]:
        weights = weights_of(unknowns)
        falls = np.concatenate([*_falls(maps, weights), weights]) - unknowns[0] * identity
        return [*falls, np.array([[2 * size - np.trace(sum(weights))]])]

    found = minimise(-np.eye(1, 1 + size * (size + 1))[0], inequalities, seconds)
    return weights_of(found), float(found[0])
