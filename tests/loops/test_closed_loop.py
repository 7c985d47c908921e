import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from tests.controllers.loops import leaky_spring, observer, regions_controller, surface_controller
from tests.plants import cart_pendulum, double_integrator, spring


def test_state_feedback_with_feedthrough():
    plant, controller = leaky_spring(), regions_controller()
    system, v = psas.closed_loop(plant, controller), np.array([0.7])
    for x in np.random.default_rng(0).normal(size=(20, 2)):
        u = controller.output(0, [], x) + v
        assert_allclose(system.dynamics(0, x, v), plant.dynamics(0, x, u))
        assert_allclose(system.output(0, x, v), plant.output(0, x, u))


def test_one_plant_for_each_mode():
    system = psas.closed_loop([spring(), double_integrator()], surface_controller())
    assert_allclose([mode.A[1] for mode in system.modes], [[-3.9, -1.3], [0.1, -0.9]])


def test_misfits_are_refused():
    with pytest.raises(ValueError, match="designed for"):
        psas.closed_loop(cart_pendulum(), surface_controller())
    with pytest.raises(ValueError, match="one for each of 2 modes"):
        psas.closed_loop([spring()] * 3, surface_controller())
    with pytest.raises(TypeError, match="before sampling"):
        psas.closed_loop(spring(), surface_controller().sample(0.1))


@pytest.mark.parametrize("state_feedback", [surface_controller, regions_controller])
def test_observer_on_a_plant_of_another_order(state_feedback):
    plant = ct.ss(leaky_spring() * ct.ss(ct.tf([0.2, 30], [1, 30])))
    controller, v = observer(state_feedback()), np.array([0.4])
    system = psas.closed_loop(plant, controller)
    assert system.state_labels == ["x[0]", "x[1]", "x[2]", "x_hat[0]", "x_hat[1]"]
    for state in np.random.default_rng(1).normal(size=(20, 5)):
        x, estimate = state[:3], state[3:]
        u = controller.output(0, estimate, [0]) + v
        y = plant.output(0, x, u)
        wanted = np.append(plant.dynamics(0, x, u), controller.dynamics(0, estimate, y[1:]))
        assert_allclose(system.dynamics(0, state, v), wanted)
        assert_allclose(system.output(0, state, v), y)


@pytest.mark.parametrize("hysteresis", [0, 0.2])
def test_observer_keeps_the_cycle_and_adds_its_multipliers(hysteresis):
    feedback = surface_controller(hysteresis)
    ideal = psas.find_limit_cycle(psas.closed_loop(leaky_spring(), feedback), [1, 0])
    system = psas.closed_loop(leaky_spring(), observer(feedback, poles=(-1, -2)))
    cycle = psas.find_limit_cycle(system, [1, 0, 0, 0])
    assert cycle.period == pytest.approx(ideal.period, rel=1e-10)
    wanted = [*ideal.multipliers, *np.exp(np.array([-1, -2]) * ideal.period)]
    assert_allclose(np.sort(cycle.multipliers), np.sort(wanted), rtol=1e-6)


def test_measurements_are_found_by_name_then_by_position():
    A, B, C, D = ct.ssdata(leaky_spring())
    wanted = psas.closed_loop(leaky_spring(), observer()).modes[0].A
    for plant in [
        ct.ss(A, B, C[::-1], D[::-1], outputs=["y[1]", "y[0]"]),
        ct.ss(A, B, C, D, outputs=["speed", "position"]),
        ct.ss(A, B, C[1:], D[1:]),
    ]:
        assert_allclose(psas.closed_loop(plant, observer()).modes[0].A, wanted)
    with pytest.raises(ValueError, match="measures"):
        psas.closed_loop(ct.ss(A, B, np.ones((3, 2)), 0, outputs=list("abc")), observer())


def test_estimates_get_names_of_their_own():
    plant = ct.ss(leaky_spring(), states=["x_hat[0]", "v"])
    assert len(set(psas.closed_loop(plant, observer()).state_labels)) == 4
