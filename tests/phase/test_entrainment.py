import pickle

import control as ct
import numpy as np
import pytest

import psas_control as psas
from psas_control.phase.entrainment import entrainment
from psas_control.phase.on_cycle import wrapped
from psas_control.phase.waveform import as_waveform
from tests import published
from tests.plants import paper_system, spring


@pytest.fixture(scope="module")
def design():
    return psas.synthesize(spring(), period=2, amplitude=0.5)


def edge_error(tongue, width):
    """Return the error of the worse edge against its detuning, at a relative width."""
    strength = width / np.ptp(tongue._pull_range)
    predicted, simulated = tongue.predicted_range(strength), tongue.simulated_range(strength)
    return np.abs(np.subtract(predicted, simulated)).max() / (np.ptp(simulated) / 2)


def test_closed_form_for_a_thermostat():
    """A square wave in step with the relay adds to its level, and so gives the exact edge."""
    plant = ct.ss(-np.eye(2), [[1], [0]], [[1, 0]], 0)
    tongue = entrainment(psas.relay_feedback(plant, hysteresis=0.5), "square")

    def frequency(level):
        return 0.5 / np.log((level + 0.5) / (level - 0.5))

    slope = (frequency(1 + 1e-6) - frequency(1 - 1e-6)) / 2e-6
    predicted = np.subtract(tongue.predicted_range(0.01), frequency(1))
    np.testing.assert_allclose(predicted, [-0.01 * slope, 0.01 * slope], rtol=2e-3)
    low, high = tongue.simulated_range(0.1)
    assert (low, high) == pytest.approx((frequency(0.9), frequency(1.1)), abs=2e-3 * (high - low))


@pytest.mark.parametrize(
    ("build", "waveform", "options"),
    [
        (
            lambda: psas.synthesize(ct.tf(1, [1e8, 1e4, 1]), period=88200, amplitude=1e-6),
            "sine",
            {},
        ),
        (paper_system, "square", {"direction": [0, 1]}),
        (paper_system, [0, 1, 0, -1], {"direction": [0, 1], "ratio": (1, 2)}),
        (lambda: published.build("matsuoka_oscillator"), "square", {"direction": [1, 0, 0, 0]}),
        (lambda: published.build("goncalves_sixth_order_hysteresis"), "square", {"ratio": (3, 1)}),
    ],
)
def test_weak_forcing_locks_as_predicted(build, waveform, options):
    tongue = entrainment(build(), waveform, **options)
    # A square wave's third harmonic is a third as strong, so the same forcing locks less.
    assert edge_error(tongue, width=0.02 / tongue.ratio[0]) < 0.05


def test_a_network_is_forced_through_one_state(design):
    network = psas.couple(design, [[0, 1], [1, 0]], [0, 1], through="inputs")
    by_input = entrainment(network, "square", input=1)
    by_state = entrainment(by_input.cycle, "square", direction=[0, 0, 0, 1])
    simulated = by_input.simulated_range(0.2)
    assert by_state.simulated_range(0.2) == pytest.approx(simulated, rel=1e-4)
    assert np.ptp(simulated) == pytest.approx(np.ptp(by_input.predicted_range(0.2)), rel=0.05)


@pytest.mark.parametrize(("share", "locks"), [(0.9, True), (1.1, False)])
def test_the_edge_shows_in_a_plain_simulation(design, share, locks):
    tongue, strength = entrainment(design), 0.06
    frequency = 0.5 + share * (tongue.predicted_range(strength)[1] - 0.5)
    assert tongue.least_strength(frequency=frequency) == pytest.approx(share * strength)
    time = np.arange(0, 1200, 0.04)
    force = strength * np.sin(2 * np.pi * frequency * time)
    run = psas.switching_response(design, time, force, design.cycle.states(0)[:, 0])
    lags = run.switch_times[run.switch_modes == 0] * frequency
    assert (np.ptp(lags - np.arange(len(lags))) < 1) == locks
    predicted = tongue.locked_lags(strength, frequency=frequency)
    assert len(predicted) == locks
    np.testing.assert_allclose(wrapped(lags[-1] - predicted), 0, atol=0.01)


def test_a_faster_forcing_locks_at_as_many_lags():
    tongue = entrainment(paper_system(), direction=[0, 1], ratio=(2, 4))
    lags = tongue.locked_lags(0.03, frequency=tongue.frequency)
    assert tongue.ratio == (1, 2)
    assert np.diff(lags) == pytest.approx([0.5])
    time = np.arange(0, 1500, 0.04)
    modes = [(ct.ss(m.A, [[0], [1]], np.eye(2), 0), m.b) for m in paper_system().modes]
    force = 0.03 * np.sin(2 * np.pi * tongue.frequency * time)
    run = psas.switching_response(psas.switching_system(modes, ([1, 0], 0)), time, force, [1, 0])
    last = run.switch_times[run.switch_modes == 0][-1] * tongue.frequency / 2
    assert np.abs(wrapped(last - lags)).min() < 0.01


def test_a_forcing_that_only_hastens_cannot_slow():
    tongue = entrainment(
        paper_system(), lambda phase: 5 + np.sin(2 * np.pi * phase), direction=[1, 0]
    )
    sides = [tongue.least_strength(frequency=tongue.frequency * f) for f in (0.99, 1.01)]
    assert np.isinf(sides).sum() == 1
    assert tongue.least_strength(frequency=tongue.frequency) == pytest.approx(0, abs=1e-12)


def test_waveforms_have_their_harmonics():
    orders = np.arange(6)
    pulse = as_waveform(lambda phase: phase < 0.3)
    expected = 0.3 * np.sinc(0.3 * orders) * np.exp(-0.3j * np.pi * orders)
    np.testing.assert_allclose(pulse.harmonics(orders), expected, atol=1e-6)
    assert len(pulse.phases) <= 6
    np.testing.assert_allclose(
        as_waveform("sine").harmonics(orders), -0.5j * (orders == 1), atol=2e-4
    )
    assert as_waveform([0, 1, 0, -1]).harmonics(orders)[1] == pytest.approx(-4j / np.pi**2)


def test_doubts_and_pickles(design):
    tongue = pickle.loads(pickle.dumps(entrainment(design, input="u[0]")))
    assert "1 : 1" in str(tongue)
    with pytest.warns(psas.PsasWarning, match="not weak"):
        tongue.predicted_range(10)
    with pytest.raises(ValueError, match="too long to simulate"):
        tongue.simulated_range(1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"waveform": "saw"}, "must be one of"),
        ({"waveform": [1, 1]}, "constant"),
        ({"waveform": lambda phase: np.nan}, "NaN"),
        ({"waveform": lambda phase: np.sin(1e9 * phase)}, "too rough"),
        ({"ratio": (1, 2)}, "no first-order effect"),
        ({"ratio": 2}, "ratio must be"),
        ({"input": 1}, "input must be"),
        ({"input": 0, "direction": [0, 1]}, "not both"),
    ],
)
def test_refusals(design, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        entrainment(design, **options)
