"""The matrix exponential of a field in the user's units, which must not cost digits."""

from functools import cached_property

import numpy as np
import scipy.linalg

from psas_control.base.arrays import Array
from psas_control.base.linalg import balancing, homogeneous, rescaled, spectral_radius

FAR_FROM_NORMAL = 8.0  # The largest balanced entry over the largest pole.


class Exponential:
    """The flow of ``x' = field @ [x, u]`` while `u` is constant. Call it with a time."""

    def __init__(self, field: Array) -> None:
        self._nstates, square = len(field), homogeneous(field)
        self.scales = balancing(square)
        self.balanced = rescaled(square, self.scales)

    def __call__(self, time: float) -> Array:
        """Return the rows that take ``[x, u]`` to the state after `time`."""
        T, U = self._triangular
        flow = scipy.linalg.expm(T * time)
        return rescaled(flow if U is None else U @ flow @ U.T, 1 / self.scales)[: self._nstates]

    @cached_property
    def _triangular(self) -> tuple[Array, Array | None]:
        """Squaring a full matrix far from normal amplifies rounding; a triangular one does not."""
        A, B = np.hsplit(self.balanced[: self._nstates], [self._nstates])
        if np.abs(A).max() <= FAR_FROM_NORMAL * spectral_radius(A):
            return self.balanced, None
        T, U = scipy.linalg.schur(A)
        return homogeneous(np.hstack([T, U.T @ B])), scipy.linalg.block_diag(U, np.eye(B.shape[1]))
