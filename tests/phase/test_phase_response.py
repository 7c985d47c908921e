import pickle

import control as ct
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import psas_control as psas
from psas_control.cycles.cycle import orbit_of
from psas_control.phase.asymptotic_phase import asymptotic_phase
from psas_control.phase.harmonics import harmonics_of
from psas_control.phase.isochrons import isochrons
from psas_control.phase.kick import kick_response
from psas_control.phase.on_cycle import wrapped
from tests import published
from tests.plants import PAPER_MODES, paper_system, spring

STABLE = [
    pytest.param(name, cycle, id=f"{name}-{index}")
    for name, case in published.CASES.items()
    for index, cycle in enumerate(case["cycles"])
    if cycle["stable"]
]


def found(name, cycle):
    return psas.find_limit_cycle(published.build(name), cycle["switch_states"][0])


def inner_times(cycle):
    return (cycle.switch_times[:, None] + np.outer(cycle.dwell_times, [0.1, 0.5, 0.9])).ravel()


def assert_matches_kicks(cycle, size=1e-6, tolerance=1e-3):
    times = inner_times(cycle)
    exact = psas.phase_response(cycle)(times)
    steps = size * np.ptp(cycle.states(np.linspace(0, cycle.period, 400)), axis=1)
    shifts = [kick_response(cycle, kick, times).shifts for kick in np.diag(steps)]
    expected = exact * steps[:, None]
    np.testing.assert_allclose(shifts, expected, atol=tolerance * np.abs(expected).max())


@pytest.fixture(scope="module")
def paper():
    return psas.find_limit_cycle(paper_system())


@pytest.fixture(scope="module")
def thermostat():
    """x' = ±1 - x between ±0.5, beside a state that only decays."""
    modes = [(ct.ss(-np.eye(2), [[2], [0]], np.eye(2), 0), [side, 0]) for side in (1, -1)]
    return psas.find_limit_cycle(psas.switching_system(modes, ([1, 0], 0), hysteresis=0.5), [0, 0])


@pytest.mark.parametrize(("name", "cycle"), STABLE)
def test_matches_the_published_values(name, cycle):
    response = psas.phase_response(found(name, cycle))
    np.testing.assert_allclose(response(0)[:, 0], cycle["phase_response_after_first_switch"], 1e-8)


@pytest.mark.parametrize(("name", "cycle"), [p for p in STABLE if "three_big" not in p.id])
def test_matches_small_kicks(name, cycle):
    assert_matches_kicks(found(name, cycle))


def test_matches_a_kick_followed_by_scipy(paper):
    def seventh_switch(state, mode):
        time = 0.0
        for _ in range(7):
            A, b = map(np.array, PAPER_MODES[mode])

            def surface(t, x):
                return x[0]

            surface.terminal, surface.direction = True, 1 - 2 * mode
            arc = solve_ivp(
                lambda t, x, A=A, b=b: A @ x + b, (time, time + 10), state, "DOP853",
                events=surface, rtol=1e-13, atol=1e-14,
            )  # fmt: skip
            time, state, mode = arc.t[-1], arc.y[:, -1], 1 - mode
        return time

    state, step = paper.states(1.5)[:, 0], 1e-5
    gains = [
        (seventh_switch(state - kick, 1) - seventh_switch(state + kick, 1)) / (2 * step)
        for kick in step * np.eye(2)
    ]
    np.testing.assert_allclose(psas.phase_response(paper)(1.5)[:, 0], gains, rtol=1e-6)


def test_closed_form_with_hysteresis(thermostat):
    times, half = np.array([0, 0.3, 1.0]), np.log(3)
    response = psas.phase_response(thermostat)
    np.testing.assert_allclose(response(times), [np.exp(times) / 1.5, 0 * times], atol=1e-13)
    np.testing.assert_allclose(response(times + 1.001 * half)[0], -np.exp(times + half / 1e3) / 1.5)
    np.testing.assert_allclose(response.inputs(times), 2 * response(times)[:1])
    np.testing.assert_allclose(response([0.3 - 6 * half, 0.3]), response([0.3, 0.3]), atol=1e-13)


