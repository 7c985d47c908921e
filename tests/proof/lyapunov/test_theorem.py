"""The Lyapunov proof: what it proves, what it must not, and each bound against plain sampling."""

import subprocess
import sys

import control as ct
import flint
import numpy as np
import pytest
import scipy.linalg

import psas_control as psas
from psas_control.proof.lyapunov import balls, flow, theorem
from psas_control.proof.lyapunov.ellipsoid import gramian_frame
from psas_control.proof.switching_signal import TwoModes
from tests import published
from tests.hunting import seeds
from tests.plants import cart_pendulum, corners, dc_motor
from tests.proof.relay_loops import fates, random_relay
from tests.proof.two_mode_systems import disguised, distance_at_end


@pytest.fixture(scope="module")
def cart():
    return psas.synthesize(cart_pendulum(), period=3, amplitude=0.2)


def lag_loop(order=3):
    return psas.relay_feedback(ct.tf(1, np.poly([-1] * order)), hysteresis=0.1)


def assert_is_proved(system):
    certificate = psas.certify(system, search=False, rigorous=True)
    assert (certificate.globally_stable, certificate.rigorous) == (True, True), certificate.reason


@pytest.mark.parametrize(("duty", "share"), [(0.5, 0.2), (0.4, 0.05)])
@pytest.mark.parametrize(("plant", "period"), [(cart_pendulum, 3), (dc_motor, 2)])
def test_corner_plants_are_proved(plant, period, duty, share):
    design = psas.synthesize(plant(), period=period, amplitude=0.2, duty=duty)
    for other in list(corners(plant, share))[:: 1 if plant is cart_pendulum else 5]:
        assert_is_proved(psas.closed_loop(other, design))


def test_an_observer_loop_is_proved_on_another_plant(cart):
    assert_is_proved(psas.closed_loop(cart_pendulum(0.8, 0.08, 0.4), psas.output_feedback(cart)))


def test_a_constant_load_is_covered(cart):
    loop = psas.closed_loop(cart_pendulum(1.1), cart)
    modes = [(mode.A, mode.b + 0.1 * mode.B[:, 0]) for mode in loop.modes]
    loaded = psas.switching_system(modes, loop.surface)
    assert np.ptp(psas.find_limit_cycle(loaded).dwell_times) > 0.02
    assert_is_proved(loaded)


def test_modes_whose_matrices_differ_are_covered():
    poles = [[-0.5 + 1j, -0.5 - 1j], [-1, -4]]
    design = psas.synthesize(dc_motor(), period=3, amplitude=0.2, poles=poles)
    assert_is_proved(loop := psas.closed_loop(dc_motor(0.011), design))
    assert distance_at_end(loop, psas.find_limit_cycle(loop), [1e3, -1e4, 1e2]) < 1e-9


def test_the_published_relay_is_proved_with_hysteresis_alone():
    assert_is_proved(published.build("goncalves_sixth_order_hysteresis"))
    ideal = psas.certify(published.build("goncalves_sixth_order_ideal_relay"), search=False)
    assert ideal.globally_stable is None and "slides" in ideal.reason and not ideal.rigorous


@pytest.mark.parametrize("seed", range(4))
def test_units_and_coordinates_do_not_matter(seed):
    assert_is_proved(disguised(np.random.default_rng(seed), lag_loop(), decades=9))


def test_a_stiff_loop_is_proved():
    assert_is_proved(psas.relay_feedback(ct.zpk([], [-1, -2, -3, -1e6], 6e6), hysteresis=0.05))


@pytest.mark.slow
def test_most_random_relays_with_one_cycle_are_proved_and_no_others():
    loops = {seed: random_relay(seed) for seed in seeds(14)}
    proved = np.array([bool(psas.certify(loop, search=False)) for loop in loops.values()])
    has_one = np.array([fates(loop, seed) == 1 for seed, loop in loops.items()])
    assert not has_one.all() and not proved[~has_one].any() and proved[has_one].mean() >= 0.7


