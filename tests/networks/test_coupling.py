import pickle

import control as ct
import numpy as np
import pytest
import scipy.sparse
from scipy.linalg import block_diag

import psas_control as psas
from tests import published
from tests.networks.reference import diffusion, integrated, ring
from tests.plants import PAPER_PERIOD, PAPER_START, paper_system


def relay(order, hysteresis=0.1):
    return psas.relay_feedback(ct.ss(ct.tf(1, np.poly([-1] * order))), hysteresis=hysteresis)


def assert_agrees(network, links, start, final_time):
    run = psas.switching_response(network, [0, final_time], initial_state=start)
    end, switch_times = integrated(network.systems, links, start, final_time)
    assert len(switch_times) > 2 * len(network.systems)
    np.testing.assert_allclose(run.switch_times, switch_times, atol=1e-9)
    np.testing.assert_allclose(run.states[:, -1], end, atol=1e-9)


@pytest.mark.parametrize("spread", [0, 1e-15, 1e-12, 1e-6, 1])
def test_a_directed_graph_agrees_with_dop853_in_step_or_not(spread):
    rng = np.random.default_rng(1)
    weights, coupling = rng.random((5, 5)) * (rng.random((5, 5)) < 0.6), [[0.1, 0.02], [-0.05, 0.2]]
    network = psas.couple(paper_system(), scipy.sparse.csr_matrix(weights), coupling)
    start = np.tile(PAPER_START, 5) + spread * rng.standard_normal(10)
    assert_agrees(network, diffusion(weights, coupling), start, 8)


def test_a_ring_of_100_agrees_with_dop853():
    network = psas.couple(paper_system(), ring(100), 0.1)
    start = np.tile(PAPER_START, 100) + np.random.default_rng(0).standard_normal(200)
    assert_agrees(network, diffusion(ring(100), 0.1 * np.eye(2)), start, 1.2 * PAPER_PERIOD)


def test_unlike_plants_are_joined_from_outputs_to_inputs():
    systems, weights = [relay(2), relay(3), relay(2, 0.2)], ring(3, both_ways=False)
    network = psas.couple(
        systems, weights, [[[0.5]], [[0.2]], [[0.3]]], through="inputs", sense="outputs"
    )
    B, C = (block_diag(*(getattr(s.modes[0], key) for s in systems)) for key in "BC")
    gains = np.diag([0.5, 0.2, 0.3]) @ diffusion(weights, 1)
    start = np.random.default_rng(2).standard_normal(7)
    assert_agrees(network, B @ gains @ C, start, 20)
    run = psas.switching_response(network, 20, initial_state=start)
    np.testing.assert_allclose(run.controls, 2 * run.modes - 1 + gains @ run.outputs, atol=1e-12)


def test_sampled_inputs_add_to_the_coupling():
    network, rng = psas.couple(relay(2), ring(3), 0.1), np.random.default_rng(3)
    time, inputs, start = (
        np.linspace(0, 6, 7),
        0.2 * rng.standard_normal((3, 7)),
        rng.standard_normal(6),
    )
    end, _ = integrated(
        network.systems, diffusion(ring(3), 0.1 * np.eye(2)), start, 6,
        lambda t: np.array([np.interp(t, time, row) for row in inputs]),
    )  # fmt: skip
    run = psas.switching_response(network, time, inputs, start)
    np.testing.assert_allclose(run.states[:, -1], end, atol=1e-8)


def test_offsets_of_outputs_enter_the_differences():
    def oscillator(offset):
        modes = [
            psas.Mode(m.A, m.b, B=[0, 1], C=[1, 0], c=offset, D=0) for m in paper_system().modes
        ]
        return psas.switching_system(modes, ([1, 0], 0))

    systems = [oscillator(0), oscillator(2)]
    state = np.tile(PAPER_START, 2)
    alone = np.tile(systems[0].dynamics(0, PAPER_START, 0), 2)
    for through, coupling in [("inputs", 0.1), ("states", [0, 0.1])]:
        network = psas.couple(systems, [[0, 1], [0, 0]], coupling, through=through, sense="outputs")
        np.testing.assert_allclose(
            network.dynamics(0, state, [0, 0]) - alone, [0, 0.2, 0, 0], atol=1e-14
        )
        run = psas.switching_response(network, [0, 1e-7], initial_state=state)
        np.testing.assert_allclose(
            (run.states[:, 1] - state) / 1e-7 - alone, [0, 0.2, 0, 0], atol=1e-5
        )


@pytest.mark.parametrize("name", ["di_bernardo_sliding", "matsuoka_oscillator", "kai_hexagon"])
def test_the_cycle_in_step_has_the_multipliers_that_theory_gives(name):
    """Coupling c I scales each multiplier by exp(-c T) for each eigenvalue of the Laplacian."""
    case = published.CASES[name]
    period = case["cycles"][0]["period"]
    network = psas.couple(published.build(name), ring(3), 0.3 / period)
    start = np.tile(case["initial_state"], 3)
    cycle = psas.find_limit_cycle(network, start + 0.01 * np.sin(np.arange(len(start))))
    assert cycle.period == pytest.approx(period, rel=1e-10)
    np.testing.assert_allclose(cycle.multipliers[:2], np.exp(-0.9), rtol=1e-8)


def test_keeps_its_own_copies_and_pickles():
    weights = scipy.sparse.csr_array(ring(3))
    network = psas.couple(paper_system(), weights, 0.1, name="ring")
    weights.data[:] = network.state_coupling.data[:] = 7
    copy = pickle.loads(pickle.dumps(network))
    np.testing.assert_allclose(copy.state_coupling.toarray(), diffusion(ring(3), 0.1 * np.eye(2)))
    assert "ring" in str(copy)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([paper_system()] * 2, ring(3), 1), {}, "2 oscillators but weights is for 3"),
        ((paper_system(), np.ones((2, 3)), 1), {}, "square"),
        ((paper_system(), scipy.sparse.eye(2, 3), 1), {}, "square"),
        ((paper_system(), scipy.sparse.eye(2) * np.inf, 1), {}, "infinity"),
        ((paper_system(), ring(2), np.eye(3)), {}, r"shape \(2, 2\)"),
        ((paper_system(), ring(2), [np.eye(2)] * 3), {}, "one matrix or 2"),
        ((paper_system(), ring(2), 1), {"through": "inputs"}, "no inputs"),
        ((paper_system(), ring(2), 1), {"through": "outputs"}, "through must be"),
        (([relay(2), relay(3)], ring(2), 1), {}, 'sense="outputs"'),
        ((psas.couple(paper_system(), ring(2), 1), ring(2), 1), {}, "holds a Network"),
        ((ct.tf(1, [1, 1]), ring(2), 1), {}, "SwitchingSystem"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        psas.couple(*arguments, **options)
