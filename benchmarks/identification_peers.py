"""`identify` against a Fourier series with as many parameters, and against pysindy.

Each gets the same ten cycles. The figure is the RMS distance of its cycle from the true one over
the peak-to-peak, in the worse channel.
"""

import warnings

import numpy as np
import pysindy
from scipy.integrate import solve_ivp

import psas_control as psas
from tests.identification import oscillators as known


def parameters(modes, channels=2):
    """Each arc has a dwell time and two poles, and for each channel a knot and a height."""
    return modes * (3 + 2 * channels)


def fourier(time, signals, period, least):
    """Fit the shortest series with so many parameters or more, given the true period."""
    harmonics = np.arange(1, np.ceil(((least - 1) / len(signals) - 1) / 2) + 1)

    def basis(phase):
        angles = 2 * np.pi * np.outer(phase, harmonics)
        return np.column_stack([np.ones(len(phase)), np.cos(angles), np.sin(angles)])

    weights = np.linalg.lstsq(basis(time / period), signals.T)[0]
    return lambda phase: (basis(phase) @ weights).T


def sindy(time, signals, period, truth):
    """Return the best cycle error over several thresholds, which favours it: the truth chooses."""
    errors = [np.inf]
    for threshold in (0.001, 0.01, 0.05, 0.2):
        model = pysindy.SINDy(
            optimizer=pysindy.STLSQ(threshold=threshold),
            feature_library=pysindy.PolynomialLibrary(degree=3),
            differentiation_method=pysindy.SmoothedFiniteDifference(),
        ).fit(signals.T, t=time)
        if cycle := own_cycle(model, signals[:, -1], period):
            errors.append(known.distance(cycle, truth))
    return min(errors)


def own_cycle(model, start, period):
    """Run the model until it has settled, and return its last cycle; None if it has none."""
    powers, weights = model.feature_library.powers_, model.coefficients()

    def field(t, x):
        return weights @ np.prod(x**powers, axis=1)

    def escapes(t, x):
        return 1e3 - np.abs(x).max()

    escapes.terminal = True
    run = solve_ivp(
        field, (0, 12 * period), start, "LSODA", events=escapes, dense_output=True, rtol=1e-7
    )
    if run.status:
        return None
    time = np.linspace(8 * period, 12 * period, 40_000)
    x = run.sol(time)[0]
    ups = time[1:][np.diff(1 * (x > (x.max() + x.min()) / 2)) > 0]
    if len(ups) < 2 or np.ptp(x) < 1e-3:
        return None
    return lambda phase: run.sol(ups[-2] + phase * (ups[-1] - ups[-2]))


def main():
    warnings.simplefilter("ignore")
    cases = {name: known.smooth_cycle(name) for name in known.FIELDS}
    cases["palladium"] = known.PALLADIUM_PERIOD, known.palladium_cycle
    print("oscillator, noise | 2 modes | Fourier | 6 modes | Fourier | pysindy")
    for name, (period, truth) in cases.items():
        for noise in (0, 0.02):
            time = np.linspace(0, 10.3 * period, 4000)
            signals = known.with_noise(truth(time / period), noise, np.random.default_rng(0))
            errors = []
            for modes in (2, 6):
                fit = psas.identify(time, signals, modes=modes)
                errors.append(known.distance(known.outputs_of(fit.cycle), truth))
                series = fourier(time, signals, period, parameters(modes))
                errors.append(known.distance(series, truth))
            errors.append(sindy(time, signals, period, truth))
            cells = [f"{100 * error:.2f} %" if error < np.inf else "no cycle" for error in errors]
            print(f"{name}, {noise:.0%} | " + " | ".join(cells), flush=True)


if __name__ == "__main__":
    main()
