import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from tests.plants import PAPER_MODES, PAPER_PERIOD, paper_system
from tests.proof.two_mode_systems import oscillator
from tests.published import CASES, build, largest_multiplier

NEUTRAL = "three_big_cycles_from_infinity"


def assert_matches(cycle, expected):
    assert cycle.period == pytest.approx(expected["period"], rel=1e-9)
    assert cycle.multipliers[0] == pytest.approx(largest_multiplier(expected), rel=1e-6, abs=0)
    assert list(cycle.mode_sequence) == expected["mode_sequence"]
    assert cycle.is_stable is expected["stable"]
    assert_allclose(cycle.dwell_times, expected["dwell_times"], rtol=1e-7)
    size = np.abs(expected["switch_states"]).max()
    assert_allclose(cycle.switch_states, expected["switch_states"], atol=1e-4 * size)


def test_the_papers_example():
    cycle = psas.find_limit_cycle(paper_system())
    assert cycle.period == pytest.approx(PAPER_PERIOD, abs=1e-13)
    assert cycle.omega == pytest.approx(1.82343, abs=1e-5)
    assert_allclose(cycle.dwell_times, [0.801353538325, 2.644444075214], atol=1e-12)
    assert_allclose(cycle.switch_states, [[0, -5.160223654288], [0, -2.393664704980]], atol=1e-12)
    assert_allclose(cycle.multipliers, [5.20258771e-5], rtol=1e-8)
    amplitudes = cycle.amplitudes
    assert_allclose([amplitudes.min[0], amplitudes.max[1]], [0.2364373, 1.3868087], atol=1e-7)
    assert_allclose(
        [amplitudes.min_times[0], amplitudes.max_times[1]], [0.25982, 0.04456], atol=1e-5
    )
    assert_allclose(amplitudes([0, amplitudes.min_times[0]]), [1.3832794747, amplitudes.min[0]])


@pytest.mark.parametrize("name", CASES)
def test_every_published_cycle_is_found_and_no_other(name):
    cycles = psas.find_limit_cycles(build(name))
    expected = sorted(CASES[name]["cycles"], key=lambda cycle: cycle["period"])
    for cycle, each in zip(cycles, expected, strict=True):
        assert_matches(cycle, each)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("has_start", [True, False])
def test_a_run_reaches_the_published_stable_cycle(name, has_start):
    cycle = psas.find_limit_cycle(build(name), CASES[name]["initial_state"] if has_start else None)
    assert_matches(cycle, min(CASES[name]["cycles"], key=lambda c: abs(c["period"] - cycle.period)))
    assert cycle.is_stable


@pytest.mark.parametrize("name", [name for name in CASES if name != NEUTRAL])
def test_coordinates_time_unit_and_mode_order_change_no_cycle(name):
    system, rng = build(name), np.random.default_rng(len(name))
    n, second = system.nstates, 10 ** rng.uniform(-9, 9)
    T = np.linalg.qr(rng.standard_normal((n, n)))[0] * 10 ** rng.uniform(-4, 4, (n, 1))
    shift, inverse = T @ rng.standard_normal(n), np.linalg.inv(T)
    modes = [(T @ m.A @ inverse, T @ (m.b - m.A @ inverse @ shift)) for m in reversed(system.modes)]
    modes = [(A / second, b / second) for A, b in modes]
    if system.surface is None:
        regions = [(H @ inverse, h + H @ inverse @ shift) for H, h in reversed(system.regions)]
        moved = psas.switching_system(modes, regions=regions)
    else:
        normal = -system.surface.normal @ inverse
        moved = psas.switching_system(modes, (normal, normal @ shift), hysteresis=system.hysteresis)
    cycles = psas.find_limit_cycles(moved, starts=6)
    expected = sorted(CASES[name]["cycles"], key=lambda cycle: cycle["period"])
    assert_allclose([c.period / second for c in cycles], [c["period"] for c in expected], 1e-9)
    moduli = [abs(largest_multiplier(cycle)) for cycle in expected]
    assert_allclose([abs(cycle.multipliers[0]) for cycle in cycles], moduli, 1e-6)


