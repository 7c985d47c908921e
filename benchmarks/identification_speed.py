"""Time and memory of reading a CSV file and fitting two modes, up to a million rows."""

import multiprocessing
import re
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import psas_control as psas
from tests.identification.oscillators import with_noise
from tests.plants import PAPER_PERIOD, PAPER_START, paper_system


def write(path, samples, cycles):
    times = np.linspace(0, 1.01 * cycles * PAPER_PERIOD, samples)
    run = psas.switching_response(paper_system(), times, 0, PAPER_START)
    signals = with_noise(run.outputs, 0.02, np.random.default_rng(0))
    table = np.column_stack([times, *signals])
    np.savetxt(path, table, "%.9e", ",", header="time,a,b", comments="")


def peak_megabytes():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(path, small):
    psas.identify(psas.read_recording(small))  # loads the libraries
    before, start = peak_megabytes(), time.perf_counter()
    recording = psas.read_recording(path)
    read, memory = time.perf_counter(), peak_megabytes() - before
    fit = psas.identify(recording)
    fitted, most = time.perf_counter(), peak_megabytes() - before
    pd.read_csv(path)
    print(
        f"{len(recording.time):>9,} rows, {fit.cycles_used:>5,} cycles used: read in "
        f"{read - start:.2f} s ({(read - start) / (time.perf_counter() - fitted):.0f} times "
        f"pandas) and {memory:.0f} MB, fitted in {fitted - read:.2f} s, {most:.0f} MB in all, "
        f"nrmse {fit.nrmse:.2%}"
    )


def main():
    with tempfile.TemporaryDirectory() as folder:
        small, path = Path(folder, "small.csv"), Path(folder, "run.csv")
        write(small, 1000, 10)
        for samples, cycles in [(10_000, 10), (10**6, 10), (10**6, 1000), (10**6, 30_000)]:
            write(path, samples, cycles)
            # In a new process, so that the peak is this file's own.
            child = multiprocessing.get_context("spawn").Process(None, measure, args=(path, small))
            child.start()
            child.join()


if __name__ == "__main__":
    main()
