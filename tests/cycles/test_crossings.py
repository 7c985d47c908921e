"""Branches on which bifurcations coincide, or a dead time reaches zero."""

import itertools
import warnings

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import brentq

import psas_control as psas
from tests import coincident_cases as cases
from tests.hunting import seeds
from tests.hybrid_cases import kicked, random_hybrid

pytestmark = pytest.mark.filterwarnings("error")

CROSSING = {"fold": 1, "branch point": 1, "period doubling": 1, "torus": 2}


def assert_events(branch, kinds, parameters):
    assert [each.kind for each in branch.bifurcations] == kinds
    assert_allclose([each.parameter for each in branch.bifurcations], parameters, rtol=1e-8)


def assert_explained(branch):
    """Between two cycles, the bifurcations account for the change in unstable multipliers."""
    counts = [np.count_nonzero(np.abs(each.multipliers) > 1 + 1e-9) for each in branch.cycles]
    for index, change in enumerate(np.diff(counts), start=1):
        kinds = [each.kind for each in branch.bifurcations if each.index == index]
        if set(kinds) <= set(CROSSING):  # At a border, multipliers may jump anywhere.
            ways = itertools.product(*((CROSSING[kind], -CROSSING[kind]) for kind in kinds))
            assert change in map(sum, ways), (branch.parameters[index], change, kinds)


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


@pytest.mark.parametrize("supplies", [(10, 10.2), (10, 10), (10, 10, 10.001)])
def test_lossless_phases_double_at_half_their_supplies(supplies):
    branch = psas.continue_cycle(lambda v: cases.lossless_phases(v, supplies).system, 2, 8)
    assert_events(branch, ["period doubling"] * len(supplies), np.divide(supplies, 2))


def test_equal_phases_double_against_an_imbalance_first():
    branch = psas.continue_cycle(lambda v: cases.loaded_phases(v).system, 14, 9.5)

    def excess(supply):
        converter = cases.loaded_phases(supply)
        state = converter.tick(np.array([7.0, 7, 4]), 40)
        return np.linalg.eigvals(cases.slopes(converter.tick, state)).real.min() + 1

    first, second = (each.parameter for each in branch.bifurcations)
    assert first == pytest.approx(brentq(excess, 12, 12.3, xtol=1e-7), rel=1e-6)
    assert second == pytest.approx(9.79899, rel=1e-6)
    twice = branch.doubled(max_steps=1000)
    converter = cases.loaded_phases(twice.parameters[5])
    state = twice.cycles[5].switch_states[0]
    assert_allclose(converter.tick(state, 2), state, rtol=1e-9)
    assert abs(state[0] - state[1]) > 0.1


@pytest.mark.parametrize("ratio", [1, 1.001])
def test_two_complex_pairs_do_not_cancel(ratio):
    R = block_diag(ratio * turn(1), turn(2))
    branch = psas.continue_cycle(lambda gain: kicked(gain * R, [1, 0, 1, 0]), 0.5, 1.7)
    assert_events(branch, ["torus", "torus"], [1 / ratio, 1])


@pytest.mark.parametrize("second", [1.0001, 1.01])
def test_one_multiplier_leaves_as_another_enters(second):
    def make(a):
        return kicked(np.diag([-a, -second / a]), [1, 1])

    start = psas.find_limit_cycle(make(0.5), [1 / 1.5, 1 / (1 + 2 * second)])
    branch = psas.continue_cycle(make, 0.5, 1.7, initial_state=start)
    assert_events(branch, ["period doubling"] * 2, [1, second])


def test_an_impact_passes_phase_zero_without_a_bifurcation():
    start = -np.arcsin(np.pi / 3.6)
    for stop in (start - 0.5, start + 0.5):
        branch = psas.continue_cycle(cases.shaken_ball, start, stop, initial_state=[0, 1 / 3])
        assert branch.parameters[-1] == stop and not branch.bifurcations
        assert_allclose([each.multipliers[1] for each in branch.cycles], -0.03423 + 0.49883j, 1e-4)


@pytest.mark.parametrize("shift", [0, 1e-6, -1e-6])
def test_a_doubling_where_an_impact_passes_phase_zero(shift):
    """At the doubling, the forcing's cosine part is 10/9 at the impact, and its sine part -π/3."""
    forcing = complex(10 / 9, -np.pi / 3)
    phase = np.angle(forcing) + shift
    branch = psas.continue_cycle(
        lambda a: cases.shaken_ball(phase, a), 1.5, 1.55, initial_state=[0, 1 / 3]
    )
    assert_events(branch, ["period doubling"], [abs(forcing)])


