import control as ct
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import psas_control as psas
from psas_control import InfeasibleError
from tests.plants import PAPER_MODES, PAPER_PERIOD, cart_pendulum, paper_system, spring

STARTS, DWELLS = [[0, -5.160], [0, -2.394]], [0.801, 2.644]
POINTS, TIMES = [[-0.237, -3.6959], [0.1142, -2.395]], [0.2825, 0.0482]
PAPER_POLES = [np.linalg.eigvals(A) for A, _ in PAPER_MODES]
POLES = [None, (-1, -1), (-0.3 + 1j, -0.3 - 1j), (-1, -1 - 1e-9), [(-1, -200), (-2, -3)]]


def flow(mode, start, time):
    return mode.equilibrium + scipy.linalg.expm(mode.A * time) @ (start - mode.equilibrium)


def test_the_papers_matrices_from_its_rounded_points():
    system = psas.design_from_points(STARTS, DWELLS, POINTS, TIMES, poles=PAPER_POLES)
    for mode, (A, b) in zip(system.modes, PAPER_MODES, strict=True):
        assert_allclose(mode.A, A, atol=0.02)
        assert_allclose(mode.b, b, atol=0.02)
    assert system.surface.normal.tolist() == [1, 0] and system.surface.offset == 0


@pytest.mark.parametrize("poles", POLES)
def test_arcs_pass_their_points_on_time(poles):
    system = psas.design_from_points(STARTS, DWELLS, POINTS, TIMES, poles=poles)
    for i, mode in enumerate(system.modes):
        assert_allclose(flow(mode, STARTS[i], TIMES[i]), POINTS[i], atol=1e-9)
        assert_allclose(flow(mode, STARTS[i], DWELLS[i]), STARTS[1 - i], atol=1e-9)
    assert psas.certify(system).globally_stable is True


@pytest.mark.parametrize("seed", range(4))
def test_coordinates_time_unit_and_mode_order_change_nothing(seed):
    rng = np.random.default_rng(seed)
    T = 10 ** rng.uniform(-6, 6, (2, 1)) * rng.standard_normal((2, 2))
    unit = 10 ** rng.uniform(-9, 6)
    first = psas.design_from_points(STARTS, DWELLS, POINTS, TIMES)
    given = STARTS @ T.T, np.multiply(DWELLS, unit), POINTS @ T.T, np.multiply(TIMES, unit)
    second = psas.design_from_points(*(each[::-1] for each in given))
    for mine, theirs in zip(first.modes, second.modes[::-1], strict=True):
        assert_allclose(np.linalg.solve(T, theirs.A @ T) * unit, mine.A, rtol=1e-7)
        assert_allclose(np.linalg.solve(T, theirs.b) * unit, mine.b, rtol=1e-7)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"switch_states": [[0, 1], [0, 1]]}, ValueError, "are the same"),
        ({"switch_states": [[0, 1, 2], [0, 2, 3]]}, ValueError, r"shape \(2, 2\)"),
        ({"dwell_times": [1, -1]}, ValueError, "must be positive"),
        ({"point_times": [0.2, 3]}, ValueError, "start of each arc"),
        ({"points": [[1, -3], [2, -3]]}, InfeasibleError, "same side"),
        ({"points": [[0, -3], [2, -3]]}, InfeasibleError, r"points\[0\] lies on the line"),
        ({"points": [[np.inf, -3], [2, -3]]}, ValueError, "infinity"),
        ({"poles": [1, -1]}, ValueError, "must be stable"),
        ({"poles": [-1 + 2j, -1 - 2j]}, InfeasibleError, "mode 1 ring"),
        ({"poles": [-50, -60]}, InfeasibleError, "comes to rest"),
    ],
)
def test_bad_points(change, error, words):
    given = {"switch_states": STARTS, "dwell_times": DWELLS, "points": POINTS, "point_times": TIMES}
    with pytest.raises(error, match=words):
        psas.design_from_points(**(given | change))


def extremes(system):
    """Return each arc's least and greatest distance from the centre, by brute force."""
    cycle = psas.find_limit_cycle(system)
    centre, rows = cycle.switch_states.mean(axis=0), []
    for begun, dwell in zip(cycle.switch_times, cycle.dwell_times, strict=True):
        states = cycle.states(begun + dwell * np.linspace(0, 1, 20001) ** 2)
        distances = np.linalg.norm(states.T - centre, axis=1)
        rows.append({"min": distances.min(), "max": distances.max()})
    return cycle, rows


@pytest.mark.parametrize("poles", POLES)
@pytest.mark.parametrize("kinds", [("max", "max"), ("min", "min"), ("min", "max")])
def test_amplitudes_are_true_extrema(kinds, poles):
    system = psas.design_from_amplitudes((1, 2), period=3, kinds=kinds, duty=0.3, poles=poles)
    cycle, rows = extremes(system)
    assert_allclose([rows[0][kinds[0]], rows[1][kinds[1]]], [1, 2], rtol=1e-6)
    assert_allclose(cycle.dwell_times, [0.9, 2.1], rtol=1e-9)
    assert psas.certify(system, cycle=cycle).globally_stable is True


