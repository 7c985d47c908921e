"""Timers, clocks, forcing and dead time as further states, so that the engine knows no time.

A timer's rate is 1 in the modes that read it. A clock is set back at each tick. Under a dead time
each switch that is on its way has a timer, and the modes are repeated to count those switches.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from psas_control.base.arrays import Array
from psas_control.engine.layout import NOWHERE, Clock, Jump, Part
from psas_control.model.systems.transition import Forcing, Transition

SHORTEST_QUEUE = 5
LONGEST_QUEUE = 48


def with_hidden_states(
    part: Part,
    transitions: Sequence[Transition],
    forcings: Sequence[Forcing],
    delay: float,
    queue: int,
) -> Part:
    """With a `delay`, there are two modes, and a guard from each to the other."""
    timed = {each.source for each in transitions if each.after is not None}
    ntimers = (queue or _queue_length(part, delay)) if delay else int(bool(timed))
    wide = _Widened(part, ntimers, transitions, forcings)
    firsts = tuple((t.target, wide.trigger(t)) for t in transitions if t.source is None)
    transitions = [each for each in transitions if each.source is not None]
    if delay:
        modes = [(mode, pending) for pending in range(ntimers + 1) for mode in (0, 1)]
        jumps = list(_delayed_jumps(wide, transitions, delay))
    else:
        modes = [(mode, int(mode in timed)) for mode in range(part.nmodes)]
        jumps = list(map(wide.jump, transitions))
    return Part(
        fields=tuple(wide.field(part.fields[mode], running) for mode, running in modes),
        outputs=tuple(wide.rows(part.outputs[mode]) for mode, _ in modes),
        controls=tuple(wide.rows(part.controls[mode]) for mode, _ in modes),
        guards=tuple(part.guards[mode] @ wide.shown for mode, _ in modes),
        has_memory=part.has_memory or bool(transitions),
        jumps=(*jumps, *map(wide.silent_tick, wide.clocks)),
        clocks=tuple(wide.clocks.values()),
        nhidden=wide.size - part.nstates,
        first_modes=firsts,
        copies=len(modes) // part.nmodes,
    )


class _Widened:
    """Rows on ``[x, timers, clocks, v, 1]``, and resets, which leave out the inputs v."""

    def __init__(
        self,
        part: Part,
        ntimers: int,
        transitions: Sequence[Transition],
        forcings: Sequence[Forcing],
    ) -> None:
        self.n = part.nstates
        self.size = part.nstates + ntimers
        self.timers = list(range(self.n, self.size))
        self.clocks = dict[float, Clock]()
        waves = [each.period for each in forcings]
        ticks = (each.ramp[1] if each.ramp else each.every for each in transitions)
        for period in dict.fromkeys([*waves, *filter(None, ticks)]):
            self.clocks[period] = Clock(self.size, period, period in waves)
            self.size += 3 if period in waves else 1
        self.units = np.eye(self.size + part.ninputs + 1)
        self.one, self.shown = self.units[-1], np.eye(self.size + 1)[[*range(self.n), -1]]
        self._push, inputs = 0 * self.units[: self.n], self.units[self.size : -1].copy()
        for each in forcings:
            cosine, sine = self.units[self.clocks[each.period].state + 1 :][:2]
            wave = math.cos(each.phase) * cosine - math.sin(each.phase) * sine
            self._push += np.outer(each.rates, wave)
            inputs += np.outer(each.inputs, wave)
        self._given = np.vstack([self.units[: self.n], inputs, self.one])

    def rows(self, given: Array) -> Array:
        """Take rows on ``[x, v, 1]``, and add the forcing to v."""
        return given @ self._given

    def field(self, given: Array, running: int) -> Array:
        rates = np.zeros((self.size, len(self.one)))
        rates[: self.n] = self.rows(given) + self._push
        rates[self.timers[:running]] = self.one
        for state, period, has_wave in self.clocks.values():
            rates[state] = self.one
            if has_wave:
                omega = 2 * np.pi / period
                rates[state + 1, state + 2] = -omega
                rates[state + 2, state + 1] = omega
        return rates

    def trigger(self, transition: Transition) -> Array:
        if transition.after is not None:
            return self.units[self.timers[0]] - transition.after * self.one
        if transition.guard is None:
            assert transition.every is not None
            return self.silent_tick(transition.every).trigger
        normal, offset = transition.guard
        rise, period = transition.ramp or (0, 0)
        row = normal @ self._given[: len(normal)] - offset * self.one
        return row - rise / period * self.units[self.clocks[period].state] if period else row

    def unchanged(self) -> Array:
        return np.eye(self.size, self.size + 1)

    def silent_tick(self, period: float) -> Jump:
        reset = self.unchanged()
        state, _, has_wave = self.clocks[period]
        reset[state : state + 1 + 2 * has_wave] = 0
        reset[state + 1 : state + 1 + has_wave, -1] = 1
        return Jump(None, None, self.units[state] - period * self.one, reset, False, period)

    def jump(self, transition: Transition) -> Jump:
        period = transition.every or 0.0
        reset = self.silent_tick(period).reset if period else self.unchanged()
        reset[self.timers] = 0
        if transition.reset is not None:
            reset[: self.n] = np.column_stack(transition.reset) @ self.shown
        trigger = self.trigger(transition)
        return Jump(transition.source, transition.target, trigger, reset, True, period)


def _queue_length(part: Part, delay: float) -> int:
    """A plant that rings crosses the threshold once in each half turn."""
    poles = np.linalg.eigvals(part.fields[0][:, : part.nstates])
    needed = 3 + 1.5 * delay * poles.imag.max() / np.pi
    return int(np.clip(math.ceil(needed), SHORTEST_QUEUE, LONGEST_QUEUE))


def _delayed_jumps(
    wide: _Widened, transitions: Sequence[Transition], delay: float
) -> Iterator[Jump]:
    """Mode ``2 * pending + acting`` has so many switches on their way, the oldest timer first."""
    triggers = {each.source: wide.trigger(each) for each in transitions}
    arrival = wide.units[wide.timers[0]] - delay * wide.one
    shift = wide.unchanged()
    shift[wide.timers] = np.roll(shift[wide.timers], -1, axis=0)
    for code in range(2 * len(wide.timers) + 2):
        pending, acting = divmod(code, 2)
        if pending:
            reset = shift.copy()
            reset[wide.timers[pending - 1 :]] = 0
            yield Jump(code, 2 * (pending - 1) + 1 - acting, arrival, reset, True)
        reset = wide.unchanged()
        target = code + 2 if pending < len(wide.timers) else NOWHERE
        reset[wide.timers[pending:]] = 0
        yield Jump(code, target, triggers[(acting + pending) % 2], reset, False)