def test_a_start_on_an_unstable_cycle_gives_that_cycle():
    expected = CASES["node_node_two_cycles"]["cycles"][0]
    cycle = psas.find_limit_cycle(build("node_node_two_cycles"), expected["switch_states"][0])
    assert_matches(cycle, expected)


PALLADIUM = [([[-0.0083, 0], [0, -1]], [0.0083, 0.747]), ([[-0.1, 0], [0, -0.83]], [0, 0.747])]


@pytest.mark.parametrize("direction", [1, -1])
def test_a_stiff_cycle_forwards_and_backwards(direction):
    modes = [(direction * np.array(A), direction * np.array(b)) for A, b in PALLADIUM]
    (cycle,) = psas.find_limit_cycles(psas.switching_system(modes, ([0.4115, 1], 1.132)))
    assert_allclose(cycle.dwell_times, [228.7974458, 4.9579816], atol=1e-7)
    assert cycle.multipliers[0] ** direction == pytest.approx(1.8e-99, rel=0.05, abs=0)
    assert_allclose(cycle.output_range[0], [0.56, 0.94], atol=0.02)


def test_a_multiplier_very_near_one_from_far_away():
    A = [[-1e-7, 1], [-1, -1e-7]]
    system = psas.switching_system([(A, [0, -1e-7]), (A, [0, 1e-7])], ([0, 1], 0))
    cycle = psas.find_limit_cycle(system, [3, 0])
    assert cycle.output_range[0, 1] == pytest.approx(2 / np.pi, rel=1e-6)


def test_signals_on_the_cycle_are_periodic_and_never_squeezed():
    cycle = pickle.loads(pickle.dumps(psas.find_limit_cycle(build("di_bernardo_sliding"))))
    times = np.linspace(0.01, 2 * cycle.period, 77)
    response = psas.switching_response(cycle.system, [0, *times], 0, cycle.switch_states[0])
    assert_allclose(cycle.states(times[::-1] - cycle.period), response.x[:, :0:-1], atol=1e-11)
    assert_allclose(cycle.controls(times), response.controls[:, 1:], atol=1e-11)
    assert cycle.outputs(1.0).shape == cycle.controls(1.0).shape == (1, 1)
    assert "sliding" in str(cycle)


def lure(A, b):
    return psas.switching_system([(A, b), (A, np.negative(b))], (np.eye(len(A))[0], 0))


def chua():
    inner, outer = -8 / 7, -5 / 7

    def mode(slope, offset):
        return [[-15.6 * (1 + slope), 15.6, 0], [1, -1, 1], [0, -28, 0]], [-15.6 * offset, 0, 0]

    modes = [mode(outer, outer - inner), mode(inner, 0), mode(outer, inner - outer)]
    regions = [([1, 0, 0], -1), ([[1, 0, 0], [-1, 0, 0]], [1, 1]), ([-1, 0, 0], -1)]
    return psas.switching_system(modes, regions=regions)