def test_the_papers_greatest_amplitude_is_refused_and_a_possible_one_is_met():
    given = {"omega": 1.824, "kinds": ("min", "max"), "switch_states": STARTS, "poles": PAPER_POLES}
    with pytest.raises(InfeasibleError, match=r"1.3778 is below half the distance.*\(1.383\)"):
        psas.design_from_amplitudes((0.25, 1.3778), **given)
    cycle, rows = extremes(psas.design_from_amplitudes((0.25, 1.3868), duty=0.2325, **given))
    assert_allclose([rows[0]["min"], rows[1]["max"]], [0.25, 1.3868], rtol=1e-6)
    assert_allclose(cycle.switch_states, STARTS, atol=1e-9)


@pytest.mark.parametrize("switch_states", [None, [[3, 4], [4, 3.25]], [[4, 3.25], [3, 4]]])
def test_a_given_surface_is_kept(switch_states):
    system = psas.design_from_amplitudes(
        (1, 2), frequency=1e6, surface=([3, 4], 25), switch_states=switch_states
    )
    cycle, rows = extremes(system)
    assert system.surface.normal.tolist() == [3, 4] and system.surface.offset == 25
    assert_allclose([rows[0]["max"], rows[1]["max"], cycle.period], [1, 2, 1e-6], rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"amplitudes": (1, 0)}, ValueError, "must be positive"),
        ({"kinds": ("max", "peak")}, ValueError, "kinds must be"),
        ({"kinds": ("max", "min")}, InfeasibleError, "share their ends"),
        ({"kinds": "min", "switch_states": STARTS}, InfeasibleError, "2 is above half"),
        ({"surface": ([0, 0], 1)}, ValueError, "normal is zero"),
        ({"surface": ([1, 0], 1), "switch_states": STARTS}, ValueError, "off the surface"),
        ({"duty": 1}, ValueError, "between 0 and 1"),
    ],
)
def test_bad_amplitudes(change, error, words):
    with pytest.raises(error, match=words):
        psas.design_from_amplitudes(**({"amplitudes": (1, 2), "period": 1} | change))


def assert_same_modes(design, system):
    for got, wanted in zip(design.system.modes, system.modes, strict=True):
        assert_allclose(got.A, wanted.A, rtol=1e-9, atol=1e-12)
        assert_allclose(got.b, wanted.b, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("B", [np.eye(2), [[1e-9, 1e9], [1e-9, -1e9]], [[1, 0, 1], [0, 1, 1]]])
def test_realize_with_enough_inputs(B):
    design = psas.realize(paper_system(), ct.ss(spring().A, B, [[1, 0]], 0))
    assert_same_modes(design, paper_system())
    assert design.period == pytest.approx(PAPER_PERIOD, rel=1e-11)
    assert design.certificate.globally_stable is True and design.specification is None
    assert "asked" not in str(design)


def test_redundant_inputs_get_the_least_gains():
    B = np.array([[1, 0, 5], [0, 1, 1]])
    design = psas.realize(paper_system(), ct.ss(np.zeros((2, 2)), B, [[1, 0]], 0))
    assert_allclose(design.controller.K[0], np.linalg.pinv(B) @ PAPER_MODES[0][0])


def test_realize_recovers_the_gains_of_a_design():
    design = psas.synthesize(cart_pendulum(), period=2, amplitude=0.5, duty=0.3)
    again = psas.realize(design, cart_pendulum())
    assert_allclose(again.controller.K, design.controller.K)
    assert_allclose(again.controller.d, design.controller.d)


def test_realize_with_a_plant_for_each_mode():
    plants = [ct.ss(A, np.reshape(b, (2, 1)), [[1, 0]], 0) for A, b in PAPER_MODES]
    design = psas.realize(paper_system(), plants)
    assert_allclose(design.controller.K, 0, atol=1e-15)
    assert_allclose(design.controller.d, 1)
    assert_allclose(design.plant[1].A, plants[1].A)


def test_realize_with_hysteresis_and_with_regions():
    lag = ct.ss(-1, 1, 1, 0)
    relay = psas.relay_feedback(lag, hysteresis=0.5)
    assert psas.realize(relay, lag).period == pytest.approx(2 * np.log(3))
    halves = psas.switching_system(PAPER_MODES, regions=[([1, 0], 0), ([-1, 0], 0)])
    design = psas.realize(halves, ct.ss(np.eye(2), np.eye(2), np.eye(2), 0))
    assert design.controller.surface is None and design.period == pytest.approx(PAPER_PERIOD)


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_realize_never_settles_for_least_squares(unit):
    modes = [([[1e-6, unit], [-4 / unit, -1]], [0, sign]) for sign in (1, -1)]
    plant = ct.ss([[0, unit], [0, 0]], [[0], [1]], [[1, 0]], 0)
    with pytest.raises(InfeasibleError, match=r"residual is 1e-06 in A.*synthesize"):
        psas.realize(psas.switching_system(modes, ([1, 0], 0)), plant)


def test_realize_refuses_what_does_not_match_or_oscillate():
    with pytest.raises(ValueError, match="4 states and the system 2"):
        psas.realize(paper_system(), cart_pendulum())
    at_rest = psas.switching_system([(-np.eye(2), [-1, 0])] * 2, ([1, 0], 0))
    with pytest.raises(psas.NoLimitCycleError, match="the gains exist"):
        psas.realize(at_rest, ct.ss(np.eye(2), np.eye(2), np.eye(2), 0))
