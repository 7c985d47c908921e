"""The result of simulating a switched system."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import control as ct
import numpy as np

from psas_control.base.arrays import Array, BoolArray, IntArray
from psas_control.base.checks import frozen
from psas_control.base.report import Report, Section, draw


class Deferred:
    """An array that is computed only when this object is called or pickled."""

    def __init__(self, compute: Callable[[], Array]) -> None:
        self._compute = compute

    def __call__(self) -> Array:
        return frozen(self._compute())

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (frozen, self())


class SwitchingResponse(Report, ct.TimeResponseData):
    """A `control.TimeResponseData` that also records the modes and switches of a run.

    ``time``, ``states``, ``outputs`` and ``inputs`` follow python-control, which squeezes a
    single output. The attributes below are never squeezed.

    Attributes
    ----------
    modes : ndarray of int, (time,)
        The mode at each time. At a switch, it is the mode just entered. Sliding is reported as an
        extra mode, numbered after the last real mode. For a network the shape is (oscillator,
        time).
    sliding : ndarray of bool
        Where the state slides on a surface, shaped like `modes`.
    controls : ndarray, (input, time)
        The input that the plant receives. During sliding, this is the equivalent control. The array
        has rows only if the system is a closed loop.
    switch_times : ndarray, (switch,)
        The time of every switch, including those between output times. The start or end of sliding
        counts too.
    switch_states, switch_states_before : ndarray, (switch, state)
        The states just after and just before each switch. They differ where the switch resets the
        state. For a large network they are recomputed when they are first read.
    switch_modes : ndarray of int, (switch,)
        The mode that each switch enters.
    switch_oscillators : ndarray of int, (switch,)
        In a network, which oscillator switches; otherwise zeros.
    system : SwitchingSystem, HybridSystem, Network or None
        What was simulated; None for a digital loop.
    """

    def __init__(
        self,
        time: Array,
        outputs: Array,
        states: Array,
        inputs: Array | None,
        *,
        modes: IntArray,
        controls: Array,
        switch_times: Array,
        switch_states: Array | Deferred,
        switch_modes: IntArray,
        switch_states_before: Array | None = None,
        switch_oscillators: IntArray | None = None,
        sliding: BoolArray | None = None,
        system: Any = None,
        regimes: Any = None,
        **options: Any,
    ) -> None:
        if inputs is not None and not len(inputs):
            inputs = None
        issiso = len(outputs) == 1 and (inputs is None or len(inputs) == 1)
        if inputs is None:
            options.pop("input_labels", None)
        super().__init__(time, outputs, states, inputs, issiso=issiso, **options)
        if switch_oscillators is None:
            switch_oscillators = np.zeros(len(switch_times), dtype=np.int64)
        self.modes = frozen(modes)
        self.controls = frozen(controls)
        self.sliding = frozen(np.zeros(modes.shape, dtype=bool) if sliding is None else sliding)
        self.switch_times = frozen(switch_times)
        if isinstance(switch_states, Deferred):
            self._replay = switch_states
        else:
            self.switch_states = frozen(switch_states)
        if switch_states_before is not None:
            self.switch_states_before = frozen(switch_states_before)
        self.switch_modes = frozen(switch_modes)
        self.switch_oscillators = frozen(switch_oscillators)
        self.system = system
        self._regimes = regimes

    @cached_property
    def switch_states(self) -> Array:
        return self._replay()

    @cached_property
    def switch_states_before(self) -> Array:
        return self.switch_states

    def plot(self, *args: Any, **kwargs: Any) -> ct.ControlPlot:
        """Draw the signals against time with the modes shaded; see `switching_response_plot`."""
        return draw("switching_response_plot", self, *args, **kwargs)

    def _describe(self) -> tuple[str, list[Section]]:
        rows = [
            ("time", f"{self.t[0]:g} to {self.t[-1]:g}, {len(self.t)} points"),
            ("outputs", self.output_labels),
            ("switches", len(self.switch_times)),
            ("final state", self.x[:, -1]),
        ]
        if not self.success:
            rows.append(("stopped", self.message))
        return f"SwitchingResponse of {self.sysname}", [Section(list(rows))]


def regimes_of(response: SwitchingResponse) -> tuple[IntArray, IntArray, list[tuple[int, int]]]:
    """Return the regimes that a run passed through. A regime is a mode or a sliding motion.

    The result is ``(initial, entered, pairs)``. `pairs` lists the regimes as (subsystem, regime
    code). The other two index that list: `initial` for each subsystem's start, and `entered` for
    each switch.
    """
    return response._regimes


def control_labels(response: SwitchingResponse) -> list[str]:
    """Return the names of a response's controls.

    The input names are used if there is one for each control. Otherwise the names are ``u[i]``.
    """
    labels = response.input_labels or []
    count = len(response.controls)
    return labels if len(labels) == count else [f"u[{i}]" for i in range(count)]