def test_stiff_modes_keep_the_normalisation():
    plant = ct.ss([[-1, 0, 1], [1, -1, 0], [0, 0, -1e7]], [[0], [0], [1e7]], [[0, 1, 0]], 0)
    cycle = psas.find_limit_cycle(psas.relay_feedback(plant, hysteresis=0.1))
    times, response = inner_times(cycle), psas.phase_response(cycle)
    modes = [cycle.system.modes[mode] for mode in np.repeat(cycle.mode_sequence, 3)]
    velocity = [m.A @ x + m.b for m, x in zip(modes, cycle.states(times).T, strict=True)]
    np.testing.assert_allclose((response(times).T * velocity).sum(axis=1), 1, rtol=1e-8)
    # So fast a lag passes an impulse straight on to the first state.
    np.testing.assert_allclose(response.inputs(times)[0], response(times)[0], rtol=1e-5)


def test_a_slide_that_is_not_affine():
    modes = [
        ([[0.1, 1, 0], [-1, 0.1, 0], [1, 0, -1]], [0, 0, 0]),
        ([[0, 0, 0.2], [0, 0, 0], [0.3, 0, -2]], [1, -1, 0.5]),
    ]
    cycle = psas.find_limit_cycle(psas.switching_system(modes, ([0, 1, 0], 1)), [0.5, 0, 0])
    assert not all(cell.is_affine for cell in orbit_of(cycle).cells)
    assert_matches_kicks(cycle, size=1e-5)


def test_an_input_cannot_push_a_relay_off_its_slide():
    name = "di_bernardo_sliding"
    cycle = found(name, published.CASES[name]["cycles"][0])
    response = psas.phase_response(cycle).inputs(inner_times(cycle))[0]
    slides = np.repeat(cycle.sliding, 3)
    assert np.abs(response[slides]).max() < 1e-12 < np.abs(response[~slides]).min()


def test_oscillators_in_step_share_the_response(paper):
    network = psas.couple(paper, 1 - np.eye(3), 0.1)
    cycle = psas.find_limit_cycle(network, np.tile(paper.states(0.4)[:, 0], 3))
    times = inner_times(paper)
    expected = np.tile(psas.phase_response(paper)(times), (3, 1)) / 3
    np.testing.assert_allclose(psas.phase_response(cycle)(times), expected, rtol=1e-9)


@pytest.mark.parametrize(("time", "units"), [(1e-9, [1e6, 1e-6]), (86400, [1e-9, 1e-9])])
def test_units_do_not_matter(paper, time, units):
    S = np.diag(units)
    modes = [(S @ A @ np.linalg.inv(S) / time, S @ b / time) for A, b in PAPER_MODES]
    cycle, times = (
        psas.find_limit_cycle(psas.switching_system(modes, ([1, 0], 0))),
        inner_times(paper),
    )
    response = S @ psas.phase_response(cycle)(times * time) / time
    np.testing.assert_allclose(response, psas.phase_response(paper)(times), rtol=1e-9)
    phase = asymptotic_phase(cycle, S @ [3, 1]) / time
    assert phase == pytest.approx(asymptotic_phase(paper, [3, 1]), rel=1e-9)


def test_harmonics_match_a_closed_form(thermostat):
    orders, half = np.arange(1, 40, 2), np.log(3)
    rates = 1 - 1j * np.pi * orders / half
    expected = (np.exp(rates * half) - 1) / rates / (1.5 * half)
    series = harmonics_of(thermostat).state_response[:, 0]
    np.testing.assert_allclose(series[orders], expected, rtol=1e-4)
    assert np.abs(series[::2]).max() < 1e-9


def test_accepts_designs_and_systems_and_pickles():
    design = psas.synthesize(spring(), period=2, amplitude=0.5)
    response = psas.phase_response(design)
    values = response([0.2, 1.3])
    np.testing.assert_allclose(psas.phase_response(design.system)([0.2, 1.3]), values)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(response))([0.2, 1.3]), values)
    assert "u[0]" in str(response)


def test_refuses_what_has_no_phase():
    name = "node_node_two_cycles"
    with pytest.raises(ValueError, match="not stable"):
        psas.phase_response(found(name, published.CASES[name]["cycles"][0]))
    with pytest.raises(TypeError, match="LimitCycle"):
        psas.phase_response(spring())


