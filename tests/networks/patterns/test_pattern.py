import itertools
import pickle

import control as ct
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import psas_control as psas
from psas_control.networks.locked_states import locked_states
from psas_control.networks.patterns.pattern import design_pattern
from psas_control.networks.phases import network_phases
from psas_control.phase.on_cycle import wrapped
from tests import published
from tests.networks.gaits import GAITS, gait_errors, output_timing
from tests.networks.reference import ring
from tests.plants import cart_pendulum, dc_motor, paper_system, spring


@pytest.fixture(scope="module")
def leg():
    return psas.synthesize(dc_motor(), period=1, amplitude=0.3)


@pytest.fixture(scope="module")
def gaits(leg):
    return {name: design_pattern(leg, lags) for name, lags in GAITS.items()}


def assert_settles(pattern, lags, period, periods=200):
    start = 1.1 * pattern.cycle.states(0.123 * period)[:, 0]
    phases = network_phases(psas.switching_response(pattern, [0, periods * period], 0, start))
    np.testing.assert_allclose(wrapped(phases.lags[:, -1] - lags + lags[0]), 0, atol=1e-6)
    np.testing.assert_allclose(phases.periods, period, rtol=1e-6)


@pytest.mark.parametrize("name", GAITS)
def test_gaits_are_reached_from_random_states(leg, name):
    lag_errors, period_errors = gait_errors(leg, GAITS[name], count=10, size=3)
    assert lag_errors.max() < 5e-3
    assert period_errors.max() < 1e-3


def test_every_gait_takes_over_from_every_other_and_from_rest(gaits):
    """A trot is a saddle of a symmetric network for the bound, and would stay for ever."""
    starts = [gait.cycle.states(0.3)[:, 0] for gait in gaits.values()] + [0]
    for start, (name, gait) in itertools.product(starts, gaits.items()):
        lags = network_phases(psas.switching_response(gait, [0, 14], 0, start)).lags[:, -1]
        np.testing.assert_allclose(wrapped(lags - GAITS[name]), 0, atol=5e-3)


def test_the_coupling_is_a_voltage_on_the_real_plant():
    leg = psas.synthesize(dc_motor(), period=1, amplitude=0.3, offset=0.5)
    pattern, plant = design_pattern(leg, [0, 0.3]), dc_motor()
    network = pattern.system
    assert network.systems == (leg.system,) * 2
    assert network.state_coupling.count_nonzero() == 0
    links = network.input_coupling.toarray()

    def field(t, x):
        states = x.reshape(2, 3)
        own = [leg.controller.output(t, [], state)[0] for state in states]
        voltages = own + links @ x + network.input_bias
        return (states @ plant.A.T + np.outer(voltages, plant.B)).ravel()

    start = pattern.cycle.states(0.1)[:, 0]
    end = solve_ivp(field, (0, 1), start, rtol=1e-9, atol=1e-9).y[:, -1]
    np.testing.assert_allclose(end, start, atol=1e-5 * np.abs(start).max())


def test_multipliers_match_finite_differences(gaits):
    walk = gaits["walk"]
    start = walk.cycle.states(0.1)[:, 0]
    steps = 1e-6 * np.abs(walk.cycle.switch_states).max(axis=0)

    def after_a_period(x):
        return np.array(psas.switching_response(walk, [0, 1], 0, x).states)[:, -1]

    columns = [after_a_period(start + dx) - after_a_period(start - dx) for dx in np.diag(steps)]
    moduli = np.sort(np.abs(np.linalg.eigvals(np.array(columns).T / (2 * steps))))[::-1]
    np.testing.assert_allclose(moduli, np.append(1, np.abs(walk.multipliers)), atol=1e-5)


@pytest.mark.parametrize("count", [2, 3, 17])
def test_any_lags(leg, count):
    lags = np.random.default_rng(count).uniform(-0.5, 0.5, count)
    pattern = design_pattern(leg, lags, trials=5)
    assert pattern.arrivals == 5
    assert_settles(pattern, lags, 1, periods=30)
    seen, _ = output_timing(pattern.system, 0, 1)
    np.testing.assert_allclose(wrapped(seen - lags + lags[0]), 0, atol=2e-3)


