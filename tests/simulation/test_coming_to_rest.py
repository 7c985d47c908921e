"""Runs that go on at rest after their switches pile up, and those that must not."""

import math

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from tests.hunting import seeds

CHAIN = np.array([[0, 1], [0, 0]])
SIGNS = [(1, 1), (1, -1), (-1, -1), (-1, 1)]


def twisting(first=10, second=3, A=CHAIN):
    """y'' = -first sign(y) - second sign(y') + input, in the first two states of x' = A x."""
    units = np.eye(len(A))
    plant = ct.ss(A, units[1], units, 0)
    modes = [(plant, -(first * p + second * q) * units[1]) for p, q in SIGNS]
    regions = [(-np.diag(signs) @ units[:2], [0, 0]) for signs in SIGNS]
    return psas.switching_system(modes, regions=regions)


def test_the_twisting_controller_comes_to_rest():
    times = np.linspace(0, 20, 201)
    run = psas.switching_response(twisting(), times, initial_state=[10, 10])
    assert run.switch_times[-1] == pytest.approx(12.2642087647, abs=1e-10)
    assert np.array_equal(run.sliding, times > 12.27) and not run.x[:, run.sliding].any()
    assert (np.diff(run.switch_times) >= 0).all()
    runs = psas.ensemble_response(twisting(), times, initial_states=[[10, 10]])
    assert runs.success.all() and np.array_equal(runs.states[:, 0], run.x)


@pytest.mark.parametrize("seed", seeds(10))
def test_random_twisting_rests_when_the_geometric_series_says(seed):
    rng = np.random.default_rng(seed)
    second = 10 ** rng.uniform(-9, 5)
    metre = 10 ** rng.uniform(-6, 6)
    ratio = rng.uniform(0.02, 0.95)
    rest = np.array([metre * rng.choice([0, rng.standard_normal()]), 0])
    mixing = np.eye(2)
    if seed % 2:
        mixing = np.array([[1, rng.normal() * second], [0, 1]])
    A = mixing @ CHAIN @ np.linalg.inv(mixing)
    modes = [(A, mixing @ [0, -(p + ratio * q) * metre / second**2]) for p, q in SIGNS]
    regions = [(-np.diag(signs) @ np.linalg.inv(mixing), -rest * signs) for signs in SIGNS]
    slow, fast = 1 - ratio, 1 + ratio
    time = second * math.sqrt(2 * slow) * (1 / slow + 1 / fast) / (1 - math.sqrt(slow / fast))
    system = psas.switching_system(modes, regions=regions)
    start = np.add(rest, [metre, 0])
    run = psas.switching_response(system, [0, 1.001 * time, 1e3 * time], 0, start)
    assert run.switch_times[-1] == pytest.approx(time, rel=1e-5, abs=0)
    assert_allclose(run.x.T[1:] * [1, second], [rest, rest], rtol=0, atol=1e-12 * metre)


def test_a_filter_of_the_state_decays_on_after_the_rest():
    system = twisting(A=[[0, 1, 0], [0, 0, 0], [1, 0, -0.2]])
    before = psas.switching_response(system, [0, 12.2642], initial_state=[10, 10, 0])
    run = psas.switching_response(system, [0, 20], initial_state=[10, 10, 0])
    assert_allclose(run.x[:, -1], [0, 0, before.x[2, -1] * np.exp(-0.2 * 7.7358)], rtol=1e-10)


def test_a_constant_load_is_held():
    run = psas.switching_response(twisting(), 100, 2, [10, 10])
    assert run.sliding[-1] and not run.x[:, -1].any()


@pytest.mark.parametrize(
    ("system", "inputs"),
    [
        (twisting(), [0, 0, 50]),
        (twisting(A=[[0, 1, 0], [0, 0, 1e-3], [0, 0, 0.1]]), 0),
        (psas.forced(twisting(), 1, omega=0.1), 0),
    ],
)
def test_a_push_that_changes_leaves_the_rest_unsure(system, inputs):
    with pytest.raises(psas.SimulationError, match="pile up"):
        psas.switching_response(system, [0, 50, 200], inputs, np.full(system.nstates, 10))
