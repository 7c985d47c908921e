"""A loop with an input delay, by other means than the package's."""

import control as ct
import numpy as np
import scipy.optimize


def linear_margins(design):
    """The gains and the least delay at which ``u = K x`` alone loses stability."""
    plant = design.plant
    loop = ct.ss(plant.A, plant.B, -design.controller.K[0], 0)
    gains, phases, _, _, crossovers, _ = ct.stability_margins(loop, returnall=True)
    return gains, (np.radians(phases % 360) / crossovers).min()


def half_period(design, delay, guess, harmonics=200_000):
    """Solve Tsypkin's condition for a symmetric design, with exp(-s delay) as it is."""
    plant, controller = design.plant, design.controller
    signal, fed_back = (
        ct.tf(ct.ss(plant.A, plant.B, row, 0))
        for row in (controller.surface.normal, controller.K[0])
    )
    odd = np.arange(1, 2 * harmonics, 2)

    def at_switch(half):
        s = 1j * np.pi * odd / half
        late = np.exp(-s * delay)
        return (signal(s) * late / (1 - fed_back(s) * late) / odd).imag.sum()

    return scipy.optimize.brentq(at_switch, 0.99 * guess, 1.01 * guess, xtol=1e-12)


def stepped(system, start, delay, final, slots=40):
    """Step a closed loop whose control waits in a queue. Return the times and the states."""
    dt = delay / (slots + 0.5)  # The hold adds half a step.
    held = []
    for mode in system.modes:
        inputs = np.column_stack([mode.B, mode.b - mode.B @ mode.d])
        open_loop = ct.ss(mode.A - mode.B @ mode.K, inputs, np.eye(len(mode.A)), 0)
        step = ct.c2d(open_loop, dt)
        held.append((step.A, step.B[:, :-1], step.B[:, -1]))
    x, states, controls = np.array(start), [], []
    for k in range(int(final / dt)):
        index = int(system.surface.normal @ x > system.surface.offset)
        mode, (A, B, b) = system.modes[index], held[index]
        states.append(x)
        controls.append(mode.K @ x + mode.d)
        x = A @ x + B @ controls[max(k - slots, 0)] + b
    return dt * np.arange(len(states)), np.array(states)


def late_growth(design, delay, periods=80):
    """How much larger a delayed run is in its last quarter than in the one before."""
    _, states = stepped(
        design.system, design.cycle.switch_states[0], delay, periods * design.period
    )
    third, fourth = (np.ptp(part, axis=0) for part in np.array_split(states, 4)[2:])
    return (fourth / third).max()
