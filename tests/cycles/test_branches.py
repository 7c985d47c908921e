"""Cycles followed in a parameter, against known bifurcations."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from tests import hybrid_cases as cases
from tests.hybrid_cases import kicked

pytestmark = pytest.mark.filterwarnings("error")


def kinds(branch):
    return [each.kind for each in branch.bifurcations]


@pytest.fixture(scope="module")
def buck():
    return psas.continue_cycle(cases.buck, 20, 33)


def test_the_buck_converter_doubles_its_period(buck):
    (doubling,) = buck.bifurcations
    assert doubling.kind == "period doubling"
    assert doubling.parameter == pytest.approx(24.5165728285634, abs=1e-9)
    assert buck.parameters[[0, -1]].tolist() == [20, 33] and "end of the range" in buck.reason
    assert np.array_equal(buck.is_stable, buck.parameters < doubling.parameter)
    table = buck.to_pandas()
    assert table["bifurcation"].tolist().index("period doubling") == doubling.index
    assert "period doubling  24.51657283" in str(buck)


def test_the_doubled_cycle_is_what_runs_reach(buck):
    twice = buck.doubled()
    assert_allclose(twice.periods, 800e-6, rtol=1e-12)
    k = np.abs(twice.parameters - 28).argmin()
    reached = psas.find_limit_cycle(cases.buck(twice.parameters[k]), [0.6, 12])
    assert_allclose(twice.cycles[k].output_range, reached.output_range, rtol=1e-10)
    legend = psas.bifurcation_plot([buck, twice], attractor=20).axes[0, 0].get_legend()
    names = {"simulated", "stable cycle", "unstable cycle", "period doubling"}
    assert {text.get_text() for text in legend.get_texts()} == names


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_fold_is_rounded(unit):
    branch = psas.continue_cycle(
        lambda d: cases.three_level_relay(d / unit), 0.2 * unit, 0.4 * unit
    )
    (fold,) = branch.bifurcations
    assert fold.kind == "fold" and "turns back" in branch.reason
    assert fold.parameter / unit == pytest.approx(0.332514038133821, abs=1e-10)
    assert fold.cycle.period == pytest.approx(6.526285829733719, rel=1e-8)
    assert_allclose(branch.periods[[0, -1]], [6.327796595217654, 8.255097130117121], rtol=1e-9)
    assert np.array_equal(branch.is_stable, np.arange(len(branch.cycles)) < fold.index)
    assert branch.plot().axes.size == 1


def test_a_torus():
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    branch = psas.continue_cycle(lambda gain: kicked(gain * turn, [1, 0]), 0.5, 1.7)
    assert kinds(branch) == ["torus"] and branch.bifurcations[0].parameter == pytest.approx(
        1, 1e-10
    )
    saddle = psas.continue_cycle(lambda a: kicked(np.diag([-a, -0.5]), [1, 1]), 0.4, 3)
    assert kinds(saddle) == ["period doubling"]  # A product of 1 is no torus unless it is complex.


def test_grazing_is_where_the_linear_response_reaches_the_wall():
    branch = psas.continue_cycle(cases.impact, 0.2, 1)
    assert kinds(branch) == ["grazing", "period doubling"] and branch.parameters[-1] == 1
    assert branch.bifurcations[0].parameter == pytest.approx(abs(1 - 0.64 + 0.16j), rel=1e-9)
    reached = psas.find_limit_cycle(cases.impact(1), [0, 0])
    assert_allclose(branch.cycles[-1].switch_states, reached.switch_states, atol=1e-9)


def test_a_resonance_with_impacts_leans_over():
    branch = psas.continue_cycle(lambda omega: cases.impact(0.5, omega), 0.6, 2)
    assert kinds(branch) == ["grazing", "period doubling", "fold", "grazing"]
    edges = np.sqrt(np.roots([1, -1.96, 0.75]))[::-1]
    assert_allclose([branch.bifurcations[k].parameter for k in (0, 3)], edges, rtol=1e-8)


def test_a_boost_converter_changes_to_continuous_conduction():
    branch = psas.continue_cycle(cases.boost, 100, 10)
    (border,) = branch.bifurcations
    assert border.kind == "border collision" and branch.cycles[-1].mode_sequence == (0, 1)
    for side, arcs in ((1 + 1e-7, 3), (1 - 1e-7, 2)):
        assert (
            len(psas.find_limit_cycle(cases.boost(border.parameter * side), 0).dwell_times) == arcs
        )


def test_the_onset_of_sticking():
    branch = psas.continue_cycle(lambda force: cases.coulomb(force, damping=0.1), 4, 3)
    assert set(kinds(branch)) == {"sliding"} and branch.cycles[-1].sliding.any()
    for side in (1 + 1e-7, 1 - 1e-7):
        system = cases.coulomb(branch.bifurcations[0].parameter * side, damping=0.1)
        assert psas.find_limit_cycle(system, 0).sliding.any() == (side < 1)


def test_a_fast_sensor_changes_nothing():
    def make(supply):
        A = np.vstack([np.pad(cases.FILTER.A, [(0, 0), (0, 1)]), [0, 1e12, -1e12]])
        options = {"period": 400e-6, "gain": 8.4, "ramp": (-3.8, -8.2), "reference": 11.3}
        return psas.pwm_feedback(ct.ss(A, [50, 0, 0], [0, 0, 1], 0), (0, supply), **options)

    (doubling,) = psas.continue_cycle(make, 20, 26).bifurcations
    assert doubling.parameter == pytest.approx(24.5165728285634, rel=1e-6)
    plant = ct.ss([[0, 1, 0], [-1, -1, 0], [1e10, 0, -1e10]], [0, 1, 0], [0, 0, 1], 0)
    lagged, plain = (psas.relay_feedback(p, hysteresis=0.2) for p in (plant, ct.tf(1, [1, 1, 1])))
    largest = [psas.find_limit_cycle(each).multipliers[0] for each in (lagged, plain)]
    assert largest[0] == pytest.approx(largest[1], rel=1e-6)


def test_an_unstable_plant_bears_a_dead_time_up_to_log_two():
    branch = psas.continue_cycle(lambda L: psas.relay_feedback(ct.tf(1, [1, -1]), delay=L), 0.5, 1)
    assert "period grows" in branch.reason and not branch.bifurcations
    assert branch.parameters[-1] == pytest.approx(np.log(2), rel=1e-4)


def test_a_longer_dead_time_needs_no_new_start():
    ringing = ct.tf(1, [1, 0.2, 1])
    branch = psas.continue_cycle(lambda L: psas.relay_feedback(ringing, delay=L), 4, 4.5)
    assert branch.parameters[-1] == 4.5


@pytest.mark.slow
def test_chuas_cycle_is_born_from_a_centre():
    def make(a):
        A = [[-2 * a / 7, a, 0], [1, -1, 1], [0, -100 / 7, 0]]
        return psas.saturation_feedback(ct.ss(A, [-3 * a / 7, 0, 0], [1, 0, 0], 0))

    (birth,) = psas.continue_cycle(make, 7.5, 6, initial_state=[1.5, 0.2, -1.5]).bifurcations
    assert birth.parameter == pytest.approx(np.roots([1, 3.5, -70]).max(), rel=1e-8)


def test_a_dead_time_is_followed():
    branch = psas.continue_cycle(lambda L: psas.relay_feedback(ct.tf(2, [10, 1]), delay=L), 8, 1)
    assert_allclose(branch.periods, 20 * np.log(2 * np.exp(branch.parameters / 10) - 1), rtol=1e-11)


def test_a_branch_says_why_it_ends():
    assert "period grows" in psas.continue_cycle(cases.neuron, 1.5, 0.5).reason
    growing = psas.continue_cycle(lambda a: psas.forced(cases.mass(1, a), 1, omega=1), 0.5, -0.6)
    assert "amplitude grows" in growing.reason and abs(growing.parameters[-1]) < 1e-6
    with pytest.warns(psas.PsasWarning, match="raise max_steps"):
        assert len(psas.continue_cycle(cases.pwm, 0.3, 0.9, max_steps=3).cycles) == 4


def test_what_was_found_is_kept_when_make_fails():
    def make(supply):
        assert 20 <= supply <= 33
        return cases.buck(supply) if supply < 26 else 1 / 0

    with pytest.raises(psas.ContinuationError, match=r"make\(26.*ZeroDivisionError") as caught:
        psas.continue_cycle(make, 20, 33)
    branch = caught.value.branch
    assert kinds(branch) == ["period doubling"] and branch.parameters[-1] == pytest.approx(26, 1e-4)
    with pytest.raises(psas.ContinuationError, match="other states"):
        psas.continue_cycle(lambda v: cases.buck(v) if v < 21 else cases.pwm(), 20, 33)


def test_bad_requests_are_named(buck):
    with pytest.raises(TypeError, match="must be a function"):
        psas.continue_cycle(cases.buck(), 20, 33)
    with pytest.raises(ValueError, match="give a range"):
        psas.continue_cycle(cases.buck, 20, 20)
    with pytest.raises(ValueError, match="below 1"):
        buck.doubled(1)


@pytest.mark.parametrize("seed", [30, 43, 58])
def test_a_cycle_that_ends_at_a_jump_of_its_map_says_so(seed):
    (first, *others), ways, start, _ = cases.random_hybrid(seed)

    def make(push):
        return psas.hybrid_system([(first[0], first[1] + push), *others], ways)

    branch = psas.continue_cycle(make, 0, 3, initial_state=start)
    assert "no cycle lies beyond" in branch.reason and kinds(branch)[0] == "period doubling"
