"""Loops on the very boundary of stability, in disguise, of which nothing may be proved."""

import control as ct
import numpy as np
import pytest
import scipy.linalg

import psas_control as psas
from psas_control.base.exponential import Exponential
from psas_control.base.linalg import LARGE, absolute_radius, surely_decays
from psas_control.evaluation.evaluate import evaluate, proof_of
from psas_control.evaluation.reports.design import loop_of
from psas_control.model.plant import as_plant
from tests.hunting import seeds
from tests.plants import paper_system, spring
from tests.proof.two_mode_systems import disguised, lifted, oscillator, stable_matrix

DAMPED = np.array([[0, 1], [-1, -0.4]])
QUADRANTS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[-1, 0], [0, -1]], [[-1, 0], [0, 1]]])


def undamped(rng):
    """Return a matrix with poles on the axis: an integrator, a resonance, or a repeated one."""
    ringing = 10 ** rng.uniform(-1, 1) * np.array([[0, 1], [-1, 0]])
    repeated = np.kron(np.eye(2), ringing) + np.eye(4, k=2)
    return [np.zeros((1, 1)), ringing, ringing, repeated][rng.integers(4)]


def coordinates(rng, size, skew=3, decades=6):
    """Return a change of coordinates and units, whose condition is up to ``10**skew`` in any."""
    first, second = np.linalg.qr(rng.normal(size=(2, size, size)))[0]
    mixing = first * np.geomspace(1, 10 ** rng.uniform(0, skew), size) @ second
    units = 10 ** rng.uniform(-decades, decades, size)
    return units[:, None] * mixing, np.linalg.inv(mixing) / units


def skewed(rng, system):
    T, back = coordinates(rng, system.nstates)
    modes = [(T @ mode.A @ back, T @ mode.b) for mode in system.modes]
    surface = system.surface.normal @ back, system.surface.offset
    return psas.switching_system(modes, surface, hysteresis=system.hysteresis)


def wedges(cores=(DAMPED,) * 4, pushes=(0.5,) * 4, follower=((-1.0,),), drive=0, level=0, T=None):
    """Return a loop with a mode for each quadrant. With the defaults, its core has one cycle."""
    size = len(follower)
    T, back = T or (np.eye(2 + size),) * 2
    modes = []
    for core, push, side in zip(cores, pushes, (-1, -1, 1, 1), strict=True):
        A = scipy.linalg.block_diag(core, follower)
        A[2:, 0] = drive
        b = np.r_[side * push, -side * (1 + 0.4 * push), np.full(size, level)]
        modes.append((T @ A @ back, T @ b))
    regions = [(H @ back[:2], np.zeros(2)) for H in QUADRANTS]
    return psas.switching_system(modes, regions=regions)


def is_proved(system, **options):
    return bool(psas.certify(system, search=False, **options))


@pytest.mark.parametrize("pole", [-1, -1e13, -1e30])
@pytest.mark.parametrize("level", [0, 1e15])
def test_wedges_are_compared_on_their_own_scale(pole, level):
    beside = {"follower": [[pole]], "level": level}
    assert is_proved(wedges(**beside))
    assert not is_proved(wedges(cores=[DAMPED] * 3 + [[[0, 1], [-1, 3]]], **beside))
    assert not is_proved(wedges(pushes=[0.5, 0.5, 0.5, -40], **beside))


@pytest.mark.parametrize("seed", seeds(30))
def test_no_cascade_on_the_boundary_is_proved(seed):
    rng = np.random.default_rng(seed)
    fast = [[-(10 ** rng.uniform(0, 9))]]
    on_boundary = [
        {"follower": undamped(rng)},
        {"follower": fast, "cores": [[[0, 1], [-1, 0]]] * 4},
        {"follower": fast, "pushes": [0] * 4},
    ][seed % 3]
    T = coordinates(rng, 2 + len(on_boundary["follower"]))
    assert not is_proved(wedges(drive=rng.normal(), T=T, **on_boundary))


@pytest.mark.parametrize("seed", seeds(12))
def test_no_planar_or_structural_loop_on_the_boundary_is_proved(seed):
    rng = np.random.default_rng(seed)
    follower = undamped(rng)
    system = [
        oscillator(a=(0, 0)),
        oscillator(jump=0),
        oscillator(rests=(0.5, -1), hysteresis=0.5),
        lifted(rng, oscillator(), driven=len(follower), driven_matrices=[follower] * 2),
    ][seed % 4]
    if system.nstates == 2 and rng.random() < 0.5:
        system = lifted(rng, system)
    assert not is_proved(disguised(rng, system))


@pytest.mark.parametrize("seed", seeds(3))
def test_no_relay_around_an_undamped_mode_gets_a_lyapunov_proof(seed):
    rng = np.random.default_rng(seed)
    lag = ct.ss(ct.tf(1, [1, 3, 3, 1]))
    A = scipy.linalg.block_diag(lag.A, undamped(rng))
    A[-1, :3] = lag.C
    extra = len(A) - 3
    plant = ct.ss(A, np.pad(lag.B, [(0, extra), (0, 0)]), np.pad(lag.C, [(0, 0), (0, extra)]), 0)
    system = skewed(rng, psas.relay_feedback(plant, hysteresis=0.1))
    assert not is_proved(system, rigorous=bool(seed % 2))


