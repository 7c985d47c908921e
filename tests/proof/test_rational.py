"""`rigorous=True`: the planar conditions in rational arithmetic."""

import numpy as np
import pytest

import psas_control as psas
from psas_control.proof.certify import quick_certificate
from psas_control.proof.rational import exact_verdict
from psas_control.proof.switching_signal import TwoModes
from tests.hunting import seeds
from tests.plants import cart_pendulum, paper_system, spring
from tests.proof.two_mode_systems import oscillator, random_planar


def verdict(system, **options):
    certificate = psas.certify(system, search=False, **options)
    return certificate.globally_stable, certificate.theorem, certificate.rigorous


def test_a_certificate_names_its_theorem_and_its_arithmetic():
    cart = psas.synthesize(cart_pendulum(), period=3, amplitude=0.2)
    assert verdict(paper_system()) == (True, "planar", False)
    assert verdict(paper_system(), rigorous=True) == (True, "planar", True)
    assert verdict(cart) == (True, "structural", False)
    assert verdict(cart, rigorous=True) == (True, "Lyapunov", True)
    assert "Lyapunov theorem, checked with rounding" in str(psas.certify(cart, rigorous=True))


def test_a_generator_has_the_structure_exactly():
    design = psas.synthesize(spring(), period=2, amplitude=0.5, regulate=True)
    assert verdict(design, rigorous=True) == (True, "structural", True)


@pytest.mark.parametrize(
    ("jump", "has_cycle"), [(2.0**-50, True), (0, False), (-(2.0**-50), False)]
)
def test_the_last_bit_decides(jump, has_cycle):
    assert verdict(oscillator(jump=jump), rigorous=True) == (has_cycle, "planar", True)


@pytest.mark.parametrize(
    ("pole", "hysteresis", "expected"),
    [(-1, 0.5, True), (0, 0.5, True), (-1, 0, False), (-1, 1, None)],
)
def test_a_thermostat(pole, hysteresis, expected):
    modes = [([[pole]], [1]), ([[pole]], [-1])]
    system = psas.switching_system(modes, ([1], 0), hysteresis=hysteresis)
    assert verdict(system, rigorous=True)[0] is expected


def test_a_proof_in_floating_point_does_not_pass_for_rigorous(monkeypatch):
    cart = psas.synthesize(cart_pendulum(), period=3, amplitude=0.2)
    monkeypatch.setattr("psas_control.proof.lyapunov.theorem.MOST_STATES", 3)
    certificate = psas.certify(cart, rigorous=True, search=False)
    assert certificate.globally_stable is None and "only up to rounding" in certificate.reason


@pytest.mark.parametrize("seed", seeds(40))
def test_it_agrees_with_floating_point_where_that_is_clear(seed):
    system = random_planar(np.random.default_rng(seed), hysteresis=0.3 * (seed % 2))
    exact = exact_verdict(TwoModes.of(system))
    assert (exact and exact.has_cycle) is quick_certificate(system, None).globally_stable
