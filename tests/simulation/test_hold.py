import control as ct
import mpmath
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from psas_control.base.exponential import Hold
from psas_control.controllers.estimator import sampled_gain
from tests.plants import FIVE_PLANTS, cart_pendulum


@pytest.mark.parametrize("plant", FIVE_PLANTS)
@pytest.mark.parametrize("time_unit", [1e-9, 1, 1e5])
def test_flow_in_any_units(plant, time_unit):
    plant = plant()
    n = plant.nstates
    units = 10.0 ** np.random.default_rng(n).integers(-9, 9, n)
    hold = Hold(plant.A * units[:, None] / units / time_unit, plant.B * units[:, None] / time_unit)
    durations = np.array([0, 1e-7, 0.3, 0.77])
    found = hold.advanced(np.tile(units, (4, 1)), np.ones((4, 1)), durations * time_unit)
    field = mpmath.matrix(np.block([[plant.A, plant.B], [np.zeros(n + 1)]]).tolist())
    wanted = [list(mpmath.expm(field * t) * mpmath.ones(n + 1, 1))[:n] for t in durations]
    assert_allclose(found / units, np.array(wanted, dtype=float), atol=1e-13, rtol=1e-13)


def error_matrix(A, C, L, dt):
    return scipy.linalg.expm(A * dt) - sampled_gain(A, C, L, dt) @ C


@pytest.mark.parametrize("seed", range(12))
def test_sampled_observer_has_the_continuous_poles(seed):
    random = np.random.default_rng(seed)
    n, p = random.integers(2, 7), random.integers(1, 4)
    A, C = random.normal(size=(n, n)), random.normal(size=(p, n))
    L = ct.lqe(A, np.eye(n), C, np.eye(n), np.eye(p))[0]
    wanted = np.poly(scipy.linalg.expm((A - L @ C) * 0.2))
    assert_allclose(np.poly(error_matrix(A, C, L, 0.2)), wanted, atol=1e-8)


def test_repeated_poles_and_one_that_the_observer_leaves():
    A = scipy.linalg.block_diag([[0.0, 1], [0, 0]], -3)
    C, L = np.array([[1.0, 0, 0]]), np.array([[6.0], [9], [0]])
    assert_allclose(np.poly(error_matrix(A, C, L, 0.1)), np.poly([np.exp(-0.3)] * 3))


def test_gain_tends_to_the_continuous_one():
    A, _, C, _ = ct.ssdata(cart_pendulum())
    L = ct.place(A.T, C.T, [-5, -6, -7, -8]).T
    assert_allclose(sampled_gain(A, C, L, 1e-8) / 1e-8, L, atol=1e-4)


@pytest.mark.parametrize("speed", [30, 1e3, 1e5])
def test_observer_far_faster_than_the_samples(speed):
    A, _, C, _ = ct.ssdata(cart_pendulum())
    L = np.zeros((4, 2))
    L[:2, 0] = L[2:, 1] = 11 * speed, 30 * speed**2
    assert np.abs(np.linalg.eigvals(error_matrix(A, C, L, 0.04))).max() <= 0.25


def test_stiff_plant():
    A, C = np.array([[0, 1, 0], [0, -1, 1e7], [0, 0, -1e7]]), np.array([[1.0, 0, 0]])
    poles = np.linalg.eigvals(error_matrix(A, C, np.array([[6.0], [6], [0]]), 0.05))
    assert np.abs(poles).max() < np.exp(-1.5 * 0.05)


def test_sampling_that_hides_an_oscillation():
    A, C, L = np.array([[0.0, 1], [-1, 0]]), np.array([[1.0, 0]]), np.array([[3.0], [1]])
    with pytest.raises(ValueError, match="shorter dt"):
        sampled_gain(A, C, L, 2 * np.pi)
