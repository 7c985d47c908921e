"""``ct.linearize`` without finite differences, which across a surface would be meaningless."""

from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_state


class PiecewiseAffine(ct.NonlinearIOSystem):
    """A python-control system that can be linearized exactly at any state and input."""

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
        """Return the exact matrices of the active mode at the state `x0` and the input `u0`.

        A `SwitchingController` has no state of its own: its input `u0` is the plant's state.
        """
        if isinstance(x0, ct.OperatingPoint):
            if u0 is None:
                u0 = x0.inputs  # type: ignore[union-attr]
            x0 = x0.states  # type: ignore[union-attr]
        x = _as_signals(x0, "x0", self.nstates)
        u = _as_signals(u0, "u0", self.ninputs)
        matrices = map(np.array, self._matrices_at(x, u))
        names = copied_names(self, "linearized") if copy_names else {}
        linear = ct.StateSpace(*matrices, self.dt, remove_useless_states=False, **names)
        return ct.StateSpace(linear, **kwargs)


def _as_signals(value: Any, name: str, size: int) -> Array:
    """Return `value` as a checked vector of `size` entries, or zeros if it is None."""
    return as_state(0 if value is None or not size else value, name, size)


def copied_names(system: ct.InputOutputSystem, kind: str) -> dict[str, Any]:
    """Return the system name and signal names for a system derived from `system`.

    `kind` is "linearized" or "sampled". It selects python-control's prefix and suffix for the name.
    """
    prefix = ct.config.defaults[f"iosys.{kind}_system_name_prefix"]
    suffix = ct.config.defaults[f"iosys.{kind}_system_name_suffix"]
    return {
        "name": prefix + system.name + suffix,
        "inputs": system.input_labels,
        "outputs": system.output_labels,
        "states": system.state_labels,
    }
