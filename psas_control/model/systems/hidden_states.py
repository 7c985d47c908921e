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

# Bounds on the default number of switches that can be on their way through a dead time.
SHORTEST_QUEUE = 5
LONGEST_QUEUE = 48


def with_hidden_states(
    part: Part,
    transitions: Sequence[Transition],
    forcings: Sequence[Forcing],
    delay: float,
    queue: int,
) -> Part:
    """Return the subsystem `part` with `transitions` added, and extra states that keep time.

    The extra states are timers, clocks and the forcing's sine waves.

    `delay` is the dead time of a two-mode relay. `queue` is how many switches can be waiting out
    that dead time at once. If `queue` is 0, it is estimated from the plant's poles.
    """
    timed = {each.source for each in transitions if each.after is not None}
    has_queue = bool(delay or queue)
    if has_queue:
        ntimers = queue or _queue_length(part, delay)
    elif timed:
        ntimers = 1
    else:
        ntimers = 0
    wide = _Widened(part, ntimers, transitions, forcings)
    firsts = tuple((t.target, wide.trigger(t)) for t in transitions if t.source is None)
    transitions = [each for each in transitions if each.source is not None]
    # Each new mode is a given mode, with the number of timers that run in it.
    if has_queue:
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
    """A builder that extends a subsystem's matrices with timer and clock states.

    The matrices act on ``[x, timers, clocks, v, 1]``, where x is the original state and v is the
    input. Reset matrices act on the same vector without v.
    """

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
        self.one = self.units[-1]
        self.shown = np.eye(self.size + 1)[[*range(self.n), -1]]  # Picks ``[x, 1]``.
        self._forced_rates = 0 * self.units[: self.n]
        inputs = self.units[self.size : -1].copy()
        for each in forcings:
            cosine, sine = self.units[self.clocks[each.period].state + 1 :][:2]
            wave = math.cos(each.phase) * cosine - math.sin(each.phase) * sine
            self._forced_rates += np.outer(each.rates, wave)
            inputs += np.outer(each.inputs, wave)
        self._given = np.vstack([self.units[: self.n], inputs, self.one])

    def rows(self, given: Array) -> Array:
        """Return the matrix `given`, with columns added for the timers and clocks.

        `given` acts on ``[x, v, 1]``, with the state x and the inputs v. In the result, the forcing
        is added to v.
        """
        return given @ self._given

    def field(self, given: Array, running: int) -> Array:
        """Return a mode's vector field `given`, extended to the timer and clock states.

        `running` is the number of timers that advance in this mode, counted from the first.
        """
        rates = np.zeros((self.size, len(self.one)))
        rates[: self.n] = self.rows(given) + self._forced_rates
        rates[self.timers[:running]] = self.one
        for state, period, has_wave in self.clocks.values():
            rates[state] = self.one
            if has_wave:
                omega = 2 * np.pi / period
                rates[state + 1, state + 2] = -omega
                rates[state + 2, state + 1] = omega
        return rates

    def trigger(self, transition: Transition) -> Array:
        """Return the coefficients of an affine function that signals when `transition` is due.

        The transition fires when the function rises to zero.
        """
        if transition.after is not None:
            return self.units[self.timers[0]] - transition.after * self.one
        if transition.guard is None:
            assert transition.every is not None
            return self.silent_tick(transition.every).trigger
        normal, offset = transition.guard
        rise, period = transition.ramp or (0, 0)
        row = normal @ self._given[: len(normal)] - offset * self.one
        if not period:
            return row
        return row - rise / period * self.units[self.clocks[period].state]

    def unchanged(self) -> Array:
        """Return the reset that changes nothing."""
        return np.eye(self.size, self.size + 1)

    def silent_tick(self, period: float) -> Jump:
        """Return the internal transition that sets the clock of this `period` back to zero.

        It fires at each tick, and users do not see it.
        """
        reset = self.unchanged()
        state, _, has_wave = self.clocks[period]
        reset[state] = 0
        if has_wave:  # The cosine starts again at 1, and the sine at 0.
            reset[state + 1 : state + 3] = 0
            reset[state + 1, -1] = 1
        return Jump(None, None, self.units[state] - period * self.one, reset, False, period)

    def jump(self, transition: Transition) -> Jump:
        """Convert `transition` to the simulator's `Jump`. The jump also resets the timers."""
        period = transition.every or 0.0
        reset = self.silent_tick(period).reset if period else self.unchanged()
        reset[self.timers] = 0
        if transition.reset is not None:
            reset[: self.n] = np.column_stack(transition.reset) @ self.shown
        trigger = self.trigger(transition)
        return Jump(transition.source, transition.target, trigger, reset, True, period)


def _queue_length(part: Part, delay: float) -> int:
    """Return a length for the queue of switches that are waiting out the dead time `delay`."""
    poles = np.linalg.eigvals(part.fields[0][:, : part.nstates])
    # A plant that rings crosses the threshold once in each half turn.
    needed = 3 + 1.5 * delay * poles.imag.max() / np.pi
    return int(np.clip(math.ceil(needed), SHORTEST_QUEUE, LONGEST_QUEUE))


def _delayed_jumps(
    wide: _Widened, transitions: Sequence[Transition], delay: float
) -> Iterator[Jump]:
    """Yield the internal transitions that make a relay switch `delay` after a guard is crossed.

    Crossing a guard queues a switch and starts a timer. When the timer reaches `delay`, the switch
    takes effect.
    """
    triggers = {each.source: wide.trigger(each) for each in transitions}
    arrival = wide.units[wide.timers[0]] - delay * wide.one
    shift = wide.unchanged()
    shift[wide.timers] = np.roll(shift[wide.timers], -1, axis=0)
    for code in range(2 * len(wide.timers) + 2):
        pending, acting = divmod(code, 2)
        if pending:
            # The oldest switch arrives.
            reset = shift.copy()
            reset[wide.timers[pending - 1 :]] = 0
            yield Jump(code, 2 * (pending - 1) + 1 - acting, arrival, reset, True)
        # The guard is crossed, and one more switch sets out.
        reset = wide.unchanged()
        target = code + 2 if pending < len(wide.timers) else NOWHERE
        reset[wide.timers[pending:]] = 0
        yield Jump(code, target, triggers[(acting + pending) % 2], reset, False)
