"""Time and memory of a two-mode fit, for a short recording and for a million samples."""

import resource
import time
import warnings

import numpy as np

import psas_control as psas
from tests.identification.oscillators import with_noise
from tests.plants import PAPER_PERIOD, PAPER_START, paper_system


def main():
    warnings.simplefilter("error", psas.PsasWarning)
    rng = np.random.default_rng(0)
    # The first run compiles or loads the engine, and is not shown.
    sizes = [(1000, 10), (10_000, 10), (10_000, 200), (10**6, 10), (10**6, 1000), (10**6, 30_000)]
    for index, (samples, cycles) in enumerate(sizes):
        times = np.linspace(0, 1.01 * cycles * PAPER_PERIOD, samples)
        run = psas.switching_response(paper_system(), times, 0, PAPER_START)
        signals = with_noise(run.outputs, 0.02, rng)
        del run
        wall, cpu = time.perf_counter(), time.process_time()
        fit = psas.identify(times, signals)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        if index:
            print(
                f"{samples:>9,} samples of 2 channels, {cycles:>6,} cycles: {wall:5.2f} s "
                f"({cpu:.2f} s of CPU), process peak {peak:.0f} MB, nrmse {fit.nrmse:.2%}"
            )


if __name__ == "__main__":
    main()
