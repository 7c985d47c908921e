"""Runs with guards, resets, timers and clocks, against closed forms and a 126-digit oracle."""

import contextlib

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from psas_control import Transition
from tests import hybrid_cases as cases
from tests.hunting import seeds
from tests.oracle import exact_hybrid_run, filippov_run

RISING = [(0, 1)] * 3


def stopped(system, start, end=5):
    with pytest.raises(psas.SimulationError) as caught:
        psas.switching_response(system, end, initial_state=start)
    return caught.value


@pytest.mark.parametrize("seed", seeds(12))
def test_random_systems_agree_with_the_oracle(seed):
    modes, transitions, start, period = cases.random_hybrid(seed)
    log, end = exact_hybrid_run(modes, transitions, start, 4.3 * period)
    run = psas.switching_response(
        psas.hybrid_system(modes, transitions), [0, 4.3 * period], 0, start
    )
    times, targets, states = zip(*log, strict=True)
    assert run.switch_modes.tolist() == list(targets)
    assert_allclose(run.switch_times, times, atol=1e-11)
    assert_allclose(
        [*run.switch_states, run.x[:, -1]], [*states, end], atol=1e-10 * np.abs(states).max()
    )


@pytest.mark.parametrize("seed", seeds(12))
def test_random_multipliers_agree_with_finite_differences(seed):
    modes, transitions, start, _ = cases.random_hybrid(seed)
    system, cycle = psas.hybrid_system(modes, transitions), None
    with contextlib.suppress(psas.NoLimitCycleError):
        cycle = psas.find_limit_cycle(system, start)
    if cycle is None:
        pytest.skip("this run is chaotic, or diverges")
    # A run that starts just before a tick makes the tick's transitions itself.
    early, nudges = cycle.dwell_times[-1] * 1e-3, 1e-6 * np.eye(system.nstates)
    middle, mode = cycle.states(-early)[:, 0], cycle.mode_sequence[-1]

    def lap(x):
        times = [-early, cycle.period - early]
        return psas.switching_response(system, times, 0, x, initial_mode=mode).x[:, -1]

    matrix = np.transpose([(lap(middle + each) - lap(middle - each)) / 2e-6 for each in nudges])
    assert_allclose(lap(middle), middle, atol=1e-9)
    assert_allclose(np.poly(cycle.multipliers), np.poly(matrix), atol=1e-6)


@pytest.mark.parametrize("floor", [0, 1, -1000])
def test_a_ball_bounces_until_its_impacts_pile_up(floor):
    error = stopped(cases.ball(floor), [floor + 2, 0])
    run = error.response
    assert_allclose(run.switch_times[:2], [0.638550856814101, 1.404811884991022], rtol=1e-9)
    assert error.time == pytest.approx(2.554203427256404, rel=1e-9) and "Zeno" in str(error)
    assert_allclose(run.switch_states[:5, 1], -0.6 * run.switch_states_before[:5, 1], rtol=1e-15)
    speeds = run.plot(states=[1]).lines[0, 0][0].get_ydata()
    assert speeds.min() == pytest.approx(-np.sqrt(2 * 9.81 * 2))


def test_endless_instant_transitions_stop_with_their_time():
    ways = [Transition(0, 1, after=1.5), Transition(1, 2, guard=(1, 0)), Transition(2, 1, after=0)]
    assert stopped(psas.hybrid_system(RISING, ways), 0).time == 1.5
    assert stopped(cases.ball(), [0, 0]).time == 0
    assert stopped(cases.ball(restitution=0), [4.905, 0]).time == pytest.approx(1)


def test_a_guard_that_is_passed_on_entry_fires_at_once():
    ways = [Transition(0, 1, guard=(1, 1)), Transition(1, 2, guard=(1, 2), reset=(1, -5))]
    run = psas.switching_response(psas.hybrid_system(RISING, ways), [0, 1], initial_state=3)
    assert run.switch_times.tolist() == [0, 0] and run.x.tolist() == [[-2, -1]]
    assert run.switch_states_before.tolist() == [[3], [3]] and run.modes.tolist() == [2, 2]


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 2, 0], [2, 0, 1]])
def test_the_first_of_simultaneous_transitions_fires(order):
    causes = [{"guard": (1, 0.1 + 0.2)}, {"after": 0.3}, {"every": 0.3}]
    ways = [Transition(0, 1 + k, **causes[k]) for k in order]
    run = psas.switching_response(psas.hybrid_system([(0, 1)] * 4, ways), 1)
    assert run.switch_modes.tolist() == [1 + order[0]]


def test_a_tick_fires_one_transition_and_keeps_its_time():
    ways = [Transition(0, 1, every=0.1, reset=(0, 0)), Transition(1, 0, every=0.1, reset=(0, 0))]
    ticks = 0.1 * np.arange(100_001)
    run = psas.switching_response(psas.hybrid_system([(-1, 1)] * 2, ways), ticks)
    assert np.array_equal(run.switch_times, ticks[1:]) and not run.x.any()
    assert np.array_equal(run.modes, np.arange(len(ticks)) % 2)


def test_clocks_and_forcing_count_from_time_zero():
    run = psas.switching_response(cases.pwm(), [0.0025, 0.0045])
    assert_allclose(run.switch_times, [0.0028, 0.003, 0.0033, 0.004, 0.0043], rtol=1e-13)
    times, system = np.linspace(7, 30, 50), cases.bilinear()
    options = {"solve_ivp_kwargs": {"rtol": 1e-11, "atol": 1e-12}}
    theirs = ct.input_output_response(system, times, 0, [1, 0], **options)
    assert_allclose(psas.switching_response(system, times, 0, [1, 0]).x, theirs.x, atol=1e-7)


