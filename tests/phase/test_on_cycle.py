"""A cycle with one state has no multiplier. This one is x' = -x -+ 1 between -0.3 and 0.3."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas

HALF_PERIOD = np.log(1.3 / 0.7)


@pytest.fixture(scope="module")
def thermostat():
    return psas.relay_feedback(ct.ss(-1, 1, 1, 0), hysteresis=0.3)


def test_one_state_has_an_asymptotic_phase(thermostat):
    # From 0.5 the state falls to the start of the cycle in the time log(1.5 / 1.3).
    assert_allclose(psas.asymptotic_phase(thermostat, [0.5]), 2 * HALF_PERIOD - np.log(1.5 / 1.3))


def test_one_state_has_a_kick_response(thermostat):
    gained = np.log(1.3 * np.exp(-0.2) / (1.3 * np.exp(-0.2) - 0.1))
    assert_allclose(psas.kick_response(thermostat, [-0.1], [0.2]).shifts, gained)


def test_a_pair_with_one_state_each_locks_in_step(thermostat):
    states = psas.locked_states(psas.couple(thermostat, [[0, 1], [1, 0]], 0.01))
    (in_step,) = (state for state in states if state.lags[1] < 1e-3)
    assert_allclose(in_step.period, 2 * HALF_PERIOD, rtol=1e-6)


def test_a_pattern_needs_two_states(thermostat):
    with pytest.raises(psas.InfeasibleError, match="has one state"):
        psas.design_pattern(thermostat, [0, 0.5])
