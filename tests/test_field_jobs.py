"""Five jobs that no example covers, each checked against a closed form or the true signal."""

import control as ct
import numpy as np
import pytest

import psas_control as psas
from psas_control import InfeasibleError, Transition

pytestmark = pytest.mark.filterwarnings("error::psas_control.PsasWarning")

STIFFNESS = 20 * (2 * np.pi * 55) ** 2
DAMPING = 0.04 * np.sqrt(20 * STIFFNESS)
FEEDING = {"frequency": 55, "dt": 2e-4, "regulate": "amplitude"}


def feeder(mass):
    """Its outputs are the stroke and the acceleration."""
    row = [-STIFFNESS / mass, -DAMPING / mass]
    return ct.ss([[0, 1], row], [[0], [1 / mass]], [[1, 0], row], [[0], [1 / mass]])


def assert_follows_its_resonance(design, plant, amplitude):
    for mass in (17, 28):
        y = psas.sampled_response(plant(mass), design, np.arange(10000) * 2e-4, dt=2e-4).y[0, 5000:]
        rises = np.flatnonzero(np.diff(np.sign(y)) > 0)
        assert np.ptp(y) / 2 == pytest.approx(amplitude, rel=0.015)
        omega = 2 * np.pi / np.diff(rises).mean() / 2e-4
        assert omega == pytest.approx(np.sqrt(STIFFNESS / mass), rel=0.005)


@pytest.mark.parametrize("limit", [70, 55, 42])  # A sine takes 47.8 N, and a square wave 37.5 N.
def test_a_feeder_follows_its_resonance_within_a_limit(limit):
    design = psas.synthesize(feeder(20)[0, 0], amplitude=5e-4, max_input=limit, **FEEDING)
    assert design.peak_input <= limit
    assert_follows_its_resonance(psas.output_feedback(design), lambda m: feeder(m)[0, 0], 5e-4)


def test_too_weak_a_coil_is_told_the_least_peak_that_was_found():
    with pytest.raises(InfeasibleError, match=r"peak input of \[3\d\..*raise max_input"):
        psas.synthesize(feeder(20)[0, 0], amplitude=5e-4, max_input=30, **FEEDING)


def test_an_accelerometer_needs_its_filter_in_the_model():
    def filtered(mass):
        return ct.ss(ct.tf(1, [1 / (2 * np.pi * 300), 1])) * feeder(mass)[1, 0]

    with pytest.raises(InfeasibleError, match="low-pass filter"):
        psas.synthesize(feeder(20)[1, 0], amplitude=60, **FEEDING)
    design = psas.output_feedback(psas.synthesize(filtered(20), amplitude=60, **FEEDING))
    assert_follows_its_resonance(design, filtered, 60)


def inverter(loads):
    one, zero = np.eye(3), np.zeros((3, 3))
    A = np.block([[-50 * one, -500 * one], [5e4 * one, -5e4 * one / loads]])
    return ct.ss(A, np.vstack([500 * one, zero]), np.hstack([zero, one]), 0)


@pytest.fixture(scope="module")
def three_phases():
    wanted = {"frequency": 50, "amplitude": [325] * 3, "lags": [0, 1 / 3, 2 / 3], "dt": 1e-4}
    design = psas.synthesize(inverter(20), **wanted, regulate=True, max_input=375)
    return psas.output_feedback(design)


def test_an_inverter_holds_three_phases_through_load_steps(three_phases):
    times, state = np.arange(3001) * 1e-4, 0
    for loads in (20, 10, np.array([10, 20, 1e3]), 1e6):
        run = psas.sampled_response(
            inverter(loads), three_phases, times, state, dt=1e-4, input_limit=375
        )
        state = run.states[:, -1]
        phasors = run.y[:, -200:] @ np.exp(-100j * np.pi * times[-200:]) / 100
        expected = 325 * np.exp(-2j * np.pi * np.arange(3) / 3)
        assert phasors * abs(phasors[0]) / phasors[0] == pytest.approx(expected, abs=0.3)


def test_robustness_tries_load_and_delay_together(three_phases):
    plants, times = [inverter(10), inverter(1e6)], np.arange(3001) * 1e-4
    late = psas.robustness(three_phases, plants, delay=1e-4)
    runs = [psas.sampled_response(p, three_phases, times, dt=1e-4, delay=1e-4) for p in plants]
    assert [abs(run.y).max() < 400 for run in runs] == late.survives.tolist() == [True, False]
    assert not late.proved.any() and "with a delay of 0.0001" in str(late)
    assert psas.robustness(three_phases, plants).proved.all()


def test_the_nominal_line_of_a_robustness_plot_has_the_delay_too():
    design = psas.synthesize(feeder(20), frequency=100, amplitude=1e-3, dt=2e-4)
    late = psas.robustness(design, [feeder(20)], delay=4e-4)
    assert late.period[0] != pytest.approx(design.period, rel=0.01)
    lines = [ax.lines[0].get_ydata()[0] for ax in late.plot().axes[:2, 0]]
    assert lines == pytest.approx([late.period[0], late.amplitude[0]])


def test_a_delay_in_robustness_needs_a_sampled_design():
    design = psas.synthesize(feeder(20), frequency=55, amplitude=1e-3)
    with pytest.raises(ValueError, match="needs a design with dt"):
        psas.robustness(design, [feeder(21)], delay=1e-4)