def test_a_reference_input_is_followed():
    times, plant = np.linspace(0, 20, 201), ct.ss(ct.tf(5, [1, 1, 1]))
    reference = 3 * np.sin(2 * times)
    loop = psas.saturation_feedback(plant, reference=True)
    run = psas.switching_response(loop, times, [0, reference])

    def rate(t, x, u, params):
        return plant.A @ x + plant.B @ np.clip(u - plant.C @ x, -1, 1)

    options = {"solve_ivp_kwargs": {"rtol": 1e-11, "atol": 1e-12, "max_step": 0.01}}
    theirs = ct.input_output_response(
        ct.nlsys(rate, inputs=1, states=2), times, reference, **options
    )
    assert loop.input_labels[1] == "reference" and len(run.switch_times) > 5
    assert_allclose(run.x, theirs.x, atol=1e-7)
    for build in psas.relay_feedback, psas.saturation_feedback, psas.dead_zone_feedback:
        fixed = psas.switching_response(build(plant, reference=2), times[:30])
        given = psas.switching_response(build(plant, reference=True), times[:30], [0, 2])
        assert_allclose(fixed.y, given.y, atol=1e-12)


def test_several_switches_can_be_on_their_way():
    """The plant rings, so it crosses zero many times before the first switch arrives."""
    plant = ct.ss([[0, 1], [-25, 0]], [0, 1], [1, 0], 0)
    run = psas.switching_response(psas.relay_feedback(plant, delay=4), 7.9, 0, [1, 0])
    angle = np.arccos(1 / 26)  # Of y = 1.04 cos(5 t) - 0.04.
    crossings = (
        np.sort([2 * np.pi * k + side * angle for k in range(4) for side in (-1, 1)])[1:7] / 5
    )
    assert_allclose(run.switch_times, 4 + crossings, rtol=1e-12)
    assert run.switch_modes.tolist() == [1, 0] * 3 and set(run.controls[0]) == {-1, 1}


def test_a_queue_that_overflows_is_an_error():
    loop = psas.forced(
        psas.relay_feedback(ct.tf(1, [1, 1]), delay=9, reference=True), 5, period=1, input=1
    )
    assert "on their way" in str(stopped(loop, 0, 20))


def test_a_latch_gives_one_pulse_a_period():
    options = {"period": 1, "gain": 20, "reference": 0.5}
    assert "latch" in str(stopped(psas.pwm_feedback(ct.tf(1, [2, 1]), **options), 0, 20))
    run = psas.switching_response(psas.pwm_feedback(ct.tf(1, [2, 1]), latch=True, **options), 20.2)
    assert set(run.switch_times[run.switch_modes == 1] % 1) == {0}


def test_forcing_goes_on_through_a_curved_slide():
    modes = [([[0, 1], [-1, 0]], [0.3, 2]), ([[-1, 1], [-2, -1]], [0, -2])]
    system = psas.forced(psas.switching_system(modes, ([0, 1], 0)), 0.4, omega=3, direction=[1, 1])
    run = psas.switching_response(system, [0, 9], 0, [0.1, 0.5])
    _, _, end = filippov_run(modes, [0, 1], 0, [0.1, 0.5], 9, lambda t: 0.4 * np.cos(3 * t))
    assert run.sliding[-1] and run.x[:, -1] == pytest.approx(end, abs=1e-9)


def test_an_ensemble_has_the_single_runs():
    starts, times = np.random.default_rng(0).normal([0.6, 12], 0.1, (5, 2)), np.linspace(0, 4e-3, 7)
    runs = psas.ensemble_response(cases.buck(), times, initial_states=starts)
    for k, start in enumerate(starts):
        run = psas.switching_response(cases.buck(), times, 0, start)
        assert np.array_equal(runs.states[:, k], run.x)
        assert runs.switch_counts[k] == len(run.switch_times)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: psas.hybrid_system(RISING, [Transition(0, 3, after=1)]), "mode 3, which does not"),
        (lambda: psas.hybrid_system(RISING, [Transition(0, 1, guard=([1, 1], 0))]), "2 weights"),
        (
            lambda: psas.hybrid_system(RISING, [Transition(0, 1, after=1, reset=(np.eye(2), 0))]),
            "shape",
        ),
        (lambda: psas.hybrid_system(RISING, [(0, 1)]), "list of Transition"),
        (lambda: Transition(0, 1, after=1, reset=(np.eye(2), [1, 2, 3])), "length 2"),
        (lambda: Transition(0, -1, after=1), "at least 0"),
        (lambda: Transition(0, 1, every=0), "must be positive"),
        (lambda: Transition(0, 1, after=-1), "zero or positive"),
        (lambda: Transition(0, 1), "exactly one"),
        (lambda: Transition(0, 1, after=1, every=1), "exactly one"),
        (lambda: psas.pwm_feedback([ct.tf(1, [1, 1]), ct.tf(1, [2, 1])], period=1), "same states"),
        (lambda: psas.forced(cases.ball(), 1, period=1), "no inputs"),
        (lambda: psas.forced(cases.mass(), 1, period=-1), "must be positive"),
        (lambda: psas.friction_feedback(cases.mass(), 1), "to the velocity"),
        (lambda: psas.friction_feedback(cases.mass(), 2, 1, output=1), "swap"),
        (lambda: ct.input_output_response(cases.ball(), [0, 1]), "switching_response"),
        (lambda: psas.switching_response(cases.pwm(), 1, initial_mode=2), "below 2"),
    ],
)
def test_bad_input_is_named(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()


def test_a_run_may_end_on_a_switch():
    for time in psas.switching_response(cases.buck(), 0.4, 0, [0.6, 12]).switch_times[-20:]:
        assert psas.switching_response(cases.buck(), [0, time], 0, [0.6, 12]).success
