"""Other poles for a design whose default ones need an exact model. Rates are in units of ω."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.linalg

from psas_control import policy
from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.errors import InfeasibleError
from psas_control.base.linalg import poles_of
from psas_control.synthesis.gains.candidate import Candidate, candidate_of
from psas_control.synthesis.gains.motion import state_response
from psas_control.synthesis.gains.poles import Poles, oscillator_pairs, settled, without_slowest_two
from psas_control.synthesis.gains.problem import Problem
from psas_control.synthesis.gains.reduction import Reduction, reduction_of
from psas_control.synthesis.gains.scaling import WEAK_COUPLING, controllable_split

FREQUENCIES = np.array([0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 9])


def loop_sensitivity(candidate: Candidate, frequencies: Array = FREQUENCIES) -> float:
    """Return the peak factor by which the loop magnifies a relative error in loop gain.

    This is the largest eigenvalue magnitude of the complementary sensitivity, across both modes and
    all `frequencies`.
    """
    problem = candidate.problem
    points = problem.to_delta(1j * frequencies)
    K = candidate.K[:1] if np.array_equal(*candidate.K) else candidate.K
    states = state_response(problem.closed(K), problem.B, points[:, None])
    return float(np.abs(np.linalg.eigvals(K @ states)).max())


def keeps_switching(candidate: Candidate, error: float) -> bool:
    """Return whether the loop is sure to keep switching with a relative gain error of ± `error`.

    Switching is guaranteed if each mode is stable and its equilibrium lies in the other mode's
    region.
    """
    problem = candidate.problem
    gains = np.array([1 - error, 1 + error])[:, None, None, None]
    closed = problem.closed(gains * candidate.K)
    poles = np.linalg.eigvals(closed)
    # In delta form, the stable poles fill a disc that touches the imaginary axis.
    if not (poles.real + problem.step * np.abs(poles) ** 2 / 2 < 0).all():
        return False
    equilibria = np.linalg.solve(closed, -gains * problem.B @ candidate.d[..., None])[..., 0]
    levels = (equilibria - candidate.switch_states.mean(axis=0)) @ candidate.normal
    return bool((levels * [1, -1] > 0).all())


def alternatives(problem: Problem, given: Poles | None) -> Iterator[Candidate]:
    """Yield candidate controllers with faster poles than the default ones.

    Faster poles cancel less of the plant's own dynamics, and so rely less on an exact model.
    """
    for reduction in _reductions(problem):
        choices = _pairs(reduction) if given is None else [given.pairs]
        for pairs in choices:
            with suppress(np.linalg.LinAlgError, InfeasibleError):
                candidate = candidate_of(reduction, pairs)
                if np.isfinite(candidate.ranges).all():
                    yield candidate


def _reductions(problem: Problem) -> Iterator[Reduction]:
    """Yield alternative feedbacks that place all poles but the two that shape the oscillation.

    The first ones use the plant's own poles, made to decay faster. The later ones use the poles of
    an LQR.
    """
    for decay in policy.ROBUST_REST_DECAYS:
        with suppress(np.linalg.LinAlgError, InfeasibleError):
            yield reduction_of(problem, decay=decay)
        if problem.order == 2:  # The oscillator's poles are the only ones.
            return
    for weight in policy.ROBUST_OUTPUT_WEIGHTS:
        with suppress(ValueError, InfeasibleError):
            rest = without_slowest_two(_optimal_poles(problem, weight))
            yield reduction_of(problem, settled(rest, policy.REST_DECAY))


def _optimal_poles(problem: Problem, weight: float) -> ComplexArray:
    """Return the poles of an LQR with this weight on the output.

    An LQR stays stable if its loop gain is multiplied by any factor above 1/2.
    """
    model = problem.plant.controllable
    A = model.A
    B = model.B
    c = model.outputs[0, : len(A)]
    gain = np.linalg.norm(c @ state_response(A, B, 0.2 + 1j))
    # A weight on other states would make the poles depend on the coordinates.
    hidden = controllable_split(A.T, c[:, None], WEAK_COUPLING)[1]
    Q = weight * (np.outer(c, c) / gain**2 + 1e-3 * hidden @ hidden.T)
    P = scipy.linalg.solve_continuous_are(A, B, Q, np.eye(B.shape[1]))
    return poles_of(A - B @ B.T @ P)


def _pairs(reduction: Reduction) -> Iterator[ComplexArray]:
    """Yield alternatives for the two poles that shape the oscillation, with one row per mode.

    Complex pairs that are faster than the default come first. Then come real pairs with one slow
    pole and one fast pole.
    """
    problem = reduction.problem
    for decay in policy.ROBUST_DECAYS:
        yield oscillator_pairs(problem.dwells, decay)
    # A slow pair takes the place of fast poles only by cancelling them. One fast pole spares that.
    replaced = (
        np.log(np.abs(1j - problem.controllable_poles)).sum()
        - np.log(np.abs(1j - reduction.rest_poles)).sum()
    )
    for decay in policy.ROBUST_REAL_DECAYS:
        fast = np.exp(replaced) / abs(1j + decay)
        if fast > 4:
            for rate in fast / 3, fast:
                yield np.tile([-decay + 0j, -rate], (2, 1))
