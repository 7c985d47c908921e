"""One mode of a switching system."""

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array, StaysFrozen
from psas_control.base.checks import as_matrix, as_square, as_vector
from psas_control.base.linalg import absolute_radius
from psas_control.model.plant import as_plant


@dataclass(frozen=True, eq=False, init=False)
class Mode(StaysFrozen):
    """Affine dynamics ``x' = A x + b + B v`` with outputs ``y = C x + c + D v``.

    A closed loop also records its control, ``u = K x + d + v``.

    Parameters
    ----------
    A, b : array_like
    B, D : array_like, optional
        By default there are no inputs ``v``.
    C, c : array_like, optional
        By default the outputs are the states.
    K, d : array_like, optional
        The gain and offset of a closed loop's control. By default they are empty.
    """

    A: Array
    b: Array
    B: Array
    C: Array
    c: Array
    D: Array
    K: Array
    d: Array

    def __init__(
        self,
        A: ArrayLike,
        b: ArrayLike,
        *,
        B: ArrayLike | None = None,
        C: ArrayLike | None = None,
        c: ArrayLike = 0,
        D: ArrayLike | None = None,
        K: ArrayLike | None = None,
        d: ArrayLike = 0,
    ) -> None:
        A = as_square(A, "A")
        n = len(A)
        B = as_matrix(np.zeros((n, 0)) if B is None else B, "B", rows=n)
        C = as_matrix(np.eye(n) if C is None else C, "C", columns=n)
        K = as_matrix(np.zeros((0, n)) if K is None else K, "K", columns=n)
        shape = (len(C), B.shape[1])
        D = as_matrix(np.zeros(shape) if D is None else D, "D", *shape)
        if len(K) not in (0, B.shape[1]):
            raise ValueError(f"K needs a row for each of B's {shape[1]} columns, received {len(K)}")
        b = as_vector(b, "b", n, fill=np.isscalar(b) and b == 0)
        c = as_vector(c, "c", len(C), fill=True)
        d = as_vector(d, "d", len(K), fill=True)
        vars(self).update(A=A, b=b, B=B, C=C, c=c, D=D, K=K, d=d)

    @property
    def equilibrium(self) -> Array | None:
        """Return the solution of ``A x + b = 0``, or None if `A` is singular.

        The solution may lie outside this mode's region.
        """
        return equilibrium_of(self.A, self.b)


def equilibrium_of(A: Array, b: Array) -> Array | None:
    """Return the solution of ``A x + b = 0``, or None if `A` is singular to within rounding."""
    try:
        # Rows of very unlike terms mislead the pivoting, so a first solution weighs them.
        terms = np.abs(A) @ np.abs(np.linalg.solve(A, -b)) + np.abs(b)
        if not terms.all():
            terms = 1 + 0 * terms
        weights = np.ldexp(1.0, -np.frexp(terms)[1])  # Powers of two add no rounding.
        point = np.linalg.solve(A * weights[:, None], -b * weights).astype(float)
        # This condition number does not change with the units of the states.
        spread = np.abs(np.linalg.inv(A)) @ np.abs(A)
        return point if absolute_radius(spread) < 1e15 else None
    except np.linalg.LinAlgError:
        return None


def as_mode(mode: Any, index: int) -> tuple[Mode, dict[str, list[str]]]:
    """Return a `Mode` and its signal names, from a `Mode`, ``(A, b)`` or ``(StateSpace, b)``."""
    if isinstance(mode, Mode):
        return mode, {}
    if not isinstance(mode, tuple | list) or len(mode) != 2:
        raise TypeError(f"mode {index} must be (A, b) or (StateSpace, b), received {mode!r:.60}")
    dynamics, b = mode
    try:
        if isinstance(dynamics, ct.InputOutputSystem):
            plant = as_plant(dynamics, "the system")
            return Mode(plant.A, b, B=plant.B, C=plant.C, D=plant.D), plant.labels
        return Mode(dynamics, b), {}
    except (TypeError, ValueError) as error:
        raise type(error)(f"mode {index}: {error}") from None
