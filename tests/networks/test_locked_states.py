import pickle

import numpy as np
import pytest
from scipy.integrate import quad

import psas_control as psas
from psas_control.networks.interaction import interaction_function
from psas_control.networks.locked_states import locked_states
from psas_control.networks.phases import network_phases
from psas_control.phase.on_cycle import wrapped
from tests import published
from tests.networks.reference import ring
from tests.plants import PAPER_MODES, paper_system, spring


@pytest.fixture(scope="module")
def paper():
    return psas.find_limit_cycle(paper_system())


def faster(factor):
    modes = [(factor * np.array(A), factor * np.array(b)) for A, b in PAPER_MODES]
    return psas.switching_system(modes, ([1, 0], 0))


def lagging(cycle, lags):
    return cycle.states((0.1 - np.array(lags)) * cycle.period).T.ravel()


def assert_is_exact_cycle(network, state, start):
    cycle = psas.find_limit_cycle(network, start)
    run = psas.switching_response(network, 4 * cycle.period, 0, cycle.states(0.01)[:, 0])
    np.testing.assert_allclose(wrapped(network_phases(run).lags[:, -1] - state.lags), 0, atol=3e-3)
    assert state.period == pytest.approx(cycle.period, rel=1e-4)
    slowest = np.log(np.abs(cycle.multipliers[: len(state.exponents)])) / cycle.period
    np.testing.assert_allclose(state.exponents.real, slowest, rtol=0.05)


def test_interaction_function_matches_quadrature(paper):
    coupling, response = np.array([[0.3, -0.1], [0.2, 0.5]]), psas.phase_response(paper)
    interaction = interaction_function(paper, coupling)
    for lead in (0.2, -0.35):
        shift = lead * paper.period

        def integrand(t, shift=shift):
            return response(t)[:, 0] @ coupling @ (paper.states(t + shift) - paper.states(t))[:, 0]

        corners = np.append(paper.switch_times, paper.switch_times - shift) % paper.period
        mean = quad(integrand, 0, paper.period, points=corners)[0] / paper.period
        assert interaction(lead) == pytest.approx(mean, rel=1e-5)
    assert interaction([0, 1]) == pytest.approx(0, abs=1e-14)


def test_a_pair_joined_by_the_identity_falls_in_step_at_twice_the_gain(paper):
    interaction = pickle.loads(pickle.dumps(interaction_function(paper, 0.01)))
    stable, unstable = interaction.locked_states
    assert (stable.is_stable, unstable.is_stable) == (True, False)
    assert (stable.lags[1], unstable.lags[1]) == pytest.approx((0, 0.5), abs=1e-9)
    assert stable.exponents[0] == pytest.approx(-0.02, rel=2e-3)
    assert "not stable" in str(interaction)


def test_a_repelling_ring_has_two_waves_and_an_alternation(paper):
    network = psas.couple(paper, ring(4), -0.002)
    stable = [state for state in locked_states(network) if state.is_stable]
    lags = {tuple(state.lags.round(6)) for state in stable}
    assert lags == {(0, 0.25, 0.5, 0.75), (0, 0.75, 0.5, 0.25), (0, 0.5, 0, 0.5)}
    for state in stable[1:]:
        assert_is_exact_cycle(network, state, lagging(paper, state.lags))


def test_the_faster_of_two_leads_until_they_cannot_lock(paper):
    network = psas.couple([paper, faster(1.001)], [[0, 1], [0.5, 0]], 0.003)
    stable, unstable = locked_states(network)
    assert not unstable.is_stable
    assert 0.75 < stable.lags[1] < 0.99
    assert_is_exact_cycle(network, stable, lagging(paper, stable.lags))
    assert locked_states(psas.couple([paper, faster(1.02)], ring(2), 0.001)) == []


def test_links_through_the_inputs():
    design = psas.synthesize(spring(), period=2, amplitude=0.5, offset=1)
    network = psas.couple(design, ring(3, both_ways=False), [0.02, -0.02], through="inputs")
    state = locked_states(network, design)[0]
    assert state.is_stable
    assert_is_exact_cycle(network, state, lagging(design.cycle, state.lags))


def test_doubts_and_refusals(paper):
    with pytest.warns(psas.PsasWarning, match="not weak"):
        locked_states(psas.couple(paper, ring(2), 1))
    with pytest.raises(ValueError, match="oscillators 0 and 2"):
        locked_states(psas.couple(paper, [[0, 0, 0], [1, 0, 1], [0, 0, 0]], 0.01))
    with pytest.raises(ValueError, match="oscillators 0 and 1"):
        locked_states(psas.couple(paper, ring(2), 0))
    with pytest.raises(ValueError, match="another system"):
        locked_states(psas.couple(faster(2), ring(2), 0.01), paper)
    with pytest.raises(TypeError, match="Network"):
        locked_states(paper)
    with pytest.raises(ValueError, match="no effect"):
        interaction_function(paper, 0)


class TestNetworkPhases:
    @pytest.mark.parametrize(
        "build", [paper_system, lambda: published.build("matsuoka_oscillator")]
    )
    def test_uncoupled_oscillators_keep_their_phases_on_any_grid(self, build):
        cycle, lags = psas.find_limit_cycle(build()), np.array([0, 0.25, 0.6])
        time = cycle.period * np.array([0, 1.7, 4.2])
        run = psas.switching_response(psas.couple(cycle, ring(3), 0), time, 0, lagging(cycle, lags))
        phases = network_phases(run)
        expected = 0.1 + time / cycle.period - lags[:, None]
        np.testing.assert_allclose(wrapped(phases.phases - expected), 0, atol=1e-9)
        np.testing.assert_allclose(phases.lags, np.tile(lags[:, None], 3), atol=1e-9)
        np.testing.assert_allclose(phases.periods, cycle.period)
        np.testing.assert_allclose(phases.order_parameter, abs(np.exp(2j * np.pi * lags).mean()))

    def test_runs_in_a_row_read_as_one(self, paper):
        network, start = psas.couple(paper, ring(2), 0.02), lagging(paper, [0, 0.3])
        whole = psas.switching_response(network, [0, 10, 30], 0, start)
        first = psas.switching_response(network, [0, 10], 0, start)
        second = psas.switching_response(network, [10, 30], 0, first.states[:, -1])
        np.testing.assert_allclose(
            network_phases([first, second]).phases, network_phases(whole).phases
        )
        with pytest.raises(ValueError, match="start when it ends"):
            network_phases([first, first])

    def test_an_oscillator_at_rest_has_no_phase(self, paper):
        resting = psas.switching_system([(-np.eye(2), [1, 0])] * 2, ([1, 0], 0))
        run = psas.switching_response(psas.couple([paper, resting], ring(2), 0), 20, 0, -1)
        with pytest.warns(psas.PsasWarning, match="the first is number 1"):
            phases = network_phases(run)
        assert np.isnan(phases.periods).tolist() == [False, True]
        assert "nan" in str(phases)

    def test_a_cycle_that_slides_and_never_enters_mode_0(self):
        modes = [(np.zeros((2, 2)), [1, -1]), ([[0.1, 1], [-1, 0.1]], [0, 0])]
        system = psas.switching_system(modes, ([0, -1], -1))
        cycle = psas.find_limit_cycle(system, [0.5, 0])
        assert cycle.mode_sequence == (1, 2)
        phases = network_phases(psas.switching_response(system, 50, 0, cycle.states(1)[:, 0]))
        expected = (1 + phases.time) / cycle.period
        np.testing.assert_allclose(wrapped(phases.phases[0] - expected), 0, atol=1e-7)
