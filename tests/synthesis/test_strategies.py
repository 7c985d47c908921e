import control as ct
import numpy as np
import pytest
import scipy.linalg

import psas_control as psas
from tests.plants import spring
from tests.synthesis.oracle import measure_stiff, worst_error


def test_a_design_records_the_strategy_that_found_it():
    assert psas.synthesize(spring(), period=2, amplitude=1)._strategy == "all_inputs"


@pytest.mark.parametrize("dt", [None, 0.02])
def test_slow_poles_that_are_too_crowded_to_move_stay_where_they_are(dt):
    slow = -np.linspace(0.1, 0.3, 14)
    A = scipy.linalg.block_diag(spring().A, np.diag(slow), 0.5)
    plant = ct.ss(A, np.ones((len(A), 1)), np.ones((1, len(A))), 0)
    design = psas.synthesize(plant, period=2, amplitude=1, dt=dt)
    assert design._strategy == "fewest_poles" and np.abs(design.controller.K).max() < 10
    if dt is None:
        assert worst_error(measure_stiff(plant, design.controller, 2), 2, 1) < 1e-6


def test_a_refusal_names_the_pole_that_is_out_of_reach():
    plant = ct.ss(np.diag([1, 1 + 1e-7, 1 + 2e-7]), np.ones((3, 1)), [[1, -2, 3]], 0)
    with pytest.raises(psas.InfeasibleError, match=r"barely reaches the pole at 1|its pole at 1"):
        psas.synthesize(plant, period=2, amplitude=1)
