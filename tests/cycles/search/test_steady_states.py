"""Steady states that a run takes very long to reach, or to go round once."""

import control as ct
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from psas_control import Transition
from tests.hunting import seeds

TICK = 1 / 39e3


def fixed_point(modes, dwells):
    """The state that comes back after the modes in turn, by one linear solve in 50 digits."""
    n = len(modes[0][0])
    with mpmath.workdps(50):
        lap = mpmath.eye(n + 1)
        for (A, b), dwell in zip(modes, dwells, strict=True):
            field = np.vstack([np.column_stack([A, b]), np.zeros(n + 1)])
            lap = mpmath.expm(mpmath.matrix(field) * dwell) * lap
        gap = mpmath.eye(n) - lap[:n, :n]
        state = np.array(mpmath.lu_solve(gap, lap[:n, n]).tolist(), dtype=float)[:, 0]
        return state, float(mpmath.mnorm(gap**-1))


def boost_modes(load):
    L, C, supply = 50e-6, 470e-6, 24
    on = [[0, 0], [0, -1 / (load * C)]], [supply / L, 0]
    off = [[0, -1 / L], [1 / C, -1 / (load * C)]], [supply / L, 0]
    return [on, off]


@pytest.mark.parametrize("start", [None, [0, 0]])
@pytest.mark.parametrize("load", [1e3, 1e4, 1e5, 1e6])
def test_a_synchronous_boost_at_light_load(load, start):
    ways = [Transition(0, 1, after=0.3 * TICK), Transition(1, 0, every=TICK)]
    cycle = psas.find_limit_cycle(psas.hybrid_system(boost_modes(load), ways), start)
    wanted, _ = fixed_point(boost_modes(load), [0.3 * TICK, 0.7 * TICK])
    assert_allclose(cycle.switch_states[0], wanted, rtol=1e-10)
    assert cycle.is_stable
    if load == 1e3:
        assert_allclose(cycle.switch_states[0], [-1.79720, 34.27424], atol=5e-6)


@pytest.mark.parametrize("load", [1e3, 1e6])
def test_a_boost_at_light_load_with_a_trip_that_never_fires(load):
    ways = [Transition(0, 1, after=0.3 * TICK), Transition(1, 0, every=TICK)]
    ways.append(Transition(0, 1, guard=([1, 0], 500)))
    cycle = psas.find_limit_cycle(psas.hybrid_system(boost_modes(load), ways), [0, 0])
    wanted, _ = fixed_point(boost_modes(load), [0.3 * TICK, 0.7 * TICK])
    assert_allclose(cycle.switch_states[0], wanted, rtol=1e-10)


@pytest.mark.parametrize("seed", seeds(20))
def test_lightly_damped_clocked_systems_agree_with_one_linear_solve(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 5)
    count = rng.integers(2, 5)
    damping = 10 ** rng.uniform(-8, -1)
    turning = 10 ** rng.uniform(-2, 0.5)
    modes = []
    for _ in range(count):
        coupling = turning * rng.standard_normal((n, n))
        losses = damping * np.diag(rng.uniform(0.5, 2, n))
        modes.append((coupling - coupling.T - losses, rng.standard_normal(n)))
    dwells = rng.dirichlet(np.full(count, 3))
    wanted, sensitivity = fixed_point(modes, dwells)

    second = 10 ** rng.uniform(-9, 5)
    units = 10 ** rng.uniform(-6, 6, n)
    scaled = [(A * units[:, None] / units / second, b * units / second) for A, b in modes]
    ways = [Transition(k, (k + 1) % count, after=dwell * second) for k, dwell in enumerate(dwells)]
    if rng.random() < 0.7:
        ways[-1] = Transition(count - 1, 0, every=second)
    start = units * rng.standard_normal(n) * 10 ** rng.uniform(-3, 3)
    cycle = psas.find_limit_cycle(psas.hybrid_system(scaled, ways), start if seed % 2 else None)
    tolerance = 1e-13 * (100 + sensitivity)
    assert cycle.is_stable and cycle.period == pytest.approx(second, rel=tolerance, abs=0)
    error = np.abs(cycle.switch_states[0] / units - wanted).max()
    assert error < tolerance * (1 + np.abs(wanted).max())


def test_a_heater_whose_lag_is_millions_of_ticks():
    tick, lag = 1 / 20e3, 3600
    modes = [([[-1 / lag]], [200 / lag]), ([[-1 / lag]], [0])]
    ways = [Transition(0, 1, after=0.3 * tick), Transition(1, 0, every=tick)]
    heater = psas.hybrid_system(modes, ways)
    for cycle in [psas.find_limit_cycle(heater), *psas.find_limit_cycles(heater)]:
        assert_allclose(cycle.output_range, [[60, 60]], rtol=1e-7)


