"""The half-period equation of a relay loop, against dense exponentials and Fourier series."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
from scipy.optimize import brentq

import psas_control as psas
from psas_control.cycles.search.relay import symmetric_orbits
from psas_control.cycles.search.square_wave import SquareWaveResponse, block_diagonal_form

RINGING = np.array([[-0.01, 3], [-3, -0.01]])
MATRICES = {
    "distinct poles": scipy.linalg.block_diag(RINGING, -1, -20, 0.05),
    "an integrator": np.diag([0.0, -1, -2]),
    "zero": np.zeros((3, 3)),
    "three integrators": scipy.linalg.block_diag(np.eye(3, k=1), -1),
    "a long chain of lags": np.eye(40, k=1) - np.eye(40),
    "a repeated pair": np.kron(np.eye(2), RINGING) + np.eye(4, k=2),
    "two clusters": np.diag([-1.0, -1, -5, -5, -9]) + np.eye(5, k=1),
    "nearly repeated poles": np.diag([-1, -1 - 1e-7, -1 - 1e-3, -4]) + np.eye(4, k=1),
}


@pytest.mark.parametrize("is_rotated", [False, True])
@pytest.mark.parametrize("name", MATRICES)
def test_the_periodic_start_agrees_with_dense_exponentials(name, is_rotated):
    rng = np.random.default_rng(0)
    A = MATRICES[name]
    n = len(A)
    if is_rotated:
        rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
        A = rotation @ A @ rotation.T
    push = rng.normal(size=n)
    basis, blocks = block_diagonal_form(A)
    np.testing.assert_allclose(A @ basis, basis @ scipy.linalg.block_diag(*blocks), atol=1e-10)

    half_periods = np.geomspace(1e-5, 10 if "integrator" in name else 300, 25)
    found = SquareWaveResponse(A, push).starts(half_periods)[0]
    generator = np.vstack([np.column_stack([A, push]), np.zeros(n + 1)])
    for half_period, state in zip(half_periods, found, strict=True):
        flow = scipy.linalg.expm(generator * half_period)
        expected = -np.linalg.solve(flow[:n, :n] + np.eye(n), flow[:n, n])
        np.testing.assert_allclose(state, expected, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("decades", [0, 6])
def test_a_structure_with_many_modes_has_the_cycle_of_tsypkins_series(decades):
    rng = np.random.default_rng(0)
    omegas = np.geomspace(10, 100, 20)
    plant = ct.ss(ct.tf(1, [1, 3, 3, 1]))
    for omega in omegas:
        plant += ct.ss([[0, omega], [-omega, -0.04 * omega]], [0, omega], [1e-5, 0], 0)
    units = 10 ** rng.uniform(-decades, decades, plant.nstates)
    plant = ct.ss(plant.A * units / units[:, None], plant.B / units[:, None], plant.C * units, 0)

    def output_at_switch(period):
        orders = np.arange(1, 20_000, 2)
        s = 2j * np.pi / period * orders
        modes = 1e-5 * omegas**2 / (s[:, None] ** 2 + 0.04 * omegas * s[:, None] + omegas**2)
        return 4 / np.pi * ((1 / (s + 1) ** 3 + modes.sum(axis=1)).imag / orders).sum()

    expected = brentq(lambda period: output_at_switch(period) + 0.1, 4, 6)
    periods = [
        orbit.period for orbit in symmetric_orbits(psas.relay_feedback(plant, hysteresis=0.1))
    ]
    assert periods == pytest.approx([expected], rel=1e-8)
