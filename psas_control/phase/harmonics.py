"""A cycle and its phase response as Fourier series, in which averages over a period are sums."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.errors import warn
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.phase.adjoint import Adjoint, adjoint_of

COUNTS = (256, 1024, 4096, 16384)  # The numbers of harmonics that are tried in turn.
BINS_PER_HARMONIC = 8  # Oversampling, against aliasing.
MISSING = 1e-3  # The share of the terms of Z @ x' = 1 that the harmonics left out may carry.


@dataclass(frozen=True, eq=False)
class Harmonics:
    """The Fourier coefficients of a cycle's states, and of its phase response.

    Each array has the shape (harmonic, signal). Row k is the mean, over one period, of
    ``signal(t) * exp(-2j pi k t / period)``.
    """

    states: ComplexArray
    state_response: ComplexArray
    input_response: ComplexArray

    def response(self, through: str) -> ComplexArray:
        """Return the Fourier coefficients of the phase response.

        `through` says where the perturbation enters: at the "states" or at the "inputs". The result
        has shape (harmonic, signal).
        """
        return self.state_response if through == "states" else self.input_response


def harmonics_of(cycle: LimitCycle) -> Harmonics:
    """Return the Fourier series of a cycle and of its phase response.

    Harmonics are added until the series nearly satisfy, on average, a known identity: the phase
    response times the state's velocity is 1.
    """
    adjoint = adjoint_of(orbit_of(cycle))
    for count in COUNTS:
        series = _transform(cycle, adjoint, count)
        velocity = 1j * cycle.omega * np.arange(count)[:, None] * series.states
        terms = 2 * series.state_response.conj() * velocity
        missing = abs(1 - terms.sum().real) / np.abs(terms).sum()
        if missing <= MISSING:
            return series
    warn(
        f"the cycle has features too brief for {count} harmonics, which miss {missing:.2g} of its "
        "phase response; averages over the cycle are rough, so check them by simulation"
    )
    return series


def _transform(cycle: LimitCycle, adjoint: Adjoint, count: int) -> Harmonics:
    """Return the first `count` harmonics of a cycle and of its phase response.

    The signals are integrated over time bins of equal width. The integrals are split at the
    switches, so jumps and spikes do not reduce the accuracy.
    """
    nbins = BINS_PER_HARMONIC * count
    width = cycle.period / nbins
    cuts = [start + adjoint.resolving_ages(arc) for arc, start in enumerate(cycle.switch_times)]
    edges = np.unique(np.concatenate([width * np.arange(nbins), *cuts]))
    # Two-point Gauss quadrature on each piece, summed into the bins by a sparse matrix.
    middles = (edges[1:] + edges[:-1]) / 2
    halves = np.diff(edges) / 2
    gauss_points = np.concatenate([middles - halves / 3**0.5, middles + halves / 3**0.5])
    bins = np.tile(np.minimum(middles // width, nbins - 1).astype(int), 2)
    weights = np.tile(halves / cycle.period, 2)
    binning = scipy.sparse.csr_array((weights, (bins, np.arange(len(bins)))), (nbins, len(bins)))
    turns = np.arange(count)[:, None] / nbins
    # Averaging over a bin shifts and attenuates each harmonic, and this factor undoes that.
    unbinning = np.exp(-1j * np.pi * turns) / np.sinc(turns)

    def coefficients(signals: Array) -> ComplexArray:
        return np.fft.rfft(binning @ signals.T, axis=0)[:count] * unbinning

    states = cycle.states(gauss_points)
    to_states, to_inputs = adjoint.at(gauss_points)
    return Harmonics(coefficients(states), coefficients(to_states), coefficients(to_inputs))


def series_at(coefficients: ComplexArray, phases: ArrayLike) -> Array:
    """Return the values of a real Fourier series at `phases`, which are fractions of a period.

    `coefficients` are the complex coefficients of the harmonics 0, 1, 2 and so on.
    """
    turn = np.exp(2j * np.pi * np.asarray(phases))
    return 2 * np.polynomial.polynomial.polyval(turn, coefficients).real - coefficients[0].real


def series_on_grid(coefficients: ComplexArray) -> tuple[Array, Array]:
    """Return a fine, evenly spaced grid of phases in [0, 1), and a Fourier series' values on it."""
    count = max(8192, 4 * len(coefficients))
    return np.arange(count) / count, np.fft.irfft(coefficients, count, norm="forward")
