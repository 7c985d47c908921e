import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg

import psas_control as psas
from psas_control.cycles.search.find import enumerated_orbits
from psas_control.proof.certify import quick_certificate
from tests.plants import FIVE_PLANTS, PAPER_MODES, cart_pendulum, paper_system, spring
from tests.proof.relay_loops import random_relay
from tests.proof.two_mode_systems import (
    disguised,
    distance_at_end,
    lifted,
    observer_loop,
    oscillator,
    random_system,
)


@pytest.fixture
def without_search(monkeypatch):
    """Leave the verdict to the proof alone."""
    monkeypatch.setattr("psas_control.proof.counterexample._counterexamples", lambda *_: iter([]))


def condition(certificate, words):
    (found,) = (each for each in certificate.conditions if words in each.name)
    return found


def test_the_papers_example_meets_every_condition():
    certificate = psas.certify(paper_system())
    assert certificate.globally_stable is True
    assert len(certificate.conditions) == 13
    assert all(each.verdict is True and 0 < each.margin <= 1 for each in certificate.conditions)
    # The equilibria lie at s = 1 and s = -1/4; mode 0's poles have a = 5 and k = 3.
    assert condition(certificate, "mode 0's equilibrium").margin == pytest.approx(0.8)
    assert condition(certificate, "mode 0 has distinct").margin == pytest.approx(12 / 37)
    assert condition(certificate, "segment").margin == pytest.approx(2 / (2 + 3**0.5 + 2**0.5 / 4))


def test_two_half_planes_count_as_a_surface():
    system = psas.switching_system(PAPER_MODES, regions=[([2, 0], 0), ([-3, 0], 0)])
    assert psas.certify(system).globally_stable is True


def test_the_stiff_palladium_model_is_certified_once_its_sign_is_right():
    def model(rate):
        modes = [
            (np.diag([-0.0083, -1]), [0.0083, 0.747]),
            (np.diag([rate, -0.83]), [0, 0.747]),
        ]
        return psas.switching_system(modes, ([0.4115, 1], 1.132))

    assert psas.certify(model(-0.1)).globally_stable is True
    assert psas.certify(model(+0.1)).globally_stable is False


@pytest.mark.parametrize(("a", "k", "paper"), [(1, 2, False), (2, 1, None), (1e8, 1e8, True)])
def test_foci_and_repeated_or_stiff_poles_are_certified(a, k, paper):
    certificate = psas.certify(oscillator((a, a), (k, k)))
    assert certificate.globally_stable is True
    poles = condition(certificate, "mode 0 has distinct")
    assert poles.verdict is paper
    assert not poles.required


@pytest.mark.parametrize(("jump", "verdict"), [(1e-6, True), (0, False), (-1e-6, False)])
def test_the_segment_decides(jump, verdict):
    rng = np.random.default_rng(0)
    system = oscillator(jump=jump)
    for each in (system, disguised(rng, system), disguised(rng, lifted(rng, system))):
        assert psas.certify(each).globally_stable is verdict


@pytest.mark.parametrize(
    "system",
    [
        oscillator(a=(0, 0)),
        oscillator(rests=(1, 0)),
        psas.switching_system(
            [([[0, 1], [0, -1]], [0, 1]), ([[0, 1], [-1, -1]], [1, -2])], ([1, 0], 0)
        ),
    ],
    ids=["undamped", "equilibrium on the line", "pole at zero"],
)
def test_a_margin_within_rounding_of_zero_is_no_proof(system, without_search):
    for seed in range(20):
        certificate = psas.certify(disguised(np.random.default_rng(seed), system))
        assert certificate.globally_stable is None
        assert "not clear" in certificate.reason


@pytest.mark.parametrize("plant", FIVE_PLANTS)
def test_designs_and_their_observer_loops_are_certified_in_any_coordinates(plant):
    rng = np.random.default_rng(1)
    design = psas.synthesize(plant(), period=2, amplitude=0.5, duty=0.3)
    for system in (design.system, observer_loop(design)):
        hidden = disguised(rng, system)
        assert psas.certify(system).globally_stable is True
        assert psas.certify(hidden).globally_stable is True
        start = 1e3 * rng.normal(size=system.nstates)
        assert distance_at_end(system, psas.find_limit_cycle(system), start) < 1e-8


def test_modes_may_have_their_own_oscillator_poles():
    poles = [[-1 + 2j, -1 - 2j, -2, -3], [-1.5, -4, -2, -3]]
    design = psas.synthesize(cart_pendulum(), period=2, amplitude=0.5, poles=poles)
    for system in (design.system, observer_loop(design)):
        certificate = psas.certify(system)
        assert certificate.globally_stable is True
        assert condition(certificate, "multipliers").verdict is True


