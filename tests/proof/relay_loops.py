"""Seeded random relay loops, and their fates in runs that share no code with the package."""

import control as ct
import numpy as np
import scipy.linalg
import scipy.signal

import psas_control as psas
from tests.proof.two_mode_systems import stable_matrix


def ringing_plant(rng, order):
    """Poles over a decade and a half, damped by as little as 5 %, and any number of zeros."""
    poles = []
    while len(poles) < order:
        size, damping = 10 ** rng.uniform(-0.7, 0.7), rng.uniform(0.05, 0.9)
        pole = size * (-damping + 1j * np.sqrt(1 - damping**2))
        is_pair = len(poles) < order - 1 and rng.random() < 0.6
        poles += [pole, pole.conjugate()] if is_pair else [-size]
    numerator = rng.normal(size=rng.integers(1, order + 1))
    return scipy.signal.tf2ss(numerator, np.poly(poles).real)[:3]


def random_relay(seed):
    """A stable plant of 3 to 6 states, under a relay that neither sticks nor surely slides."""
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 7)
    dense = stable_matrix(rng, n), rng.normal(size=(n, 1)), rng.normal(size=(1, n))
    A, B, C = ringing_plant(rng, n) if seed % 2 else dense
    gain = -(C @ np.linalg.solve(A, B)).item()
    C = C * np.sign(gain)
    is_ideal = (C @ B).item() < 0 and rng.random() < 0.5
    hysteresis = 0 if is_ideal else abs(gain) * rng.uniform(0.02, 0.5)
    return psas.relay_feedback(ct.ss(A, B, C, 0), hysteresis=hysteresis)


def stepped(system, starts, step, count, limit=np.inf):
    """Yield the states and modes of many runs, stepped by exponentials with the input clipped."""
    n, (normal, offset), band = system.nstates, system.surface, system.hysteresis
    flows = [
        scipy.linalg.expm(step * np.pad(np.c_[m.A, m.B, m.b], [(0, m.B.shape[1] + 1), (0, 0)]))[:n]
        for m in system.modes
    ]
    x = np.array(starts, dtype=float)
    modes = x @ normal > offset
    for _ in range(count):
        modes = np.where(np.abs(x @ normal - offset) < band, modes, x @ normal > offset)
        ahead = []
        for mode, flow in zip(system.modes, flows, strict=True):
            u = x @ mode.K.T + mode.d
            cut = np.minimum(np.maximum(u, -limit), limit) - u
            ahead.append(x @ flow[:, :n].T + cut @ flow[:, n:-1].T + flow[:, -1])
        x = np.where(modes[:, None], ahead[1], ahead[0])
        yield x, modes


def late_swings(system, starts, period, settling, samples=400, limit=np.inf):
    """Return each run's amplitude of the first output, over two periods after it has settled."""
    count = samples * (int(settling / period) + 6)
    runs = stepped(system, starts, period / samples, count, limit)
    with np.errstate(all="ignore"):
        y = [x @ system.modes[0].C[0] for k, (x, _) in enumerate(runs) if k >= count - 2 * samples]
        return np.ptp(y, axis=0) / 2


def fates(system, seed):
    """Count the distinct ends of 40 runs and of the package's search; 0 if there is no cycle."""
    cycles, rng = psas.find_limit_cycles(system), np.random.default_rng(seed)
    if len(cycles) != 1:
        return len(cycles)
    (cycle,), slowest = cycles, -np.linalg.eigvals(system.modes[0].A).real.max()
    sizes = np.abs(cycle.states(np.linspace(0, cycle.period, 50))).max(axis=1)
    starts = sizes * rng.normal(size=(40, len(sizes))) * np.geomspace(1e-2, 1e2, 40)[:, None]
    rate = min(slowest, -np.log(min(np.abs(cycle.multipliers[0]) + 1e-9, 0.99)) / cycle.period)
    swings = late_swings(system, starts, cycle.period, min(12 / rate, 300 * cycle.period))
    return 1 if np.allclose(swings, np.ptp(cycle.output_range[0]) / 2, rtol=0.1, atol=0) else 2


def converge_clipped(design, starts, limit):
    period = design.period
    swings = late_swings(design.system, starts, period, 20 * period, 2000, limit)
    return np.isclose(swings, design.amplitude, rtol=0.02, atol=0)


def starts_around(region, rng, count):
    """Draw Gaussian starts with the shape of a region, and a little wider than it."""
    cycle = region.design.cycle
    members = cycle.states(np.linspace(0, cycle.period, 100)).T
    members = members + 0.01 * members.std(axis=0) * rng.normal(size=members.shape)
    for size in [500] * 12 + [count]:
        starts = rng.multivariate_normal(members.mean(axis=0), 2 * np.cov(members.T), size)
        members = starts[region.contains(starts)] if size == 500 else members
    return starts
