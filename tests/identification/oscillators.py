"""Oscillators integrated without the package, as data with a known truth."""

from functools import cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import psas_control as psas

FIELDS = {
    "van der Pol": lambda t, x: [x[1], (1 - x[0] ** 2) * x[1] - x[0]],
    "FitzHugh-Nagumo": lambda t, x: [
        x[0] - x[0] ** 3 / 3 - x[1] + 0.5,
        0.08 * (x[0] + 0.7 - 0.8 * x[1]),
    ],
    "Brusselator": lambda t, x: [1 + x[0] ** 2 * x[1] - 4 * x[0], 3 * x[0] - x[0] ** 2 * x[1]],
}
PALLADIUM_PERIOD = 233.56543
PALLADIUM_SWITCHES = np.array([[0.5695544, 0.8975103], [0.9354519, 0.747]])
PALLADIUM_DWELL = 228.60367


@cache
def smooth_cycle(name):
    """Return the period, and the cycle as a function of phase."""
    settings = {"rtol": 1e-10, "atol": 1e-12, "method": "DOP853"}
    start = solve_ivp(FIELDS[name], (0, 150), [1.0, 1.0], **settings).y[:, -1]
    run = solve_ivp(FIELDS[name], (0, 100), start, dense_output=True, **settings)
    level = (run.y[0].max() + run.y[0].min()) / 2
    ups = np.flatnonzero((run.y[0, :-1] < level) & (run.y[0, 1:] >= level))[:2]
    first, second = (brentq(lambda t: run.sol(t)[0] - level, *run.t[i : i + 2]) for i in ups)
    return second - first, lambda phase: run.sol(first + phase % 1 * (second - first))


def palladium_cycle(phase):
    """The reaction is affine on each side of its curved boundary, so its cycle is closed-form."""
    t = phase % 1 * PALLADIUM_PERIOD
    (a1, a2), (b1, b2) = PALLADIUM_SWITCHES
    s = np.maximum(t - PALLADIUM_DWELL, 0)
    active = [1 + (a1 - 1) * np.exp(-0.0083 * t), 0.747 + (a2 - 0.747) * np.exp(-t)]
    passive = [b1 * np.exp(-0.1 * s), 0.9 + (b2 - 0.9) * np.exp(-0.83 * s)]
    return np.where(t < PALLADIUM_DWELL, active, passive)


def noisy_palladium(seed, cycles=10, process=2e-4, measurement=0.0, dt=0.1):
    """Step the reaction with white noise on both right-hand sides, exactly within each step."""
    rng = np.random.default_rng(seed)
    count, substeps = int(cycles * PALLADIUM_PERIOD / dt), 4
    h = dt / substeps
    kicks = (process * np.sqrt(h) * rng.standard_normal((count * substeps, 2))).tolist()
    active, passive = np.exp([[-0.0083 * h, -h], [-0.1 * h, -0.83 * h]]).tolist()
    y1, y2, path = 0.7, 0.8, []
    for kick in kicks:
        path.append((y1, y2))
        if y2 < 2.718281828459045 ** (-y1 * y1 / 3):
            y1, y2 = 1 + (y1 - 1) * active[0], 0.747 + (y2 - 0.747) * active[1]
        else:
            y1, y2 = y1 * passive[0], 0.9 + (y2 - 0.9) * passive[1]
        y1, y2 = y1 + kick[0], y2 + kick[1]
    return dt * np.arange(count), with_noise(np.transpose(path[::substeps]), measurement, rng)


def with_noise(signals, share, rng):
    """Add white noise whose deviation is a share of each channel's peak-to-peak."""
    spans = np.ptp(signals[..., signals.shape[-1] // 2 :], axis=-1, keepdims=True)
    return signals + share * spans * rng.standard_normal(signals.shape)


def distance(model, truth, count=4000):
    """Return the worst channel's RMS distance over peak-to-peak between two functions of phase."""
    phases = np.arange(count) / count
    wanted = np.atleast_2d(truth(phases))
    spans = np.ptp(wanted, axis=1, keepdims=True)

    def errors(shift):
        return np.mean(((model((phases + shift) % 1) - wanted) / spans) ** 2, axis=1)

    spectra = np.fft.rfft(model(phases) / spans) * np.fft.rfft(wanted / spans).conj()
    rough = np.fft.irfft(spectra.sum(axis=0)).argmax() / count
    limits = (rough - 1 / count, rough + 1 / count)
    best = minimize_scalar(lambda s: errors(s).sum(), bounds=limits, options={"xatol": 1e-9})
    return float(np.sqrt(errors(best.x).max()))


def outputs_of(cycle):
    return lambda phase: cycle.outputs(phase * cycle.period)


def random_certified(rng):
    """Draw stable modes until the pair is proved to have a globally stable cycle."""
    while True:
        normal, modes = rng.standard_normal(2), []
        for side in (1, -1):
            A = rng.standard_normal((2, 2))
            A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.1, 1.5)) * np.eye(2)
            rest = rng.standard_normal(2)
            modes.append((A, -A @ rest * side * np.sign(normal @ rest)))
        # The speeds across the line, which both fields must leave between their tangencies.
        slopes, levels = np.transpose(
            [(normal @ A @ (normal[::-1] * [1, -1]), normal @ b) for A, b in modes]
        )
        speeds = levels - slopes * np.mean(levels / slopes)
        if slopes.prod() > 0 and speeds[0] < 0 < speeds[1]:
            system = psas.switching_system(modes, (normal, 0))
            if psas.certify(system).globally_stable:
                return system


def random_recording(rng, noise=0.02, cycles=10, samples=2000):
    """Return a random system's cycle, and a noisy run from a random start near it."""
    cycle = psas.find_limit_cycle(random_certified(rng))
    start = cycle.switch_states[0] + np.ptp(cycle.output_range, axis=1) * rng.standard_normal(2)
    time = np.linspace(0, (cycles + rng.random()) * cycle.period, samples)
    run = psas.switching_response(cycle.system, time, 0, start)
    return cycle, time, with_noise(run.outputs, noise, rng)


def papers_palladium():
    """The cycle of the paper's model, with the sign of its unstable pole corrected."""
    modes = [(np.diag([-0.0083, -1]), [0.0083, 0.747]), (np.diag([-0.1, -0.83]), [0, 0.747])]
    return psas.find_limit_cycle(psas.switching_system(modes, ([0.4115, 1], 1.132)), [0.7, 0.8])
