import pickle
import signal
import sys

import control as ct
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import psas_control as psas
from tests.oracle import exact_run, filippov_run
from tests.plants import PAPER_MODES, PAPER_PERIOD, PAPER_START, paper_system, spring
from tests.random_systems import compare, random_case

STILL = np.zeros((2, 2))


def test_the_papers_example_after_a_thousand_periods():
    response = psas.switching_response(paper_system(), [0, 3445], initial_state=PAPER_START)
    assert len(response.switch_times) == 1999
    assert_allclose(response.states[:, -1], [0.2627222531950205, -4.25293035464754], atol=1e-11)


def test_time_gathers_no_rounding_over_many_switches():
    response = psas.switching_response(paper_system(), [0, 4e5], initial_state=PAPER_START)
    times = response.switch_times
    assert (times[200_020] - times[20]) / 100_000 == pytest.approx(PAPER_PERIOD, rel=4e-15)


@pytest.mark.parametrize("seed", range(42))
def test_random_systems_agree_with_high_precision(seed):
    assert compare(seed)[2] < 1e-10


@pytest.mark.parametrize(
    "A",
    [
        [[-1, 1], [0, -1]],
        [[-1, 1], [1e-14, -1]],
        [[-1, 1], [-1e-14, -1]],
        [[0, 1], [0, -1]],
        [[0, 1], [-1e-12, -1e-7]],
        [[0.2, 1], [-2, 0.1]],
        [[0.3, 1], [0.5, -1]],
        [[-0.1, 1], [-900, -0.1]],
        [[-5e7, 5e7 - 1], [5e7 - 1, -5e7]],
        [[-900, 1], [1, -1]],
    ],
)
def test_every_kind_of_planar_pole(A):
    modes, normal = [(A, [0.3, 1]), (A, [0.1, -1.2])], np.array([1, 0.4])
    system = psas.switching_system(modes, (normal, 0.1), hysteresis=0.05)
    response = psas.switching_response(system, [0, 20], initial_state=[-0.5, 0.1])
    assert len(response.switch_times) > 0
    starts = [[-0.5, 0.1], *response.switch_states]
    dwells = np.diff(response.switch_times, prepend=0)
    for arc, dwell in enumerate(dwells[:3]):
        side = 1 - 2 * (arc % 2)
        region = ([side * normal], [side * 0.1 + 0.05])
        reference = exact_run([modes[arc % 2]], [region], starts[arc], 20, 1)
        assert dwell == pytest.approx(reference.end_time, rel=2e-13)
        assert_allclose(starts[arc + 1], reference.end_state, rtol=0, atol=1e-13)


@pytest.mark.parametrize("seed", range(6))
def test_coordinates_time_unit_and_mode_order_change_nothing(seed):
    rng = np.random.default_rng(seed)
    T = (np.eye(2) + 0.3 * rng.standard_normal((2, 2))) * 10 ** rng.uniform(-8, 8, (2, 1))
    shift, second, inverse = T @ rng.standard_normal(2), 10 ** rng.uniform(-9, 9), np.linalg.inv(T)
    modes = [(T @ A @ inverse, T @ (b - A @ inverse @ shift)) for A, b in PAPER_MODES]
    modes = [(A / second, b / second) for A, b in reversed(modes)]
    moved = psas.switching_system(modes, (-inverse[0], -inverse[0] @ shift))
    times = np.linspace(0, 20, 50)
    expected = psas.switching_response(paper_system(), times, 0, PAPER_START)
    response = psas.switching_response(moved, times * second, 0, T @ PAPER_START + shift)
    assert_allclose(response.switch_times / second, expected.switch_times, rtol=1e-12)
    assert_allclose(inverse @ (response.x - shift[:, None]), expected.x, atol=1e-11)
    assert np.array_equal(response.modes, 1 - expected.modes)


@pytest.mark.parametrize(
    ("first", "second", "mode"),
    [(1, 2, 1), (0, 1, 1), (-1, -2, 0), (-1, 0, 0), (-1, 2, 1), (-2, 1, 0), (-1, 1, 0), (0, 0, 0)],
)
def test_a_start_on_the_line_follows_definition_1(first, second, mode):
    system = psas.switching_system([(STILL, [first, 1]), (STILL, [second, 1])], ([1, 0], 0))
    response = psas.switching_response(system, [0, 1])
    assert list(response.modes) == [mode, mode]
    assert len(response.switch_times) == 0
    assert system.dynamics(0, [0, 0], [])[0] == (first, second)[mode]


