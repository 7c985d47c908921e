"""A system as plain arrays: parts that switch one by one, and what joins them.

A single system is one part, and a network one part for each oscillator, so the modes of the
whole are never listed. Affine maps are rows that act on ``[z, 1]``. The state `z` stacks the
parts' states, and then, when the inputs vary, each input's value and slope.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.engine.tolerances import SAME_INSTANT

NOWHERE = -1  # The target of a jump for which the hidden states have no room.
# Any two floats are in a ratio p / q to rounding, once p q is a few hundred times this.
MOST_RATIO_TERMS = 10**12


class Jump(NamedTuple):
    """A transition from the mode `source` to the mode `target`, with a reset of the state.

    The jump fires when ``trigger @ [x, v, 1]`` rises to zero, where x is the state and v is the
    input. Then x becomes ``reset @ [x, 1]``. If `source` is None, the jump can fire during any mode
    or sliding motion, and it only resets the state. `period` is nonzero only if the jump is the
    tick of a clock.
    """

    source: int | None
    target: int | None
    trigger: Array
    reset: Array
    is_shown: bool
    period: float = 0.0


class Clock(NamedTuple):
    """A periodic clock, kept as an internal state that holds the time since the last tick.

    `state` is the index of that state. With `has_wave`, the next two states are the cosine and the
    sine of the clock's phase.
    """

    state: int
    period: float
    has_wave: bool


@dataclass(frozen=True, eq=False)
class Part:
    """The equations of one switching system, which may be part of a network.

    `fields`, `outputs` and `controls` hold a matrix for each mode. The matrix multiplies ``[x, v,
    1]``, where x is the state and v is the input. A mode stays active while no entry of its
    ``guards @ [x, 1]`` is positive. `has_memory` means that the modes' regions overlap, as with
    hysteresis.

    The other attributes describe events. If several `jumps` are due at once, the first in the list
    fires. The last `nhidden` states are timers and `clocks`, which users do not see. To remember
    which events are pending, each mode is stored `copies` times. `first_modes` pairs modes with
    affine functions of the state: a run starts in the first mode whose function is positive.
    """

    fields: tuple[Array, ...]
    outputs: tuple[Array, ...]
    controls: tuple[Array, ...]
    guards: tuple[Array, ...]
    has_memory: bool
    jumps: tuple[Jump, ...] = ()
    clocks: tuple[Clock, ...] = ()
    nhidden: int = 0
    first_modes: tuple[tuple[int, Array], ...] = ()
    copies: int = 1

    @property
    def nmodes(self) -> int:
        return len(self.fields)

    @property
    def nstates(self) -> int:
        return len(self.fields[0])

    @property
    def ninputs(self) -> int:
        return self.fields[0].shape[1] - self.nstates - 1

    def mode_number(self, code: int) -> int:
        """Return the mode number that users see for the internal mode or sliding motion `code`.

        All sliding motions get the same number: the highest mode number plus one.
        """
        count = self.nmodes // self.copies
        return code % count if code < self.nmodes else count


class Layout:
    """A system as a list of switching subsystems, `parts`, and the matrices that couple them.

    The coupling is ``x' += state_coupling @ x`` and ``v += input_coupling @ x``, where x stacks the
    subsystems' states and v stacks their inputs. `inputs` holds the constant external inputs. If
    `ramps` is set, the external inputs are piecewise linear instead, and their values and slopes
    become extra states.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        state_coupling: Any = None,
        input_coupling: Any = None,
        inputs: Array | None = None,
        ramps: bool = False,
    ) -> None:
        self.parts = tuple(parts)
        self.state_coupling = state_coupling
        self.input_coupling = input_coupling
        self.first_state = np.cumsum([0, *(part.nstates for part in parts)])
        self.first_input = np.cumsum([0, *(part.ninputs for part in parts)])
        self.nstates = int(self.first_state[-1])
        self.ninputs = int(self.first_input[-1])
        self.inputs = np.zeros(self.ninputs) if inputs is None else inputs
        self.ramps = ramps
        self.size = self.nstates + 2 * self.ninputs if ramps else self.nstates
        # Only a single system has jumps.
        self.jumps = parts[0].jumps
        self.clocks = parts[0].clocks
        self.nshown = self.nstates - parts[0].nhidden
        first_clock = self.clocks[0].state if self.clocks else self.nstates
        self.timers = slice(self.nshown, first_clock)

    @cached_property
    def is_timed(self) -> bool:
        """Return whether the system has jumps and all of its switches depend only on time."""
        has_regions = any(map(len, self.parts[0].guards))
        reads_state = any(jump.trigger[: self.nshown].any() for jump in self.jumps)
        return bool(self.jumps) and not has_regions and not reads_state

    @cached_property
    def beats(self) -> list[int] | None:
        """Return each clock's period as a whole multiple of one common time unit.

        Return None if the periods have no common unit.
        """
        shortest = min((clock.period for clock in self.clocks), default=1.0)
        ratios = []
        for clock in self.clocks:
            ratio = Fraction(clock.period) / Fraction(shortest)
            simple = ratio.limit_denominator(max(math.isqrt(MOST_RATIO_TERMS // ratio), 1))
            if abs(simple / ratio - 1) > SAME_INSTANT:
                return None
            ratios.append(simple)
        in_shortest = math.lcm(*(ratio.denominator for ratio in ratios))
        return [int(ratio * in_shortest) for ratio in ratios]

    @property
    def common_period(self) -> float:
        """Return the time after which all clocks tick together.

        It is infinity if they never do, and 0 if there are no clocks.
        """
        if self.beats is None:
            return math.inf
        return math.lcm(*self.beats) / self.beats[0] * self.clocks[0].period if self.clocks else 0.0

    def completed(self, states: Array, time: Array | float = 0.0) -> Array:
        """Return `states` with the internal timer and clock states appended, if they are missing.

        The appended states have the values for a run that starts at `time`.
        """
        if states.shape[-1] != self.nshown or self.nshown == self.nstates:
            return states
        whole = np.zeros((*states.shape[:-1], self.nstates))
        whole[..., : self.nshown] = states
        for index, (first, period, has_wave) in enumerate(self.clocks):
            fraction = self._share_of_period(index, time)
            whole[..., first] = fraction * period
            if has_wave:
                angle = 2 * np.pi * fraction
                whole[..., first + 1] = np.cos(angle)
                whole[..., first + 2] = np.sin(angle)
        return whole

    def _share_of_period(self, clock: int, time: Array | float) -> Array:
        """Return the fraction of its period, from 0 to 1, that a clock has completed at `time`.

        All clocks count in one common time unit, so rounding at a late time keeps them in step.
        """
        count = self.beats[clock] if self.beats else 1
        beat = self.clocks[0].period / self.beats[0] if self.beats else self.clocks[clock].period
        elapsed = np.divide(time, beat)
        # A time within rounding of a beat lies just after it.
        whole = np.floor(elapsed + SAME_INSTANT * np.abs(elapsed))
        return (whole % count + np.maximum(elapsed - whole, 0)) / count

    def driven_by(self, inputs: Array | None) -> Layout:
        """Return a copy of this layout that is driven by the constant `inputs`.

        If `inputs` is None, the copy takes piecewise linear inputs instead.
        """
        return Layout(self.parts, self.state_coupling, self.input_coupling, inputs, inputs is None)

    def states_of(self, part: int) -> slice:
        """Return the slice of the whole state vector that belongs to the subsystem `part`."""
        return slice(self.first_state[part], self.first_state[part + 1])

    def lift(self, part: int, rows: Array) -> Array:
        """Rewrite one subsystem's affine functions in terms of the whole system's state.

        The given `rows` multiply the subsystem's ``[state, input, 1]`` or ``[state, 1]``. The
        returned rows multiply ``[whole state, 1]``.
        """
        n = self.parts[part].nstates
        lifted = np.zeros((len(rows), self.size + 1))
        lifted[:, self.states_of(part)] = rows[:, :n]
        lifted[:, -1] = rows[:, -1]
        gain = rows[:, n:-1]
        if gain.size:
            first, last = self.first_input[part : part + 2]
            lifted[:, -1] += gain @ self.inputs[first:last]
            if self.ramps:
                lifted[:, self.nstates + first : self.nstates + last] = gain
            if self.input_coupling is not None:
                lifted[:, : self.nstates] += gain @ self.input_coupling[first:last].toarray()
        return lifted

    def field(self, part: int, mode: int) -> Array:
        """Return the vector field of subsystem `part` in `mode`, as a matrix.

        The matrix multiplies ``[x, 1]``, where x is the state of the whole system.
        """
        rows = self.lift(part, self.parts[part].fields[mode])
        if self.state_coupling is not None:
            rows[:, : self.nstates] += self.state_coupling[self.states_of(part)].toarray()
        return rows

    def ramp_field(self) -> Array:
        """Return the vector field of the extra states that hold the inputs' values and slopes.

        Its rows act on ``[whole state, 1]``.
        """
        rows = np.eye(self.size - self.nstates, self.size + 1, self.nstates + self.ninputs)
        rows[:, -1] = 0
        return rows
