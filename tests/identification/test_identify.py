import pickle

import control as ct
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import psas_control as psas
from psas_control.identification.arguments import as_recording
from tests.identification import oscillators as known
from tests.plants import PAPER_PERIOD, paper_system

pytestmark = pytest.mark.filterwarnings("error::psas_control.PsasWarning")


def smooth_data(name, noise=0.01, samples=1200):
    period, cycle = known.smooth_cycle(name)
    time = np.linspace(0, 8.3 * period, samples)
    return time, known.with_noise(cycle(time / period), noise, np.random.default_rng(0))


def gap(fit, truth):
    return known.distance(known.outputs_of(fit.cycle), truth)


def has_channels_as_states(fit):
    return fit.system.state_labels == fit.system.output_labels


@pytest.fixture(scope="module")
def brusselator():
    return psas.identify(*smooth_data("Brusselator"))


@pytest.mark.parametrize(("method", "limit"), [("arcs", 0.005), ("points", 0.01)])
def test_palladium_from_ten_noisy_cycles(method, limit):
    fit = psas.identify(*known.noisy_palladium(0, measurement=0.01, dt=0.25), method=method)
    assert fit.period == pytest.approx(known.PALLADIUM_PERIOD, rel=0.01)
    assert gap(fit, known.palladium_cycle) < limit
    normal, offset = fit.system.surface
    assert [*normal, offset] == pytest.approx([0.4115, 1, 1.132], abs=0.015)
    assert fit.certificate.globally_stable is True


def test_palladium_without_noise_beats_the_papers_model():
    time = np.linspace(0, 6 * known.PALLADIUM_PERIOD, 4000)
    fit = psas.identify(time, known.palladium_cycle(time / known.PALLADIUM_PERIOD))
    papers = known.distance(known.outputs_of(known.papers_palladium()), known.palladium_cycle)
    assert gap(fit, known.palladium_cycle) < papers / 3
    assert fit.period == pytest.approx(known.PALLADIUM_PERIOD, rel=1e-5)


@pytest.mark.slow
def test_random_certified_systems():
    """Every cycle must be right. Some recordings show too little transient for the multiplier."""
    has_multiplier = []
    for seed in range(10):
        cycle, time, signals = known.random_recording(np.random.default_rng(seed))
        fit = psas.identify(time, signals)
        assert fit.period == pytest.approx(cycle.period, rel=0.001)
        assert gap(fit, known.outputs_of(cycle)) < 0.005
        assert fit.scatter == pytest.approx(0.02, rel=0.15)
        is_near = fit.cycle.multipliers == pytest.approx(cycle.multipliers, rel=0.2)
        has_multiplier.append(fit.transient_fitted and has_channels_as_states(fit) and is_near)
    assert sum(has_multiplier) >= 8


@pytest.mark.parametrize("name", known.FIELDS)
def test_smooth_oscillators_with_two_modes(name):
    fit = psas.identify(*smooth_data(name))
    assert fit.nrmse == pytest.approx(gap(fit, known.smooth_cycle(name)[1]), abs=0.003)
    assert fit.nrmse < 0.05
    assert has_channels_as_states(fit) and not fit.transient_fitted
    assert psas.certify(fit).globally_stable is True


@pytest.mark.parametrize(("name", "modes"), [("van der Pol", 6), ("Brusselator", 3)])
def test_sectors_really_have_the_cycle(name, modes):
    fit = psas.identify(*smooth_data(name), modes=modes)
    assert len(fit.system.modes) == modes
    assert gap(fit, known.smooth_cycle(name)[1]) < 0.015
    start = 1.02 * fit.cycle.switch_states[0]
    assert psas.find_limit_cycle(fit.system, start).period == pytest.approx(fit.period)
    assert fit.cycle.is_stable and fit.certificate.globally_stable is not True


def test_auto_adds_modes_only_where_held_out_cycles_gain():
    time = np.linspace(0, 8 * PAPER_PERIOD, 800)
    clean = psas.find_limit_cycle(paper_system()).outputs(time)
    signals = known.with_noise(clean, 0.02, np.random.default_rng(0))
    assert len(psas.identify(time, signals, modes="auto").system.modes) == 2
    three_ramps = np.interp(time / PAPER_PERIOD % 1, [0, 0.2, 0.6, 1], [0, 1, 0.9, 0])
    fit = psas.identify(time, three_ramps, modes="auto")
    assert len(fit.system.modes) == 3 and fit.nrmse < 0.004


def test_the_error_is_that_of_a_run_of_the_system(brusselator):
    """scipy integrates the returned system, and the definition of nrmse is applied by hand."""
    fit, mean = brusselator, brusselator.mean_cycle
    run = solve_ivp(
        lambda t, x: fit.system.dynamics(t, x, []),
        (0, fit.period),
        fit.cycle.states([1e-9])[:, 0],
        t_eval=mean.time,
        rtol=1e-9,
        atol=1e-11,
    )
    errors = np.sqrt(np.mean((run.y - mean.signals) ** 2, axis=1)) / np.ptp(mean.signals, axis=1)
    assert fit.errors == pytest.approx(errors, rel=0.02)
    assert fit.nrmse == fit.errors.max()


def test_a_slow_transient_sets_the_multiplier():
    """For small mu, van der Pol's multiplier is exp(-2 pi mu)."""
    time = np.linspace(0, 150, 2000)
    run = solve_ivp(
        lambda t, x: [x[1], 0.04 * (1 - x[0] ** 2) * x[1] - x[0]],
        (0, 150),
        [1.5, 0],
        t_eval=time,
        rtol=1e-7,
    )
    fit = psas.identify(time, run.y[0])
    assert fit.transient_fitted
    assert fit.cycle.multipliers[0] == pytest.approx(np.exp(-2 * np.pi * 0.04), abs=0.05)


