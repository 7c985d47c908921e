"""Margins, the warning of a fragile design, `uncertainty=` and `noise=`."""

import control as ct
import numpy as np
import pytest

import psas_control as psas
from tests.machines import Digital, Machine, cart, closed_run, inverter, mass_spring

pytestmark = pytest.mark.filterwarnings("error::psas_control.PsasWarning")


def with_gain(plant, gain):
    return ct.ss(plant.A, gain * plant.B, plant.C, gain * plant.D)


def linear_cart(mass=1.0):
    return ct.linearize(cart(mass), 0, 0)


def test_the_margin_ends_where_the_linear_loop_becomes_unstable():
    design = psas.synthesize(plant := linear_cart(), period=3, amplitude=0.3)
    low, K = design.gain_margin[0], design.controller.K[0]
    rightmost = [
        np.linalg.eigvals(plant.A + g * plant.B @ K).real.max() for g in (low, 0.998 * low)
    ]
    assert rightmost[0] < 0 < rightmost[1]
    assert "gain margin" in str(design)


def test_the_margin_is_that_of_the_loop_with_its_observer_and_its_hold():
    design = psas.synthesize(linear_cart(), period=3, amplitude=0.3, dt=0.05)
    with pytest.warns(psas.PsasWarning, match="moves the amplitude by"):
        design = psas.output_feedback(design)
    controller = design.controller.sample(0.05).linearize()

    def radius(gain):
        held = ct.c2d(with_gain(design.plant, gain), 0.05)
        return np.abs(ct.feedback(held, controller, sign=1).poles()).max()

    for end, outward in zip(design.gain_margin, (0.995, 1.005), strict=True):
        assert radius(end) < 1 < radius(end * outward)


def test_the_sensitivity_is_what_one_per_cent_of_gain_does():
    design = psas.synthesize(plant := mass_spring(), period=4, amplitude=0.5)
    cycles = [
        psas.find_limit_cycle(psas.closed_loop(with_gain(plant, gain), design.controller))
        for gain in (0.99, 1.01)
    ]
    moves = [[cycle.period / 4 - 1, np.ptp(cycle.output_range) - 1] for cycle in cycles]
    assert design.gain_sensitivity == pytest.approx(np.abs(moves).max(axis=0), rel=1e-6)


def test_a_fragile_design_warns_and_names_the_remedy():
    poles = np.array([-0.2 + 0.75j, -0.2 - 0.75j]) * 100 * np.pi
    with pytest.warns(psas.PsasWarning, match=r"10 % in the actuators' gain.*regulate=True"):
        design = psas.synthesize(inverter(), frequency=50, amplitude=325, poles=poles)
    assert design.gain_margin[1] < 1.01


def test_default_poles_are_chosen_for_margin_where_the_usual_ones_have_none():
    design = psas.synthesize(inverter(), frequency=50, amplitude=325)
    assert design.certificate.globally_stable
    result = psas.robustness(design, [with_gain(inverter(), gain) for gain in (0.9, 1.1)])
    assert result.amplitude == pytest.approx([325, 325], rel=0.5)


@pytest.mark.parametrize("seed", range(12))
def test_no_design_is_silently_fragile(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 6)
    plant = ct.ss(rng.normal(size=(n, n)), rng.normal(size=(n, 1)), rng.normal(size=(1, n)), 0)
    try:
        design = psas.synthesize(plant, period=10 ** rng.uniform(0, 1.5), amplitude=1)
    except psas.PsasWarning as warning:
        assert "regulate=True" in str(warning) or "harmonics" in str(warning)
        return
    result = psas.robustness(design, [with_gain(plant, gain) for gain in (0.9, 1.1)])
    assert result.amplitude == pytest.approx([1, 1], abs=0.5)


