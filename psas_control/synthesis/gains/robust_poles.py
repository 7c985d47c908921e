"""Other poles for a design whose default ones hang on an exact model. Rates are in units of ω."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.linalg

from psas_control import policy
from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.errors import InfeasibleError
from psas_control.base.linalg import poles_of
from psas_control.synthesis.gains.candidate import Candidate, candidate_of
from psas_control.synthesis.gains.default_poles import (
    oscillator_pairs,
    settled,
    without_slowest_two,
)
from psas_control.synthesis.gains.poles import Poles
from psas_control.synthesis.gains.problem import Problem
from psas_control.synthesis.gains.reduction import Reduction, reduction_of
from psas_control.synthesis.gains.scaling import controllable_split

FREQUENCIES = np.array([0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 9])


def loop_sensitivity(candidate: Candidate, frequencies: Array = FREQUENCIES) -> float:
    """Return the most that a relative error of gain is magnified in the loop's response."""
    problem = candidate.reduction.problem
    points = problem.to_delta(np.complex128(1j) * frequencies)[:, None, None, None] * np.eye(
        len(problem.A)
    )
    K = candidate.K[: 1 if np.array_equal(*candidate.K) else 2]
    states = np.linalg.solve(points - problem.A - problem.B @ K, problem.B[None, None])
    return float(np.abs(np.linalg.eigvals(K @ states)).max())


def keeps_switching(candidate: Candidate, error: float) -> bool:
    """Say whether, at this error of gain, each mode is stable and rests in the other's region."""
    problem = candidate.reduction.problem
    gains = np.array([1 - error, 1 + error])[:, None, None, None]
    closed = problem.A + gains * problem.B @ candidate.K
    poles = np.array([poles_of(each) for modes in closed for each in modes])
    if not (poles.real + problem.step * np.abs(poles) ** 2 / 2 < 0).all():
        return False
    rests = np.linalg.solve(closed, -gains * problem.B @ candidate.d[..., None])[..., 0]
    levels = (rests - candidate.switch_states.mean(axis=0)) @ candidate.normal
    return bool((levels * [1, -1] > 0).all())


def alternatives(problem: Problem, given: Poles | None) -> Iterator[Candidate]:
    """Yield designs with faster poles, which cancel less of the plant's own dynamics."""
    for reduction in _reductions(problem):
        for pairs in _pairs(reduction) if given is None else [given.pairs]:
            with suppress(np.linalg.LinAlgError, InfeasibleError):
                if np.isfinite((candidate := candidate_of(reduction, pairs)).ranges).all():
                    yield candidate


def _reductions(problem: Problem) -> Iterator[Reduction]:
    for decay in policy.ROBUST_REST_DECAYS[: 1 if problem.order == 2 else None]:
        with suppress(np.linalg.LinAlgError, InfeasibleError):
            yield reduction_of(problem, None, decay)
    for weight in policy.ROBUST_OUTPUT_WEIGHTS if problem.order > 2 else ():
        with suppress(ValueError, InfeasibleError):
            rest = settled(without_slowest_two(_optimal_poles(problem, weight)), policy.REST_DECAY)
            yield reduction_of(problem, rest, policy.REST_DECAY)


def _optimal_poles(problem: Problem, weight: float) -> ComplexArray:
    """Return the poles of an LQR, which bears any gain from a half upwards."""
    plant = problem.plant
    basis = problem.controllable
    A = basis.T @ plant.A @ basis
    B = basis.T @ plant.B
    c = plant.c @ basis
    gain = np.linalg.norm(c @ np.linalg.solve((0.2 + 1j) * np.eye(len(A)) - A, B))
    # A weight on other states would make the poles depend on the coordinates.
    hidden = controllable_split(A.T, c[:, None], 1e-9)[1]
    Q = weight * (np.outer(c, c) / gain**2 + 1e-3 * hidden @ hidden.T)
    P = scipy.linalg.solve_continuous_are(A, B, Q, np.eye(B.shape[1]))
    return np.linalg.eigvals(A - B @ B.T @ P).astype(complex)


def _pairs(reduction: Reduction) -> Iterator[ComplexArray]:
    problem = reduction.problem
    for decay in policy.ROBUST_DECAYS:
        yield oscillator_pairs(problem.dwells, decay, policy.OSCILLATOR_TURN)
    # A slow pair takes the place of fast poles only by cancelling them. One fast pole spares that.
    replaced = (
        np.log(np.abs(1j - problem.controllable_poles)).sum()
        - np.log(np.abs(1j - reduction.rest_poles)).sum()
    )
    for decay in policy.ROBUST_REAL_DECAYS:
        if (fast := np.exp(replaced) / abs(1j + decay)) > 4:
            yield from (np.tile([-decay + 0j, -each], (2, 1)) for each in (fast / 3, fast))
