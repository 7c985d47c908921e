import copy
import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import psas_control as psas
from tests.controllers.loops import CONTROLLERS, plain_loop, regions_controller, surface_controller
from tests.plants import spring


def test_mode_zero_holds_on_the_surface():
    controller = psas.SwitchingController([[1, 2], [3, 4]], [5, 6], ([1, 0], 1))
    assert controller.K.shape == (2, 1, 2) and controller.d.shape == (2, 1)
    assert controller.output(0, [], [1, 1]) == [8]
    assert controller.output(0, [], [2, 1]) == [16]
    assert controller.sample(0.1).output(0, [], [1, 1]) == [8]


def test_callers_arrays_are_not_kept():
    K = np.ones((2, 1, 2))
    controller = psas.SwitchingController(K, [0, 1], ([1, 0], 0))
    K[:] = 7
    assert (controller.K == 1).all() and not controller.K.flags.writeable


@pytest.mark.parametrize(
    "K, d, message",
    [
        ([1, 2], [0, 1], "K must have shape"),
        ([[1, 2], [3, 4]], [0, 1, 2], "d must have shape"),
        ([[1, np.nan], [3, 4]], [0, 1], "NaN"),
        ([[1, 2]] * 3, [0, 1, 2], "two modes"),
    ],
)
def test_bad_gains(K, d, message):
    with pytest.raises(ValueError, match=message):
        psas.SwitchingController(K, d, ([1, 0], 0))


def test_linearize_gives_the_gain_of_the_mode():
    assert_array_equal(ct.linearize(regions_controller(), [], [0, 5]).D, [[0.2, -1]])


def test_hysteresis_needs_sampling():
    with pytest.raises(ValueError, match="sample"):
        surface_controller(0.1).output(0, [], [0, 0])


def test_state_outside_every_region():
    controller = psas.SwitchingController([[1, 0]], [0], regions=[([1, 0], 1)])
    for each in (controller, controller.sample(0.1)):
        with pytest.raises(ValueError, match="no region"):
            each.output(0, [], [2, 0])


@pytest.mark.parametrize("kind", ["surface", "hysteresis", "regions"])
def test_sample_in_interconnect(kind):
    controller, dt, start = CONTROLLERS[kind](), 0.04, np.array([0.3, -0.1])
    plant = ct.ss(spring().A, spring().B, np.eye(2), 0, outputs=["x[0]", "x[1]"])
    parts = [ct.c2d(plant, dt), controller.sample(dt, input_limit=1.5)]
    loop = ct.interconnect(parts, inplist=[], outlist=["u[0]"])
    response = ct.input_output_response(
        loop, np.arange(200) * dt, 0, [start, [0] * parts[1].nstates]
    )
    states, inputs = plain_loop(plant, controller, start, dt, 200, limit=1.5)
    assert loop.dt == dt and np.abs(inputs).max() == 1.5
    assert_allclose(response.x[:2], states, atol=1e-13)
    assert_allclose(response.y, inputs, atol=1e-13)


def test_sampled_hysteresis_switches_on_reaching_a_threshold():
    sampled = psas.SwitchingController([[0], [0]], [0, 1], ([1], 1), hysteresis=0.5).sample(1)
    levels = [1.25, 0.75, 0.5, 1.25, 1.5, 1]
    response = ct.input_output_response(sampled, np.arange(6), levels)
    assert response.outputs.tolist() == [1, 1, 0, 0, 1, 1]
    assert sampled.state_labels == ["side"] and sampled.output(0, [-1], [1.25]) == [0]


@pytest.mark.parametrize(
    "limit, low, high",
    [
        (2, [-2, -2], [2, 2]),
        ([1, 3], [-1, -3], [1, 3]),
        ([1, np.inf], [-1, -9], [1, 9]),
        ([[0, 1], [-np.inf, 4]], [0, -9], [1, 4]),
    ],
)
def test_forms_of_input_limit(limit, low, high):
    controller = psas.SwitchingController(np.ones((2, 2, 1)), np.zeros((2, 2)), ([1], 0))
    sampled = controller.sample(1, input_limit=limit)
    assert [sampled.output(0, [], [x]).tolist() for x in (-9, 9)] == [low, high]


def test_one_input_takes_a_pair_of_limits():
    sampled = surface_controller().sample(1, input_limit=(0, 1))
    assert [sampled.output(0, [], [x, 0])[0] for x in (1, -1)] == [0, 1]
    assert not ct.linearize(sampled, [], [1, 0]).D.any()


@pytest.mark.parametrize("limit", [0, -1, np.nan, (2, 1), [1, 2, 3], [], "1", [[1], [1, 2]]])
def test_bad_input_limit(limit):
    with pytest.raises((ValueError, TypeError), match="input_limit"):
        surface_controller().sample(1, input_limit=limit)


@pytest.mark.parametrize("dt", [0, -1, np.inf, True, None])
def test_bad_dt(dt):
    with pytest.raises((ValueError, TypeError), match="dt"):
        surface_controller().sample(dt)


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_copies_and_pickles(kind):
    controller = CONTROLLERS[kind]()
    assert str(pickle.loads(pickle.dumps(controller))) == str(controller)
    sampled = controller.sample(0.1)
    point = (0, np.ones(sampled.nstates), np.ones(sampled.ninputs))
    for twin in (pickle.loads(pickle.dumps(sampled)), copy.deepcopy(sampled), sampled.copy()):
        assert_array_equal(twin.output(*point), sampled.output(*point))
        assert_array_equal(twin.dynamics(*point), sampled.dynamics(*point))
