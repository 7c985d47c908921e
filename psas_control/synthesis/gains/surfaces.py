"""The switching surface of a sampled design, which should admit only the specified cycle."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from psas_control import policy
from psas_control.base.arrays import Array
from psas_control.evaluation.methods.locked_cycles import Locks, locks_near
from psas_control.synthesis.gains.candidate import Candidate, normal_through
from psas_control.synthesis.gains.reduction import left_subspace

PLACES = np.linspace(0.05, 0.95, 19)  # Where the surface may cut a step between two samples.


def with_locking_surfaces(candidate: Candidate) -> Iterator[Candidate]:
    """Yield copies of a sampled design, with the switching surface moved to avoid wrong cycles.

    A sampled loop can lock onto a cycle that is a few samples too long or too short. A well-placed
    surface prevents this.
    """
    problem = candidate.problem
    fields = problem.fields(candidate.K, candidate.d)
    counts = np.rint(problem.dwells / problem.step).astype(np.int64)
    locks = locks_near(np.eye(fields.shape[1]) + problem.step * fields, counts)
    for plane in _planes(candidate):
        surfaces = (_cutting(locks, plane, places) for places in itertools.product(PLACES, PLACES))
        normal, crossings = max(surfaces, key=lambda surface: _merit(locks, *surface))
        yield replace(candidate, normal=normal, switch_states=crossings)


def _planes(candidate: Candidate) -> Iterator[Array]:
    """Yield two-row matrices whose rows can be combined into a switching surface's normal.

    The matrix that suits the stability proof comes first, if there is one.
    """
    K = candidate.K
    closed = candidate.problem.plant.closed(K[0])
    poles = np.linalg.eigvals(closed)
    pole = poles[np.abs(poles - candidate.pairs[0, 0]).argmin()]
    if len(poles) > 2 and poles.real.max() < 0 and pole.imag and np.array_equal(*K):
        yield left_subspace(closed, pole)
    yield candidate.reduction.L


def _cutting(locks: Locks, plane: Array, places: tuple[float, float]) -> tuple[Array, Array]:
    """Return the normal of a surface that cuts the wanted cycle, and the two crossing points.

    `places` says where each crossing lies between two samples; 0.5 is midway.
    """
    steps = locks.after[0] - locks.before[0]
    crossings = locks.before[0] + np.array(places)[:, None] * steps
    normal = normal_through(plane, crossings)
    return normal * np.sign(normal @ steps[1]), crossings


def _merit(locks: Locks, normal: Array, crossings: Array) -> float:
    """Return a score for a switching surface of a sampled loop; higher is better.

    The score is high if the wanted cycle crosses the surface midway between two samples. It is
    lower if the surface allows, or nearly allows, one of the unwanted cycles in `locks`.
    """
    own, *rivals = locks.clearances(normal, normal @ crossings[0])
    return round(min(own, -policy.RIVAL_WEIGHT * max(rivals)) + 1e-3 * own, 7)
