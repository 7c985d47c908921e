"""A weakly coupled network reduced to its phases, and the states in which they lock."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from psas_control.base.arrays import Array, ComplexArray, IntArray
from psas_control.model.systems.network import Network
from psas_control.phase.harmonics import Harmonics
from psas_control.phase.on_cycle import wrapped

RELAXATION_STEPS = 60  # The most steps in which a start follows the drift.
SOLVER = {"xtol": 1e-13, "maxfev": 60}  # The options of scipy.optimize.root.
BALANCED = 1e-9  # The spread of frequencies at a locked state, relative to the coupling's pull.
FEW = 6  # More oscillators have too many unstable states to list.
SAME = 1e-4  # States whose leads differ by less, in cycles, count as one.


@dataclass(frozen=True, eq=False)
class PhaseModel:
    """A network reduced to one equation for the phase of each oscillator.

    The equation is ``phase_i' = frequencies[i] + sum of H(phase_j - phase_i)``, with phases in
    cycles. The sum is over the links from an oscillator j (the speaker) to oscillator i (the
    listener), and H is that link's interaction function. `terms` holds harmonics 1, 2, ... of each
    H, with shape (link, harmonic). The mean of each H is included in `frequencies`.
    """

    frequencies: Array
    listeners: IntArray
    speakers: IntArray
    terms: ComplexArray

    @property
    def pull(self) -> float:
        """Return a bound on how much the links can change any one frequency."""
        return float(np.bincount(self.listeners, 2 * np.abs(self.terms).sum(axis=1)).max())

    def rates(self, phases: Array) -> tuple[Array, Array]:
        """Return each oscillator's frequency at `phases`, and the Jacobian of those frequencies."""
        count = len(phases)
        orders = np.arange(1, self.terms.shape[1] + 1)
        turns = np.exp(2j * np.pi * (phases[self.speakers] - phases[self.listeners]))
        powers = np.broadcast_to(turns[:, None], self.terms.shape).cumprod(axis=1)
        waves = self.terms * powers
        jacobian = np.zeros((count, count))
        jacobian[self.listeners, self.speakers] = -4 * np.pi * waves.imag @ orders
        pulls = np.bincount(self.listeners, 2 * waves.real.sum(axis=1), count)
        return self.frequencies + pulls, jacobian - np.diag(jacobian.sum(axis=1))

    def drift(self, leads: Array) -> tuple[Array, Array]:
        """Return the rates of change of `leads`, and their Jacobian.

        A lead is how far an oscillator is ahead of the first, in cycles.
        """
        rates, jacobian = self.rates(np.append(0, leads))
        return rates[1:] - rates[0], jacobian[1:, 1:] - jacobian[0, 1:]

    def equilibria(self, starts: Array) -> list[Array]:
        """Return the distinct phase-locked equilibria that a solver finds from `starts`.

        An equilibrium lists how far each other oscillator is ahead of the first, in cycles. Each
        row of `starts` is an initial guess in the same form.
        """
        pull = self.pull
        found: list[Array] = []

        def scaled(leads: Array) -> tuple[Array, Array]:
            drift, jacobian = self.drift(leads)
            return drift / pull, jacobian / pull

        for start in starts:
            # The solver's tolerance is relative, so the unknowns are kept away from zero.
            leads = scipy.optimize.root(scaled, 1 + start % 1, jac=True, options=SOLVER).x % 1
            is_new = all(np.abs(wrapped(leads - other)).max() > SAME for other in found)
            if is_new and np.abs(scaled(leads)[0]).max() <= BALANCED:
                found.append(leads)
        return found

    def relaxed(self, leads: Array) -> Array:
        """Return where the phase differences `leads` end up when the phase model is left to run.

        A lead is how far an oscillator is ahead of the first, in cycles. The result tends to lie
        near a stable locked state.
        """
        for _ in range(RELAXATION_STEPS):
            drift, jacobian = self.drift(leads)
            growth = np.linalg.eigvals(jacobian).real.max()
            damping = max(2 * growth, 10 * np.abs(drift).max())
            if damping <= BALANCED * self.pull:
                break
            leads = leads + np.linalg.solve(damping * np.eye(len(leads)) - jacobian, drift)
        return leads


def symmetric_leads(count: int) -> Array:
    """Return phase patterns in which symmetric networks of `count` oscillators tend to lock.

    Each row lists how far the other oscillators are ahead of the first, in cycles. The rows are the
    travelling waves. A small network also gets every split into two groups in antiphase.
    """
    waves = np.outer(np.arange(count), np.arange(1, count)) / count
    if count > FEW:
        return waves
    return np.vstack([waves, *itertools.product((0, 0.5), repeat=count - 1)])


def phase_model(network: Network, frequencies: Array, harmonics: Sequence[Harmonics]) -> PhaseModel:
    """Return the phase model of a network, by averaging each link over a cycle.

    `frequencies` and `harmonics` describe each oscillator's uncoupled cycle.
    """
    size = max(len(each.states) for each in harmonics)

    def stacked(series: list[ComplexArray]) -> ComplexArray:
        """Stack all oscillators' Fourier series in one array, padded with zeros.

        The result has shape (signal, harmonic).
        """
        padded = [np.pad(each, ((0, size - len(each)), (0, 0))) for each in series]
        return np.hstack(padded).T

    def owners(kind: str) -> IntArray:
        """Return, for each state or input of the network, the index of its oscillator.

        `kind` is "states" or "inputs".
        """
        sizes = [getattr(system, f"n{kind}") for system in network.systems]
        return np.repeat(np.arange(len(sizes)), sizes)

    states = stacked([h.states for h in harmonics])
    speakers = owners("states")
    pulls = np.zeros(len(harmonics))
    terms: dict[tuple[int, int], ComplexArray] = {}
    for through, links, bias in [
        ("states", network.state_coupling.tocoo(), network.state_bias),
        ("inputs", network.input_coupling.tocoo(), network.input_bias),
    ]:
        responses = stacked([h.response(through) for h in harmonics])
        listeners = owners(through)
        pulls += np.bincount(listeners, responses[:, 0].real * bias, len(pulls))
        for row, column, gain in zip(links.row, links.col, links.data, strict=True):
            i = listeners[row]
            j = speakers[column]
            term = gain * responses[row].conj() * states[column]
            # A link's mean, and all of an oscillator's link to itself, only shift its frequency.
            own_effect = 2 * term[1:].real.sum() if i == j else 0
            pulls[i] += term[0].real + own_effect
            if i != j and gain:
                terms[i, j] = terms.get((i, j), 0) + frequencies[i] * term[1:]
    ends = np.array(list(terms), dtype=np.int64).reshape(-1, 2).T
    return PhaseModel(frequencies * (1 + pulls), ends[0], ends[1], np.array(list(terms.values())))
