"""A settled run reuses its last arcs, which must lose no drift that rounding would keep."""

import numpy as np
import pytest
import scipy.linalg

import psas_control as psas
from tests.plants import PAPER_PERIOD, paper_system


def with_slow_state(rate):
    modes = [
        (scipy.linalg.block_diag(mode.A, -rate), [*mode.b, 0]) for mode in paper_system().modes
    ]
    return psas.switching_system(modes, ([1, 0, 0], 0))


@pytest.mark.parametrize("rate", [0, 1e-14, 1e-9])
def test_a_slow_state_keeps_drifting_beside_a_settled_cycle(rate):
    times = np.linspace(0, 5000 * PAPER_PERIOD, 7)
    run = psas.switching_response(with_slow_state(rate), times, 0, [1, 2, 1])
    planar = psas.switching_response(paper_system(), times, 0, [1, 2])
    np.testing.assert_allclose(run.switch_times, planar.switch_times, rtol=1e-14)
    assert 1 - run.states[2] == pytest.approx(-np.expm1(-rate * times), rel=0.02, abs=1e-12)


def test_a_run_may_end_within_an_arc_that_it_has_made_before():
    cycle = psas.find_limit_cycle(with_slow_state(1.0))
    end = 300.2 * cycle.period
    run = psas.switching_response(cycle.system, [0, end], 0, cycle.switch_states[0])
    np.testing.assert_allclose(run.states[:, -1:], cycle.states(end), atol=1e-10)
