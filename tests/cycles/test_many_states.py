"""The number of states changes neither what becomes of a run nor how well a cycle is resolved."""

import control as ct
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import psas_control as psas
from psas_control.cycles.cycle import orbit_of


def parallel_lags(rates, gains):
    return ct.ss(-np.diag(rates), rates[:, None], gains[None], 0)


def test_a_run_whose_arcs_take_much_work_still_reaches_its_cycle():
    # The spectrum has no gap at which the engine could drop the fast poles.
    rates = np.geomspace(1, 5000, 60)
    gains = np.append(1, np.full(59, 1e-3))
    relay = psas.relay_feedback(parallel_lags(rates, gains), hysteresis=1.03)
    half_period = brentq(lambda half: gains @ np.tanh(rates * half / 2) - 1.03, 0.1, 20)
    cycle = psas.find_limit_cycle(relay, np.zeros(60))
    assert cycle.period == pytest.approx(2 * half_period, rel=1e-9)


@pytest.mark.parametrize("count", [3, 40])
def test_a_brief_peak_after_a_switch_is_resolved(count):
    rates = np.append(1, np.geomspace(300, 1000, count - 1))
    spike = np.zeros(count)
    spike[[1, -1]] = -1, 1
    lags = parallel_lags(rates, np.eye(count)[0])
    relay = psas.relay_feedback(lags, hysteresis=0.5)
    cycle = psas.find_limit_cycle(relay, np.zeros(count))
    orbit = orbit_of(cycle)
    values, _ = orbit.extremes(0, lambda samples: (samples.states @ spike)[None])
    peak = minimize_scalar(
        lambda t: 2 * (np.exp(-t) - np.exp(-0.3 * t)), bounds=(0, 10), options={"xatol": 1e-9}
    )
    assert np.abs(values).max() == pytest.approx(-peak.fun, rel=1e-9)


@pytest.mark.slow
def test_the_search_for_every_cycle_follows_arcs_that_take_much_work():
    rates = np.geomspace(1, 5000, 60)
    gains = np.append(1, np.full(59, 1e-3))
    lags = parallel_lags(rates, gains)
    # Uneven levels leave no symmetric cycle, so only runs can find this one.
    relay = psas.relay_feedback(lags, (-1, 1.01), hysteresis=1.03)
    (cycle,) = psas.find_limit_cycles(relay, starts=1)
    assert cycle.period == pytest.approx(psas.find_limit_cycle(relay, 0).period, rel=1e-9)
