import pickle
import re

import control as ct
import numpy as np
import pytest

import psas_control as psas
from tests.plants import FIVE_PLANTS, cart_pendulum, spring
from tests.synthesis.cases import disturbed_spring, s, two_axes
from tests.synthesis.oracle import measure_sampled, worst_error
from tests.synthesis.random_plants import random_case

WANTED = {"period": 2.0, "amplitude": 0.5}


def plain_loop(design, size=3.0):
    wanted, plant = design.specification, design.plant
    start = size * np.ones(plant.nstates)
    return measure_sampled(plant, design.controller, wanted.period, wanted.dt, start, periods=40)


@pytest.mark.parametrize("make", FIVE_PLANTS)
def test_fifty_samples_a_period_are_met_exactly(make):
    design = psas.synthesize(make(), **WANTED, dt=0.04)
    for size in (0.0, 3.0, -200.0):
        assert worst_error(plain_loop(design, size), **WANTED) < 1e-6
    assert design.certificate.globally_stable is True


@pytest.mark.filterwarnings("ignore:the amplitude is met at the samples")
@pytest.mark.parametrize("samples", [8, 37.5, 50.4, 51, 120.7])
def test_other_periods_lock_to_the_nearest_count(samples):
    design = psas.synthesize(cart_pendulum(), **WANTED, offset=0.2, dt=2 / samples)
    figures = plain_loop(design)
    assert worst_error(figures, **WANTED, offset=0.2) < 0.02
    assert figures["period"] * samples / 2 == pytest.approx(round(samples))
    for name, value in figures.items():
        assert getattr(design, name) == pytest.approx(value, rel=1e-6)


@pytest.mark.filterwarnings("ignore:the amplitude is met at the samples")
@pytest.mark.parametrize(
    "plant", [two_axes(), (s**2 + s + 20) / (s + 1) ** 2, ct.tf(*ct.pade(1e-3, 4)) / s**2]
)
def test_several_inputs_feedthrough_and_poles_beyond_the_sampling_rate(plant):
    design = psas.synthesize(plant, **WANTED, duty=0.3, dt=0.04)
    assert worst_error(plain_loop(design), **WANTED, duty=0.3) < 1e-6


def test_the_surface_lies_midway_between_two_samples():
    design = psas.synthesize(spring(), **WANTED, dt=0.04)
    run = psas.sampled_response(spring(), design, np.arange(2001) * 0.04, [1, 0], dt=0.04)
    signal = design.controller.surface.normal @ run.x - design.controller.surface.offset
    last = np.flatnonzero(np.diff(run.modes))[-2:]
    np.testing.assert_allclose(signal[last], -signal[last + 1], rtol=1e-6)


def test_the_surface_gives_way_to_keep_a_rival_cycle_out():
    """With the surface midway, this start locks to 14 and 38 samples, at 1.13 amplitudes."""
    plant, wanted, start = random_case(0)
    controller = psas.synthesize(plant, **wanted, dt=0.02).controller
    figures = measure_sampled(plant, controller, 1.0, 0.02, start, periods=50)
    assert worst_error(figures, **wanted) < 0.01


def test_a_rival_that_remains_is_reported():
    with pytest.warns(psas.PsasWarning, match="locks to another oscillation"):
        design = psas.synthesize(
            spring(), **WANTED, duty=0.2, dt=0.04, poles=[-0.3 + 1.5j, -0.3 - 1.5j]
        )
    assert "Beware" in str(design)
    runs = [plain_loop(design, size) for size in np.geomspace(0.01, 100, 9) * (-1) ** np.arange(9)]
    assert max(worst_error(run, **WANTED, duty=0.2) for run in runs) > 0.02


def test_an_overshoot_between_samples_is_reported():
    with pytest.warns(psas.PsasWarning, match="between them it reaches"):
        design = psas.synthesize(spring(), **WANTED, dt=0.5)
    run = psas.sampled_response(spring(), design, np.linspace(0, 60, 30001), dt=0.5)
    printed = float(re.search(r"between samples +(\S+)", str(design))[1])
    assert printed == pytest.approx(np.ptp(run.y[0, -1000:]) / 2, rel=1e-4)


def test_the_limit_holds_for_the_sampled_loop():
    design = psas.synthesize(cart_pendulum(), **WANTED, dt=0.04, max_input=6)
    assert 5.9 < plain_loop(design)["peak_input"][0] <= 6


def test_a_very_slow_uncontrollable_state_is_not_waited_for():
    design = psas.synthesize(disturbed_spring(-1e-9), **WANTED, dt=0.04)
    assert (design.period, design.amplitude) == pytest.approx((2, 0.5))


def test_the_print_keeps_the_two_loops_apart():
    design = psas.synthesize(spring(), **WANTED, dt=0.04)
    text = str(design)
    assert "globally stable" not in text and "Not proved" in text and "sampled loop" in text
    assert design.period == pytest.approx(2) and design.cycle.period < 1.99
    assert str(pickle.loads(pickle.dumps(design))) == text


def test_a_large_plant_may_have_a_cycle_that_only_sampling_gives():
    lags = ct.ss(-np.diag(np.linspace(1, 2, 32)), np.zeros((32, 1)), np.ones((1, 32)), 0)
    with pytest.warns(psas.PsasWarning, match="10 %"):
        design = psas.synthesize(spring() + lags, period=20, amplitude=1, dt=0.4)
    assert worst_error(plain_loop(design), period=20, amplitude=1) < 1e-6
    with pytest.raises(psas.NoLimitCycleError, match="corrected for a hold"):
        _ = design.cycle


def test_gains_that_need_their_hold_say_so():
    design = psas.synthesize(spring(), period=20, amplitude=1, dt=0.4)
    assert worst_error(plain_loop(design), period=20, amplitude=1) < 1e-6
    assert design.certificate.globally_stable is not True
    with pytest.raises(psas.NoLimitCycleError, match="corrected for a hold"):
        _ = design.cycle