class TestAsymptoticPhase:
    def test_a_run_converges_to_the_cycle_at_that_phase(self, paper):
        starts = 20 * np.random.default_rng(0).standard_normal((2, 3, 2))
        phases = asymptotic_phase(paper, starts)
        assert phases.shape == (2, 3)
        for start, phase in zip(starts.reshape(-1, 2), phases.ravel(), strict=True):
            end = psas.switching_response(paper.system, [0, 40], initial_state=start).states[:, -1]
            np.testing.assert_allclose(end, paper.states(phase + 40)[:, 0], atol=1e-9)

    def test_the_mode_matters_inside_a_hysteresis(self, thermostat):
        rising, falling = (
            asymptotic_phase(thermostat, [0, 5], initial_mode=mode) for mode in (0, 1)
        )
        assert (rising, falling) == pytest.approx((np.log(1.5), np.log(4.5)))

    def test_another_basin_gives_nan(self):
        name = "node_node_two_cycles"
        cycle = found(name, published.CASES[name]["cycles"][1])
        with pytest.warns(psas.PsasWarning, match="1 of 2 states"):
            phases = asymptotic_phase(cycle, [[0, 0.1], [0, 3]])
        assert np.isnan(phases).tolist() == [True, False]

    def test_refusals(self, paper):
        with pytest.raises(ValueError, match="transpose"):
            asymptotic_phase(paper, paper.states([0, 1, 2]))
        name = "three_big_cycles_from_infinity"
        with pytest.raises(ValueError, match="attracts so weakly"):
            asymptotic_phase(found(name, published.CASES[name]["cycles"][0]), [0, 190])


class TestKicks:
    def test_closed_form_with_hysteresis(self, thermostat):
        """At x = 0, a step of 0.25 gains time on the way up, and loses it on the way down."""
        times = np.log([1.5, 4.5])
        response = kick_response(thermostat, times=times, impulse=0.125)
        np.testing.assert_allclose(response.shifts, -np.log([0.75, 1.25]))
        np.testing.assert_allclose(response.linear_shifts, [0.25, -0.25])
        np.testing.assert_allclose(response.new_phases, times + response.shifts)

    def test_refusals(self, paper):
        with pytest.raises(TypeError, match="exactly one"):
            kick_response(paper)
        with pytest.raises(ValueError, match="no inputs"):
            kick_response(paper, impulse=1)
        with pytest.raises(ValueError, match="length 2"):
            kick_response(paper, 0.1)


class TestIsochrons:
    def test_a_period_maps_each_onto_its_own_point(self, paper):
        result = isochrons(paper, 5)
        for phase, curve in zip(result.phases, result.curves, strict=True):
            assert len(curve) > 10
            for point in curve[::4]:
                run = psas.switching_response(paper.system, [0, 4 * paper.period], 0, point)
                np.testing.assert_allclose(run.states[:, -1], paper.states(phase)[:, 0], atol=1e-4)

    def test_they_run_from_the_window_to_the_repelling_segment(self, paper):
        (curve,) = isochrons(paper, [2.0], limits=[[-1, 2], [-8, 0]]).curves
        inner, outer = sorted(curve[[0, -1]], key=lambda point: point[0])
        assert outer[0] > 2
        assert abs(inner[0]) < 0.01
        assert -5 < inner[1] < -3

    def test_they_are_straight_where_one_state_sets_the_phase(self, thermostat):
        result = isochrons(thermostat, [0.4], limits=[-1, 1, -1, 1])
        (curve,) = result.curves
        assert np.ptp(curve[:, 1]) > 2
        errors = wrapped(
            asymptotic_phase(thermostat, curve, initial_mode=0) - 0.4, thermostat.period
        )
        np.testing.assert_allclose(curve[:, 0], 1 - 1.5 * np.exp(-0.4), atol=1e-5)
        np.testing.assert_allclose(errors, 0, atol=1e-5)

    def test_only_in_the_plane(self):
        with pytest.raises(ValueError, match="only in the plane"):
            isochrons(published.build("python_control_saturation"))
