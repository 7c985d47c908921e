"""References for the simulator that share no code or method with it."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

BITS = 420
ONE = 1 << BITS
LEVELS = 100  # The shortest step is the horizon over 2**LEVELS.
LOOKS = 10  # The longest is the horizon over 2**LOOKS.


class Reference(NamedTuple):
    times: list
    states: list
    modes: list
    ending: str  # "finished", "enough", "slides" or "leaves"
    end_time: float
    end_state: np.ndarray


def _fixed(values):
    return np.vectorize(lambda v: int(Fraction(v) * ONE), otypes=[object])(values)


def _floats(point):
    return np.array([value / ONE for value in point[:-1]])


def _ladder(matrix, horizon):
    """exp(matrix * horizon / 2**level) for every level, in 420-bit fixed point."""
    step = (matrix * int(Fraction(horizon) * ONE)) >> (BITS + LEVELS)
    term = total = _fixed(np.eye(len(matrix)))
    for order in range(1, 8):
        term = (term @ step >> BITS) // order
        total = total + term
    ladder = [total]
    while len(ladder) <= LEVELS - LOOKS:
        ladder.append(ladder[-1] @ ladder[-1] >> BITS)
    return ladder


def exact_run(modes, regions, start, horizon, most_switches):
    """March on a fine grid in 126-digit arithmetic, and bisect each exit."""
    n = len(start)
    fields = [_fixed(np.vstack([np.column_stack([A, b]), np.zeros(n + 1)])) for A, b in modes]
    guards = [_fixed(np.column_stack([H, -np.asarray(h)])) for H, h in regions]
    ladders, point, ticks = {}, _fixed(np.append(start, 1)), 0

    def inside(mode, point):
        return all(value <= 0 for value in guards[mode] @ point)

    def result(ending):
        return Reference(
            times, states, entered, ending, ticks / 2**LEVELS * horizon, _floats(point)
        )

    times, states, entered = [], [], []
    mode = next((m for m in range(len(modes)) if inside(m, point)), None)
    while mode is not None:
        if mode not in ladders:
            ladders[mode] = _ladder(fields[mode], horizon)
        ladder, began, level, has_exit = ladders[mode], ticks, 0, False
        while level >= 0 and ticks < 2**LEVELS:
            if not has_exit:  # Steps grow with the age of the arc, to resolve fast transients.
                level = max((ticks - began).bit_length() - 4, LEVELS - 50)
                level = min(level, LEVELS - LOOKS, (2**LEVELS - ticks).bit_length() - 1)
            moved = ladder[level] @ point >> BITS
            if inside(mode, moved):
                point, ticks = moved, ticks + 2**level
            else:
                has_exit = True
            level -= has_exit
        if not has_exit:
            return result("finished")
        point = ladder[2] @ point >> BITS
        crossed = guards[mode][np.argmax(guards[mode] @ point)]
        mode = next((m for m in range(len(modes)) if inside(m, point)), None)
        if mode is not None:
            if crossed @ (fields[mode] @ point) < 0:
                return result("slides")
            times.append(ticks / 2**LEVELS * horizon)
            states.append(_floats(point))
            entered.append(mode)
            if len(times) == most_switches:
                return result("enough")
    return result("leaves")


def filippov_run(modes, normal, offset, start, horizon, forcing=lambda t: 0.0):
    """DOP853 with events across one surface. Returns switch times, their modes and the end."""
    normal = np.asarray(normal, float)

    def field(mode, t, x):
        if mode < 2:
            return np.asarray(modes[mode][0]) @ x + modes[mode][1] + forcing(t)
        first, second = field(0, t, x), field(1, t, x)
        return first + (normal @ first) / (normal @ (first - second)) * (second - first)

    def event(function, direction):
        function.terminal, function.direction = True, direction
        return function

    t, x, times, entered = 0.0, np.asarray(start, float), [], []
    mode = int(normal @ x > offset)
    while True:
        events = [event(lambda t, x: normal @ x - offset, 1 - 2 * mode)]
        if mode == 2:
            events = [event(lambda t, x, m=m: normal @ field(m, t, x), 2 * m - 1) for m in (0, 1)]
        solution = solve_ivp(
            lambda t, x, m=mode: field(m, t, x), (t, horizon), x, "DOP853", events=events,
            rtol=1e-13, atol=1e-14, max_step=horizon / 400, first_step=min(1e-5, horizon - t),
        )  # fmt: skip
        t, x = solution.t[-1], solution.y[:, -1]
        if solution.status == 0:
            return np.array(times), entered, x
        if mode == 2:
            mode = int(len(solution.t_events[1]) > 0)
        else:
            is_turned_back = math.copysign(1, normal @ field(1 - mode, t, x)) == 2 * mode - 1
            mode = 2 if is_turned_back else 1 - mode
        times.append(t)
        entered.append(mode)


def exact_hybrid_run(modes, transitions, start, horizon):
    """The same march, with timers and clocks kept as exact times. Starts in mode 0.

    Returns each transition's time, target and state after, and the state at the end.
    """
    n, whole = len(start), 2**LEVELS
    fields = [_fixed(np.vstack([np.column_stack([A, b]), np.zeros(n + 1)])) for A, b in modes]
    ladders = [_ladder(field, horizon) for field in fields]
    point, now, mode, log = _fixed(np.append(start, 1)), 0, 0, []

    def ticks(time):
        return int(Fraction(time) / Fraction(horizon) * whole)

    def deadline(each):
        if each.every is not None:
            return (now // ticks(each.every) + 1) * ticks(each.every)
        return whole if each.after is None else now + ticks(each.after)

    while True:
        own = [each for each in transitions if each.source == mode]
        guards = [(t, _fixed(np.append(t.guard[0], -t.guard[1]))) for t in own if t.guard]
        timed = min(own, key=deadline, default=None)
        until = min(deadline(timed), whole) if timed else whole
        fired = next((each for each, row in guards if row @ point > 0), None)
        while fired is None and now < until:
            level = min(LEVELS - LOOKS, (until - now).bit_length() - 1)
            moved = ladders[mode][level] @ point >> BITS
            if any(row @ moved > 0 for _, row in guards):
                for finer in reversed(range(level)):
                    trial = ladders[mode][finer] @ point >> BITS
                    if all(row @ trial <= 0 for _, row in guards):
                        point, now = trial, now + 2**finer
                    else:
                        moved = trial
                fired, level = next(each for each, row in guards if row @ moved > 0), 0
            point, now = moved, now + 2**level
        if fired is None and now == whole:
            return log, _floats(point)
        fired = fired or timed
        if fired.reset is not None:
            point[:-1] = _fixed(np.column_stack(fired.reset)) @ point >> BITS
        log.append((now / whole * horizon, mode := fired.target, _floats(point)))
