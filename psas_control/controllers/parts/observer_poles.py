"""The gain that gives a sampled observer the poles that it had in continuous time."""

import numpy as np
import scipy.linalg

from psas_control.base.arrays import EPS, Array
from psas_control.base.linalg import balancing, power_rate, rescaled, spectral_radius

# An error that shrinks by this factor in each sample is as good as gone.
FAST_ENOUGH = 0.25


def sampled_gain(A: Array, C: Array, L: Array, dt: float) -> Array:
    """Return the gain for which ``expm(A dt) - gain @ C`` has the poles of ``expm((A - L C) dt)``.

    Where sampling is too slow to tell those poles apart, any gain that is about as fast will do.
    """
    scales = balancing(np.abs(A) + np.abs(L) @ np.abs(C))
    A = rescaled(A, scales) * dt
    C = C * scales
    L = L / scales[:, None] * dt
    transition = scipy.linalg.expm(A)
    wanted = max(np.exp(np.linalg.eigvals(A - L @ C).real.max() / 2), FAST_ENOUGH)
    for method in (lambda: _matched(A, C, L), lambda: _at_least(wanted, transition, C)):
        try:
            with np.errstate(all="ignore"):
                gain = method()
                if spectral_radius(transition - gain @ C) <= wanted:
                    return gain * scales[:, None]
        except ValueError:  # Which includes LinAlgError.
            continue
    raise ValueError(
        f"samples {dt:g} apart do not reveal the plant's state, so no sampled observer converges; "
        "use a shorter dt"
    )


def _matched(A: Array, C: Array, L: Array) -> Array:
    """For dt = 1 and F = A - L C, solve ``∫ exp(F (1 - s)) T exp(A s) ds = I`` for T.

    Then ``T exp(A) - exp(F) T = L C``, so the gain ``T⁻¹ L`` makes the error's matrix similar to
    ``exp(F)``, whether poles repeat or not. The integral over 2 h is ``exp(F h) X + X exp(A h)``
    of the integral X over h, so each Sylvester equation halves the range.
    """
    F = A - L @ C
    T = np.eye(len(A))
    h = 0.5
    fastest = max(power_rate(A), power_rate(F), 1.0)
    while h * fastest > EPS:
        T = scipy.linalg.solve_sylvester(scipy.linalg.expm(F * h), scipy.linalg.expm(A * h), 2 * T)
        h /= 2
    return np.linalg.solve(T, L).astype(float)


def _at_least(radius: float, transition: Array, C: Array) -> Array:
    """Return a Kalman gain that puts every pole within `radius`."""
    sizes = np.linalg.norm(C, axis=1)
    R = np.diag(np.where(sizes > 0, sizes, 1.0) ** 2)
    P = scipy.linalg.solve_discrete_are(transition.T / radius, C.T, np.eye(len(transition)), R)
    return np.linalg.solve(C @ P @ C.T + R, C @ P @ transition.T).T.astype(float)