@pytest.mark.parametrize("push", [0, 3])
def test_a_ringing_plant_that_a_clock_does_not_move_has_no_cycle(push):
    mode = [[0, 1], [-4 * np.pi**2, -1e-3]], [0, push]
    with pytest.raises(psas.NoLimitCycleError):
        psas.find_limit_cycle(psas.hybrid_system([mode], [Transition(0, 0, every=1)]), [1, 0])


def test_a_timed_system_whose_every_run_closes_after_two_ticks_has_a_continuum():
    toggle = psas.hybrid_system([(0, 0)], [Transition(0, 0, every=1, reset=(-1, 1))])
    with pytest.raises(psas.NoLimitCycleError, match="continuum"):
        psas.find_limit_cycle(toggle, 3)


def test_a_thermostat_whose_cycle_takes_hundreds_of_looks():
    modes = [(-1 / 3600, 30 / 3600), (-1 / 3600, 10 / 3600), (0, 0)]
    looks = [Transition(mode, 2, every=60) for mode in (0, 1)]
    choices = [Transition(2, 1, guard=(1, 21)), Transition(2, 0, after=0)]
    cycle = psas.find_limit_cycle(psas.hybrid_system(modes, looks + choices), 15)
    seen = [15.0]
    for _ in range(10_000):
        goal = 30 if seen[-1] < 21 else 10
        seen.append(goal + (seen[-1] - goal) * np.exp(-1 / 60))
    assert cycle.period == pytest.approx(428 * 60, rel=1e-12)
    assert_allclose(np.sort(cycle.switch_states[:, 0]), np.sort(seen[-428:]), rtol=1e-11)


def two_tones(ratio):
    return psas.forced(psas.forced(ct.tf(1, [1, 1]), 1, omega=1), 1, omega=ratio)


@pytest.mark.parametrize("ratio", [500, pytest.param(1e4, marks=pytest.mark.slow)])
def test_a_lag_under_two_tones_far_apart(ratio):
    cycle = psas.find_limit_cycle(two_tones(ratio))
    times = np.linspace(0, 2 * np.pi, 14)
    wanted = sum((np.exp(1j * omega * times) / (1 + 1j * omega)).real for omega in (1, ratio))
    assert_allclose(cycle.outputs(times)[0], wanted, atol=1e-11)
    assert_allclose(cycle.multipliers, [np.exp(-2 * np.pi)], rtol=1e-9)


@pytest.mark.slow
def test_mains_ripple_on_a_fast_converter():
    L, C, load, tick = 10e-6, 100e-6, 2, 1 / 400e3
    A = np.array([[0, -1 / L], [1 / C, -1 / (load * C)]])
    modes = [(A, [12 / L, 0]), (A, [0, 0])]
    ways = [Transition(0, 1, after=0.4 * tick), Transition(1, 0, every=tick)]
    buck = psas.forced(psas.hybrid_system(modes, ways), 1, frequency=50, direction=[1 / L, 0])
    cycle = psas.find_limit_cycle(buck, 0)
    hum = np.linalg.solve(100j * np.pi * np.eye(2) - A, [1 / L, 0]).real
    ripple, _ = fixed_point(modes, [0.4 * tick, 0.6 * tick])
    assert cycle.period == pytest.approx(0.02, rel=1e-11) and len(cycle.dwell_times) == 16_000
    assert_allclose(cycle.switch_states[0], ripple + hum, rtol=1e-9)


@pytest.mark.parametrize(
    ("ratio", "start", "words"),
    [
        (1e6, None, r"at least 6\.28319.* 1e\+06 arcs.* limit of 50000"),
        (1e7, 0, r"at least 6\.28319.* 1e\+07 arcs.* limit of 50000"),
        (np.sqrt(2), 0, "no common period"),
    ],
)
def test_tones_that_do_not_come_round_are_named_as_the_cause(ratio, start, words):
    with pytest.raises(psas.NoLimitCycleError, match=words) as caught:
        psas.find_limit_cycle(two_tones(ratio), start)
    assert "quasi-periodic" not in str(caught.value) and "diverges" not in str(caught.value)


@pytest.mark.parametrize("delay", [0, 5])
@pytest.mark.parametrize("start", [None, 0])
def test_a_loop_that_cannot_reach_its_reference_says_where_its_output_settles(start, delay):
    oven = psas.relay_feedback(ct.tf(238, [140, 1]), (0, 1), delay=delay, reference=260)
    with pytest.raises(psas.NoLimitCycleError, match=r"settles.* output y\[0\] = 238;"):
        psas.find_limit_cycle(oven, start)