@pytest.mark.parametrize("span", [(0, 1), (1, 0)])
@pytest.mark.parametrize(("unit", "reference"), [(1, 0), (1e-9, True), (1e5, 0)])
def test_a_dead_time_starts_or_ends_at_zero(span, unit, reference):
    def make(delay):
        lag = ct.tf(1, [unit, 1])
        return psas.relay_feedback(lag, hysteresis=0.1, delay=delay, reference=reference)

    branch = psas.continue_cycle(make, *np.multiply(span, unit))
    assert_allclose(branch.parameters[[0, -1]] / unit, span)
    periods = 2 * np.log((2 * np.exp(branch.parameters / unit) - 0.9) / 0.9)
    assert_allclose(branch.periods / unit, periods, rtol=1e-10)
    assert not branch.bifurcations


def test_a_forced_relay_is_followed_from_its_cycle_without_a_dead_time():
    def make(delay):
        return psas.forced(psas.relay_feedback(ct.tf(1, [1, 3, 3, 1]), delay=delay), 3, period=5)

    ends = [psas.find_limit_cycle(make(delay)) for delay in (0, 0.2)]
    branch = psas.continue_cycle(make, 0, 0.2, initial_state=ends[0])
    for found, wanted in zip((branch.cycles[0], branch.cycles[-1]), ends, strict=True):
        assert_allclose(found.switch_states, wanted.switch_states, atol=1e-9)
        assert_allclose(found.multipliers, wanted.multipliers, atol=1e-9)


def test_a_cycle_that_needs_its_dead_time_starts_just_above_zero():
    with pytest.warns(psas.PsasWarning, match="starts at 0.001"):
        branch = psas.continue_cycle(lambda L: psas.relay_feedback(ct.tf(1, [1, 1]), delay=L), 0, 1)
    assert_allclose(branch.periods, 2 * np.log(2 * np.exp(branch.parameters) - 1), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("lags", [[1, 1], [1, 2, 1]])
def test_a_cycle_shrinks_with_its_dead_time(lags):
    branch = psas.continue_cycle(lambda L: psas.relay_feedback(ct.tf(1, lags), delay=L), 1, 0)
    assert "shrinks" in branch.reason and not branch.bifurcations


@pytest.mark.parametrize("seed", sorted({*seeds(1), 8}))  # In 8, opposite crossings coincide.
def test_hunt_crowded_crossings(seed):
    """Real multipliers and pairs cross either way, at known parameters that are close or equal."""
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 5)
    places = 1 + rng.choice([0, 1e-6, 1e-3, 1e-2], count) * rng.uniform(-1, 1, count)
    rates = rng.choice([-1, 1, 1], count) * rng.uniform(0.3, 1, count)
    blocks = [turn(rng.uniform(0.5, 3)) if rng.random() < 0.5 else -np.eye(1) for _ in places]
    size = sum(map(len, blocks))
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]

    def make(p):
        gains = np.exp(rates * (p - places))
        R = basis @ block_diag(*map(np.multiply, gains, blocks)) @ basis.T
        return kicked(R, 1 - R.sum(axis=1))

    branch = psas.continue_cycle(make, 0.6, 1.5, initial_state=np.ones(size))
    assert_explained(branch)
    for kind, order in ("period doubling", 1), ("torus", 2):
        found = [each.parameter for each in branch.bifurcations if each.kind == kind]
        assert_allclose(found, np.sort(places[[len(each) == order for each in blocks]]), atol=1e-7)


@pytest.mark.parametrize("seed", seeds(1))
def test_hunt_branches_of_nearly_equal_phases(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 4)
    options = rng.uniform(0, 0.1), rng.uniform(2, 6), rng.uniform(0.4, 0.55) / count
    peaks = 10 + rng.choice([0, 0, 1e-6, 1e-2]) * rng.normal(size=count)

    def converter(supply):
        return cases.loaded_phases(supply, count, *options)._replace(peaks=peaks)

    branch = psas.continue_cycle(lambda supply: converter(supply).system, 16, 8)
    assert branch.parameters[-1] == 8
    assert_explained(branch)
    matrix = cases.slopes(converter(8).tick, branch.cycles[-1].switch_states[0])
    unstable = np.count_nonzero(np.abs(np.linalg.eigvals(matrix)) > 1)
    assert [each.kind for each in branch.bifurcations] == ["period doubling"] * unstable


@pytest.mark.parametrize("seed", seeds(2))
def test_hunt_unexplained_changes_of_stability(seed):
    (first, *others), ways, start, _ = random_hybrid(seed)

    def make(push):
        return psas.hybrid_system([(first[0], first[1] + push), *others], ways)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the branch ends early")
        try:
            branch = psas.continue_cycle(make, 0, 3, initial_state=start, max_steps=60)
        except psas.NoLimitCycleError:
            return
    assert_explained(branch)