def test_the_default_observer_has_the_margin_of_a_plain_kalman_filter():
    plant = ct.ss(ct.tf(1, [1, 0, 0]) + ct.tf(-0.8, [1, 0.4, 400]) + ct.tf(0.5, [1, 0.6, 1600]))
    design = psas.synthesize(plant, period=6, amplitude=1)
    plain = psas.ObserverController(plant, design.controller, ct.lqe(plant, 1, 1)[0])
    default = psas.output_feedback(design).controller

    def bears(controller, error):
        loops = (psas.closed_loop(with_gain(plant, g), controller) for g in (1 - error, 1 + error))
        return all(np.linalg.eigvals(loop.modes[0].A).real.max() < 0 for loop in loops)

    assert bears(plain, 0.05)
    assert all(bears(default, error) >= bears(plain, error) for error in np.arange(0.05, 0.5, 0.03))


def test_uncertain_plants_get_poles_that_vary_less():
    plants, wanted = [linear_cart(0.8), linear_cart(1.2)], {"period": 3, "amplitude": 0.3}
    usual, sturdy = (
        psas.synthesize(linear_cart(), **wanted, uncertainty=u) for u in (None, plants)
    )
    before, after = (
        np.abs(psas.robustness(d, plants).amplitude / 0.3 - 1) for d in (usual, sturdy)
    )
    assert after.max() < np.nan_to_num(before, nan=np.inf).max() / 2
    assert sturdy.certificate.globally_stable


def test_an_uncertainty_that_no_gains_bear_is_refused():
    plants = [with_gain(linear_cart(), -1)]
    with pytest.raises(psas.InfeasibleError, match=r"uncertainty\[0\].*regulate=True"):
        psas.synthesize(linear_cart(), period=3, amplitude=0.3, uncertainty=plants)


def noisy_run(design, noise, observed=False):
    """Return the switches in the last ten periods, and their mean amplitude."""
    rng, digital = np.random.default_rng(1), Digital(design.controller.sample(0.002))
    sides = []

    def control(measured):
        u = digital(measured + noise * rng.normal(size=len(measured)))
        sides.append(digital.state[-1])
        return u

    y = closed_run(Machine(mass_spring(), 0.002), control, 30000, observed=observed)[0]
    switches = np.count_nonzero(np.diff(sides[-10001:]))
    return switches, np.ptp(y[0, -10500:].reshape(10, -1), axis=1).mean() / 2


@pytest.mark.slow
@pytest.mark.parametrize("regulate", [False, True])
def test_noise_gets_the_hysteresis_that_leaves_two_switches_a_period(regulate):
    noise = 0.02 * np.array([0.5, 0.5 * np.pi])
    wanted = {"period": 2, "amplitude": 0.5, "dt": 0.002}
    design = psas.synthesize(mass_spring(), **wanted, noise=noise, regulate=regulate)
    switches, amplitude = noisy_run(design, noise)
    assert switches == pytest.approx(20, abs=1)
    assert amplitude == pytest.approx(0.5, rel=0.02)


def test_a_quick_kalman_filter_gets_hysteresis():
    design = psas.synthesize(mass_spring(), period=2, amplitude=0.5, dt=0.002)
    observed = psas.output_feedback(design, process_noise=1, sensor_noise=0.01**2 * 0.002)
    switches, amplitude = noisy_run(observed, 0.01, observed=True)
    assert switches == pytest.approx(20, abs=1)
    assert amplitude == pytest.approx(0.5, rel=0.02)


def test_hysteresis_leaves_the_cycle_and_its_proof():
    design = psas.synthesize(linear_cart(), period=3, amplitude=0.3, noise=1e-4)
    assert design.controller.hysteresis > 0
    assert design.certificate.globally_stable
    assert (design.period, design.amplitude) == pytest.approx((3, 0.3), rel=1e-7)


def test_too_much_noise_is_refused():
    with pytest.raises(psas.InfeasibleError, match=r"this much noise.*regulate=True"):
        psas.synthesize(mass_spring(), period=2, amplitude=0.5, dt=0.01, noise=0.5)


def test_a_loop_that_comes_to_rest_counts_as_fragile():
    """Fast poles leave each equilibrium just beyond the surface, where an offset tips it over."""
    with pytest.warns(psas.PsasWarning, match="stops its oscillation"):
        design = psas.synthesize(mass_spring(), period=2, amplitude=0.5, offset=30, poles=[-2, -9])
    survivors = psas.robustness(design, [with_gain(design.plant, gain) for gain in (0.9, 1.1)])
    assert not survivors.survives.all()