def test_large_gains_do_not_hide_the_structure():
    plant = ct.ss(np.diag(np.arange(1.0, 7)), np.ones((6, 1)), np.eye(6)[0], 0)
    poles = [-0.6 + 1.9j, -0.6 - 1.9j, -2, -2.5, -3, -3.5]
    design = psas.synthesize(plant, period=2, amplitude=1, poles=poles)
    assert np.abs(design.controller.K).max() > 5000
    assert design.certificate.globally_stable is True


def test_a_plant_that_is_off_by_a_millionth_loses_the_structure_but_not_its_proof():
    design = psas.synthesize(cart_pendulum(), period=2, amplitude=0.5)
    state_loop = psas.closed_loop(cart_pendulum(length=0.5 * (1 + 1e-6)), design.controller)
    planar, plant = psas.synthesize(spring(), period=2, amplitude=0.5), spring()
    plant.A[1, 0] *= 1 + 1e-6
    for system in (state_loop, observer_loop(planar, plant)):
        certificate = quick_certificate(system, None)
        assert certificate.globally_stable is None
        assert condition(certificate, "order 2").verdict is False
        assert psas.certify(system).theorem == "Lyapunov"


@pytest.mark.parametrize(
    "extra",
    [ct.tf(1e-7, [1, 1e6]), ct.tf(1e-9, [1, 1e-4, 1e4]), ct.tf(1e-12, [1, 1e-5])],
    ids=["fast", "sharp", "slow"],
)
def test_a_weakly_visible_third_mode_is_seen(extra, without_search):
    planar = ct.ss(ct.tf([-1, 1], [1, 1, 2]))
    A, B, C, _ = ct.ssdata(ct.tf2ss(extra, method="scipy"))
    assert psas.certify(psas.relay_feedback(planar + ct.ss(A, B, 0 * C, 0))).globally_stable is True
    certificate = quick_certificate(psas.relay_feedback(planar + ct.ss(A, B, C, 0)), None)
    assert condition(certificate, "order 2").verdict is False
    assert certificate.globally_stable is None


def test_stable_modes_that_pump_a_hidden_state_are_not_certified():
    shear = np.array([[-0.1, 5], [0, -0.1]])
    system = lifted(np.random.default_rng(0), oscillator(), 1, 2, [shear, shear.T])
    certificate = psas.certify(system)
    assert condition(certificate, "order 2").verdict is True
    assert certificate.globally_stable is False


def test_an_unstable_hidden_state_is_an_escape():
    modes = [(scipy.linalg.block_diag(m.A, 0.5), [*m.b, 0]) for m in oscillator().modes]
    certificate = psas.certify(psas.switching_system(modes, ([1, 0, 0], 0)))
    assert certificate.globally_stable is False
    assert condition(certificate, "mode 0 is stable").verdict is False


@pytest.mark.parametrize(
    ("pole", "heat", "hysteresis", "verdict"),
    [
        (-1, 2, 0.5, True),
        (0, 2, 0.5, True),
        (-1, 0.4, 0.5, False),
        (-1, 2, 0, False),
        (1, 2, 0.5, False),
    ],
)
def test_a_thermostat(pole, heat, hysteresis, verdict):
    system = psas.switching_system([(pole, heat), (pole, -2)], (1, 0), hysteresis=hysteresis)
    assert psas.certify(system).globally_stable is verdict


@pytest.mark.parametrize("fading", [0, 1])
def test_a_thermostat_among_other_states(fading):
    rng = np.random.default_rng(0)
    thermostat = psas.switching_system([(-1, 2), (-3, -2)], (1, 0), hysteresis=0.5)
    system = lifted(rng, thermostat, fading, 1)
    certificate = psas.certify(disguised(rng, system))
    assert certificate.globally_stable is True
    assert condition(certificate, "order 1").verdict is True


def test_hysteresis_sustains_a_second_order_relay_loop():
    plant = ct.tf(1, [1, 1, 1])
    assert psas.certify(psas.relay_feedback(plant, hysteresis=0.1)).globally_stable is True
    assert psas.certify(psas.relay_feedback(plant)).globally_stable is False


@pytest.mark.slow
def test_no_disguise_changes_a_verdict_and_no_run_contradicts_one(without_search):
    verdicts = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        system = random_system(rng)
        plain, hidden = psas.certify(system), psas.certify(disguised(rng, system))
        verdicts.append(plain.globally_stable)
        assert hidden.globally_stable is plain.globally_stable
        if plain.globally_stable:
            margins = [
                sorted(each.margin for each in one.conditions if "order" not in each.name)
                for one in (plain, hidden)
            ]
            assert margins[1] == pytest.approx(margins[0], abs=1e-6)
            cycle = psas.find_limit_cycle(system)
            for size in (1e-3, 1e4):
                assert distance_at_end(system, cycle, size * rng.normal(size=system.nstates)) < 1e-8
        elif plain.globally_stable is False and system.nstates == 2:
            assert list(enumerated_orbits(system)) == []
    assert min(map(verdicts.count, (True, False, None))) >= 10


