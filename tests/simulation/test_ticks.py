"""Output times that fall on ticks, against counts in exact fractions."""

from fractions import Fraction

import numpy as np
import pytest

import psas_control as psas
from psas_control import Transition
from tests.hunting import seeds


def counter(**cause):
    return psas.hybrid_system([(0, 0)], [Transition(0, 0, reset=(1, 1), **cause)])


@pytest.mark.parametrize("cause", ["every", "after"])
def test_a_counter_shows_each_tick_at_its_time(cause):
    system = counter(**{cause: 0.1})
    times = np.arange(1001) / 10
    assert np.array_equal(psas.switching_response(system, times).x[0], np.arange(1001))
    runs = psas.ensemble_response(system, times, initial_states=[[0]])
    assert np.array_equal(runs.states[0, 0], np.arange(1001))
    for final in (0.3, [0, 0.3]):
        run = psas.switching_response(system, final)
        assert run.x[0, -1] == 3 and run.switch_times[-1] == run.time[-1] == 0.3


def test_a_time_clearly_before_a_tick_does_not_show_it():
    times = [0, 0.3 - 1e-14, 0.5 - 1e-13]
    assert psas.switching_response(counter(every=0.1), times).x.tolist() == [[0, 2, 4]]


def test_a_cycle_shows_each_tick_at_its_time():
    sawtooth = psas.hybrid_system([(0, 1)], [Transition(0, 0, every=0.1, reset=(0, 0))])
    assert psas.find_limit_cycle(sawtooth).states(np.arange(-50, 1001) / 10).max() < 1e-12


def test_a_brief_pulse_on_a_slow_clock_keeps_its_length():
    ways = [Transition(0, 1, every=86400), Transition(1, 0, after=1e-9)]
    run = psas.switching_response(psas.hybrid_system([(0, 0), (0, 1e9)], ways), [0, 1e5])
    assert run.x[0, -1] == pytest.approx(1)


def test_a_slow_clock_does_not_drift_off_a_fast_one():
    fast = Transition(0, 0, every=1e-5, reset=(np.eye(2), [1, 0]))
    slow = Transition(0, 0, every=0.7, reset=(np.eye(2), [0, 1]))
    system = psas.hybrid_system([(np.zeros((2, 2)), 0)], [fast, slow])
    run = psas.switching_response(system, [0, 0.7, 1.4, 2.1])
    assert run.x.T.tolist() == [[70_000 * k, k] for k in range(4)]


@pytest.mark.parametrize("seed", sorted({*seeds(40), 2959}))  # There a timer ends on a slow tick.
def test_random_output_times_show_the_transitions_that_fall_on_them(seed):
    """The states count a clock's ticks, the ends of the pulses they start, and slower ticks."""
    rng = np.random.default_rng(seed)
    step = Fraction(*rng.integers(1, 100, 2).tolist()) * Fraction(10) ** int(rng.integers(-9, 6))
    tick = int(rng.integers(2, 11))  # These are all in steps of the output times.
    pulse = int(rng.integers(1, tick))
    slow = int(rng.integers(tick + 1, 300))
    first = int(rng.choice([0, 0, 1, -1]) * 10 ** rng.uniform(0, 6))
    steps = first + np.arange(rng.integers(2, 3000))
    grids = [
        [float(step * int(k)) for k in steps],
        steps * float(step),
        np.linspace(float(step * first), float(step * int(steps[-1])), len(steps)),
    ]
    times = grids[seed % 3]

    def adding(state):
        return np.eye(3), np.eye(3)[state]

    ways = [
        Transition(0, 1, every=float(tick * step), reset=adding(0)),
        Transition(1, 0, after=float(pulse * step), reset=adding(1)),
    ]
    has_slow_clock = rng.random() < 0.5
    if has_slow_clock:  # Its transitions would restart the pulse's timer, so it counts only rests.
        ways.append(Transition(0, 0, every=float(slow * step), reset=adding(2)))
    mode = psas.Mode(np.zeros((3, 3)), np.zeros(3), B=np.zeros((3, 1)))
    inputs = rng.standard_normal(len(steps)) if rng.random() < 0.3 else 0
    run = psas.switching_response(psas.hybrid_system([mode, mode], ways), times, inputs)

    is_later = steps > first
    starts = (is_later & (steps % tick == 0)).cumsum()
    ends = ((starts > 0) & (steps % tick == pulse)).cumsum()
    slow_ticks = (has_slow_clock & is_later & (steps % slow == 0) & (starts == ends)).cumsum()
    assert np.array_equal(run.x, [starts, ends, slow_ticks])
    assert np.array_equal(run.modes, starts - ends)