def test_one_channel_is_the_first_state():
    time, signals = smooth_data("Brusselator")
    fit = psas.identify(pd.Series(signals[0], index=time, name="x.conc"))
    assert fit.system.state_labels == ["x_conc", "hidden[0]"]
    assert fit.mean_cycle.labels == ["x.conc"]
    assert gap(fit, lambda phase: known.smooth_cycle("Brusselator")[1](phase)[0]) < 0.02


def figure_of_eight(phase):
    return np.array([np.sin(2 * np.pi * phase), np.sin(4 * np.pi * phase)])


def copies(phase):
    x = known.smooth_cycle("Brusselator")[1](phase)[0]
    return np.array([x, 5 - 2 * x])


@pytest.mark.parametrize(("shape", "modes"), [(figure_of_eight, 4), (copies, 2)])
def test_two_channels_that_cannot_be_states_are_outputs(shape, modes):
    time = np.linspace(0, 6.2, 700)
    fit = psas.identify(time, shape(time), modes=modes)
    assert not has_channels_as_states(fit)
    assert gap(fit, shape) < 0.02


def test_a_table_with_dates_text_and_a_constant():
    time, (x, y) = smooth_data("Brusselator")
    stamps = pd.Timestamp("2024-03-05", tz="UTC") + pd.to_timedelta(time, unit="min")
    table = pd.DataFrame({"state": "on", "x": x, "when": stamps, "setpoint": 400, "y": y})
    with pytest.warns(psas.PsasWarning, match=r"constant value shows in \['setpoint'\]"):
        fit = psas.identify(table)
    assert fit.system.output_labels == ["x", "setpoint", "y"]
    assert fit.period == pytest.approx(60 * known.smooth_cycle("Brusselator")[0], rel=1e-3)
    assert fit.cycle.outputs([0, 100])[1] == pytest.approx(400)
    assert fit.errors[1] == 0 and fit.nrmse < 0.02


def test_times_as_text_or_rounded_until_they_repeat():
    stamps = pd.date_range("2024-03-05", periods=40, freq="250ms")
    table = pd.DataFrame({"when": stamps.astype(str), "x": np.sin(np.arange(40))})
    for given in [(table, None), (np.arange(40) // 4, table["x"])]:
        recording = as_recording(*given, None, None, None)
        np.testing.assert_allclose(recording.time, np.arange(40) / 4, atol=1e-12)
        assert recording.labels == ["x"]


def test_units_do_not_matter(brusselator):
    time, signals = smooth_data("Brusselator")
    scales, offsets = np.array([[1e-9], [-1e7]]), np.array([[1e-6], [0]])
    fit = psas.identify((offsets + scales * signals).T, dt=1e-12 * time[1])
    assert fit.period == pytest.approx(1e-12 * brusselator.period, rel=1e-5)
    assert fit.errors == pytest.approx(brusselator.errors, rel=0.02)
    assert has_channels_as_states(fit) and fit.certificate.globally_stable


def test_a_poor_fit_warns():
    time = np.linspace(0, 8, 800)
    with pytest.warns(psas.PsasWarning, match="more modes"):
        fit = psas.identify(time, np.sin(6 * np.pi * time) + 0.3 * np.sin(2 * np.pi * time))
    assert "more modes" in str(fit)


def test_a_fit_pickles_and_is_realized(brusselator):
    fit = pickle.loads(pickle.dumps(brusselator))
    assert fit.nrmse == brusselator.nrmse
    design = psas.realize(fit, ct.ss([[0, 1], [-1, 0]], np.eye(2), np.eye(2), 0))
    assert design.cycle.period == pytest.approx(fit.period)


TIME = np.arange(100.0)
WAVE = np.sin(TIME * np.pi / 4)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        (("run.csv",), {}, TypeError, "read_recording"),
        ((WAVE,), {}, TypeError, "dt="),
        ((TIME, WAVE), {"dt": 1}, TypeError, "times once"),
        ((WAVE, TIME), {}, ValueError, "time must increase"),
        ((TIME, WAVE[1:]), {}, ValueError, "shape"),
        ((TIME, WAVE * 1j), {}, ValueError, "complex"),
        ((TIME, WAVE), {"modes": 1}, ValueError, "at least 2"),
        ((TIME, WAVE), {"modes": 500}, ValueError, "at most 12"),
        ((TIME, WAVE), {"modes": "best"}, ValueError, "auto"),
        ((TIME, WAVE), {"modes": 6}, ValueError, "too few for 6 modes"),
        ((TIME, WAVE), {"method": "eye"}, ValueError, "points"),
        ((TIME, WAVE), {"method": "points"}, ValueError, "two channels"),
        ((TIME, WAVE), {"channels": "z"}, ValueError, r"y\[0\]"),
        ((TIME, WAVE), {"period": 5}, psas.NoLimitCycleError, "near a period of 5"),
        ((TIME[:5], WAVE[:5]), {}, psas.NoLimitCycleError, "too few"),
        ((TIME, [WAVE, 2 * WAVE]), {"method": "points"}, psas.InfeasibleError, "loop"),
    ],
)
def test_mistakes_are_named(arguments, options, error, message):
    with pytest.raises(error, match=message):
        psas.identify(*arguments, **options)
