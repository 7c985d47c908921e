import pickle

import control as ct
import numpy as np
import pytest

import psas_control as psas
from tests.evaluation.delayed_loop import late_growth, linear_margins
from tests.plants import cart_pendulum, dc_motor, paper_system


def test_a_cycle_that_blows_up_does_so_at_the_linear_loops_margins_in_any_units():
    motor = dc_motor()
    fast = ct.ss(1e6 * motor.A, 1e-3 * motor.B, motor.C, 0)
    margins = psas.cycle_margins(psas.synthesize(fast, period=2e-6, amplitude=1e-7))
    gains, delay = linear_margins(psas.synthesize(motor, period=2, amplitude=0.5))
    assert margins.gain == pytest.approx((0.01, gains.max()), rel=1e-4)
    assert abs(margins.delay - 1e-6 * delay) <= margins.delay_error < 1e-4 * margins.delay
    assert "search ends" in margins.reasons[0]
    assert margins.reasons[1:] == ("the amplitude grows without bound",) * 2
    assert "dB" in str(pickle.loads(pickle.dumps(margins)))


def test_other_means_lose_the_cycle_just_beyond_the_margins():
    design = psas.synthesize(cart_pendulum(), period=2, amplitude=0.5)
    margins, plant = psas.cycle_margins(design), design.plant
    gains = margins.gain[0] * np.array([0.98, 1.02])
    plants = [ct.ss(plant.A, gain * plant.B, plant.C, 0) for gain in gains]
    assert psas.robustness(design, plants).survives.tolist() == [False, True]
    assert late_growth(design, 0.9 * margins.delay, periods=30) == pytest.approx(1, abs=0.05)
    assert late_growth(design, 1.1 * margins.delay, periods=30) > 2


def test_a_sliding_cycle_has_no_delay_margin():
    plant = ct.tf([1, -2, 1], [1, 3, 3, 1])
    margins = psas.cycle_margins(psas.relay_feedback(plant))
    assert margins.delay == 0
    assert "slides" in margins.reasons[2]
    assert margins.gain == pytest.approx((0.01, 100))


def test_there_must_be_a_control():
    with pytest.raises(ValueError, match="no control"):
        psas.cycle_margins(paper_system())
    with pytest.raises(TypeError, match="design must be"):
        psas.cycle_margins(dc_motor())


def test_a_relay_stops_where_it_is_too_weak_for_its_hysteresis():
    margins = psas.cycle_margins(psas.relay_feedback(ct.tf(1, [1, 3, 3, 1]), hysteresis=0.1))
    assert margins.gain[0] == pytest.approx(0.1, rel=1e-7) and "period grows" in margins.reasons[0]
