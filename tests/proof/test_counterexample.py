import control as ct
import numpy as np
import pytest
import scipy.linalg

import psas_control as psas
from tests.plants import PAPER_MODES
from tests.proof.relay_loops import random_relay
from tests.proof.two_mode_systems import disguised, oscillator
from tests.published import build


def assert_disproved(system, words):
    certificate = psas.certify(system)
    assert certificate.globally_stable is False
    assert words in certificate.reason


@pytest.mark.parametrize(
    "name", ["huan_yang_three_cycles", "node_node_two_cycles", "astrom_example_2_two_cycles"]
)
def test_a_second_cycle(name):
    assert_disproved(build(name), "second cycle")


@pytest.mark.parametrize(
    ("system", "words"),
    [
        (oscillator(rests=(-0.01, -1)), "stable equilibrium"),
        (oscillator(k=(-0.01, 2), rests=(-200, -1)), "escape"),
        (oscillator(a=(-1, -1)), "escape"),
        (psas.relay_feedback(ct.tf([1, 2, 1.5], [1, 3, 3, 1])), "settles"),
    ],
    ids=["equilibrium", "saddle beyond a stable cycle", "growing swings", "sliding to rest"],
)
def test_evidence_survives_a_disguise(system, words):
    assert_disproved(system, words)
    assert_disproved(disguised(np.random.default_rng(0), system), words)


def test_leaving_every_region_is_an_escape():
    regions = [([[1, 0], [0, 1]], [0, 0]), ([[-1, 0], [0, 1]], [0, -2.39])]
    assert_disproved(psas.switching_system(PAPER_MODES, regions=regions), "every region")


def test_a_continuum_of_closed_orbits():
    assert_disproved(oscillator(a=(0, 0), jump=0), "continuum")


@pytest.mark.parametrize("system", [random_relay(40), build("mckean")], ids=["relay", "mckean"])
def test_a_cycle_that_only_simulation_supports_is_undecided(system):
    certificate = psas.certify(system)
    assert certificate.globally_stable is None
    assert "one cycle and no counterexample" in certificate.reason


def test_a_long_transient_is_no_escape():
    """Mode 0 is unstable, and runs grow for thousands of swings before they reach the cycle."""
    system = oscillator(a=(-1e-4, 3e-4))
    assert psas.certify(system).globally_stable is None


def test_uncoupled_oscillators_have_a_continuum_of_phases():
    assert_disproved(psas.couple([oscillator()] * 2, np.zeros((2, 2)), np.eye(2)), "continuum")


@pytest.mark.parametrize(
    ("A", "push"),
    [([[0, 1], [0, -1]], [0, 1e-11]), ([[-1e-14, 0], [0, -1]], [2e-14, 1])],
    ids=["drift", "slow pole"],
)
def test_a_slow_approach_to_the_switch_is_no_escape(A, push):
    modes = [(A, side * np.array(push)) for side in (1, -1)]
    system = psas.switching_system(modes, ([1, 0], 0), hysteresis=1)
    assert psas.certify(system).globally_stable is None


@pytest.mark.parametrize(("pole", "verdict"), [(-1e-13, None), (0, False)])
def test_a_slow_decay_is_no_continuum(pole, verdict):
    modes = [(scipy.linalg.block_diag(m.A, pole), [*m.b, 0]) for m in oscillator().modes]
    assert psas.certify(psas.switching_system(modes, ([1, 0, 0], 0))).globally_stable is verdict


def test_a_start_outside_every_region_is_no_escape():
    modes = [(scipy.linalg.block_diag(m.A, -1), [*m.b, 0]) for m in oscillator().modes]
    slabs = [([[side, 0, 0], [0, 0, 1], [0, 0, -1]], [0, 1e-8, 1e-8]) for side in (1, -1)]
    assert psas.certify(psas.switching_system(modes, regions=slabs)).globally_stable is None


def test_switches_that_pile_up_are_a_rest_only_in_the_plane():
    """A twisting controller brings two states to rest, while an oscillator beside it goes on."""
    quadrants = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    modes = [([[0, 1], [0, 0]], [0, -2 * p - v]) for p, v in quadrants]
    regions = [(-np.diag(signs), [0, 0]) for signs in quadrants]
    twisting = psas.switching_system(modes, regions=regions)
    assert_disproved(twisting, "pile up")
    pair = psas.couple([twisting, oscillator()], np.zeros((2, 2)), np.eye(2))
    assert psas.certify(pair).globally_stable is None


@pytest.mark.parametrize(("a", "jump"), [(1e-9, 1e-13), (1e-11, 1e-12)])
def test_a_nearly_neutral_cycle_found_twice_is_no_second_cycle(a, jump):
    assert psas.certify(oscillator(a=(a, a), jump=jump)).globally_stable is None