@pytest.mark.parametrize("seed", seeds(3))
def test_a_multiplier_of_one_from_two_stable_followers_is_not_proved(seed):
    """Each mode shears the followers, by as much as makes up for their decay over a cycle."""
    rng = np.random.default_rng(seed)
    core = oscillator()
    dwell = psas.find_limit_cycle(core).dwell_times[0]
    decay = rng.uniform(0.05, 0.5)
    shear = 2 * np.sinh(decay * dwell) / dwell * np.eye(2, k=1)
    followers = [each - decay * np.eye(2) for each in (shear, shear.T)]
    assert not is_proved(skewed(rng, lifted(rng, core, driven=2, driven_matrices=followers)))


def verdicts(A, step):
    """Return whether the poles surely decay, in continuous time and over one step."""
    transition = Exponential(np.pad(A, [(0, 0), (0, 1)]))(step)[:, :-1]
    return surely_decays(A), surely_decays(transition, span=step * absolute_radius(A))


@pytest.mark.parametrize("seed", seeds(20))
def test_rounding_does_not_make_a_pole_decay(seed):
    rng = np.random.default_rng(seed)
    stable = stable_matrix(rng, LARGE + 1 if seed % 5 == 0 else 3)
    marginal = undamped(rng)
    step = 10 ** rng.uniform(-3, 1)
    T, back = coordinates(rng, len(stable) + len(marginal), skew=5)
    A = scipy.linalg.block_diag(stable, marginal)
    assert not any(verdicts(T @ A @ back, step))
    T, back = coordinates(rng, len(stable), skew=2)
    assert all(verdicts(T @ stable @ back, step))


@pytest.fixture(scope="module")
def driven():
    asked = {"period": 2, "amplitude": 0.5, "dt": 0.01, "regulate": True, "rhythm": "controller"}
    return psas.output_feedback(psas.synthesize(spring(), **asked))


def shaken(mode, T=None):
    """Return the spring, with a mode that its output drives and that does not act back."""
    A = scipy.linalg.block_diag(spring().A, mode)
    A[-1, 0] = 1
    T, back = T or (np.eye(len(A)),) * 2
    return ct.ss(T @ A @ back, T[:, 1:2], back[:1], 0)


def test_a_driven_loop_with_an_undamped_mode_is_not_proved(driven):
    rates = [np.pi, *range(1, 10)]
    result = psas.robustness(driven, [shaken([[0, 1], [-w * w, 0]]) for w in rates])
    assert not result.proved.any()
    assert all("does not clearly decay" in reason for reason in result.reasons)
    assert psas.robustness(driven, [shaken([[0, 1], [-9, -0.1]])]).proved.all()


@pytest.mark.parametrize("seed", seeds(12))
def test_no_linear_proof_holds_on_the_boundary(driven, seed):
    rng = np.random.default_rng(seed)
    mode = undamped(rng) * 10 ** rng.uniform(0, 3)
    mode = scipy.linalg.block_diag([[-(10 ** rng.uniform(0, 7))]], mode)
    plant = as_plant(shaken(mode, coordinates(rng, 2 + len(mode))))
    loop = loop_of(driven)
    assert not proof_of(loop.controller, loop.scenario_on(plant))


@pytest.mark.parametrize("rate", range(1, 6))
def test_sampled_gains_that_leave_a_mode_undamped_are_not_proved_bounded(rate):
    loop = loop_of(psas.synthesize(spring(), period=2, amplitude=0.5, dt=0.01))
    gains = loop.controller
    normal, level = gains.surface
    K = np.pad(gains.K, [(0, 0), (0, 0), (0, 2)])
    padded = psas.SwitchingController(K, gains.d, (np.pad(normal, (0, 2)), level))
    plant = as_plant(shaken([[0, 1], [-rate * rate, 0]]))
    assert not evaluate(padded, loop.goal.scenario_on(plant)).is_bounded


def in_units(system, units):
    modes = [(m.A * units[:, None] / units, m.b * units) for m in system.modes]
    if system.surface is None:
        return psas.switching_system(modes, regions=[(H / units, h) for H, h in system.regions])
    surface = system.surface.normal / units, system.surface.offset
    return psas.switching_system(modes, surface, hysteresis=system.hysteresis)


EXTREME = {
    "planar": (paper_system, True),
    "no cycle": (lambda: oscillator(jump=-0.5), False),
    "structural": (lambda: lifted(np.random.default_rng(0), oscillator()), True),
    "Lyapunov": (lambda: psas.relay_feedback(ct.tf(1, [1, 3, 3, 1]), hysteresis=0.1), True),
    "cascade": (lambda: wedges(drive=1), True),
    "unstable": (lambda: oscillator(a=(-1, -1)), False),
}


@pytest.mark.parametrize("exponents", [[150], [-150], [-150, 150]], ids=str)
@pytest.mark.parametrize("kind", EXTREME)
def test_extreme_units_give_the_right_verdict_or_none(kind, exponents):
    make, verdict = EXTREME[kind]
    system = make()
    system = in_units(system, 10.0 ** np.resize(exponents, system.nstates))
    assert psas.certify(system, rigorous=exponents[0] < 0).globally_stable in (verdict, None)
