"""An affine flow prepared for stepping, as a series of ever slower stages.

A stiff mode starts with steps as short as its fastest pole. Once the fast part has decayed
below rounding, the state is projected on the slower invariant subspace, and the next stage
goes on with that part of the field alone. A stable mode's last stage is its equilibrium.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from psas_control.engine.arrays import EPS, Array
from psas_control.engine.linalg import (
    accurate_product,
    balancing,
    homogeneous,
    power_rate,
    rescaled,
)

RADIANS_PER_STEP = 2.0
MAX_ORDER = 48
SETTLING = 30.0  # Time constants after which a decaying part may be below rounding.
LEAST_GAP, LEAST_GAIN = 1.5, 16.0


@dataclass(frozen=True, eq=False)
class Stage:
    """The field ``[A, b]`` that holds once `projector` has been applied, after `earliest`."""

    field: Array
    projector: Array
    earliest: float

    @cached_property
    def series(self) -> Series:
        return taylor_series(self.field[:, :-1])

    @cached_property
    def scales(self) -> Array:
        return balancing(homogeneous(self.field))


@dataclass(frozen=True, eq=False)
class Series:
    """``x(s * step) = x + sum(s**(j + 1) * terms[j] @ (A x + b))`` for s from 0 to `reach`."""

    terms: Array
    step: float
    reach: float


def taylor_series(A: Array) -> Series:
    """Sum the series of the flow until each entry has converged relative to itself."""
    rate = power_rate(A)
    step = RADIANS_PER_STEP / rate if rate else 1.0
    while True:
        terms = [step * np.eye(len(A))]
        for order in range(2, MAX_ORDER + 1):
            terms.append(terms[-1] @ A * (step / order))
        sizes = np.abs(terms)
        if not sizes[-1].any() and not sizes[min(len(A), MAX_ORDER - 1)].any():
            return Series(np.array(terms)[sizes.any(axis=(1, 2))], step, math.inf)
        if sizes[-1].max() <= EPS / 4 * sizes.max():
            matters = (sizes > EPS / 4 * sizes.max(axis=0)).any(axis=(1, 2))
            return Series(np.array(terms[: np.flatnonzero(matters)[-1] + 1]), step, 1.0)
        step /= 2


def flow_stages(field: Array) -> list[Stage]:
    """Split a field at the gaps in its spectrum beyond which every pole decays."""
    n = len(field)
    stages = [Stage(field, np.eye(n, n + 1), 0.0)]
    poles = sorted(np.linalg.eigvals(field[:, :-1]), key=abs, reverse=True)
    speeds = [*map(abs, poles), 0.0]
    fastest, decay, dropped = speeds[0], math.inf, 0
    for count, (pole, slower) in enumerate(zip(poles, speeds[1:], strict=True), 1):
        decay = min(decay, -pole.real)
        if decay <= 1e-13 * speeds[0]:
            break
        if abs(pole) < LEAST_GAP * slower or fastest < LEAST_GAIN * slower:
            continue
        stage = _slow_stage(stages[-1], count - dropped, abs(pole), slower, SETTLING / decay)
        if stage is not None:
            at_rest = Stage(0 * field, stage.projector * np.eye(n + 1)[n], stage.earliest)
            stages.append(at_rest if count == n else stage)
            fastest, dropped = slower, count
    return stages


def _slow_stage(
    before: Stage, nfast: int, fast: float, slow: float, earliest: float
) -> Stage | None:
    """Drop the `nfast` fastest poles, unless that is too ill-conditioned to be worth it."""
    matrix = rescaled(homogeneous(before.field), before.scales)
    cut = math.sqrt(fast * max(slow, fast / 16))
    try:
        T, U, nslow = scipy.linalg.schur(matrix, sort=lambda re, im: math.hypot(re, im) < cut)
    except np.linalg.LinAlgError:
        return None
    if nslow != len(matrix) - nfast:
        return None
    coupling = scipy.linalg.solve_sylvester(
        T[:nslow, :nslow], -T[nslow:, nslow:], T[:nslow, nslow:]
    )
    if np.abs(coupling).max() > max(100, fast / max(slow, 1e-8 * fast)):
        return None
    projector = U[:, :nslow] @ np.hstack([np.eye(nslow), coupling]) @ U.T
    projector = np.where(_reachable(matrix), projector, 0.0)
    projector[-1, -1] = 1
    # The projector's error cancels to first order in P M P, but the rounding of M P would not.
    slow_matrix = projector @ accurate_product(matrix, projector)
    field, projector = (rescaled(each, 1 / before.scales)[:-1] for each in (slow_matrix, projector))
    return Stage(field, projector @ _square(before.projector), earliest)


def _reachable(matrix: Array) -> Array:
    """Mark the entries that a function of the matrix can have, so that exact zeros stay exact."""
    pattern = (matrix != 0) + np.eye(len(matrix))
    for _ in range(len(matrix).bit_length()):
        pattern = np.sign(pattern @ pattern)
    return pattern


def _square(affine_map: Array) -> Array:
    return np.vstack([affine_map, np.eye(affine_map.shape[1])[-1]])


def flow_map(stages: list[Stage], time: float) -> Array:
    """Return ``[Phi, gamma]`` with ``x(time) = Phi @ x(0) + gamma``."""
    stage = next(s for s in reversed(stages) if 1.5 * s.earliest <= max(time, 0))
    matrix = rescaled(homogeneous(stage.field), stage.scales)
    exponential = rescaled(scipy.linalg.expm(matrix * time), 1 / stage.scales)
    return exponential[:-1] @ _square(stage.projector)
