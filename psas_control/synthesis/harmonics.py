"""How far the outputs of a cycle are from sines."""

import numpy as np

from psas_control.analysis.cycle import LimitCycle
from psas_control.analysis.extremes import resolving_ages
from psas_control.engine.arrays import Array

NODES, WEIGHTS = np.polynomial.legendre.leggauss(3)


def harmonic_distortion(cycle: LimitCycle, output: int) -> float:
    """Return the RMS of all an output's harmonics over the RMS of its fundamental."""
    times, weights = _quadrature(cycle)
    signal = cycle.outputs(times)[output]
    signal = signal - weights @ signal
    turn = np.exp(1j * cycle.omega * times)
    fundamental = 2 * (weights @ (signal / turn))
    harmonics = signal - (fundamental * turn).real
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.sqrt(2 * weights @ harmonics**2) / np.abs(fundamental))


def _quadrature(cycle: LimitCycle) -> tuple[Array, Array]:
    """Return times and weights for the mean over a period, with no panel across a switch."""
    edges = [
        start + resolving_ages(cycle._orbit, arc)[:-1]
        for arc, start in enumerate(cycle.switch_times)
    ]
    starts = np.concatenate(edges)
    halves = np.diff(starts, append=cycle.period)[:, None] / 2
    times = starts[:, None] + halves * (1 + NODES)
    return times.ravel(), (halves * WEIGHTS).ravel() / cycle.period
