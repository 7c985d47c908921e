"""Effort, input limits, sampling and speed on five textbook plants at period 2, amplitude 0.5.

Run with ``python -m benchmarks.synthesis_effort``.
"""

import time

import numpy as np

import psas_control as psas
from tests.plants import FIVE_PLANTS, cart_pendulum
from tests.synthesis.oracle import measure, measure_sampled, sine_peak, worst_error

WANTED = {"period": 2.0, "amplitude": 0.5}


def effort(plant, **options):
    """Return the peak input over a pure sine's, by the oracle, and the largest multiplier."""
    design = psas.synthesize(plant, **WANTED, **options)
    peak = measure(plant, design.controller, 2.0, np.ones(plant.nstates))["peak_input"][0]
    return peak / sine_peak(plant, **WANTED), np.abs(design.cycle.multipliers).max()


def sampled_error(plant, samples, starts=20):
    """Return the worst miss of a plain loop over ``ct.c2d``, from starts of many sizes."""
    dt, rng = 2.0 / samples, np.random.default_rng(0)
    controller = psas.synthesize(plant, **WANTED, dt=dt).controller
    states = rng.standard_normal((starts, plant.nstates)) * np.geomspace(0.01, 100, starts)[:, None]
    runs = [measure_sampled(plant, controller, 2.0, dt, start, periods=60) for start in states]
    return max(worst_error(run, **WANTED) for run in runs)


def seconds(repeats=100):
    plant, times = cart_pendulum(), []
    for _ in range(repeats):
        begun = time.perf_counter()
        assert psas.synthesize(plant, **WANTED).certificate.globally_stable
        times.append(time.perf_counter() - begun)
    return np.median(times), min(times)


def main():
    for make in FIVE_PLANTS:
        plant = make()
        default, limited = effort(plant), effort(plant, max_input=1.1 * sine_peak(plant, **WANTED))
        print(
            f"{make.__name__}, default: peak {default[0]:.3f} sines, multiplier {default[1]:.3f}; "
            f"limit 1.1: peak {limited[0]:.4f}, multiplier {limited[1]:.3f}; sampled error at 50 "
            f"and 50.4 samples: {sampled_error(plant, 50):.1e}, {sampled_error(plant, 50.4):.1e}"
        )
    median, best = seconds()
    print(
        f"synthesize, 4 states, certified: median {1e3 * median:.1f} ms, best {1e3 * best:.1f} ms"
    )


if __name__ == "__main__":
    main()