def test_an_oven_with_dead_time_under_a_relay_and_under_a_thermostat():
    def period(low, high):
        return 900 * np.log(high / low * (250 - low) / (250 - high))

    oven, decay = ct.tf(250, [900, 1]), np.exp(-45 / 900)
    relay = psas.relay_feedback(oven, (0, 1), hysteresis=1, delay=45, reference=160)
    cycle, extremes = psas.find_limit_cycle(relay), (159 * decay, 250 - 89 * decay)
    assert cycle.output_range[0] == pytest.approx(extremes, rel=1e-9)
    assert cycle.period == pytest.approx(period(*extremes), rel=1e-9)

    design = psas.synthesize_on_off(oven * ct.tf(*ct.pade(45, 5)), [1, 0], amplitude=3, mean=160)
    with pytest.raises(ValueError, match="output_feedback"):
        psas.sampled_response(oven, design, 100, dt=0.25, delay=45)
    thermostat, times = psas.output_feedback(design), np.arange(0, 6000, 0.25)
    y = psas.sampled_response(oven, thermostat, times, dt=0.25, delay=45).y[0, -8000:]
    assert np.ptp(y) / 2 == pytest.approx(3, rel=0.06) and y.mean() == pytest.approx(160, abs=0.3)


def gait(phase):
    """Hip and knee, in degrees."""

    def bump(centre, width):
        return np.exp((np.cos(2 * np.pi * (phase - centre)) - 1) / (2 * np.pi * width) ** 2)

    hip = 10 + 20 * np.cos(2 * np.pi * (phase + 0.03)) - 4 * np.cos(4 * np.pi * (phase - 0.03))
    return np.array([hip, 4 + 15 * bump(0.15, 0.07) + 57 * bump(0.72, 0.1)])


def leg_dynamics(t, x, u, params):
    (hip, knee), v = x[:2], x[2:]
    c, h, s = 0.4 * np.cos(knee), 0.4 * np.sin(knee), 9 * np.sin(hip - knee)
    bias = [h * v[1] * (v[1] - 2 * v[0]) + 28 * np.sin(hip) + s, h * v[0] ** 2 - s] + 0.5 * v
    return np.append(v, np.linalg.solve([[1.5 + 2 * c, -0.35 - c], [-0.35 - c, 0.35]], u - bias))


def test_a_recorded_gait_is_replayed_on_a_nonlinear_leg(tmp_path):
    rng = np.random.default_rng(0)
    strikes = np.append(0, np.cumsum(rng.normal(1.1, 0.0275, 30)))
    times = np.arange(0, strikes[-1], 0.01)
    angles = rng.normal(gait(np.interp(times, strikes, range(31))), 0.7)
    path, header = tmp_path / "gait.csv", "time (s),hip (deg),knee (deg)"
    np.savetxt(path, np.column_stack([times, *angles]), "%.2f", ",", header=header, comments="")
    fit = psas.identify(recording := psas.read_recording(path), modes=5)
    assert fit.period == pytest.approx(np.diff(strikes).mean(), rel=0.002)

    leg = ct.nlsys(
        leg_dynamics, lambda t, x, u, p: np.degrees(x[:2]), states=4, inputs=2, outputs=2
    )
    model, limit = ct.linearize(leg, np.zeros(4), np.zeros(2)), [120, 60]
    with pytest.raises(TypeError, match=r"identify\(recording\)"):
        psas.synthesize_waveform(model, recording, period=1.1)
    design = psas.synthesize_waveform(model, fit, dt=0.005, max_input=limit, regulate=True)
    phases = np.arange(500) / 500
    stride = np.append(0, (8 + phases) * fit.period)
    y = psas.sampled_response(leg, design, stride, dt=0.005, input_limit=limit).y[:, 1:]
    assert min(np.sqrt(np.mean((y - gait(phases + lag)) ** 2)) for lag in phases) < 0.6


def flyback(load, **turn_off):
    apart = [[0, 0], [0, -1 / (load * 220e-6)]]
    joined = [[0, -2 / 200e-6], [2 / 220e-6, apart[1][1]]]
    rules = [Transition(0, 1, **turn_off), Transition(1, 2, guard=([-1, 0], 0))]
    rules += [Transition(mode, 0, every=1e-5) for mode in (1, 2)]
    return psas.hybrid_system([(apart, [48 / 200e-6, 0]), (joined, 0), (apart, 0)], rules)


@pytest.mark.parametrize("start", [None, [0, 0]])
@pytest.mark.parametrize("load", [5, 100, 1e4, 1e5])  # The last settles in millions of periods.
@pytest.mark.parametrize("turn_off", [{"after": 3.5e-6}, {"guard": ([1, 0], 0.84)}], ids=str)
def test_a_flyback_balances_its_energy_or_its_volt_seconds(turn_off, load, start):
    cycle = psas.find_limit_cycle(flyback(load, **turn_off), start)
    duty = cycle.dwell_times[0] / 1e-5
    gain = duty * np.sqrt(load / 40) if 2 in cycle.mode_sequence else duty / (1 - duty) / 2
    voltage = cycle.states(np.arange(2000) * 5e-9)[1].mean()
    assert cycle.is_stable and voltage == pytest.approx(48 * gain, rel=3e-4)
