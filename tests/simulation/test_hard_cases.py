"""Small systems that break general-purpose simulators, each with other members of its kind."""

import math

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas

ROTATION, CHAIN, STILL = [[0, 1], [-1, 0]], [[0, 1], [0, 0]], np.zeros((2, 2))
LN2 = math.log(2)


def rc(second=1.0, volt=1.0):
    modes = [([[-1 / second]], [volt / second]), ([[-1 / second]], [0])]
    return psas.switching_system(modes, ([1], volt / 2), hysteresis=volt / 6)


def twisting(first=2.0, second=1.0, shift=(0, 0)):
    """x'' = -first sign(x) - second sign(x'), about the point `shift`."""
    signs = [(1, 1), (1, -1), (-1, -1), (-1, 1)]
    modes = [(CHAIN, [-shift[1], -first * p - second * q]) for p, q in signs]
    regions = [(-np.diag(sign), -np.multiply(sign, shift)) for sign in signs]
    return psas.switching_system(modes, regions=regions)


@pytest.mark.parametrize("level", [0.999, 1 - 1e-6, 1 - 1e-10, 1 - 1e-13])
def test_two_crossings_close_together(level):
    system = psas.switching_system([(ROTATION, [0, 0]), (STILL, [1, 0])], ([1, 0], level))
    response = psas.switching_response(system, [0, 10], initial_state=[0, 1])
    conditioning = 1 / math.sqrt(1 - level**2)
    assert_allclose(response.switch_times, [math.asin(level)], rtol=2e-15 * conditioning)


@pytest.mark.parametrize("level", [1, 1 + 1e-13])
@pytest.mark.parametrize("extra_states", [0, 2])
def test_a_touch_is_no_switch(level, extra_states):
    A, b = np.pad(ROTATION, (0, extra_states)), np.zeros(2 + extra_states)
    normal = np.eye(len(b))[0]
    system = psas.switching_system([(A, b), (0 * A, normal)], (normal, level))
    response = psas.switching_response(system, [0, 10], initial_state=np.eye(len(b))[1])
    assert len(response.switch_times) == 0
    assert_allclose(response.x[:2, -1], [math.sin(10), math.cos(10)], rtol=1e-14)


def test_a_brief_crossing_in_a_stiff_transient():
    # x1 = exp(-1e8 t) - exp(-2e8 t) peaks at 0.25, ten nanoseconds into a run of an hour.
    A = [[-2e8, 1e8, 0], [0, -1e8, 0], [0, 0, -1]]
    system = psas.switching_system([(A, 0), (np.zeros((3, 3)), [1, 0, 0])], ([1, 0, 0], 0.2499))
    response = psas.switching_response(system, [0, 3600], initial_state=[0, 1, 1])
    assert_allclose(response.switch_times, [-math.log(0.51) / 1e8], rtol=1e-13)


@pytest.mark.parametrize("width", [0.01, 1e-6, 2.0**-36])
def test_short_lived_mode(width):
    end = 5 + width
    modes = [(STILL, [1, 0]), (STILL, [1, 1 / (end - 5)]), (STILL, [1, 0])]
    regions = [([1, 0], 5), ([[-1, 0], [1, 0]], [-5, end]), ([-1, 0], -end)]
    response = psas.switching_response(psas.switching_system(modes, regions=regions), [0, 10])
    assert_allclose(response.x[:, -1], [10, 1], rtol=1e-14)
    assert list(response.switch_modes) == [1, 2]


@pytest.mark.parametrize("angle", [0, 0.7])
def test_restart_on_the_surface_with_singular_matrix(angle):
    Q = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    modes = [(Q @ CHAIN @ Q.T, Q @ [0, push]) for push in (1, -1)]
    system = psas.switching_system(modes, (Q @ [1, 0], 0))
    response = psas.switching_response(system, 100, initial_state=Q @ [1, 0])
    assert_allclose(response.switch_times, (2 * np.arange(35) + 1) * math.sqrt(2), rtol=1e-13)
    for start in (Q @ [1, 0], None):
        with pytest.raises(psas.NoLimitCycleError, match="continuum"):
            psas.find_limit_cycle(system, start)
    assert psas.find_limit_cycles(system) == []


