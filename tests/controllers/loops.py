"""Controllers of each kind, and a plain digital loop to judge the library's by."""

import control as ct
import numpy as np

import psas_control as psas

# The spring of tests/plants.py oscillates under these.
SPRING_K, SPRING_D = [[0.1, -0.9], [0.1, -0.9]], [-2.0, 2.0]


def surface_controller(hysteresis=0.0):
    return psas.SwitchingController(SPRING_K, SPRING_D, ([-0.8, 1], 0.01), hysteresis=hysteresis)


def regions_controller():
    """Pushes along with the speed, except in a dead band."""
    normal = np.array([-0.8, 1])
    regions = [(normal, -0.1), ([-normal, normal], [0.1, 0.2]), (-normal, -0.2)]
    return psas.SwitchingController([[0, -1], [0, 1], [0.2, -1]], [-2, 0.1, 2], regions=regions)


def leaky_spring():
    """Two outputs with feedthrough, of which the second is measured."""
    return ct.ss([[0, 1], [-4, -0.4]], [[0], [1]], [[0, 1], [1, 0]], [[0.1], [0.3]])


def observer(state_feedback=None, poles=(-5, -6)):
    plant = leaky_spring()
    L = ct.place(plant.A.T, plant.C[1:].T, poles).T
    return psas.ObserverController(plant, state_feedback or surface_controller(), L, measured=1)


CONTROLLERS = {
    "surface": surface_controller,
    "hysteresis": lambda: surface_controller(0.2),
    "regions": regions_controller,
    "observer": observer,
    "observer with hysteresis": lambda: observer(surface_controller(0.2)),
    "observer with regions": lambda: observer(regions_controller()),
}


def plain_loop(plant, controller, x, dt, count, limit=np.inf, lag=0):
    """Return states and inputs under state feedback, with a delay of `lag` whole samples."""
    sampled, mode = ct.c2d(plant, dt), None
    states, commands = [], [np.zeros(plant.ninputs)] * lag
    for k in range(count):
        if controller.surface is None:
            mode = next(i for i, (H, h) in enumerate(controller.regions) if (H @ x <= h).all())
        else:
            level = controller.surface.normal @ x - controller.surface.offset
            if mode is None or abs(level) >= controller.hysteresis:
                mode = int(level > 0)
        commands.append(np.clip(controller.K[mode] @ x + controller.d[mode], -limit, limit))
        states.append(x)
        x = sampled.A @ x + sampled.B @ commands[k]
    return np.transpose(states), np.transpose(commands[:count])