@pytest.mark.parametrize(
    ("system", "reason"),
    [
        (lambda: lure([[-1, 0], [0, -2]], [-1, 0]), "settles"),
        (lambda: lure([[-0.1, 1], [-1, -0.1]], [0, 0]), "settles"),
        (lambda: lure([[-1e-5, 1], [-1, -1e-5]], [0, 0]), "settles"),
        (lambda: lure([[-1, 0], [0, -2]], [1, 0]), "settles"),
        (lambda: psas.relay_feedback(ct.tf(1, [1, 2, 1])), "settles"),
        (lambda: lure([[1, 0], [0, 1]], [-1, 0]), "diverges"),
        (lambda: lure([[0, 0], [0, 0]], [-1, 0]), "diverges"),
        (lambda: lure([[0.01, 1], [-1, 0.01]], [0, 1]), "diverges"),
        (lambda: psas.relay_feedback(ct.tf(1, [1, 0, 0, 0])), "diverges"),
        (lambda: lure([[0, 1], [-1, 0]], [0, 0]), "continuum"),
        (lambda: lure([[0, 1], [-1, 0]], [0, 1]), "continuum"),
        (lambda: psas.switching_system([([[0, 1], [-1, 0]], 0)] * 2, ([1, 0], 1e9)), "continuum"),
        (chua, "chaotic"),
    ],
)
def test_a_run_without_a_cycle_says_why(system, reason):
    system = system()
    with pytest.raises(psas.NoLimitCycleError, match=reason):
        psas.find_limit_cycle(system, [0.7, 0.1, 0][: system.nstates])


def test_the_least_period_after_period_doubling():
    def chua_at(alpha):
        scale = np.diag([alpha / 15.6, 1, 1])
        modes = [(scale @ mode.A, scale @ mode.b) for mode in chua().modes]
        return psas.switching_system(modes, regions=list(chua().regions))

    for alpha in (13.0, 13.3, 13.45):
        cycle = psas.find_limit_cycle(chua_at(alpha), [0.7, 0, 0])
        response = psas.switching_response(chua_at(alpha), [0, 3000], initial_state=[0.7, 0, 0])
        late = response.switch_states[-40:]
        least = next(p for p in range(1, 20) if np.allclose(late[p:], late[:-p], atol=1e-7))
        assert len(cycle.dwell_times) == least


def test_a_state_that_only_rounding_couples_in_does_no_harm():
    A = [[0, 1, 0], [-4, -4, 5.55e-16], [0, 0, -2]]
    system = psas.switching_system([(A, [0, 5, 0]), (A, [0, -5, 0])], ([0.885, -0.36, -0.3], 0))
    planar = [(np.array(A)[:2, :2], [0, push]) for push in (5, -5)]
    expected = psas.find_limit_cycle(psas.switching_system(planar, ([0.885, -0.36], 0)))
    assert psas.find_limit_cycle(system, [1, 1, 1]).period == pytest.approx(expected.period, 1e-12)


def test_a_drift_far_slower_than_any_pole_is_waited_for():
    modes = [([[0, 1], [0, -1]], [0, push]) for push in (1e-11, -1e-11)]
    cycle = psas.find_limit_cycle(psas.switching_system(modes, ([1, 0], 0), hysteresis=1), [0, 0])
    assert cycle.period == pytest.approx(4e11, rel=1e-9)


def test_a_nearly_neutral_system_has_only_its_one_cycle():
    (cycle,) = psas.find_limit_cycles(oscillator(a=(1e-9, 1e-9), jump=1e-13))
    assert cycle.period == pytest.approx(0.0346, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(12), 148])
def test_a_stable_cycle_is_found_without_a_start_whenever_there_is_one(seed):
    rng = np.random.default_rng(seed)

    def mode():
        trace, determinant = 0.6 * rng.normal(), rng.choice([1, 1, 1, -1]) * rng.uniform(0.05, 2)
        return [[trace, -1], [determinant, 0]], [0.5 * rng.normal(), rng.normal()]

    system = psas.switching_system([mode(), mode()], ([1, 0], 0))
    periods = [cycle.period for cycle in psas.find_limit_cycles(system) if cycle.is_stable]
    if periods:
        assert pytest.approx(psas.find_limit_cycle(system).period) in periods
    else:
        with pytest.raises(psas.NoLimitCycleError):
            psas.find_limit_cycle(system)


def test_only_unstable_cycles_are_pointed_to():
    modes = [(np.negative(A), np.negative(b)) for A, b in PAPER_MODES]
    with pytest.raises(psas.NoLimitCycleError, match="unstable cycles"):
        psas.find_limit_cycle(psas.switching_system(modes, ([1, 0], 0)))
