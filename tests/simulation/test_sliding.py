import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from tests.oracle import filippov_run


def belt():
    """A mass on a spring, dragged by a belt at unit speed; negative damping makes it stick."""
    modes = [([[0, 1], [-1, 0.1]], [0, friction]) for friction in (1, -1)]
    return modes, psas.switching_system(modes, ([0, 1], 1))


def test_the_equivalent_control_holds_the_state_on_the_surface():
    plant = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 1]], 0)
    response = psas.switching_response(psas.relay_feedback(plant), 8, initial_state=[1, 0])
    (entry,), (state,) = response.switch_times, response.switch_states
    assert entry == pytest.approx(np.sqrt(3) - 1, rel=1e-15)
    late = response.sliding
    decay = np.exp(entry - response.time[late])
    assert_allclose(response.x[:, late], np.outer(state, decay), rtol=1e-12)
    assert_allclose(response.controls[0, late], -state[1] * decay, rtol=0, atol=1e-14)
    assert set(response.modes[late]) == {2}


@pytest.mark.parametrize("seed", range(10))
def test_random_slides_agree_with_dop853(seed):
    rng = np.random.default_rng(seed)
    n = 2 + seed % 3
    spin = rng.standard_normal((n, n))
    A, normal = spin - spin.T - 0.05 * np.eye(n), rng.standard_normal(n)
    change = [
        np.zeros((n, n)),
        np.outer(normal, rng.standard_normal(n)),
        rng.standard_normal((n, n)),
    ]
    push = 0.7 * normal / np.linalg.norm(normal)
    modes, start = [(A, push), (A + 0.1 * change[seed // 3 % 3], -push)], rng.standard_normal(n)
    times, entered, end = filippov_run(modes, normal, 0.2, start, 15)
    response = psas.switching_response(psas.switching_system(modes, (normal, 0.2)), 15, 0, start)
    assert 2 in entered
    assert list(response.switch_modes) == entered
    assert_allclose(response.switch_times, times, rtol=1e-9)
    assert_allclose(response.x[:, -1], end, atol=1e-9)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_curved_slide_matches_its_closed_form(unit):
    # On x2 = 0 the mix is x1' = (2 - x1) / (2 + x1), so t = 1 - x1 - 4 log(2 - x1).
    modes = [([[0, 0], [1 / unit, 0]], [1, 0]), (np.zeros((2, 2)), [-1, -2])]
    system = psas.switching_system(modes, ([0, 1], 0))
    response = psas.switching_response(system, 10 * unit, initial_state=[unit, 0])
    x = response.x[0] / unit
    assert response.sliding.all()
    assert_allclose(1 - x - 4 * np.log(2 - x), response.time / unit, atol=1e-9)


def test_a_slide_passes_from_one_neighbour_to_the_next():
    still = np.zeros((2, 2))
    modes = [(still, [1, 1]), (still, [1, -1]), (still, [3, -1])]
    regions = [([0, 1], 0), ([[0, -1], [1, 0]], [0, 2]), ([[0, -1], [-1, 0]], [0, -2])]
    system = psas.switching_system(modes, regions=regions)
    response = psas.switching_response(system, [0, 3], initial_state=[0, -1])
    assert_allclose(response.switch_times, [1, 2])
    assert_allclose(response.x[:, -1], [4, 0])


@pytest.mark.parametrize("denominator", [[1, 2, 1], [1, 3, 3, 1]])
def test_a_relay_of_higher_degree_rests_until_an_input_overcomes_it(denominator):
    system, times = psas.relay_feedback(ct.tf(1, denominator)), np.linspace(0, 3, 31)
    response = psas.switching_response(system, times, times / 2)
    assert_allclose(response.switch_times, [2], rtol=1e-14)
    assert not response.x[:, :20].any()
    assert_allclose(response.controls[0], np.maximum(times / 2 - 1, 0), atol=1e-14)
    free = ct.forced_response(ct.tf(1, denominator), times, np.maximum(times / 2 - 1, 0))
    assert_allclose(response.outputs, free.outputs, atol=1e-14)


def test_stick_and_slip_is_a_cycle_that_forgets_everything():
    modes, system = belt()
    cycle = psas.find_limit_cycle(system, [0, 0])
    times, entered, _ = filippov_run(modes, [0, 1], 1, [0, 0], 40)
    assert (cycle.mode_sequence, entered[-2:]) in [((0, 2), [0, 2]), ((0, 2), [2, 0])]
    assert cycle.period == pytest.approx(times[-1] - times[-3], rel=1e-9)
    assert list(cycle.multipliers) == [0]
    assert [each.period for each in psas.find_limit_cycles(system) if each.is_stable] == [
        pytest.approx(cycle.period)
    ]


def test_a_cycle_with_a_curved_slide_has_the_multiplier_of_its_return_map():
    A = np.array([[0, 1, 0], [-1, 0.2, 0.1], [0.3, 0, -0.1]])
    modes = [(A, [0, 1, 0]), (A + np.diag([0.2, 0, -0.3]), [0, -1, 0.2])]
    cycle = psas.find_limit_cycle(psas.switching_system(modes, ([0, 1, 0], 1)), [0, 0, 0])
    times, entered, _ = filippov_run(modes, [0, 1, 0], 1, [0, 0, 0], 220)
    periods = np.diff(times[np.equal(entered, 2)])
    assert cycle.sliding.any()
    assert cycle.period == pytest.approx(periods[-1], rel=1e-7)
    errors = periods - cycle.period
    assert cycle.multipliers[0] == pytest.approx(errors[7] / errors[6], rel=1e-2)
    assert abs(cycle.multipliers[1]) < 1e-9


@pytest.mark.parametrize("seed", [None, 1, 2])
def test_two_contacts_stick_together_and_break_away_in_turn(seed):
    # Two masses with dry friction of 1 and 2, each pulled by a force equal to the time.
    T = np.eye(3)
    if seed is not None:
        rng = np.random.default_rng(seed)
        T = np.linalg.qr(rng.standard_normal((3, 3)))[0] * 10 ** rng.uniform(-3, 3, (3, 1))
    inverse, signs = np.linalg.inv(T), [(1, 1), (-1, 1), (-1, -1), (1, -1)]
    A = T @ [[0, 0, 1], [0, 0, 1], [0, 0, 0]] @ inverse
    plant = ct.ss(A, T, inverse[:2], 0)
    controller = psas.SwitchingController(
        np.zeros((4, 3, 3)),
        [[-p, -2 * q, 1] for p, q in signs],
        regions=[(-np.diag(sign) @ inverse[:2], [0, 0]) for sign in signs],
    )
    times = np.linspace(0, 3, 62)
    start = T @ [0.095, -0.58 - 0.005, 0]
    response = psas.switching_response(psas.closed_loop(plant, controller), times, 0, start)
    assert_allclose(response.switch_times[[0, 2, 3]], [0.1, 1, 2], rtol=1e-12)
    late = times > response.switch_times[1]
    speeds = np.maximum(times[late] - np.c_[[1, 2]], 0) ** 2 / 2
    assert_allclose(response.outputs[:, late], speeds, atol=1e-12)
    assert_allclose(
        response.controls[:2, late], -np.minimum(times[late], np.c_[[1, 2]]), atol=1e-12
    )
    assert len(response.plot().lines.flat) > 0


def test_a_run_that_never_leaves_an_unstable_rest_says_so():
    relay = psas.relay_feedback(ct.tf(2, [10, 1]) * ct.tf(*ct.pade(2, 4)))
    with pytest.warns(psas.PsasWarning, match="starts at rest"):
        assert not psas.switching_response(relay, 60).outputs.any()
