"""Cycles on which events fall on one instant, against closed forms and plain simulation."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from psas_control import Transition
from tests import coincident_cases as cases
from tests.hunting import seeds

pytestmark = pytest.mark.filterwarnings("error")


def assert_eigenvalues(multipliers, matrix, atol=1e-5):
    """Polynomials are compared, since repeated eigenvalues are sensitive."""
    wanted = np.poly(matrix)
    assert_allclose(np.poly(multipliers), wanted, atol=atol * np.abs(wanted).max())


def test_equal_phases_are_unstable_against_an_imbalance():
    converter = cases.loaded_phases(10.5)
    cycle = psas.find_limit_cycle(converter.system, [9, 9, 5])
    assert cycle.mode_sequence == (3, 0) and not cycle.is_stable
    assert cycle.multipliers[0] == pytest.approx(-1.42765, abs=1e-5)
    assert_eigenvalues(cycle.multipliers, cases.slopes(converter.tick, cycle.switch_states[0]))
    assert "one-sided" not in str(cycle)
    assert pickle.loads(pickle.dumps(cycle)).multipliers.tolist() == cycle.multipliers.tolist()


def test_a_search_without_a_start_passes_over_the_unstable_balance():
    cycle = psas.find_limit_cycle(cases.loaded_phases(10.5).system)
    assert cycle.is_stable and cycle.period == pytest.approx(2)


@pytest.mark.parametrize("imbalance", [0, 1e-13, 1e-9, 1])
def test_the_balance_is_the_same_from_every_start(imbalance):
    converter = cases.loaded_phases(12.2)
    cycle = psas.find_limit_cycle(converter.system, [7, 7 + imbalance, 4])
    assert cycle.mode_sequence == (3, 0) and cycle.is_stable
    assert_eigenvalues(cycle.multipliers, cases.slopes(converter.tick, cycle.switch_states[0]))


@pytest.mark.parametrize(
    ("phase", "shift"),
    [
        *((-np.arcsin(np.pi / 3.6), shift) for shift in (0, 1e-15, -1e-13, 1e-11, -1e-9)),
        *((np.pi + np.arcsin(np.pi / 3.6), shift) for shift in (0, 1e-15, -1e-13)),  # A saddle.
    ],
)
def test_an_impact_at_phase_zero(phase, shift):
    """The ball lands at the speed 2/3. Its flight and its saltation matrix have closed forms."""
    start = [0, 1 / 3]
    cycle = psas.find_limit_cycle(cases.shaken_ball(phase + shift), start)
    trace = -1 - 2.25 * (1.2 * np.cos(phase) - 1)
    assert_allclose(np.poly(cycle.multipliers), [1, -trace, 0.25], atol=1e-7)


def test_an_order_that_matters_is_said():
    """With coupled inductors, each phase's slope depends on whether the other is on."""
    A = np.diag([-0.1, -0.1])
    converter = cases.Phases(A, np.array([-2, -2]), np.array([[10, -3], [-1, 12]]), [1, 1])
    with pytest.warns(psas.PsasWarning, match="one-sided"):
        cycle = psas.find_limit_cycle(converter.system, [0, 0])
    assert "one-sided" in str(cycle)
    start = cycle.switch_states[0]
    imbalance = np.array([1e-5, 0])
    sides = [cases.slopes(converter.tick, start + side * imbalance, 1e-7) for side in (1, -1)]
    radii = [np.abs(np.linalg.eigvals(each)).max() for each in sides]
    assert abs(radii[0] - radii[1]) > 0.01
    assert_eigenvalues(cycle.multipliers, sides[np.argmax(radii)], atol=1e-4)


def test_a_race_between_two_transitions_is_one_sided():
    ways = [Transition(0, 1 + k, guard=(np.eye(2)[k], 1)) for k in (0, 1)]
    ways += [Transition(mode, 0, every=1.0) for mode in (1, 2)]
    race = psas.hybrid_system([(-np.eye(2), [push, push]) for push in (5, 0, -1)], ways)
    with pytest.warns(psas.PsasWarning, match="one-sided"):
        assert len(psas.find_limit_cycle(race, [0, 0]).multipliers) == 2