@pytest.mark.parametrize("seed", [15, 37, 43, 93, 95])
def test_a_stable_cycle_with_a_rival_is_not_proved(seed):
    cycles = psas.find_limit_cycles(loop := random_relay(seed))
    assert fates(loop, seed) > 1
    assert not any(psas.certify(loop, cycle=cycle, search=False) for cycle in cycles)


@pytest.mark.parametrize("seed", seeds(6))
def test_long_runs_keep_within_the_proved_dwell_times(seed):
    certificate = psas.certify(loop := random_relay(2 * seed), search=False)
    step = next(each for each in certificate.conditions if each.name == theorem.STEPS[4])
    shortest, longest = map(float, step.detail.split(", ")[0].split(" to "))
    start = 1e-3 * np.random.default_rng(seed).normal(size=loop.nstates)
    dwells = np.diff(psas.switching_response(loop, 60 * longest, 0, start).switch_times)[10:]
    assert len(dwells) and 0.99 * shortest < dwells.min() and dwells.max() < 1.01 * longest


@pytest.mark.parametrize("seed", seeds(6))
def test_a_signal_stays_within_its_widened_chord(seed):
    rng, modes = np.random.default_rng(seed), TwoModes.of(random_relay(seed))
    size = len(modes.normal) + 1
    rows, columns = rng.normal(size=(2, size)), rng.normal(size=(size, 2))
    start, width = rng.uniform(0, 1), 10 ** rng.uniform(-2, 0.5)
    with balls.precisely():
        loop = flow.BallLoop.of(modes)
        mode = flow.Flow(loop, 0, gramian_frame(loop, 0, -modes.poles.real.max() / 2))
        signals = flow.Signals(mode, balls.as_balls(rows), balls.as_balls(columns))
        first, last = signals.across(start, start + width)
        for share in np.linspace(0.05, 0.95, 7).tolist():
            exact = scipy.linalg.expm(balls.rounded(loop.fields[0]) * (start + share * width))
            line = first * (1 - share) + last * share
            assert all(map(flint.arb.contains, line.flat, (rows @ exact @ columns).flat))


def test_the_solver_is_not_trusted(monkeypatch):
    """It answers with the identity for a loop with two stable cycles."""
    monkeypatch.setattr(theorem, "falling_weights", lambda maps, _: [np.eye(maps[0].shape[1])] * 2)
    certificate = psas.certify(random_relay(15), search=False)
    assert certificate.globally_stable is None and "at every dwell time" in certificate.reason


def test_the_tests_of_balls_allow_for_every_member():
    with balls.precisely():
        near = balls.as_balls(np.diag([1 - 1e-9, 0.5]))
        assert balls.is_contraction(near) and balls.is_positive_definite(near)
        assert not balls.is_contraction(balls.widened(near, balls.as_balls(2e-9)))
        assert not balls.is_contraction(balls.as_balls(np.array([[0, 1.0], [0, 0]])))
        assert not balls.is_positive_definite(balls.widened(near, balls.as_balls(0.5)))
        assert not balls.is_positive_definite(near * np.nan)


def test_a_search_ends_at_its_limits_and_says_so(monkeypatch):
    rod = np.eye(40, k=1) + np.eye(40, k=-1) - 2 * np.eye(40)
    large = psas.relay_feedback(ct.ss(rod, np.eye(40, 1), np.eye(40)[[5]], 0), hysteresis=0.05)
    assert "at most 32 states" in psas.certify(large, search=False).reason
    monkeypatch.setattr(flow, "MOST_SECONDS", 0)
    assert "the search ends after" in psas.certify(lag_loop(), search=False).reason


def test_the_callers_precision_is_left_alone():
    before = flint.ctx.prec
    assert_is_proved(lag_loop())
    assert flint.ctx.prec == before


@pytest.mark.slow
def test_a_design_loads_neither_library():
    code = (
        "import sys, control, psas_control as p; "
        "print(p.synthesize(control.tf(1, [1, 3, 3, 1]), period=4, amplitude=1)); "
        "assert not {'clarabel', 'flint'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0
