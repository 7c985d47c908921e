"""``ct.linearize`` without finite differences, which across a surface would be meaningless."""

from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_vector


class PiecewiseAffine(ct.NonlinearIOSystem):
    """A python-control system that knows its own matrices at every point."""

    def _matrices_at(self, x: Array, u: Array) -> tuple[ArrayLike, ...]:
        """Return A, B, C and D at a state and an input."""
        raise NotImplementedError

    def linearize(
        self,
        x0: ArrayLike | ct.OperatingPoint = 0,
        u0: ArrayLike | None = None,
        t: float = 0,
        params: Any = None,
        eps: float | None = None,
        copy_names: bool = False,
        **kwargs: Any,
    ) -> ct.StateSpace:
        """Return the exact matrices of the mode that holds at the state `x0` and the input `u0`.

        A `SwitchingController` has no state of its own: its input `u0` is the plant's state.
        """
        if isinstance(x0, ct.OperatingPoint):
            x0, u0 = x0.states, x0.inputs if u0 is None else u0  # type: ignore[union-attr]
        x, u = _as_signals(x0, "x0", self.nstates), _as_signals(u0, "u0", self.ninputs)
        matrices = map(np.array, self._matrices_at(x, u))
        linear = ct.StateSpace(*matrices, self.dt, remove_useless_states=False)
        if copy_names:
            linear._copy_names(self, prefix_suffix_name="linearized")
        return ct.StateSpace(linear, **kwargs)


def _as_signals(value: Any, name: str, size: int) -> Array:
    return as_vector(0 if value is None or not size else value, name, size, fill=True)
