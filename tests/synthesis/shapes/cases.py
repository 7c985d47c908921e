"""Plants with several inputs, converters, and waveforms."""

import control as ct
import numpy as np
from scipy.ndimage import gaussian_filter1d

import psas_control as psas
from tests.plants import dc_motor, non_minimum_phase, spring
from tests.proof.two_mode_systems import stable_matrix
from tests.synthesis.shapes.oracle import steady

PHASES = np.arange(500) / 500


def bump(centre, width):
    return np.exp(-((((PHASES - centre + 0.5) % 1 - 0.5) / width) ** 2))


WAVEFORMS = {
    "triangle": gaussian_filter1d(np.abs(4 * ((PHASES + 0.75) % 1) - 2) - 1, 8, mode="wrap"),
    "sawtooth": np.interp(PHASES, [0, 0.8, 1], [-1, 1, -1]),
    "trapezoid": np.interp(PHASES, [0, 0.2, 0.5, 0.7, 1], [-1, 1, 1, -1, -1]),
    "knee": 0.1 + 0.3 * bump(0.15, 0.09) + bump(0.72, 0.13),
}
FOLLOWERS = {"spring": (spring, 4), "motor": (dc_motor, 4), "inverse": (non_minimum_phase, 30)}


def mechanism(M, damping, stiffness):
    M, n = np.array(M), len(M)
    A = np.vstack([np.eye(n, 2 * n, n), -np.linalg.solve(M, np.hstack([stiffness, damping]))])
    return ct.ss(A, np.vstack([0 * M, np.linalg.inv(M)]), np.eye(n, 2 * n), 0)


def leg(mass=1.0):
    M = mass * np.array([[0.6, 0.15], [0.15, 0.12]])
    return mechanism(M, 0.1 * np.eye(2), mass * np.array([[9, 1.5], [1.5, 1.5]]))


def stage():
    return mechanism(np.diag([5, 2]), np.diag([20, 8]), np.zeros((2, 2)))


def motors():
    return ct.append(*[dc_motor()] * 4)


MACHINES = {
    "leg": (leg, {"period": 1, "amplitude": [0.3, 0.5], "lags": [0, 0.25]}),
    "stage": (stage, {"period": 0.5, "amplitude": [0.01, 0.01], "lags": [0, 0.25]}),
    "motors": (motors, {"period": 2, "amplitude": [0.5] * 4, "lags": [0, 0.25, 0.5, 0.75]}),
}


def sine_inputs(plant, period, amplitude, lags):
    phasors = np.array(amplitude) * np.exp(-2j * np.pi * np.array(lags))
    return np.abs(np.linalg.solve(plant(2j * np.pi / period), phasors))


def random_several(seed):
    rng = np.random.default_rng(seed)
    m = rng.integers(2, 5)
    n, p = m + rng.integers(0, 5), rng.integers(2, m + 1)
    plant = ct.ss(rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=(p, n)), 0)
    sizes, lags = 10 ** rng.uniform(-0.5, 0.5, p), np.append(0, rng.random(p - 1))
    wanted = {"amplitude": sizes, "offset": rng.normal(size=p), "lags": lags}
    return plant, wanted | {"period": rng.uniform(1, 8)}


def error_of_several(plant, design, period, amplitude, lags, offset=0.0):
    run = steady(plant, design.controller, period)
    count = len(amplitude)
    errors = [
        run.amplitudes[:count] / amplitude - 1,
        (run.offsets[:count] - offset) / amplitude,
        (run.lags[:count] - lags + 0.5) % 1 - 0.5,
        [run.period / period - 1],
    ]
    return np.abs(np.concatenate(errors)).max()


def buck(load=5.0, inductance=100e-6, capacitance=47e-6):
    A = [[0, -1 / inductance], [1 / capacitance, -1 / (load * capacitance)]]
    return ct.ss(A, [[1 / inductance], [0]], [[0, 1]], 0)


def boost(load=20.0, resistance=0.1, inductance=100e-6, capacitance=100e-6):
    """With the switch closed, and then open."""
    losses = np.diag([-resistance / inductance, -1 / (load * capacitance)])
    exchange = np.array([[0, -1 / inductance], [1 / capacitance, 0]])
    return [ct.ss(losses + k * exchange, [[1 / inductance], [0]], [[0, 1]], 0) for k in (0, 1)]


def tank(resistance=0.2, inductance=25.33e-6, capacitance=100e-9):
    """It resonates at 100 kHz."""
    A = [[-resistance / inductance, -1 / inductance], [1 / capacitance, 0]]
    return ct.ss(A, [[1 / inductance], [0]], [[0, 1]], 0)


def oven():
    return ct.ss(ct.tf(200, [600, 1]) * ct.tf(*ct.pade(40, 3)))


SWITCHED = {
    "buck": (buck, [12, 0], {"period": 1e-5, "offset": 5}),
    "buck, by ripple": (buck, [12, 0], {"amplitude": 0.01, "mean": 3.3}),
    "boost": (boost, [12, 12], {"period": 1e-5, "offset": 24}),
    "boost, by ripple": (boost, [12, 12], {"amplitude": 0.05, "duty": 0.6}),
    "tank": (tank, [1, -1], {"period": 0.95e-5}),
    "tank, by ripple": (tank, [1, -1], {"amplitude": 50}),
    "oven": (oven, [1, 0], {"amplitude": 2, "mean": 150}),
    "first order": (lambda: ct.tf(2, [5, 1]), [0, 1], {"period": 3, "duty": 0.3}),
}


def random_on_off(seed):
    rng = np.random.default_rng(seed)
    n = 1 + seed % 6
    plant = ct.ss(stable_matrix(rng, n), rng.normal(size=(n, 1)), rng.normal(size=(1, n)), 0)
    levels, duty = np.sort(rng.normal(size=2))[::-1], rng.uniform(0.2, 0.8)
    wanted = {"period": rng.uniform(0.5, 4) / np.abs(plant.poles()).max(), "duty": duty}
    if seed % 2:  # Ask for what that cycle has, by its other two figures.
        design = psas.synthesize_on_off(plant, levels, **wanted)
        wanted = {"amplitude": design.amplitude, "offset": design.offset}
    return plant, levels, wanted


def error_of_on_off(plant, design, wanted):
    start = design.cycle.states(0.1 * design.period)[:, 0] * 1.01
    run = steady(plant, design.controller, design.period, start)
    assert run.modes == [0, 1] and not design.controller.K.any()
    found = {"period": run.period, "amplitude": run.amplitudes[0], "offset": run.offsets[0]}
    found |= {"mean": run.mean(run.y)[0], "duty": run.t[0, -1] / run.period}
    units = {"period": run.period, "duty": 1}
    return max(abs(found[k] - v) / units.get(k, run.amplitudes[0]) for k, v in wanted.items())


def sampled_distance(y, waveform, samples):
    """The RMS error of a run's last period, at the best of all shifts, over the peak-to-peak."""
    phases = np.arange(samples) / samples + np.linspace(0, 1, 4000)[:, None]
    shifted = np.interp(phases, PHASES, waveform, period=1)
    return np.sqrt(((shifted - y[-samples:]) ** 2).mean(axis=1).min()) / np.ptp(waveform)
