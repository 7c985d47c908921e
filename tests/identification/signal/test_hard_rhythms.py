"""Useless channels, ragged rhythms, swinging periods and very long recordings."""

import warnings
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import psas_control as psas
from psas_control.identification import thinning
from psas_control.identification.measurement import measure
from tests.identification.rhythms import USELESS, converter, populations, useless_channel, wandering


def measured(time, signals):
    return measure(psas.Recording(time, signals), None)


def loop(cycles, count):
    time = np.linspace(0, cycles, count)
    angle = 2 * np.pi * time
    clean = np.array([np.sin(angle) + 0.3 * np.sin(2 * angle), np.cos(angle)])
    return time, clean + 0.03 * np.random.default_rng(1).normal(size=clean.shape)


@pytest.mark.parametrize("kind", USELESS)
def test_a_useless_channel_changes_nothing(kind):
    for cycles, count in [(3, 600), (40, 400)]:
        time, (good, _) = loop(cycles, count)
        both = measured(time, [useless_channel(kind, time, np.random.default_rng(0)), good])
        assert both.period == measured(time, good).period
        assert both.kept.tolist() == [False, True]
        assert len(both.omissions) == 1 and "['y[0]']" in both.omissions[0]


def test_the_good_channels_stay_the_states_beside_one_that_is_left_out():
    time, (x, y) = loop(10, 1000)
    alone = psas.identify(time, [x, y])
    with pytest.warns(psas.PsasWarning, match=r"constant value shows in \['supply'\]"):
        fit = psas.identify(psas.Recording(time, [0 * x + 5, x, y], ["supply", "x", "y"]))
    assert fit.system.state_labels == ["x", "y"] and "left out" in str(fit)
    np.testing.assert_allclose(fit.cycle.outputs(time), [0 * x + 5, *alone.cycle.outputs(time)])


@pytest.mark.parametrize("seed", range(4))
def test_populations_are_fitted_with_warnings(seed):
    time, counts, period = populations(seed)
    with pytest.warns(psas.PsasWarning) as caught:
        fit = psas.identify(time, counts)
    assert fit.period == pytest.approx(period, rel=0.03)
    assert any("ragged" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("seed", range(3))
def test_skewed_noise_is_no_rhythm(seed):
    rng = np.random.default_rng(seed)
    with pytest.raises(psas.NoLimitCycleError):
        measured(np.arange(360), np.exp([wandering(rng, 360, 1.5) for _ in range(2)]))


@pytest.mark.parametrize(
    ("kind", "options"),
    [("boost", {}), ("gate", {"step": 5e-7}), ("ripple", {"swings": 7, "cycles": 300})],
)
def test_a_swinging_period_has_its_true_mean_and_spread(kind, options):
    time, signal, lengths = converter(kind, **options)
    signal = signal + 0.01 * np.ptp(signal) * np.random.default_rng(0).normal(size=len(time))
    with pytest.warns(psas.PsasWarning) as caught:
        fit = psas.identify(time, signal)
    assert fit.period == pytest.approx(lengths.mean(), rel=0.01)
    assert fit.period_spread == pytest.approx(lengths.std(), rel=0.02)
    assert any("period swings" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("width", [4, 40])
def test_a_brief_excursion_of_the_period_is_a_swing(width):
    lengths = 6.7 + 13 / (1 + ((np.arange(600) - 170) / width) ** 2)
    time = np.arange(0, lengths.sum(), 0.3)
    phase = np.interp(time, np.cumsum(lengths), np.arange(600))
    found = measured(time, np.sin(2 * np.pi * phase))
    assert found.period == pytest.approx(lengths.mean(), rel=0.005)
    assert found.time_step * found.cycles.spread == pytest.approx(lengths.std(), rel=0.03)
    assert any("period swings" in warning for warning in found.warnings)


@pytest.mark.parametrize(("cycles", "least_used"), [(30, 28), (2500, 550)])
def test_a_long_recording_is_thinned(monkeypatch, cycles, least_used):
    monkeypatch.setattr(thinning, "MOST_SAMPLES", 10_000)
    with warnings.catch_warnings(action="error", category=psas.PsasWarning):
        fit = psas.identify(*loop(cycles, 40_000))
    assert fit.period == pytest.approx(1, rel=1e-3) and fit.cycles_used >= least_used


@cache
def van_der_pol(mu):
    """Return the period, and the states as a function of the phase from a rise through zero."""

    def rise(t, x):
        return x[0]

    def field(t, x):
        return [x[1], mu * (1 - x[0] ** 2) * x[1] - x[0]]

    rise.direction = 1
    options = {"events": rise, "dense_output": True, "rtol": 1e-8, "atol": 1e-10}
    run = solve_ivp(field, (0, 4 * mu + 20), [2, 0], "LSODA", **options)
    start, end = run.t_events[0][-2:]
    return end - start, lambda phase: run.sol(start + phase % 1 * (end - start))


@pytest.mark.parametrize("mu", [10, 50])
@pytest.mark.parametrize("start", [0, 0.25, 0.4, 0.45])
def test_the_halves_of_one_relaxation_cycle_are_no_cycles(mu, start):
    period, states = van_der_pol(mu)
    phases = np.linspace(0, 1, 2000)
    with pytest.raises(psas.NoLimitCycleError, match="record for longer"):
        measured(period * phases, states(start + phases))


def test_a_few_true_cycles_are_found():
    period, states = van_der_pol(50)
    phases = np.linspace(0, 2.5, 2000)
    assert measured(period * phases, states(phases + 0.1)[0]).period == pytest.approx(82.51, 2e-3)
    time, (signal, _) = loop(3, 600)
    assert measured(time, signal + 1.5 * time).period == pytest.approx(1, 0.02)
