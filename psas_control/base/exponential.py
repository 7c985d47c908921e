"""The matrix exponential of a field in the user's units, which must not cost digits."""

from functools import cached_property

import numpy as np
import scipy.linalg

from psas_control.base.arrays import EPS, Array
from psas_control.base.linalg import balancing, homogeneous, rescaled, schur_form, spectral_radius

FAR_FROM_NORMAL = 8.0  # The largest balanced entry over the largest pole.
MOST_TERMS = 12  # Of a series whose terms shrink at least as 1 / (8**k k!).


class Exponential:
    """The flow of ``x' = field @ [x, u]`` while `u` is constant. Call it with a time."""

    def __init__(self, field: Array) -> None:
        self._nstates = len(field)
        square = homogeneous(field)
        self.scales = balancing(square)
        self.balanced = rescaled(square, self.scales)
        self._changes: list[Array] = []

    def __call__(self, time: float) -> Array:
        """Return the matrix that takes ``[x, u]`` to the state after `time`."""
        T, U = self._triangular
        flow = scipy.linalg.expm(T * time)
        if U is not None:
            flow = U @ flow @ U.T
        return rescaled(flow, 1 / self.scales)[: self._nstates]

    def along(self, start: Array, times: Array) -> Array:
        """Return the state at each of the increasing `times`. The result has shape (time, state).

        `start` is ``[x, u]`` at time 0. Each time is split into whole steps and a remainder. The
        whole steps use repeated squaring of the one-step transition matrix. The remainder uses a
        Taylor series.
        """
        T, U = self._triangular
        step = self._step
        whole_steps = np.maximum(times // step, 0).astype(np.int64)
        steps, which = np.unique(whole_steps, return_inverse=True)
        start = start / self.scales
        if U is not None:
            start = U.T @ start
        # Reach every number of steps by its binary digits, from the highest down.
        states = start[None]
        reached = np.zeros(1, dtype=np.int64)
        for level in reversed(range(int(steps[-1]).bit_length())):
            prefixes = np.unique(steps >> level)
            states = states[np.searchsorted(reached, prefixes >> 1)]
            reached = prefixes
            is_odd = prefixes % 2 == 1
            states[is_odd] = states[is_odd] @ self._doubled(level).T
        remainders = (times / step - steps[which])[:, None]
        term = states
        values = states[which]
        negligible = EPS / 4 * np.abs(states).max(axis=0)
        power = np.ones_like(remainders)
        for order in range(1, MOST_TERMS):
            term = term @ (T.T * (step / order))
            power = power * remainders
            values += power * term[which]
            if (np.abs(term).max(axis=0) <= negligible).all():
                break
        if U is not None:
            values = values @ U.T
        return (values * self.scales)[:, : self._nstates]

    @cached_property
    def _step(self) -> float:
        """Return a time step that is a power of two, and short enough for a few Taylor terms."""
        norm = np.abs(self._triangular[0]).sum(axis=1).max()
        exponent = np.frexp(8 * norm)[1]
        return float(np.exp2(-exponent))

    def _doubled(self, level: int) -> Array:
        """Return the transition matrix for ``2**level`` time steps, by repeated squaring.

        The identity is subtracted before the squaring, so that small changes of state stay
        accurate.
        """
        changes = self._changes
        identity = np.eye(len(self.scales))
        if not changes:
            scaled = self._triangular[0] * self._step
            term = change = scaled
            for order in range(2, MOST_TERMS):
                term = term @ scaled / order
                change = change + term
            changes = [change]
        while len(changes) <= level:
            changes = [*changes, 2 * changes[-1] + changes[-1] @ changes[-1]]
        self._changes = changes
        return identity + changes[level]

    @cached_property
    def _triangular(self) -> tuple[Array, Array | None]:
        """Return the system matrix in a form that can be squared accurately, and its basis.

        Usually the balanced matrix will do, and the basis is None. A matrix that is far from normal
        is converted to Schur form.
        """
        A, B = np.hsplit(self.balanced[: self._nstates], [self._nstates])
        if np.abs(A).max() <= FAR_FROM_NORMAL * spectral_radius(A):
            return self.balanced, None
        T, U = schur_form(A)
        return homogeneous(np.hstack([T, U.T @ B])), scipy.linalg.block_diag(U, np.eye(B.shape[1]))


class Hold:
    """The exact solution of ``x' = A x + B u`` for constant `u`, accurate for any state scaling."""

    def __init__(self, A: Array, B: Array) -> None:
        self.nstates = len(A)
        self._flow = Exponential(np.hstack([A, B]))

    def matrices(self, duration: float) -> tuple[Array, Array]:
        """Return Ad and Bd such that the state after `duration` is ``Ad @ x + Bd @ u``."""
        with np.errstate(over="ignore", invalid="ignore"):
            flow = self._flow(duration)
        if not np.isfinite(flow).all():
            raise ValueError(
                f"the plant's state overflows within one hold of {duration:g}; use a shorter dt"
            )
        return flow[:, : self.nstates].copy(), flow[:, self.nstates :].copy()

    def advanced(self, x: Array, u: Array, durations: Array) -> Array:
        """Return the state reached from each ``x[k]`` after ``durations[k]`` under ``u[k]``.

        Each duration is split into powers of two, so only one matrix exponential is needed per
        power.
        """
        x = x.copy()
        remaining = durations.copy()
        while remaining.any():
            piece = np.ldexp(1.0, np.frexp(remaining.max())[1] - 1)
            rows = remaining >= piece
            transition, forced = self.matrices(piece)
            x[rows] = x[rows] @ transition.T + u[rows] @ forced.T
            remaining[rows] -= piece
        return x
