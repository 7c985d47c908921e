"""An independent simulation of a network of two-mode oscillators: DOP853 with events."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag


def ring(count, both_ways=True):
    forward = np.roll(np.eye(count), 1, axis=1)
    return forward + forward.T if both_ways else forward


def diffusion(weights, coupling):
    weights = np.asarray(weights, dtype=float)
    return np.kron(weights - np.diag(weights.sum(axis=1)), coupling)


def integrated(systems, links, start, final_time, forcing=None):
    """Return the final state and the switch times of x' = f(x) + links @ x + B forcing(t)."""
    normals = block_diag(*(system.surface.normal for system in systems))
    offsets = np.array([system.surface.offset for system in systems])
    bands = np.array([system.hysteresis for system in systems])
    x, t, switch_times = np.array(start, dtype=float), 0.0, []
    modes = (normals @ x > offsets).astype(int)

    def excess(x):
        return (1 - 2 * modes) * (normals @ x - offsets) - bands

    def first_guard(t, x):
        return excess(x).max()

    def field(t, x):
        return A @ x + b + (0 if forcing is None else B @ forcing(t))

    first_guard.terminal, first_guard.direction = True, 1
    while True:
        active = [system.modes[mode] for system, mode in zip(systems, modes, strict=True)]
        A, B = block_diag(*(m.A for m in active)) + links, block_diag(*(m.B for m in active))
        b = np.concatenate([m.b for m in active])
        # The first instant is taken without events, to get clear of the surface just crossed.
        clear = min(t + 1e-11, final_time)
        x = x + (clear - t) * field(t, x)
        arc = solve_ivp(
            field, (clear, final_time), x, "DOP853", events=first_guard, rtol=1e-12, atol=1e-13,
            max_step=0.05,
        )  # fmt: skip
        t, x = arc.t[-1], arc.y[:, -1]
        if arc.status == 0:
            return x, np.array(switch_times)
        crossing = excess(x + 1e-11 * field(t, x)) > 0
        modes[crossing] = 1 - modes[crossing]
        switch_times += [t] * crossing.sum()