def test_a_given_cycle_must_be_the_systems_own():
    cycle = psas.find_limit_cycle(paper_system())
    assert psas.certify(paper_system(), cycle=cycle).globally_stable is True
    with pytest.raises(ValueError, match="another system"):
        psas.certify(oscillator(), cycle=cycle)
    with pytest.raises(TypeError, match="LimitCycle"):
        psas.certify(oscillator(), cycle=3)
    with pytest.raises(TypeError, match="SwitchingSystem"):
        psas.certify(spring())


def test_a_certificate_prints_pickles_and_is_true_only_if_proved():
    certificate = psas.certify(paper_system())
    assert "the segment between the tangencies repels" in str(certificate)
    assert "<table>" in certificate._repr_html_()
    assert pickle.loads(pickle.dumps(certificate)).conditions == certificate.conditions
    assert certificate
    assert not psas.certify(oscillator(jump=-1))


@pytest.mark.parametrize("unit", [1e-18, 1, 1e9, 1e18])
@pytest.mark.parametrize("is_fading", [False, True])
def test_the_units_of_one_state_do_not_hide_a_resonance(unit, is_fading, without_search):
    def loop(weight):
        modes = []
        for a, side in ((1, 1), (1.5, -1)):
            A = scipy.linalg.block_diag([[0, 1], [-2, -a]], [[-0.05, 9], [-9, -0.05]], -1)
            A[1, 4] = is_fading * side * unit
            modes.append((A, side * np.array([-1, 3, 0, 20, 0 if is_fading else unit])))
        return psas.switching_system(modes, ([1, 0, weight, 0, 0], 0))

    assert psas.certify(loop(0)).globally_stable is True
    for weight in (1, 1e-8):
        assert condition(quick_certificate(loop(weight), None), "order 2").verdict is False


@pytest.mark.parametrize(("a", "jump"), [(1e-11, 1e-12), (1, 1e-13)])
def test_a_segment_that_repels_is_never_taken_for_empty(a, jump, without_search):
    """With the light damping, the cycle has a period near 1, and is far from small."""
    assert psas.certify(oscillator(a=(a, a), jump=jump)).globally_stable is None


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_distant_origin_does_not_hide_the_structure(is_shared):
    rng = np.random.default_rng(0)
    system = disguised(rng, lifted(rng, oscillator(a=(1, 1 if is_shared else 2))), decades=0)
    shift, (normal, offset) = 1e6 * rng.normal(size=4), system.surface
    modes = [(mode.A, mode.b - mode.A @ shift) for mode in system.modes]
    shifted = psas.switching_system(modes, (normal, offset + normal @ shift))
    assert psas.certify(shifted).globally_stable is True


@pytest.mark.parametrize("coupling", [1e-14, 1e-16, 1e-18])
def test_a_coupling_of_the_size_of_rounding_moves_no_equilibrium(coupling):
    A = [[-2, 0], [coupling, -5]]
    system = psas.switching_system([(A, [2, 2]), (A, [1, -2])], ([-1, 1], 0.1), hysteresis=0.25)
    assert psas.certify(system).globally_stable is False


@pytest.mark.parametrize(("order", "coupling"), [(3, 1e-17), (6, 1e-3), (8, 1e-3)])
def test_weak_one_way_couplings_cost_no_proof(order, coupling):
    poles = np.geomspace(1, 10, order)
    A = coupling * np.eye(order, k=-1) - np.diag(poles)
    plant = ct.ss(A, poles[:, None], np.ones((1, order)) / order, 0)
    assert psas.certify(psas.relay_feedback(plant, hysteresis=0.2), search=False)


@pytest.mark.parametrize("rate", [1e-146, 1e-150])
def test_underflow_proves_nothing(rate):
    loop = random_relay(95)  # It has two cycles.
    modes = [(rate * mode.A, rate * mode.b) for mode in loop.modes]
    slow = psas.switching_system(modes, loop.surface, hysteresis=loop.hysteresis)
    assert quick_certificate(slow, None).globally_stable is None


def test_modes_of_very_unlike_speed_are_only_undecided():
    first, second = psas.relay_feedback(ct.tf(1, [1, 3, 3, 1])).modes
    modes = [(first.A, first.b), (1e16 * second.A, 1e16 * second.b)]
    system = psas.switching_system(modes, (-first.C[0], 0), hysteresis=0.1)
    assert quick_certificate(system, None).globally_stable is None
