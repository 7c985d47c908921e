"""One cycle, all cycles and a long run must tell the same story."""

import control as ct
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import psas_control as psas
from tests.hunting import seeds


def random_loop(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 6)
    A = rng.normal(size=(n, n))
    A -= (np.linalg.eigvals(A).real.max() + 10 ** rng.uniform(-1.3, 0)) * np.eye(n)
    plant = ct.ss(A, rng.normal(size=(n, 1)), rng.normal(size=(1, n)), 0)
    plant = plant * np.sign(plant.dcgain())
    if seed % 3:
        return psas.relay_feedback(plant, hysteresis=rng.uniform(0.02, 0.4) * plant.dcgain()), rng
    return psas.saturation_feedback(plant * 10 ** rng.uniform(0.5, 2)), rng


def closing_error(cycle):
    """Follow each arc with DOP853, and return the worst gap to the next, relative to the cycle."""
    gaps, states = [], cycle.switch_states
    size = np.ptp(cycle.states(np.linspace(0, cycle.period, 200)), axis=1).max()
    for arc, (index, dwell) in enumerate(zip(cycle.mode_sequence, cycle.dwell_times, strict=True)):
        mode, (H, h) = cycle.system.modes[index], cycle.system.regions[index]
        path = solve_ivp(
            lambda t, x, mode=mode: mode.A @ x + mode.b, (0, dwell), states[arc], "DOP853",
            rtol=1e-12, atol=1e-13 * size,
        ).y  # fmt: skip
        outside = ((H @ path).T - h) / np.abs(H).sum(axis=1)
        gaps += [np.abs(path[:, -1] - states[(arc + 1) % len(states)]).max(), outside.max()]
    return max(gaps) / size


def period_of_long_run(system, start, switches=20_000):
    """Return the period with which a long run's switch states repeat, if they do."""
    try:
        run = psas.switching_response(system, [0, 1e9], 0, start, max_switches=switches)
    except psas.SimulationError as stop:
        run = stop.response
    states, times = run.switch_states[::-1], run.switch_times[::-1]
    for lag in range(2, 200) if len(times) == switches else []:
        if (
            np.abs(states[:40] - states[lag : lag + 40]).max()
            < 1e-9 * np.ptp(states[:40], axis=0).max()
        ):
            return times[0] - times[lag]
    return None


@pytest.mark.parametrize("seed", seeds(12))
def test_the_searches_agree_with_a_long_run(seed):
    system, rng = random_loop(seed)
    start = rng.normal(size=system.nstates)
    period, listed = period_of_long_run(system, start), psas.find_limit_cycles(system)
    assert all(closing_error(cycle) < 1e-7 for cycle in listed)
    try:
        cycle = psas.find_limit_cycle(system, start)
    except psas.NoLimitCycleError:
        assert period is None
        return
    assert closing_error(cycle) < 1e-7
    period = period or period_of_long_run(system, start, 2_000_000)  # It may attract slowly.
    assert cycle.period == pytest.approx(period, rel=1e-6)
    assert cycle.period in [pytest.approx(each.period, rel=1e-7) for each in listed]