@pytest.mark.parametrize("second", [1e-12, 1, 1e12])
@pytest.mark.parametrize("volt", [1e-15, 1, 1e15])
def test_units(second, volt):
    response = psas.switching_response(rc(second, volt), 3 * second, initial_state=volt / 3)
    assert_allclose(response.switch_times, second * LN2 * np.arange(1, 5), rtol=2e-15)
    assert psas.find_limit_cycle(rc(second, volt)).period / second == pytest.approx(2 * LN2, 1e-14)


@pytest.mark.parametrize("mode", [None, 0, 1])
def test_relay_memory(mode):
    response = psas.switching_response(rc(), 10, initial_state=0.5, initial_mode=mode)
    assert response.modes[0] == (mode or 0)
    assert response.switch_times[0] == pytest.approx(math.log(1.5), rel=1e-14)
    cycle = psas.find_limit_cycle(rc(), 0.5, initial_mode=mode)
    assert cycle.period == pytest.approx(2 * LN2, rel=1e-14)
    assert_allclose(cycle.output_range, [[1 / 3, 2 / 3]], rtol=1e-14)
    assert cycle.is_stable


def test_switch_between_output_times():
    response = psas.switching_response(rc(), [0, 0.5, 1], initial_state=1 / 3)
    assert response.outputs[-1] == pytest.approx(4 / (3 * math.e), rel=1e-15)
    assert_allclose(response.switch_times, [LN2], rtol=1e-15)
    assert_allclose(response.switch_states, [[2 / 3]], rtol=1e-15)


@pytest.mark.parametrize(("up", "down"), [(1, 1), (1e-6, 3), (5, 0.7)])
def test_sliding(up, down):
    system = psas.switching_system([([[0]], [up]), ([[0]], [-down])], ([1], 0))
    response = psas.switching_response(system, 2, initial_state=1)
    assert_allclose(response.outputs, np.maximum(1 - down * response.time, 0), atol=1e-15)
    assert_allclose(response.switch_times, [1 / down], rtol=1e-15)
    assert np.array_equal(response.sliding, response.time >= response.switch_times[0])


@pytest.mark.parametrize(("first", "second"), [(2, 1), (1, 0.01), (1, 0.95)])
@pytest.mark.parametrize("shift", [(0, 0), (5, 0), (3, -2)])
def test_zeno(first, second, shift):
    slow, fast = first - second, first + second
    half_turn = math.sqrt(2 * slow) * (1 / slow + 1 / fast)
    expected = half_turn / (1 - math.sqrt(slow / fast))
    system, start = twisting(first, second, shift), np.add(shift, [1, 0])
    run = psas.switching_response(system, 1e4, initial_state=start)
    assert run.switch_times[-1] == pytest.approx(expected, rel=1e-5 if any(shift) else 1e-12)
    assert run.x[:, -1].tolist() == list(shift)
    # Under a clock the rest is not certain, so the run stops.
    clocked = psas.forced(system, 0, period=1e5, direction=[0, 1])
    with pytest.raises(psas.SimulationError, match="pile up") as caught:
        psas.switching_response(clocked, 1e4, initial_state=start)
    assert caught.value.time == pytest.approx(expected, rel=1e-7 if any(shift) else 1e-12)
    assert caught.value.response.time[-1] <= caught.value.time
    with pytest.raises(psas.NoLimitCycleError, match="settles"):
        psas.find_limit_cycle(system, start)


def test_zeno_published_time():
    run = psas.switching_response(twisting(), 10, initial_state=[1, 0])
    assert run.switch_times[-1] == pytest.approx(4.4614202866, abs=1e-10)
    assert psas.switching_response(twisting(), 4.46142, initial_state=[1, 0]).success


def test_closing_in_on_a_tiny_cycle_is_not_zeno():
    system = psas.relay_feedback(ct.tf(1, [1, 1]), hysteresis=1e-4)
    response = psas.switching_response(system, 30, initial_state=1e12)
    assert np.diff(response.switch_times)[-1] == pytest.approx(2 * math.atanh(1e-4), rel=1e-9)


@pytest.mark.parametrize("width", [0.5, 0.01, 0.99])
def test_a_cycle_that_the_describing_function_misses(width):
    cycle = psas.find_limit_cycle(psas.relay_feedback(ct.tf(1, [1, 1]), hysteresis=width))
    assert cycle.period == pytest.approx(4 * math.atanh(width), rel=1e-13)
    assert_allclose(cycle.output_range, [[-width, width]], rtol=1e-13)
    assert_allclose(cycle.control_range, [[-1, 1]])
