"""In a large network a switch renews only the series around it, and the log keeps few states."""

import pickle

import control as ct
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import psas_control as psas
from tests.hunting import seeds
from tests.networks.reference import ring
from tests.plants import paper_system

COUNT = 40


def relay_oscillator(rng):
    """Its first mode may be unstable, so that a replay without guards would stray."""
    B = [[0], [1]]
    modes = [
        (ct.ss([[0, 1], [-rng.uniform(1, 9), damping]], B, np.eye(2), 0), [0, push])
        for damping, push in [(rng.uniform(-1, 0.3), -1), (-rng.uniform(0.5, 1), 1)]
    ]
    return psas.switching_system(modes, ([0, 1], 0), hysteresis=rng.uniform(0.02, 0.1))


def by_scipy(systems, links, drive, start, times):
    """Return the states at the times, and each switch's time, oscillator and state."""
    A, b = (np.array([[getattr(m, key) for m in s.modes] for s in systems]) for key in "Ab")
    bands, each = np.array([s.hysteresis for s in systems]), np.arange(len(systems))
    t, x, modes, states, switches = 0.0, start, (start[1::2] > 0).astype(int), [start], []

    def rate(t, x):
        own = np.einsum("kij,kj->ki", A[each, modes], x.reshape(-1, 2)) + b[each, modes]
        own[:, 1] += [np.interp(t, times, values) for values in drive] if drive is not None else 0
        return own.ravel() + links @ x

    def margins(x):
        return (1 - 2 * modes) * x[1::2] - bands

    def event(t, x):
        return margins(x).max()

    event.terminal = True
    for end in times[1:]:
        while t < end:
            run = solve_ivp(rate, (t, end), x, "DOP853", events=event, rtol=1e-12, atol=1e-13)
            t, x = run.t[-1], run.y[:, -1]
            if run.status == 1:
                switches.append((t, part := margins(x).argmax(), x))
                modes[part] ^= 1
        states.append(x)
    return np.transpose(states), *map(np.array, zip(*switches, strict=True))


@pytest.mark.parametrize("seed", seeds(3))
def test_a_sparse_network_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    systems = [relay_oscillator(rng) for _ in range(COUNT)]
    weights = (ring(COUNT) + (rng.random((COUNT, COUNT)) < 0.005)) * rng.normal(size=(COUNT, COUNT))
    links = np.kron(weights * [0.02, 0.3, 0.1][seed % 3], rng.normal(size=(2, 2)))
    start, times = rng.normal(size=2 * COUNT), np.linspace(0, 5, 8)
    drive = 0.3 * rng.normal(size=(COUNT, len(times))) if seed % 3 == 2 else None
    network = psas.Network(systems, links)
    run = psas.switching_response(network, times, 0 if drive is None else drive, start)
    states, when, which, where = by_scipy(systems, links, drive, start, times)
    np.testing.assert_array_equal(run.switch_oscillators, which)
    np.testing.assert_allclose(run.switch_times, when, atol=1e-8)
    np.testing.assert_allclose(run.states, states, atol=1e-8)
    np.testing.assert_allclose(run.switch_states, where, atol=1e-8)


def test_oscillators_in_step_switch_together_and_stay_in_step():
    network = psas.couple([paper_system()] * COUNT, ring(COUNT), 0.05 * np.eye(2))
    times = np.linspace(0, 12, 30)
    alone = psas.switching_response(paper_system(), times, 0, [1, 2])
    run = psas.switching_response(network, times, 0, np.tile([1, 2], COUNT))
    np.testing.assert_allclose(run.switch_times, alone.switch_times.repeat(COUNT), rtol=1e-12)
    np.testing.assert_allclose(run.states, np.tile(alone.states, (COUNT, 1)), atol=1e-12)


def test_one_oscillator_may_slide_while_the_others_switch():
    """Nothing acts on the one that sticks, so it must do what it does alone."""
    A = [[0, 1], [-1, 0]]
    rubbing = psas.switching_system([(A, [0, 0.4]), (A, [0, -0.4])], ([0, 1], 0))
    weights = ring(COUNT) * (np.arange(COUNT) > 0)[:, None]
    network = psas.couple([rubbing] + [paper_system()] * (COUNT - 1), weights, 0.05 * np.eye(2))
    start, times = np.random.default_rng(0).normal(size=2 * COUNT), np.linspace(0, 9, 20)
    start[:2] = 1.5, 0.1
    run = psas.switching_response(network, times, 0, start)
    alone = psas.switching_response(rubbing, times, 0, start[:2])
    assert alone.sliding[-1] and run.sliding[0, -1]
    np.testing.assert_allclose(run.states[:2], alone.states, atol=1e-12)


def test_the_states_of_the_switches_are_replayed_on_request():
    network = psas.couple([paper_system()] * 100, ring(100), 0.05 * np.eye(2))
    start = np.random.default_rng(0).normal(size=200)
    run = psas.switching_response(network, [0, 10], 0, start)
    assert "switch_states" not in vars(run)
    copied = pickle.loads(pickle.dumps(run))
    np.testing.assert_array_equal(copied.switch_states_before, run.switch_states)
    on_surface = run.switch_states[np.arange(len(run.switch_times)), 2 * run.switch_oscillators]
    assert np.abs(on_surface).max() < 1e-13
    both = psas.ensemble_response(network, [0, 10], initial_states=[2 * start, start])
    np.testing.assert_array_equal(both.states[:, 1], run.states)