def test_a_short_pulse_keeps_its_arc():
    ways = [Transition(0, 1, after=1e-13), Transition(1, 0, every=1.0)]
    cycle = psas.find_limit_cycle(psas.hybrid_system([(-1, 1e13), (-1, 0)], ways), 0)
    assert cycle.mode_sequence == (0, 1)
    assert cycle.output_range[0, 1] == pytest.approx(1 / (1 - np.exp(-1)))


def test_timers_and_ticks_that_always_coincide_are_not_one_sided():
    ways = [Transition(0, 1, after=0.5), Transition(1, 0, every=1.0)]
    system = psas.forced(psas.hybrid_system([(-1, 1), (-1, 0)], ways), 1, period=0.5, direction=[1])
    assert_allclose(psas.find_limit_cycle(system, 0).multipliers, [np.exp(-1)])


def test_the_phase_response_of_neurons_that_fire_together():
    """Each rests after it has fired, and both start again after the later one's rest."""
    A = np.array([[-1.5, 0.5], [0.5, -1.5]])
    modes = [(A, [2, 2]), (A * [[0], [1]], [0, 2]), (A * [[1], [0]], [2, 0]), (0 * A, 0)]
    ways = [Transition(a, b, guard=([1, 0], 1)) for a, b in ((0, 1), (2, 3))]
    ways += [Transition(a, b, guard=([0, 1], 1)) for a, b in ((0, 2), (1, 3))]
    ways += [Transition(3, 0, after=0.2, reset=(0.1 * np.eye(2), 0))]
    with pytest.warns(psas.PsasWarning, match="one-sided"):
        cycle = psas.find_limit_cycle(psas.hybrid_system(modes, ways), [0, 0])
        assert_allclose(cycle.multipliers, 0, atol=1e-12)
    assert psas.phase_response(cycle)([0.3]).shape == (2, 1)


@pytest.mark.parametrize("seed", seeds(12))
def test_hunt_equal_phases(seed):
    converter, start = cases.random_phases(seed)
    cycle = psas.find_limit_cycle(converter.system, start)
    ticks = round(cycle.period / converter.period)
    state = cycle.switch_states[0]
    assert_allclose(converter.tick(state, ticks), state, atol=1e-8)
    assert_eigenvalues(cycle.multipliers, cases.slopes(lambda x: converter.tick(x, ticks), state))


@pytest.mark.parametrize("seed", seeds(8))
def test_hunt_relays_that_switch_together(seed):
    """The cycle of two equal relays passes through the corner of four regions."""
    pair, start = cases.random_relay_pair(seed)
    cycle = psas.find_limit_cycle(pair.system, start)
    state = cycle.states(cycle.dwell_times[0] / 2)[:, 0]
    assert_allclose(pair.after(state, cycle.period), state, atol=1e-8)
    matrix = cases.slopes(lambda x: pair.after(x, cycle.period), state)
    assert_eigenvalues(np.append(cycle.multipliers, 1), matrix)
    if cycle.is_stable:
        # The phase response is the left eigenvector of the multiplier 1.
        response = psas.phase_response(cycle)([cycle.dwell_times[0] / 2])[:, 0]
        assert_allclose(response @ matrix, response, atol=1e-4 * np.abs(response).max())


@pytest.mark.parametrize("seed", seeds(10))
def test_hunt_events_at_phase_zero(seed):
    """A shift of the forcing's phase moves any event onto the tick, and changes no multiplier."""
    make, start = cases.random_forced(seed)
    try:
        plain = psas.find_limit_cycle(make(0.0), start)
    except psas.NoLimitCycleError:
        return
    for arc in range(1, min(len(plain.dwell_times), 4)):
        time = plain.switch_times[arc]
        # A slide ends on its face only to within rounding, so there the run picks the mode.
        mode = None if plain.sliding.any() else plain.mode_sequence[arc]
        if plain.sliding[arc]:
            continue
        cycle = psas.find_limit_cycle(make(time), plain.switch_states[arc], initial_mode=mode)
        assert cycle.period == pytest.approx(plain.period)
        assert_eigenvalues(cycle.multipliers, np.diag(plain.multipliers), atol=1e-7)
