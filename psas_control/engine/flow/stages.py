"""An affine flow prepared for stepping, as a series of ever slower stages.

A stiff mode starts with steps as short as its fastest pole. Once the fast part has decayed
below rounding, the state is projected on the slower invariant subspace, and the next stage
goes on with that part of the field alone. A stable mode's last stage is its equilibrium.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from psas_control.base.arrays import EPS, Array
from psas_control.base.exponential import Exponential
from psas_control.base.linalg import (
    accurate_product,
    affine_map,
    long_product,
    poles_of,
    power_rate,
    reachable,
    rescaled,
)
from psas_control.engine.tolerances import ZERO_POLE, cleaned

RADIANS_PER_STEP = 2.0  # Of the fastest pole.
MAX_ORDER = 48  # A step is halved until its series converges within so many terms.
SETTLING = 30.0  # Time constants after which a decaying part may be below rounding.
LEAST_GAP = 1.5  # A stage drops a pole only if it is this much faster than the next.
LEAST_GAIN = 16.0  # A new stage must lengthen the step by this factor.


@dataclass(frozen=True, eq=False)
class Stage:
    """A model ``x' = A x + b`` that leaves out fast transients once they have died out.

    Without the fast poles, time steps can be longer. The model is valid after the time `earliest`.
    `projector` removes what is left of the transients from the state.
    """

    field: Array
    projector: Array
    earliest: float

    @cached_property
    def series(self) -> Series:
        return _shared_series(self.field[:, :-1].tobytes(), len(self.field))

    @cached_property
    def exponential(self) -> Exponential:
        return Exponential(self.field)


@dataclass(frozen=True, eq=False)
class Series:
    """The Taylor series of an affine flow over one step.

    ``x(s * step) = x + sum(s**(j + 1) * terms[j] @ (A x + b))`` for s from 0 to `reach`.
    """

    terms: NDArray[np.floating]
    step: float
    reach: float

    @cached_property
    def stride(self) -> Array:
        """Return the matrix that maps the velocity to the change of state in one whole step."""
        return self.terms[::-1].sum(axis=0).astype(float)

    @cached_property
    def by_entry(self) -> Array:
        """Return the Taylor coefficient matrices as one array of shape (row, column, order)."""
        return np.ascontiguousarray(self.terms.astype(float).transpose(1, 2, 0))


@lru_cache(4)
def _shared_series(A: bytes, size: int) -> Series:
    """Return the Taylor series of the flow for the state matrix whose raw bytes are `A`.

    The result is cached, because several modes often share one matrix.
    """
    return taylor_series(np.frombuffer(A).reshape(size, size))


def taylor_series(A: Array) -> Series:
    """Return the Taylor series over one time step of an affine flow with the state matrix `A`.

    There are enough terms for every matrix entry to converge to full relative accuracy.
    """
    if not A.any():
        return Series(np.eye(len(A))[None], 1.0, math.inf)
    rate = power_rate(A)
    # A step of few binary digits has exact multiples, and long floats, where the platform has
    # them, leave each entry correctly rounded. Both keep a long run's phase from drifting.
    digits, exponent = math.frexp(RADIANS_PER_STEP / rate if rate else 1.0)
    step = math.ldexp(math.floor(64 * digits), exponent - 6)
    while True:
        factors = np.longdouble(step) / np.arange(1, MAX_ORDER + 1)
        terms = np.empty((MAX_ORDER, *A.shape), dtype=np.longdouble)
        terms[0] = step * np.eye(len(A))
        for order in range(1, MAX_ORDER):
            terms[order] = long_product(terms[order - 1], A) * factors[order]
        sizes = np.abs(terms.astype(float))
        if not sizes[min(len(A), MAX_ORDER - 1) :].any():  # A is nilpotent, so the series ends.
            return Series(terms[sizes.any(axis=(1, 2))], step, math.inf)
        if sizes[-1].max() <= EPS / 4 * sizes.max():
            matters = (sizes > EPS / 16 * sizes.max(axis=0)).any(axis=(1, 2))
            return Series(terms[: np.flatnonzero(matters)[-1] + 1], step, 1.0)
        step /= 2


def first_stage(field: Array) -> Stage:
    """Return `field` as a `Stage` that is valid from time 0 and has no poles left out."""
    return Stage(field, np.eye(*field.shape), 0.0)


def flow_stages(field: Array) -> list[Stage]:
    """Return a list that holds `field`, then versions of it with fewer and fewer fast poles.

    Each version applies once the poles that it omits have decayed. Poles are omitted only if they
    are stable and much faster than the remaining poles.
    """
    n = len(field)
    stages = [first_stage(field)]
    poles = sorted(poles_of(field[:, :-1]), key=abs, reverse=True)
    speeds = [*map(abs, poles), 0.0]
    fastest = speeds[0]
    decay = math.inf
    dropped = 0
    for count, (pole, slower) in enumerate(zip(poles, speeds[1:], strict=True), 1):
        decay = min(decay, -pole.real)
        if decay <= ZERO_POLE * speeds[0]:
            break
        if abs(pole) < LEAST_GAP * slower or fastest < LEAST_GAIN * slower:
            continue
        if count == n:
            return [*stages, Stage(0 * field, _to_equilibrium(field), SETTLING / decay)]
        split = _slow_projector(stages[-1], count - dropped, abs(pole), slower)
        if split is None:
            continue
        projector = split @ affine_map(stages[-1].projector)
        # The projector's error cancels to first order in P M P; the rounding of M P would not.
        slow_field = projector[:, :n] @ accurate_product(field, affine_map(projector))
        if slower <= ZERO_POLE * speeds[0]:  # Rounding must not set a state at rest adrift.
            sizes = np.abs(projector[:, :n]) @ np.abs(field) @ np.abs(affine_map(projector))
            slow_field = cleaned(slow_field, sizes)
        stages.append(Stage(slow_field, projector, SETTLING / decay))
        fastest = slower
        dropped = count
    return stages


def _to_equilibrium(field: Array) -> Array:
    """Return the equilibrium of `field` as the projector ``[0, equilibrium]``.

    Multiplying any ``[x, 1]`` by this matrix gives the equilibrium.
    """
    inverse = np.linalg.inv(field[:, :-1])
    point = np.append(-inverse @ field[:, -1], 1)
    point[:-1] -= inverse @ accurate_product(field, point[:, None])[:, 0]
    return np.column_stack([0 * inverse, point[:-1]])


def _slow_projector(stage: Stage, nfast: int, fast: float, slow: float) -> Array | None:
    """Return the projector that removes the motion of the `nfast` fastest poles from a state.

    Return None if the projector is ill-conditioned. `fast` is the magnitude of the slowest pole
    removed, and `slow` is the magnitude of the fastest pole kept.
    """
    matrix = stage.exponential.balanced
    cut = math.sqrt(fast * max(slow, fast / 16))
    try:
        T, U, k = scipy.linalg.schur(matrix, sort=lambda re, im: math.hypot(re, im) < cut)
    except np.linalg.LinAlgError:
        return None
    if k != len(matrix) - nfast:
        return None
    coupling = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], T[:k, k:])
    if np.abs(coupling).max() > max(100, fast / max(slow, 1e-8 * fast)):
        return None
    projector = U[:, :k] @ np.hstack([np.eye(k), coupling]) @ U.T
    return rescaled(projector * reachable(matrix), 1 / stage.exponential.scales)[:-1]


def flow_map(stages: list[Stage], time: float) -> Array:
    """Return ``[Phi, gamma]`` with ``x(time) = Phi @ x(0) + gamma``."""
    stage = next(s for s in reversed(stages) if 1.5 * s.earliest <= max(time, 0))
    return stage.exponential(time) @ affine_map(stage.projector)
