"""Finding the period and the mean cycle in awkward data, before any model is fitted."""

import numpy as np
import pytest
from scipy import signal
from scipy.integrate import solve_ivp

import psas_control as psas
from psas_control.identification.measurement import measure
from tests.identification.oscillators import distance, smooth_cycle

T = np.linspace(0, 12, 2400)
TURN = 2 * np.pi


def relaxation(phase):
    return smooth_cycle("van der Pol")[1](phase)[0]


def noise(size, seed=0):
    return size * np.random.default_rng(seed).standard_normal(len(T))


def chance(share):
    return np.random.default_rng(1).random(len(T)) < share


def measured(time, values, near=None):
    return measure(psas.Recording(time, values), near)


SHAPES = {
    "sine": lambda p: np.sin(TURN * p),
    "stronger second harmonic": lambda p: 0.3 * np.sin(TURN * p + 1) + np.sin(2 * TURN * p),
    "two nearly equal bumps": lambda p: 0.05 * np.sin(TURN * p + 1) + np.sin(2 * TURN * p),
    "three bumps": lambda p: 0.2 * np.sin(TURN * p) + np.sin(3 * TURN * p),
    "spike and wave": lambda p: (
        np.exp(-(((p % 1 - 0.3) / 0.02) ** 2)) + (p % 1 * (1 - p % 1)) ** 2 * 9
    ),
    "bursts": lambda p: np.sin(10 * TURN * p) * (p % 1 < 0.6),
    "square": lambda p: np.tanh(30 * np.sin(TURN * p)),
}


@pytest.mark.parametrize("name", SHAPES)
def test_the_period_is_the_fundamental(name):
    found = measured(T, SHAPES[name](T) + noise(0.02))
    assert found.period == pytest.approx(1, rel=2e-3)
    assert distance(found.mean.at, SHAPES[name]) < 0.015
    assert not found.warnings


JITTERED = np.interp(T, np.cumsum(np.append(0, 1 + noise(0.08)[:16])), np.arange(17))
SPOILED = {
    "outliers": lambda y: (T, y + chance(0.04) * noise(40, 2)),
    "missing values": lambda y: (T, np.where(chance(0.3), np.nan, y)),
    "a gap": lambda y: (T[(T < 3) | (T > 6.4)], y[(T < 3) | (T > 6.4)]),
    "a long pause": lambda y: (T + 1e6 * (T > 6), y),
    "few uneven samples": lambda y: (T[chance(0.1)], y[chance(0.1)]),
    "a huge transient": lambda y: (T, y + 200 * np.exp(-3 * T)),
    "growth from nothing": lambda y: (T, y / np.sqrt(1 + 1e4 * np.exp(-3 * T))),
    "a late start": lambda y: (T, y * (T > 6)),
    "drift": lambda y: (T, y + 0.2 * (T - 6)),
    "quantised": lambda y: (T, np.round(y * 5) / 5),
}


@pytest.mark.parametrize("name", SPOILED)
def test_the_mean_cycle_survives(name):
    found = measured(*SPOILED[name](relaxation(T) + noise(0.05)))
    assert found.period == pytest.approx(1, rel=2e-3)
    assert distance(found.mean.at, relaxation) < 0.01
    assert not found.warnings


def test_cycles_of_varying_length_are_aligned():
    found = measured(T, relaxation(JITTERED) + noise(0.05))
    lengths = 1 + noise(0.08)[:12]
    assert found.period == pytest.approx(lengths.mean(), rel=0.015)
    assert found.cycles.spread * found.time_step == pytest.approx(lengths.std(), rel=0.35)
    assert distance(found.mean.at, relaxation) < 0.012


@pytest.mark.parametrize("samples", [4.3, 5.5, 10])
def test_few_samples_a_cycle(samples):
    count = np.arange(200)
    found = measured(count, np.sin(TURN * count / samples) + noise(0.02)[:200])
    assert found.period == pytest.approx(samples, rel=1e-3)


def test_a_period_between_two_samples_is_not_doubled():
    count = np.arange(600)
    found = measured(count, np.sign(np.sin(TURN * count / 20.5 + 0.1)))
    assert found.period == pytest.approx(20.5, rel=2e-3)


def settling(first, rate):
    """Return phases whose cycles start `first` too long, and approach a length of 1."""
    return np.interp(T, np.cumsum(np.append(0, 1 + first * rate ** np.arange(14))), np.arange(15))


def test_a_period_that_still_settles_is_taken_to_its_limit():
    found = measured(T, relaxation(settling(0.3, 0.6)) + noise(0.02))
    assert found.cycles.period * found.time_step > 1.005
    assert found.period == pytest.approx(1, abs=0.002)


def test_noise_as_large_as_the_signal():
    assert measured(T, relaxation(T) + noise(1.5)).period == pytest.approx(1, rel=0.01)


def test_a_given_period_picks_one_of_two_rhythms():
    values = np.sin(TURN * T) + 0.4 * np.sin(TURN * T / 0.137)
    assert measured(T, values).period == pytest.approx(1, rel=0.01)
    assert measured(T, values, near=0.15).period == pytest.approx(0.137, rel=0.01)


def chaotic(field, start, end):
    time = np.linspace(0, end, 3000)
    return time, solve_ivp(field, (0, end), start, t_eval=time, rtol=1e-5).y[0]


def rossler(t, x):
    return [-x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - 5.7)]


def lorenz(t, x):
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


@pytest.mark.parametrize(
    ("data", "warning"),
    [
        (lambda: chaotic(rossler, [1, 5, 0], 200), "no single cycle"),
        (lambda: chaotic(lorenz, [1, 5, 20], 40), "no single cycle"),
        (lambda: (T, np.sin(TURN * T) + 0.6 * np.sin(1.618 * TURN * T)), "no single cycle"),
        (lambda: (T, np.sin(TURN * T) * np.exp(-0.04 * T) + noise(0.01)), "decays"),
        (lambda: (T, np.sin(TURN * T) * np.exp(-0.6 * T) + noise(0.005)), "decays"),
        (lambda: (T, np.sin(TURN * T) * np.exp(0.1 * T)), "grows"),
        (lambda: (T, relaxation(T) + 2 * T + noise(0.05)), "baseline drifts"),
        (lambda: (T, np.sin(TURN * T * (1 + T / 60))), "period drifts"),
        (lambda: (T, relaxation(T) * (T < 7) + noise(0.02)), "left out"),
        (lambda: (T, [relaxation(T), noise(1), T]), "['y[1]', 'y[2]']"),
    ],
)
def test_doubtful_data(data, warning):
    found = measured(*data())
    assert warning in " ".join(found.omissions + found.warnings)


@pytest.mark.parametrize(
    "values",
    [
        noise(1),
        signal.lfilter([1], [1, -0.95], noise(1)),
        np.full(len(T), 3.3),
        np.zeros(len(T)),
        T,
        np.exp(-T),
        1.0 * (T > 5),
        1.0 * (np.arange(len(T)) == 900),
        relaxation(T / 17),
        relaxation(T / 10) + noise(0.03),
    ],
)
def test_what_does_not_repeat_is_refused(values):
    with pytest.raises(psas.NoLimitCycleError):
        psas.identify(T, values)


def test_short_stretches_of_white_noise_are_refused():
    for seed in range(2, 120, 4):
        with pytest.raises(psas.NoLimitCycleError):
            psas.identify(T[:200], np.random.default_rng(seed).standard_normal(200))