def test_initial_mode_settles_a_start_on_a_repelling_line():
    system = psas.switching_system([(STILL, [-1, 1]), (STILL, [2, 1])], ([1, 0], 0))
    assert psas.switching_response(system, [0, 1], initial_mode=0).x[0, -1] == -1
    with pytest.raises(ValueError, match="does not hold"):
        psas.switching_response(system, 1, initial_state=[1, 0], initial_mode=0)


def quadrants(velocities):
    signs = [(1, 1), (-1, 1), (-1, -1), (1, -1)]
    regions = [(-np.diag(sign), [0, 0]) for sign in signs]
    return psas.switching_system([(STILL, v) for v in velocities], regions=regions)


def test_a_run_through_a_corner_makes_one_switch():
    system = quadrants([[2, 2], [1, 1], [1, 1], [1, 1]])
    response = psas.switching_response(system, [0, 2], initial_state=[-1, -1])
    assert list(response.switch_modes) == [0]
    assert_allclose(response.x[:, -1], [2, 2])


def test_a_corner_that_attracts_from_all_sides_holds_the_state():
    system = quadrants([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    response = psas.switching_response(system, 5, initial_state=[1, 2])
    assert_allclose(response.switch_times, [1, 2])
    assert_allclose(response.x, np.maximum(np.c_[[1, 2]] - response.time, 0), atol=1e-15)


def test_an_edge_with_many_sliding_motions_stops_the_run():
    signs = [(1, 1), (-1, 1), (-1, -1), (1, -1)]
    modes = [(np.zeros((3, 3)), [-p, -q, p * q]) for p, q in signs]
    regions = [(-np.diag([*sign, 0])[:2], [0, 0]) for sign in signs]
    with pytest.raises(psas.SimulationError, match="no unique sliding") as caught:
        psas.switching_response(psas.switching_system(modes, regions=regions), 5, 0, [1, 2, 0])
    assert caught.value.time == pytest.approx(2)


def test_leaving_every_region_stops_with_the_run_so_far():
    system = psas.switching_system([(STILL, [1, 0])], regions=[([1, 0], 2.5)])
    with pytest.raises(psas.SimulationError, match="leaves every region") as caught:
        psas.switching_response(system, np.arange(10.0, 20))
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.time == 12.5
    assert_allclose(error.response.time, [10, 11, 12, 12.5])
    assert_allclose(error.response.x[0], [0, 1, 2, 2.5])
    assert not error.response.success
    with pytest.raises(psas.SimulationError, match="leaves every region") as caught:
        psas.switching_response(system, 5, initial_state=[3, 0])
    assert caught.value.time == 0


@pytest.mark.parametrize("A", [[[1, 0], [0, 1]], [[1, 3], [-3, 1]]])
def test_divergence_stops_with_a_finite_partial_response(A):
    system = psas.switching_system([(A, 0), (A, 0)], ([1, 0], 0))
    with pytest.raises(psas.SimulationError, match="diverges") as caught:
        psas.switching_response(system, 1e4, initial_state=[1, 1])
    assert 550 < caught.value.time < 710
    assert np.isfinite(caught.value.response.x).all()


def test_decay_keeps_its_relative_accuracy_and_outlasts_underflow():
    A = [[-1, 3], [-3, -1]]
    system = psas.switching_system([(A, 0), (A, 0)], ([1, 0], 0))
    response = psas.switching_response(system, [0, 200, 1e9], initial_state=[1, 0])
    assert_allclose(response.x[:, 1], np.exp(-200) * np.array([np.cos(600), -np.sin(600)]), 1e-11)
    assert np.abs(response.x[:, 2]).max() < 1e-270


def test_a_slide_too_stiff_to_integrate_stops_rather_than_crawls(monkeypatch):
    monkeypatch.setattr("psas_control.engine.run.MOST_STIFF_PAUSES", 1)
    modes, regions, start, horizon, _ = random_case(341)
    with pytest.raises(psas.SimulationError, match="too stiff") as caught:
        psas.switching_response(psas.switching_system(modes, regions=regions), horizon, 0, start)
    assert caught.value.response.sliding[-1]


def test_the_limit_on_switches_is_exact():
    count = len(psas.switching_response(paper_system(), 1000, 0, PAPER_START).switch_times)
    assert psas.switching_response(paper_system(), 1000, 0, PAPER_START, max_switches=count).success
    with pytest.raises(psas.SimulationError, match="max_switches = 300") as caught:
        psas.switching_response(paper_system(), 1000, 0, PAPER_START, max_switches=300)
    assert len(caught.value.response.switch_times) == 300


@pytest.mark.skipif(sys.platform == "win32", reason="needs an interval timer")
def test_ctrl_c_stops_a_run_that_never_switches():
    A = scipy.linalg.block_diag([[0, 1], [-1, 0]], 0)
    system = psas.switching_system([(A, 0), (A, 0)], ([1, 0, 0], 2))
    psas.switching_response(system, 1)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.1)
        with pytest.raises(KeyboardInterrupt):
            psas.switching_response(system, [0, 1e15], initial_state=[1, 0, 0])
    finally:
        signal.signal(signal.SIGALRM, previous)


def test_sampled_inputs_match_python_control_while_nothing_switches():
    plant = ct.ss([[0, 1], [-4, -0.4]], [[0, 1], [1, 0]], [[1, 0]], [[0.5, 0]])
    system = psas.switching_system([(plant, 0), (plant, 0)], ([1, 0], 0))
    times = np.linspace(2, 12, 41)
    inputs = np.random.default_rng(0).standard_normal((2, 41))
    response = psas.switching_response(system, times, inputs, [1, 0])
    assert_allclose(response.y, ct.forced_response(plant, times, inputs, [1, 0]).y, atol=1e-13)
    assert np.array_equal(response.u, inputs)
    mixed = psas.switching_response(system, times, [2, inputs[1]], [1, 0])
    assert_allclose(mixed.u, [np.full(41, 2), inputs[1]])


@pytest.mark.parametrize("is_constant", [True, False])
def test_inputs_with_switching_and_sliding(is_constant):
    plant, times = spring(), np.sort(np.append(np.random.default_rng(1).uniform(0, 12, 9), [0, 12]))
    samples = np.full(11, 0.4) if is_constant else 2.5 * np.sin(times)
    controller = psas.SwitchingController(np.zeros((2, 2)), [1, -1], ([0, 1], 0))
    system = psas.closed_loop(plant, controller)
    response = psas.switching_response(system, times, 0.4 if is_constant else samples, [2, 0.1])
    modes = [(mode.A, mode.b) for mode in system.modes]
    switch_times, entered, end = filippov_run(
        modes, [0, 1], 0, [2, 0.1], 12, lambda t: np.array([0, np.interp(t, times, samples)])
    )
    assert 2 in entered
    assert list(response.switch_modes) == entered
    assert_allclose(response.switch_times, switch_times, rtol=1e-9)
    assert_allclose(response.x[:, -1], end, atol=1e-9)


def test_the_response_is_python_controls():
    response = psas.switching_response(psas.relay_feedback(spring(), hysteresis=0.1), 5, 0, [1, 0])
    assert isinstance(response, ct.TimeResponseData)
    assert response.outputs.shape == response.modes.shape == response.time.shape
    assert response.controls.shape == (1, len(response.time))
    assert np.array_equal(response.controls[0], 2.0 * response.modes - 1)
    assert list(response.to_pandas()) == ["time", "u[0]", "y[0]", "x[0]", "x[1]"]
    assert response(squeeze=False).outputs.ndim == 2
    assert "switches" in str(response)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0,), "final time must be positive"),
        (([0, 2, 1],), "increase"),
        (([0, np.inf],), "NaN or infinity"),
        ((1, 0, [1, 2, 3]), "length 2"),
        ((1, np.ones(5)), "sampled inputs need their times"),
        (([0, 1, 2], np.ones((2, 3))), r"\(1, 3\)"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        psas.switching_response(psas.relay_feedback(spring()), *arguments)


def test_inputs_to_a_system_without_any_are_refused():
    with pytest.raises(ValueError, match="no inputs"):
        psas.switching_response(paper_system(), 1, PAPER_START)
    with pytest.raises(TypeError, match="closed_loop"):
        psas.switching_response(spring(), 1)
