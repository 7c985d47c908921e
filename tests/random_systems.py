"""Seeded random switching systems, and their comparison with the 126-digit oracle."""

import numpy as np
import scipy.linalg

import psas_control as psas
from tests.oracle import exact_run

KINDS = ["plain", "ringing", "defective", "nearly defective", "singular", "stiff", "unstable"]
SWITCHES = 8


def random_matrix(rng, n, kind):
    poles = -rng.uniform(0.1, 2, n)
    if kind == "unstable":
        poles[0] = rng.uniform(0.05, 0.6)
    if kind == "singular":
        poles[: rng.integers(1, n + 1)] = 0
    if kind == "stiff":
        fast = rng.integers(1, max(n, 2))
        poles[:fast] *= 10 ** rng.uniform(2, 8, fast)
        poles[0] = -1e8
    if "defective" in kind:
        poles = poles[0] * (1 + (kind != "defective") * 1e-8 * rng.standard_normal(n))
    core = np.diag(poles)
    if "defective" in kind or kind == "singular":
        core += np.eye(n, k=1)
    elif kind != "plain":
        for i in range(n - 2, 0 if kind == "stiff" else -1, -2):
            core[i, i + 1], core[i + 1, i + 1] = rng.uniform(0.5, 4), core[i, i]
            core[i + 1, i] = -core[i, i + 1]
    if rng.random() < 0.25:
        return core
    basis = scipy.linalg.expm(0.25 * rng.standard_normal((n, n)))
    basis = basis @ np.linalg.qr(rng.standard_normal((n, n)))[0]
    return basis @ core @ np.linalg.inv(basis)


def random_regions(rng, n, count):
    """Split regions at random, so that they do not meet face to face; with a point of each."""
    cloud = rng.standard_normal((400, n))
    pieces = [(np.zeros((0, n)), np.zeros(0), cloud)]
    while len(pieces) < count:
        pieces.sort(key=lambda piece: len(piece[2]))
        H, h, points = pieces.pop()
        normal = np.eye(n)[rng.integers(n)] if rng.random() < 0.3 else rng.standard_normal(n)
        offset = np.quantile(points @ normal, rng.uniform(0.35, 0.65))
        for side in (1, -1):
            kept = points[side * (points @ normal - offset) < 0]
            pieces.append((np.vstack([H, side * normal]), np.append(h, side * offset), kept))
    return [(H, h) for H, h, _ in pieces], [points[0] for *_, points in pieces]


def random_case(seed):
    """Return modes, regions, a start and a horizon, in random units of time and state."""
    rng = np.random.default_rng(seed)
    n, count = rng.integers(1, 9), rng.integers(2, 9)
    regions, points = random_regions(rng, n, count)
    kind, is_shared = KINDS[seed % len(KINDS)], rng.random() < 0.5
    matrices = [random_matrix(rng, n, kind) for _ in range(1 if is_shared else count)] * count
    modes = [(A, -A @ rng.standard_normal(n) + 0.3 * rng.standard_normal(n)) for A in matrices]
    if is_shared and n > 1 and rng.random() < 0.8:  # A common swirl makes for many crossings.
        swirl = np.outer(*rng.standard_normal((2, n))) * (kind in ("plain", "ringing", "unstable"))
        center = 0.2 * rng.standard_normal(n)
        A = matrices[0] + 2 * (swirl - swirl.T)
        modes = [(A, -A @ center + 0.5 * rng.standard_normal(n)) for _ in matrices]
    kept = count - (count > 2 and rng.random() < 0.15)
    is_scaled = rng.random() < 0.5
    units, second = (
        10 ** (is_scaled * rng.uniform(-5, 5, n)),
        10 ** (is_scaled * rng.uniform(-9, 9)),
    )
    modes = [(A * units[:, None] / units / second, b * units / second) for A, b in modes[:kept]]
    regions = [(H / units, h) for H, h in regions[:kept]]
    return modes, regions, points[0] * units, 12 * second, units


def compare(seed):
    """Return the oracle's ending, the switches compared, and the worst relative error."""
    modes, regions, start, horizon, units = random_case(seed)
    reference = exact_run(modes, regions, start, horizon, SWITCHES)
    system, count = psas.switching_system(modes, regions=regions), len(reference.times)
    limit, stop = count + (reference.ending == "slides"), None
    if reference.ending == "slides":  # The oracle ends there, so the slide need not be followed.
        horizon = reference.end_time * (1 + 1e-9)
    try:
        response = psas.switching_response(system, [0, horizon], 0, start, max_switches=limit)
    except psas.SimulationError as error:
        response, stop = error.response, error
    times, states, entered = reference.times, reference.states, reference.modes
    found_times, found_states = list(response.switch_times), list(response.switch_states)
    if reference.ending == "slides":
        entered = [*entered, len(modes)]
    elif reference.ending == "leaves":
        assert "leaves every region" in str(stop)
    elif reference.ending == "finished":
        assert stop is None
    if reference.ending in ("leaves", "finished"):
        found_times.append(response.time[-1])
        found_states.append(response.x[:, -1])
    if reference.ending != "enough":
        times, states = [*times, reference.end_time], [*states, reference.end_state]
    assert list(response.switch_modes) == entered
    size = max(np.abs(np.array(states) / units).max(), 1)
    state_error = np.abs((np.array(found_states) - states) / units).max() / size
    return (
        reference.ending,
        len(entered),
        max(state_error, *np.abs(np.divide(found_times, times) - 1)),
    )
