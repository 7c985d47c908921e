import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from tests.plants import paper_system, spring
from tests.published import build


@pytest.mark.filterwarnings("ignore:the run starts at rest")
@pytest.mark.parametrize(
    "name", ["absolute_model", "di_bernardo_sliding", "goncalves_sixth_order_hysteresis", "mckean"]
)
def test_each_run_is_the_single_run_for_any_number_of_workers(name):
    starts = np.random.default_rng(0).standard_normal((70, build(name).nstates))
    starts[0] = 0
    times = np.linspace(1, 21, 9)
    one, three = (
        psas.ensemble_response(build(name), times, initial_states=starts, workers=workers)
        for workers in (1, 3)
    )
    assert np.array_equal(one.states, three.states)
    assert np.array_equal(one.outputs, three.outputs)
    for index in range(0, 70, 7):
        single = psas.switching_response(build(name), times, 0, starts[index])
        assert np.array_equal(one.states[:, index], single.x)
        assert_allclose(one.outputs[:, index], single.y, rtol=1e-12, atol=1e-12)
        assert one.switch_counts[index] == len(single.switch_times)


def test_sampled_inputs():
    system, times = psas.relay_feedback(spring(), hysteresis=0.2), np.linspace(0, 9, 40)
    runs = psas.ensemble_response(system, times, np.sin(times), initial_states=[[1, 0], [-0.1, 2]])
    single = psas.switching_response(system, times, np.sin(times), [-0.1, 2])
    assert np.array_equal(runs.states[:, 1], single.x)
    assert runs.switch_counts[1] == len(single.switch_times)


def test_a_failed_run_is_recorded_and_the_rest_go_on():
    system = psas.switching_system([([[0]], [1])], regions=[([1], 2.5)])
    with pytest.warns(psas.PsasWarning, match="2 of 3 runs stopped"):
        runs = psas.ensemble_response(system, [0, 1, 2], initial_states=[0, 1, 3])
    assert_allclose(runs.states[0], [[0, 1, 2], [1, 2, np.nan], [3, np.nan, np.nan]])
    assert list(runs.success) == [True, False, False]
    assert "leaves every region at t = 1.5" in runs.reasons[1]


def test_plot_and_print():
    runs = psas.ensemble_response(paper_system(), 10, initial_states=np.eye(2))
    assert np.array_equal(runs.plot().lines[1, 0][1].get_ydata(), runs.outputs[1, 1])
    assert "2, of which 0 stopped" in str(runs)
    with pytest.raises(ValueError, match="one in each row"):
        psas.ensemble_response(paper_system(), 10, initial_states=np.ones((2, 5)))
