"""Plants and systems that many tests share."""

import itertools

import control as ct
import numpy as np

import psas_control as psas

PAPER_MODES = [([[-3, 1], [3, -2]], [3, -3]), ([[-4, 1], [-3, 0.25]], [5, 0.75])]
PAPER_START = [-1.5, -4.5]
PAPER_PERIOD = 3.44579761353958


def paper_system():
    return psas.switching_system(PAPER_MODES, ([1, 0], 0))


def spring():
    return ct.ss([[0, 1], [-4, -0.4]], [[0], [1]], [[1, 0]], 0)


def double_integrator():
    return ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)


def cart_pendulum(cart=1.0, bob=0.1, length=0.5, g=9.81):
    """Upright pendulum on a cart; the outputs are the cart's position and the angle."""
    A = [
        [0, 1, 0, 0],
        [0, 0, -bob * g / cart, 0],
        [0, 0, 0, 1],
        [0, 0, (cart + bob) * g / (cart * length), 0],
    ]
    B = [[0], [1 / cart], [0], [-1 / (cart * length)]]
    states = ["position", "speed", "angle", "rate"]
    return ct.ss(
        A, B, np.eye(4)[[0, 2]], 0, states=states, inputs="force", outputs=["position", "angle"]
    )


def dc_motor(inertia=0.01, friction=0.1, constant=0.01, resistance=1.0, inductance=0.5):
    """Shaft angle from armature voltage."""
    A = [
        [0, 1, 0],
        [0, -friction / inertia, constant / inertia],
        [0, -constant / inductance, -resistance / inductance],
    ]
    return ct.ss(A, [[0], [0], [1 / inductance]], [[1, 0, 0]], 0)


def non_minimum_phase():
    return ct.ss(ct.tf([-1, 1], [1, 3, 3, 1]))


FIVE_PLANTS = [spring, double_integrator, cart_pendulum, dc_motor, non_minimum_phase]


def corners(plant, share):
    """Yield the plant at every corner of its physical parameters; gravity stays."""
    nominal = np.array(plant.__defaults__[: 3 if plant is cart_pendulum else None])
    for signs in itertools.product((-1, 1), repeat=len(nominal)):
        yield plant(*nominal * (1 + share * np.array(signs)))


def heated_rod(count):
    """Temperatures along a rod that is heated at one end, measured in the middle and near it."""
    A = (count + 1) * (np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count))
    A[0, 0] /= 2
    C = np.eye(count)[[count // 2, count - 5]]
    return ct.ss(A, (count + 1) * np.eye(count)[:, -1:], C, 0)
