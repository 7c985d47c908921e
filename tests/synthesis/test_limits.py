import pickle
import re

import control as ct
import numpy as np
import pytest

import psas_control as psas
from tests.plants import FIVE_PLANTS, cart_pendulum, spring
from tests.synthesis.cases import disturbed_spring
from tests.synthesis.oracle import measure, sine_peak

WANTED = {"period": 2.0, "amplitude": 0.5}


def rate(design):
    return np.abs(design.cycle.multipliers).max()


@pytest.mark.parametrize("make", FIVE_PLANTS)
def test_a_tenth_above_a_sine_is_met_and_half_a_sine_is_refused(make):
    plant, sine = make(), sine_peak(make(), **WANTED)
    design = psas.synthesize(plant, **WANTED, max_input=1.1 * sine)
    figures = measure(
        plant, design.controller, 2.0, design.cycle.switch_states[0] * 1.01, periods=10
    )
    assert design.certificate.globally_stable is True
    assert 1.09 * sine < figures["peak_input"][0] <= 1.1 * sine
    assert figures["amplitude"] == pytest.approx(0.5, rel=1e-6)
    with pytest.raises(psas.InfeasibleError, match=r"least peak input reached is .* would fit"):
        psas.synthesize(plant, **WANTED, max_input=0.5 * sine)


@pytest.mark.filterwarnings("ignore:from some starts")
@pytest.mark.parametrize("options", [{}, {"offset": 0.3, "duty": 0.4}, {"dt": 0.04}])
def test_the_amplitude_that_would_fit_does_and_a_larger_one_does_not(options):
    options = {"period": 2.0, "max_input": 2.0, **options}
    with pytest.raises(psas.InfeasibleError) as refusal:
        psas.synthesize(spring(), amplitude=5, **options)
    fitting = float(re.search(r"amplitude of (\S+) would", str(refusal.value))[1])
    assert psas.synthesize(spring(), amplitude=fitting, **options).peak_input[0] <= 2
    with pytest.raises(psas.InfeasibleError):
        psas.synthesize(spring(), amplitude=1.02 * fitting, **options)


def test_an_offset_beyond_the_limit_is_blamed():
    with pytest.raises(psas.InfeasibleError, match="offset alone"):
        psas.synthesize(spring(), **WANTED, offset=10, max_input=5)


def test_a_higher_limit_buys_faster_convergence():
    default = psas.synthesize(spring(), **WANTED)
    limits = default.peak_input[0] * np.array([0.8, 1.001, 2, 1e300])
    rates = [rate(psas.synthesize(spring(), **WANTED, max_input=limit)) for limit in limits]
    assert rates == sorted(rates, reverse=True)
    assert rates[1] <= rate(default)


def test_a_slow_uncontrollable_state_does_not_slow_the_rest():
    with_state, without = (
        psas.synthesize(plant, **WANTED, max_input=6)
        for plant in (disturbed_spring(-0.01), spring())
    )
    assert np.abs(with_state.cycle.multipliers).min() == pytest.approx(rate(without), rel=1e-3)


def test_given_poles_are_kept_or_the_limit_is_refused():
    design = psas.synthesize(spring(), **WANTED, poles=[-1, -2], max_input=100)
    np.testing.assert_allclose(np.poly(design.system.modes[0].A), [1, 3, 2])
    with pytest.raises(psas.InfeasibleError, match="leave poles out"):
        psas.synthesize(spring(), **WANTED, poles=[-1, -2], max_input=4)


def test_inputs_share_the_work_by_their_limits():
    plant = ct.ss(spring().A, [[0, 0], [1, 3]], [[1, 0]], 0)
    limits = np.array([2.0, 0.5])  # Together they give a force of 3.5; a sine takes 3.0.
    design = psas.synthesize(plant, **WANTED, max_input=limits)
    assert (design.peak_input <= limits).all() and (design.peak_input > 0.99 * limits).all()


@pytest.fixture(scope="module")
def tradeoff():
    return psas.effort_tradeoff(cart_pendulum(), **WANTED)


def test_the_tradeoff_is_a_front_of_certified_designs(tradeoff):
    assert len(tradeoff.designs) >= 6
    assert all(design.certificate.globally_stable for design in tradeoff.designs)
    assert (np.diff(tradeoff.peak_input[:, 0]) > 0).all()
    assert (np.diff(tradeoff.settling_time) < 0).all()
    assert tradeoff.multiplier ** (tradeoff.settling_time / 2) == pytest.approx(0.02)
    assert tradeoff.sine_input == pytest.approx(sine_peak(cart_pendulum(), **WANTED))
    assert str(pickle.loads(pickle.dumps(tradeoff))) == str(tradeoff)


def test_the_settling_time_is_the_one_that_a_run_takes():
    """On a spring the one multiplier is all there is, so a run's error shrinks at just its rate."""
    tradeoff = psas.effort_tradeoff(spring(), period=2, amplitude=0.5)
    for design, settling in list(zip(tradeoff.designs, tradeoff.settling_time, strict=True))[
        1:-2:2
    ]:
        start = design.cycle.switch_states[0]
        run = psas.switching_response(design.system, [0, settling + 5], 0, start * (1 + 1e-5))
        entries = run.switch_modes == 0
        errors = np.linalg.norm(run.switch_states[entries] - start, axis=1) / (
            1e-5 * np.linalg.norm(start)
        )
        reached = np.interp(
            -np.log(0.02), np.append(0, -np.log(errors)), np.append(0, run.switch_times[entries])
        )
        assert reached == pytest.approx(settling, rel=1e-3)


def test_a_limit_read_from_the_tradeoff_does_as_well(tradeoff):
    design = psas.synthesize(cart_pendulum(), **WANTED, max_input=tradeoff.peak_input[3] * 1.001)
    assert rate(design) <= tradeoff.multiplier[3]
