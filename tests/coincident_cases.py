"""Systems in which events fall on one instant, with simulations that use only scipy."""

from typing import NamedTuple

import control as ct
import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq

import psas_control as psas
from psas_control import Transition


def flow(A, b, x, time):
    field = np.vstack([np.column_stack([A, b]), np.zeros(len(x) + 1)])
    return (expm(field * time) @ np.append(x, 1))[:-1]


def first_crossing(A, b, x, normals, offsets, horizon, pieces=8):
    """Return when the first of some guards rises to its offset, and which; or the horizon."""

    def height(time, k):
        return normals[k] @ flow(A, b, x, time) - offsets[k]

    for piece in range(pieces):
        early, late = horizon * np.array([piece, piece + 1]) / pieces
        crossed = np.flatnonzero(normals @ flow(A, b, x, late) > offsets)
        times = [
            early if height(early, k) >= 0 else brentq(height, early, late, (k,), 1e-15 * horizon)
            for k in crossed
        ]
        if times:
            return min(times), crossed[np.argmin(times)]
    return horizon, None


def slopes(step, x, nudge=1e-6):
    """Return a map's derivative by central differences."""
    moves = nudge * np.eye(len(x))
    return np.column_stack([(step(x + move) - step(x - move)) / (2 * nudge) for move in moves])


class Phases(NamedTuple):
    """Peak-current control. Phase k adds `pushes[k]` to x' from a tick until x[k] peaks."""

    A: np.ndarray
    drift: np.ndarray
    pushes: np.ndarray
    peaks: list
    period: float = 1.0

    @property
    def system(self):
        """Bit k of a mode says that phase k is on."""
        count = len(self.peaks)
        units = np.eye(len(self.A))
        modes = []
        ways = []
        for mode in range(2**count):
            on = [k for k in range(count) if mode >> k & 1]
            modes.append((self.A, self.drift + self.pushes[on].sum(axis=0)))
            ways += [Transition(mode, mode - 2**k, guard=(units[k], self.peaks[k])) for k in on]
            ways.append(Transition(mode, 2**count - 1, every=self.period))
        return psas.hybrid_system(modes, ways)

    def tick(self, x, ticks=1):
        """Return the state so many ticks after one."""
        for _ in range(ticks):
            on = [k for k, peak in enumerate(self.peaks) if x[k] < peak]
            left = self.period
            while left > 0:
                b = self.drift + self.pushes[on].sum(axis=0)
                guards = np.eye(len(x))[on], np.array(self.peaks)[on]
                time, which = first_crossing(self.A, b, x, *guards, left)
                x = flow(self.A, b, x, time)
                left -= time
                if which is not None:
                    del on[which]
        return x


def loaded_phases(supply, count=2, loss=0.05, rate=4.0, load=0.3, unit=1.0):
    """Equal phases that feed one capacitor and its load."""
    A = np.diag([-loss] * count + [-rate / load])
    A[:-1, -1] = -1
    A[-1, :-1] = rate
    pushes = supply * np.eye(count, count + 1)
    return Phases(A / unit, np.zeros(count + 1), pushes / unit, [10] * count, unit)


def lossless_phases(fall, supplies=(10, 10.2)):
    count = len(supplies)
    return Phases(np.zeros((count, count)), np.full(count, -fall), np.diag(supplies), [10] * count)


def random_phases(seed):
    """Return equal phases in any unit of time, and a start that is balanced for an even seed."""
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 5)
    supply = rng.uniform(13, 20) if seed % 2 else rng.uniform(10.5, 14)
    options = rng.uniform(0, 0.1), rng.uniform(2, 6), rng.uniform(0.4, 0.55) / count
    converter = loaded_phases(supply, count, *options, unit=10.0 ** rng.integers(-9, 6))
    return converter, np.append(8 + seed % 2 * rng.uniform(-1, 1, count), 4)


class RelayPair(NamedTuple):
    """Two plants, each under a relay of its own."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray

    @property
    def system(self):
        signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        regions = [(-each[:, None] * self.C, 0) for each in signs]
        return psas.switching_system([(self.A, -self.B @ each) for each in signs], regions=regions)

    def after(self, x, left):
        """Return the state after the time `left`."""
        signs = np.sign(self.C @ x)
        while left > 0:
            b = -self.B @ signs
            time, which = first_crossing(self.A, b, x, -signs[:, None] * self.C, np.zeros(2), left)
            x = flow(self.A, b, x, time)
            left -= time
            if which is not None:
                signs[which] *= -1
        return x


def random_relay_pair(seed):
    """Return two equal relay loops with a coupling, and a start from which they keep in step."""
    rng = np.random.default_rng(seed)
    plant = ct.ss(ct.tf(1, np.poly(-rng.uniform(0.5, 2, 3))))
    coupling = rng.uniform(-0.3, 0.3) * np.kron([[-1, 1], [1, -1]], np.eye(3))
    A, B, C = (np.kron(np.eye(2), each) for each in (plant.A, plant.B, plant.C))
    single = psas.find_limit_cycle(psas.relay_feedback(plant))
    start = single.states(single.dwell_times[0] * rng.uniform(0.1, 0.9))[:, 0]
    return RelayPair(A + coupling, B, C), np.tile(start, 2)


def shaken_ball(phase, amplitude=1.2):
    bounce = Transition(0, 0, guard=([-1, 0], 0), reset=(np.diag([1, -0.5]), 0))
    ball = psas.hybrid_system([([[0, 1], [0, 0]], [0, -1])], [bounce])
    return psas.forced(ball, amplitude, period=1, direction=[0, 1], phase=phase)


def random_forced(seed):
    """Return a forced spring as a function of the time by which its forcing is advanced."""
    rng = np.random.default_rng(seed)
    unit = 10.0 ** rng.integers(-9, 6)
    A = np.array([[0, 1], [-rng.uniform(0.5, 2), -rng.uniform(0.2, 0.8)]]) / unit
    push = np.array([0, rng.uniform(0.05, 0.4)]) / unit
    gap = rng.uniform(0, 0.4)
    wall = Transition(0, 0, guard=([1, 0], gap), reset=(np.diag([1, -rng.uniform(0.5, 0.9)]), 0))
    lagging = [
        Transition(0, 1, guard=([1, 0], gap)),
        Transition(1, 2, after=0.3 * unit),
        Transition(2, 0, guard=([-1, 0], gap)),
    ]
    system = [
        psas.hybrid_system([(A, 0)], [wall]),
        psas.switching_system([(A, push), (A, -push)], ([1, 0.3], gap)),
        psas.switching_system([(A, push), (A, -push)], ([1, 0], 0), hysteresis=gap),
        psas.switching_system([(A, 2 * push), (A, -2 * push)], ([0, 1], 0)),
        psas.hybrid_system([(A, push), (A, 0), (A, -push)], lagging),
    ][seed % 5]
    omega = rng.uniform(0.5, 1.5) / unit

    def make(time):
        return psas.forced(system, 1 / unit, omega=omega, direction=[0, 1], phase=omega * time)

    return make, [-0.5, 0]
