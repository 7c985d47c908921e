"""The time to design, beside `ct.lqr` and the first release. Name sections to run only those."""

import inspect
import os
import subprocess
import sys
import tempfile
import warnings
from contextlib import ExitStack

import control as ct
import numpy as np

import psas_control as psas
from benchmarks import release
from benchmarks.speed import best_times, row, run_sections
from tests import machines
from tests.plants import cart_pendulum, heated_rod

# Each call has its own period, so that none finds tables left by the one before.
DESIGNER = f"""
import sys, time, control as ct, numpy as np, psas_control as psas
{inspect.getsource(cart_pendulum)}
plant = cart_pendulum()
for period in sys.stdin:
    began = time.perf_counter()
    psas.synthesize(plant, period=float(period), amplitude=0.2)
    print(time.perf_counter() - began, flush=True)
"""


def designer(folder):
    return subprocess.Popen(
        [sys.executable, "-c", DESIGNER], cwd=folder, env=os.environ | {"PYTHONPATH": str(folder)},
        stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True,
    )  # fmt: skip


def seconds_in(process, period):
    print(period, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def four_states():
    """Median milliseconds to synthesize for the cart and pendulum, in turns with the release."""
    with tempfile.TemporaryDirectory() as old, ExitStack() as stack:
        folders = {"now": release.ROOT} | ({"release": old} if release.unpack(old) else {})
        processes = [stack.enter_context(designer(folder)) for folder in folders.values()]
        seconds = [[seconds_in(each, 2 + k / 400) for each in processes] for k in range(200)]
    medians = 1e3 * np.median(seconds, axis=0)
    print(*(f"{name} {value:.1f}," for name, value in zip(folders, medians, strict=True)), end=" ")
    print(f"ratio {medians[0] / medians[-1]:.2f}")


def rod(count=80):
    """Seconds for `synthesize` and `output_feedback` on a heated rod of 80 states."""
    row("period", "psas", "ct.lqr", "ratio")
    for period in (3, 10, 60):
        # Each call has its own plant, so that none finds factors left by the one before.
        base = heated_rod(count)
        plants = (ct.ss(base.A * (1 + k / 1000), base.B, base.C, 0) for k in range(3))

        def design(period=period, plants=plants):
            psas.output_feedback(psas.synthesize(next(plants), period=period, amplitude=1))

        with warnings.catch_warnings(action="ignore", category=psas.PsasWarning):
            ours, lqr = best_times([design, lambda p=base: ct.lqr(p, np.eye(count), 1)], 3)
        row(str(period), f"{ours:.2f}", f"{lqr:.4f}", f"{ours / lqr:.0f}")


def regulated():
    """Seconds for `regulate=True` at 200 samples a period, beside fixed gains."""
    row("plant", "regulated", "fixed gains")
    plants = {
        "cart and pendulum": (cart_pendulum(), 0.2),
        "nonlinear cart and pole": (machines.cart(), 0.2),
        "Duffing spring": (machines.duffing(), 0.5),
    }
    for name, (plant, amplitude) in plants.items():
        wanted = {"period": 2, "amplitude": amplitude, "dt": 0.01}
        calls = [
            lambda p=plant, w=wanted, r=regulate: psas.synthesize(p, **w, regulate=r)
            for regulate in (True, False)
        ]
        row(name, *(f"{each:.2f}" for each in best_times(calls, 2)))


if __name__ == "__main__":
    run_sections([four_states, rod, regulated])
