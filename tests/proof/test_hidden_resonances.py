import control as ct
import mpmath
import numpy as np
import pytest
import scipy.linalg
import slycot

import psas_control as psas
from psas_control.proof.certify import quick_certificate
from psas_control.proof.frequencies import peak_factor, resolving_frequencies
from tests.hunting import seeds

CORE = [[0, 1], [-2, -1]]


def relay_with(resonances, normal):
    A = scipy.linalg.block_diag(CORE, *([[0, w], [-w, -c]] for w, c in resonances))
    B = np.tile([0.0, 1], len(A) // 2)
    return psas.switching_system([(A, B), (A, -B)], (normal, 0))


def is_symmetric_cycle(system, period):
    """Say whether the half-period equation changes sign there, in 40 digits."""
    mode, n = system.modes[0], system.nstates

    def miss(half):
        field = mpmath.matrix(
            np.vstack([np.column_stack([mode.A, mode.b]), np.zeros(n + 1)]).tolist()
        )
        flow = mpmath.expm(field * half)
        start = mpmath.lu_solve(flow[:n, :n] + mpmath.eye(n), -flow[:n, n])
        return mpmath.fdot(system.surface.normal.tolist(), start)

    with mpmath.workdps(40):
        return miss(period / 2 * (1 - 1e-10)) * miss(period / 2 * (1 + 1e-10)) < 0


@pytest.mark.parametrize(
    "normal, periods",
    [
        ([1, -1, -1e-7, 0, 2e-7, 0], [3.141593] * 2 + [3.807967]),
        ([1, 1, 3e-7, 0, -6e-7, 0], [3.141593] * 2),
    ],
)
def test_two_resonances_that_cancel_at_their_own_frequency(normal, periods):
    system = relay_with([(2, 4e-8), (2, 8e-8)], normal)
    stable = [cycle.period for cycle in psas.find_limit_cycles(system, starts=0) if cycle.is_stable]
    assert stable == pytest.approx(periods, abs=5e-7)
    assert all(is_symmetric_cycle(system, period) for period in stable)
    certificate = psas.certify(system)
    assert certificate.globally_stable is False and "second cycle" in certificate.reason


@pytest.mark.parametrize("seed", seeds(40))
def test_no_resonance_hides_from_the_residual(seed):
    """Weights are chosen so that the resonances cancel at every pole but a few, or at none."""
    rng = np.random.default_rng(seed)
    count, omega, width = rng.integers(1, 5), 10 ** rng.uniform(-2, 2), 10 ** rng.uniform(-10, -2)
    centres = omega * (1 + width * rng.normal(size=count) * rng.integers(2))
    dampings = omega * width * 10 ** rng.uniform(0, 1, count)

    def responses(w):
        s = 1j * np.asarray(w)[:, None]
        shared = (centres - s.imag) * (centres + s.imag) + dampings * s
        return np.stack([centres / shared, s / shared], axis=2).reshape(len(s), 2 * count)

    blind = responses(np.append(centres, omega * (1 + width))[: count - 1])
    weights = scipy.linalg.null_space(np.vstack([blind.real, blind.imag]))[:, 0]
    near = (centres + dampings * np.linspace(-8, 8, 801)[:, None]).ravel()
    core = np.hypot(1, near) / np.abs(2 - near**2 + 1j * near)
    misfit = 10 ** rng.uniform(-4, 1)
    weights *= misfit / (np.abs(responses(near) @ weights) / core).max()
    system = relay_with(zip(centres, dampings, strict=True), [1, rng.choice([-1, 1]), *weights])
    assert quick_certificate(system, None).globally_stable is None


@pytest.mark.parametrize("seed", seeds(40))
def test_the_samples_bound_the_h_infinity_norm(seed):
    rng = np.random.default_rng(seed)
    pairs = rng.integers(1, 7)
    omegas = 10 ** rng.uniform(-2, 2) * (1 + 10 ** rng.uniform(-4, 0) * rng.random(pairs))
    blocks = [
        [[-z, w], [-w, -z]]
        for w, z in zip(omegas, omegas * 10 ** rng.uniform(-4, 1, pairs), strict=True)
    ]
    A, n = scipy.linalg.block_diag(*blocks), 2 * pairs
    B, C, D = rng.normal(size=(n, 1)), rng.normal(size=(1, n)), rng.normal(size=(1, 1))
    norm = slycot.ab13dd("C", "I", "N", "D", n, 1, 1, A, np.eye(n), B, C, D)[0]
    poles = np.linalg.eigvals(A)
    sampled = resolving_frequencies(poles)
    largest, factor = np.abs(ct.ss(A, B, C, D)(1j * sampled)).max(), peak_factor(sampled, poles)
    # Slycot's value is a gain that is reached, but now and then it misses a higher peak.
    assert norm <= largest * factor and factor < 1.1


@pytest.mark.slow
@pytest.mark.parametrize("lag", [1e-11, 1e-14, 1e-16, 1e-20])
def test_no_run_escapes_from_a_relay_around_a_stiff_stable_plant(lag):
    system = psas.relay_feedback(ct.tf(1, np.polymul([1, 1, 2], [lag, 1])))
    assert "escape" not in psas.certify(system).reason


@pytest.mark.parametrize("fast", [1, 1e4, 1e7, 1e10])
def test_a_fast_idle_state_hides_no_second_cycle(fast):
    """scipy reaches periods 21.50425 and 38.03084, from (0, 1, 0) and (0, 10, 0)."""
    A0 = [[0, 1, 0, 0], [-2, -0.2, 1, 0], [0, 0, -0.05, 0], [0, 0, 0, -fast]]
    A1 = [[0, 2, 0, 0], [-2, -0.2, 0, 0], [0, 3.3, -0.05, 0], [0, 0, 0, -fast]]
    modes = [(A0, [-1, 1.2, 0, 0]), (A1, [-2, -0.8, -3.3, 0])]
    certificate = psas.certify(psas.switching_system(modes, ([1, 0, 0, 0], 0), hysteresis=0.3))
    assert certificate.globally_stable is not True
    assert [each.verdict for each in certificate.conditions if "order 2" in each.name] == [False]
