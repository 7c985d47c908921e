"""Plants and checks that the synthesis tests share."""

import control as ct
import numpy as np

import psas_control as psas
from tests.synthesis.oracle import measure, worst_error

s = ct.tf("s")


def transformed(plant, T):
    """Return the plant with the state ``T @ x``."""
    inverse = np.linalg.inv(T)
    return ct.ss(T @ plant.A @ inverse, T @ plant.B, plant.C @ inverse, plant.D)


def rotation(n, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((n, n)))[0]


def mass_chain(count, stiffness=40.0, damping=0.05):
    """Unit masses joined by springs, pushed at one end and measured at the other."""
    links = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    links[0, 0] = links[-1, -1] = 1
    A = np.block([[0 * links, np.eye(count)], [-stiffness * links, -damping * links]])
    return ct.ss(A, np.eye(2 * count)[:, [count]], np.eye(2 * count)[[count - 1]], 0)


def disturbed_spring(pole=-2.0):
    """A spring whose third state decays by itself, beyond the input's reach."""
    return ct.ss([[0, 1, 0], [-4, -0.4, 1], [0, 0, pole]], [[0], [1], [0]], [[1, 0, 1]], 0)


def two_axes():
    """Two equal masses, each with its own force: no single input controls both."""
    return ct.ss(np.kron(np.eye(2), [[0, 1], [0, 0]]), np.eye(4)[:, [1, 3]], np.eye(4)[[0, 2]], 0)


def verified(plant, *, period=2.0, amplitude=0.5, offset=0.0, duty=0.5, output=0, **options):
    """Synthesize, and check the design with scipy alone, from a distant start."""
    wanted = {"period": period, "amplitude": amplitude, "offset": offset, "duty": duty}
    design = psas.synthesize(plant, **wanted, output=output, **options)
    assert design.certificate.globally_stable is True
    start = -30 * design.cycle.states([0.1 * period])[:, 0]
    figures = measure(design.plant, design.controller, period, start, output=output)
    assert worst_error(figures, **wanted) < 1e-6
    size = design.peak_input.max()
    np.testing.assert_allclose(design.peak_input, figures["peak_input"], atol=1e-6 * size)
    return design
