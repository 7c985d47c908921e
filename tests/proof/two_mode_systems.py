"""Random two-mode systems whose structure is known, and ways to disguise them."""

import control as ct
import numpy as np
import scipy.linalg

import psas_control as psas


def stable_matrix(rng, size):
    A = rng.normal(size=(size, size))
    return A - (np.linalg.eigvals(A).real.max(initial=-9) + rng.uniform(0.1, 1)) * np.eye(size)


def random_planar(rng, hysteresis=0.0):
    """Stable modes with their equilibria on the far side; the rest is left to chance."""
    modes = []
    for side in (1, -1):
        A = stable_matrix(rng, 2)
        equilibrium = [side * (hysteresis + rng.uniform(0.2, 2)), 2 * rng.normal()]
        modes.append((A, -A @ equilibrium))
    return psas.switching_system(modes, ([1, 0], 0), hysteresis=hysteresis)


def oscillator(a=(1, 1), k=(2, 2), rests=(1, -1), jump=0.5, hysteresis=0.0):
    """s'' + a s' + k s = k rest in each mode, and s' jumps by `jump` on entering mode 1."""
    modes = [
        ([[0, 1], [-k[i], -a[i]]], [i * jump, k[i] * rests[i] - a[i] * i * jump]) for i in (0, 1)
    ]
    return psas.switching_system(modes, ([1, 0], 0), hysteresis=hysteresis)


def lifted(rng, system, fading=1, driven=1, driven_matrices=None):
    """Add states that the switching does not reach, and states that do not reach the switch."""
    n = system.nstates
    F, f = stable_matrix(rng, fading), rng.normal(size=fading)
    hidden = driven_matrices or [stable_matrix(rng, driven)] * 2
    is_shared = np.array_equal(system.modes[0].A, system.modes[1].A)
    couplings = rng.normal(size=(2, n + driven, n + fading))
    modes = []
    for i, mode in enumerate(system.modes):
        A, coupling = (
            scipy.linalg.block_diag(F, mode.A, hidden[i]),
            couplings[0 if is_shared else i],
        )
        A[fading:, :fading] = coupling[:, :fading]
        A[fading + n :, fading : fading + n] = coupling[n:, fading:]
        at_rest = A[fading:, :fading] @ np.linalg.solve(F, -f)
        modes.append((A, np.append(f, np.append(mode.b, rng.normal(size=driven)) - at_rest)))
    normal = np.pad(system.surface.normal, (fading, driven))
    surface = normal, system.surface.offset
    return psas.switching_system(modes, surface, hysteresis=system.hysteresis)


def observer_loop(design, plant=None):
    model = design.plant
    L = ct.lqe(model.A, np.eye(model.nstates), model.C, np.eye(model.nstates), np.eye(len(model.C)))
    observer = psas.ObserverController(model, design.controller, L[0])
    return psas.closed_loop(model if plant is None else plant, observer)


def disguised(rng, system, decades=6):
    """Return the system in other coordinates, origin, units, time unit and mode order."""
    n = system.nstates
    mixing = np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.5, 2, n)
    units = 10 ** rng.uniform(-decades, decades, n)
    T, inverse = units[:, None] * mixing, np.linalg.inv(mixing) / units
    shift, rate = T @ rng.normal(size=n), 10 ** rng.uniform(-decades, decades)
    matrices = [T @ mode.A @ inverse for mode in system.modes]
    modes = [
        (rate * A, rate * (T @ mode.b - A @ shift))
        for A, mode in zip(matrices, system.modes, strict=True)
    ]
    side = int(rng.choice([1, -1]))
    weight = 10 ** rng.uniform(-decades, decades)
    normal = side * weight * system.surface.normal @ inverse
    offset = side * weight * system.surface.offset + normal @ shift
    hysteresis = weight * system.hysteresis
    return psas.switching_system(modes[::side], (normal, offset), hysteresis=hysteresis)


def random_system(rng):
    """One of each kind that the proof covers, whether its conditions hold or not."""
    hysteresis = rng.choice([0, 0, rng.uniform(0.01, 1)])
    system = random_planar(rng, hysteresis)
    if rng.random() < 0.3:
        A, equilibria = system.modes[0].A, [mode.equilibrium for mode in system.modes]
        modes = [(A, -A @ x) for x in equilibria]
        system = psas.switching_system(modes, system.surface, hysteresis=hysteresis)
    return system if rng.random() < 0.5 else lifted(rng, system, *rng.integers(1, 3, 2))


def distance_at_end(system, cycle, start):
    """How far a long run's last switch is from the cycle's, relative to the cycle."""
    largest = max(np.abs(cycle.multipliers).max(initial=0), 0.5)
    slowest = min(-np.linalg.eigvals(mode.A).real.max() for mode in system.modes)
    final = 40 * (1 / slowest - cycle.period / np.log(largest))
    response = psas.switching_response(system, [0, final], initial_state=start)
    gaps = np.abs(cycle.switch_states - response.switch_states[-1]).max(axis=1)
    return gaps.min() / np.abs(cycle.switch_states).max()