@pytest.mark.parametrize(
    "build",
    [
        paper_system,
        lambda: published.build("matsuoka_oscillator"),
        lambda: published.build("goncalves_sixth_order_hysteresis"),
        lambda: psas.synthesize(spring(), period=1e-8, amplitude=1e3, offset=1e4, duty=0.3),
        lambda: psas.synthesize(
            ct.ss(np.diag([-1, -2]), np.diag([1e6, 1e-6]), [1, 1], 0), period=3, amplitude=1
        ),
    ],
)
def test_other_oscillators(build):
    oscillator, lags = build(), np.array([0, 0.1, 0.5, 0.5])
    period = psas.phase_response(oscillator).cycle.period
    assert_settles(design_pattern(oscillator, lags, trials=3), lags, period)


def test_unlike_plants_share_another_period_and_keep_their_amplitudes(leg):
    others = [
        psas.synthesize(spring(), period=1.1, amplitude=2),
        psas.synthesize(cart_pendulum(), period=1.05, amplitude=0.1, output="angle"),
    ]
    lags = np.array([0, 0.3, 0.9])
    pattern = design_pattern([leg, *others], lags, frequency=1 / 1.05, trials=3)
    assert_settles(pattern, lags, 1.05)
    np.testing.assert_allclose(pattern.cycle.output_range[[0, 1, 3], 1], [0.3, 2, 0.1], rtol=0.01)


def test_a_chain_leaves_its_leader_alone(leg):
    pattern = design_pattern(leg, [0, 0.2, 0.4], weights=np.eye(3, k=-1), trials=3)
    links = np.abs(pattern.system.input_coupling.toarray()).reshape(3, 3, 3).max(axis=2)
    np.testing.assert_array_equal(links > 1e-6 * links.max(), [[0, 0, 0], [1, 1, 0], [0, 1, 1]])


def test_the_phase_model_has_no_other_stable_state(leg):
    pattern = design_pattern(leg, GAITS["walk"], strength=0.05, trials=0)
    (state,) = (each for each in locked_states(pattern, leg) if each.is_stable)
    np.testing.assert_allclose(state.lags, GAITS["walk"], atol=1e-3)
    assert state.exponents[0].real == pytest.approx(np.log(abs(pattern.multipliers[0])), rel=0.05)


def test_warns_when_a_ring_can_also_lock_twisted(leg):
    with pytest.warns(psas.PsasWarning, match="other attractors"):
        pattern = design_pattern(leg, np.zeros(12), weights=ring(12), strength=1, trials=8)
    assert pattern.cycle.is_stable
    assert pattern.arrivals < 8


def test_pickles_and_prints(gaits):
    copy = pickle.loads(pickle.dumps(gaits["trot"]))
    assert "[0, 0.5, 0.5, 0]" in str(copy)
    assert "20 of 20" in str(copy)


def test_lags_in_degrees_are_doubted(leg):
    with pytest.warns(psas.PsasWarning, match="divide degrees"):
        design_pattern(leg, [0, 180], trials=0)


@pytest.mark.parametrize(
    ("lags", "options", "error", "message"),
    [
        ([0], {}, ValueError, "two or more"),
        ([0, 0.5], {"weights": ring(3)}, ValueError, r"shape \(2, 2\)"),
        ([0, 0.5], {"weights": -ring(2)}, ValueError, "negative"),
        ([0, 0.5], {"weights": np.eye(2)}, ValueError, "add a link"),
        ([0, 0.5], {"period": 1, "omega": 2}, TypeError, "exactly one"),
        ([0, 0.5], {"period": 5}, psas.InfeasibleError, "factor of two"),
        ([0, 0.3], {"strength": 300}, psas.InfeasibleError, "lower strength"),
        (np.zeros(5000), {}, ValueError, "at most 300"),
    ],
)
def test_refusals(leg, lags, options, error, message):
    with pytest.raises(error, match=message):
        design_pattern(leg, lags, **options)


def test_inputs_that_cannot_steer_are_refused():
    modes = [(ct.ss(m.A, [[0], [0]], np.eye(2), 0), m.b) for m in paper_system().modes]
    with pytest.raises(psas.InfeasibleError, match='through="states"'):
        design_pattern(psas.switching_system(modes, ([1, 0], 0)), [0, 0.5])


def test_a_saved_network_keeps_its_constant_terms(tmp_path):
    leg = psas.synthesize(spring(), period=2, amplitude=0.5, offset=3)
    pattern = design_pattern(leg, [0, 0.25], trials=0)
    psas.save(pattern.system, tmp_path / "network.json")
    start = pattern.cycle.states(0.1)[:, 0]
    run = psas.switching_response(psas.load(tmp_path / "network.json"), [0, 2], 0, start)
    np.testing.assert_allclose(run.states[:, -1], start, atol=1e-8)
