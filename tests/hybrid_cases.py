"""Systems with clocks, resets, forcing and dead time."""

import control as ct
import numpy as np

import psas_control as psas
from psas_control import Transition


def ball(floor=0.0, restitution=0.6):
    bounce = Transition(0, 0, guard=([-1, 0], -floor), reset=(np.diag([1, -restitution]), 0))
    return psas.hybrid_system([([[0, 1], [0, 0]], [0, -9.81])], [bounce])


def neuron(drive=1.5):
    transitions = [Transition(0, 1, guard=(1, 1), reset=(0, 0)), Transition(1, 0, after=0.003)]
    return psas.hybrid_system([(-50, 50 * drive), (0, 0)], transitions)


def stick_slip():
    """The states are the spring's stretch and the velocity."""
    stuck, slipping = (np.zeros((2, 2)), [0.02, 0]), ([[0, -1], [225, 0]], [0.02, -2.5])
    transitions = [Transition(0, 1, guard=([900, 0], 16)), Transition(1, 0, guard=([0, -1], 0))]
    return psas.hybrid_system([stuck, slipping], transitions)


def pwm(duty=0.3):
    transitions = [Transition(0, 1, after=duty * 1e-3), Transition(1, 0, every=1e-3)]
    return psas.hybrid_system([(-400, 9600), (-400, 0)], transitions)


def boost(load=100, duty=0.4):
    L, C, period = 47e-6, 22e-6, 2e-5
    alone, joined = np.diag([0, -1 / (load * C)]), [[0, -1 / L], [1 / C, -1 / (load * C)]]
    transitions = [
        Transition(0, 1, after=duty * period),
        Transition(1, 2, guard=([-1, 0], 0)),
        *(Transition(mode, 0, every=period) for mode in (1, 2)),
    ]
    return psas.hybrid_system(
        [(alone, [12 / L, 0]), (joined, [12 / L, 0]), (alone, 0)], transitions
    )


FILTER = ct.ss([[0, -50], [1 / 47e-6, -1 / (22 * 47e-6)]], [50, 0], [0, 1], 0, states=["i", "v"])


def buck(supply=20):
    return psas.pwm_feedback(
        FILTER, (0, supply), period=400e-6, gain=8.4, ramp=(-3.8, -8.2), reference=11.3
    )


def buck_with_ramp_state(supply=20):
    A, normal = np.pad(FILTER.A, (0, 1)), np.array([0, 8.4, -1])
    modes = [(A, [level * 50, 0, 4.4 / 400e-6]) for level in (0, supply)]
    restart = np.diag([1, 1, 0]), [0, 0, 3.8]
    transitions = [
        Transition(1, 0, guard=(normal, 8.4 * 11.3)),
        Transition(0, 1, guard=(-normal, -8.4 * 11.3)),
        *(Transition(mode, mode, every=400e-6, reset=restart) for mode in (0, 1)),
    ]
    return psas.hybrid_system(modes, transitions)


def mass(stiffness=1.0, damping=0.0):
    return ct.ss([[0, 1], [-stiffness, -damping]], [0, 1], np.eye(2), 0)


def bilinear(omega=0.9):
    system = psas.switching_system([(mass(k, 0.2), 0) for k in (1, 4)], ([1, 0], 0))
    return psas.forced(system, 1, omega=omega)


def coulomb(amplitude=1.0, omega=0.4, damping=0.0):
    modes = [(mass(1, damping), [0, force]) for force in (0.45, -0.45)]
    return psas.forced(psas.switching_system(modes, ([0, 1], 0)), amplitude, omega=omega)


def impact(amplitude=1.0, omega=0.8, gap=1.0):
    wall = Transition(0, 0, guard=([1, 0], gap), reset=(np.diag([1, -0.8]), 0))
    return psas.forced(psas.hybrid_system([(mass(1, 0.2), 0)], [wall]), amplitude, omega=omega)


def three_level_relay(width=0.2):
    plant = ct.ss(ct.tf(1, [1, 2, 1, 0]))
    C = plant.C
    regions = [(-C, -width), (np.vstack([C, -C]), width), (C, -width)]
    return psas.switching_system([(plant, u * plant.B) for u in (-1, 0, 1)], regions=regions)


def two_tanks():
    A = [[-1, 0.5], [1, -0.5]]
    return psas.switching_system([(A, [1, -1]), (A, [-1, 1])], ([1, 0], 0.5), hysteresis=0.2)


def kicked(R, r):
    """A map, as a state that drifts back and forth between the ticks that apply it."""
    push = np.eye(len(R))[0]
    ways = [Transition(0, 1, after=0.5), Transition(1, 0, every=1.0, reset=(R, r))]
    return psas.hybrid_system([(0 * R, push), (0 * R, -push)], ways)


def random_hybrid(seed):
    """A ring of modes with guards, timers and resets, which a clock sends back to the first.

    No guard leads back to the first mode, so that no transitions pile up.
    """
    rng = np.random.default_rng(seed)
    n, count, period = rng.integers(1, 5), rng.integers(2, 5), rng.uniform(1, 3)
    modes = [
        (rng.normal(size=(n, n)) - 1.2 * np.eye(n), 2 * rng.normal(size=n)) for _ in range(count)
    ]

    def reset():
        R = np.eye(n) * rng.uniform(-1, 1) + 0.2 * rng.normal(size=(n, n))
        return (R, 0.5 * rng.normal(size=n)) if rng.random() < 0.7 else None

    transitions = []
    for mode in range(count):
        if mode + 1 < count:
            guard = rng.normal(size=n), rng.uniform(-0.2, 0.8)
            transitions.append(Transition(mode, mode + 1, guard=guard, reset=reset()))
        if rng.random() < 0.4:
            after = rng.uniform(0.2, 1.5)
            transitions.append(Transition(mode, rng.integers(count), after=after, reset=reset()))
        transitions.append(Transition(mode, 0, every=period, reset=reset()))
    return modes, transitions, rng.normal(size=n), period
