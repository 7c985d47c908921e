"""The systems that are timed, described once for every solver, and their references."""

from typing import NamedTuple

import mpmath as mp
import numpy as np

import psas_control as psas
from tests.networks.reference import ring as neighbours
from tests.plants import PAPER_START, paper_system
from tests.published import CASES, build

RING_STRENGTH = 0.05


class Switch(NamedTuple):
    """Adds ``A x + b`` to the field while ``normal @ x`` is above `offset`."""

    normal: np.ndarray
    offset: float
    hysteresis: float
    A: np.ndarray
    b: np.ndarray


class Workload(NamedTuple):
    system: object
    description: tuple  # (A, b, switches), which the peers take.
    start: np.ndarray


def two_modes(system, start):
    first, second = system.modes
    switch = Switch(*system.surface, system.hysteresis, second.A - first.A, second.b - first.b)
    return Workload(system, (first.A, first.b, [switch]), np.array(start, float))


def paper():
    return two_modes(paper_system(), PAPER_START)


def slow_focus():
    """The multiplier is 0.9999, so dwell times keep changing for tens of thousands of periods."""
    modes = [([[-1e-5, 1], [-1, -1e-5]], [0, -2e-5]), ([[-2e-5, 2], [-1, -2e-5]], [0, 2e-5])]
    return two_modes(psas.switching_system(modes, ([0, 1], 0)), [0.1, 0.2])


def relay():
    name = "goncalves_sixth_order_hysteresis"
    return two_modes(build(name), CASES[name]["initial_state"])


def matsuoka():
    system = build("matsuoka_oscillator")
    off = system.modes[3]
    switches = [
        Switch(np.eye(4)[state], 0.0, 0.0, system.modes[mode].A - off.A, np.zeros(4))
        for state, mode in ((0, 1), (2, 2))
    ]
    return Workload(system, (off.A, off.b, switches), np.array([0.1, 0, -0.1, 0]))


def ring_network(count):
    """Return a ring of the paper's oscillator, and a start at random phases."""
    cycle = psas.find_limit_cycle(paper_system())
    start = cycle.states(np.random.default_rng(0).uniform(0, cycle.period, count)).T.ravel()
    network = psas.couple([paper_system()] * count, neighbours(count), RING_STRENGTH * np.eye(2))
    return network, start


def ring(count=100):
    A, b, (one,) = paper().description
    laplacian = RING_STRENGTH * np.kron(neighbours(count) - 2 * np.eye(count), np.eye(2))
    switches = [
        Switch(np.kron(e, one.normal), 0.0, 0.0, np.kron(np.diag(e), one.A), np.kron(e, one.b))
        for e in np.eye(count)
    ]
    network, start = ring_network(count)
    description = (np.kron(np.eye(count), A) + laplacian, np.tile(b, count), switches)
    return Workload(network, description, start)


def reference(workload, horizon):
    """Return the state at `horizon` by 40-digit arithmetic.

    The simulator supplies only the order of the switches and a first guess of each dwell time.
    Once the run repeats to 25 digits, whole periods are skipped.
    """
    mp.mp.dps = 40
    system = workload.system
    response = psas.switching_response(system, [0, horizon], 0, workload.start)
    modes = [response.modes[0], *response.switch_modes]
    guesses = np.diff(response.switch_times, prepend=0)
    flows = [_Flow(mode) for mode in system.modes]
    x, t, k, seen = [mp.mpf(v) for v in workload.start], mp.mpf(0), 0, []
    while k < len(guesses):
        H, h = system.regions[modes[k]]
        face = np.abs(H @ response.switch_states[k] - h).argmin()
        dwell, x = flows[modes[k]].cross(x, H[face], h[face], guesses[k])
        t, k = t + dwell, k + 1
        for then, when, state in seen[-8:]:
            if max(abs(a - b) for a, b in zip(x, state, strict=True)) < 1e-25:
                rounds = (len(guesses) - k) // (k - then)
                t, k, seen = t + rounds * (t - when), k + rounds * (k - then), []
                break
        seen = [*seen[-8:], (k, t, x)]
    return np.array([float(value) for value in flows[modes[-1]].after(x, horizon - t)])


class _Flow:
    """By eigenvectors. A tiny change to A splits repeated poles, at the cost of spare digits."""

    def __init__(self, mode):
        n = len(mode.b)
        self.digits = 40 if n == 2 else 120
        with mp.workdps(self.digits):
            A = mp.matrix(mode.A.tolist()) + mp.randmatrix(n) * mp.mpf(10) ** (
                8 - self.digits // 2
            ) * (n > 2)
            self.poles, vectors = mp.eig(A)
            self.vectors, self.inverse = vectors.tolist(), (vectors**-1).tolist()
            self.rest = list(-(A**-1) * mp.matrix(mode.b.tolist()))

    def _weights(self, x):
        offset = [a - b for a, b in zip(x, self.rest, strict=True)]
        return [mp.fdot(row, offset) for row in self.inverse]

    def _decayed(self, weights, t):
        return [weight * mp.exp(pole * t) for weight, pole in zip(weights, self.poles, strict=True)]

    def after(self, x, t):
        with mp.workdps(self.digits):
            weights = self._decayed(self._weights(x), t)
            return [
                (mp.fdot(v, weights) + r).real for v, r in zip(self.vectors, self.rest, strict=True)
            ]

    def cross(self, x, normal, offset, t):
        with mp.workdps(self.digits):
            normal, t = list(map(mp.mpf, normal)), mp.mpf(t)
            gains = [mp.fdot(normal, column) for column in zip(*self.vectors, strict=True)]
            terms = [g * w for g, w in zip(gains, self._weights(x), strict=True)]
            level = mp.fdot(normal, self.rest) - offset
            for _ in range(2):
                now = self._decayed(terms, t)
                t -= (mp.fsum(now) + level).real / mp.fdot(now, self.poles).real
        return t, self.after(x, t)
