import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import psas_control as psas
from tests.controllers.loops import leaky_spring
from tests.plants import FIVE_PLANTS, cart_pendulum, spring


def designed(plant, period=2, **options):
    return psas.synthesize(plant, period=period, amplitude=0.1, **options)


@pytest.fixture(scope="module")
def cart():
    return designed(cart_pendulum())


@pytest.mark.parametrize("plant", [*FIVE_PLANTS, leaky_spring])
def test_default_observer_keeps_the_cycle(plant):
    design = psas.output_feedback(designed(plant()))
    assert (design.period, design.amplitude) == pytest.approx((2, 0.1), rel=1e-8)
    assert design.system.nstates == 2 * plant().nstates
    assert design.controller.observer_poles.real.max() < -np.pi / 4
    assert design.certificate.globally_stable is True


def test_against_scipy_from_a_wrong_estimate(cart):
    plant, controller = cart_pendulum(), psas.output_feedback(cart).controller
    (normal, offset), L = controller.surface, controller.L

    def field(t, state, mode):
        x, estimate = state[:4], state[4:]
        push = plant.B @ (controller.K[mode] @ estimate + controller.d[mode])
        return np.append(
            plant.A @ x + push, plant.A @ estimate + push + L @ plant.C @ (x - estimate)
        )

    def crossing(t, state, mode):
        return (normal @ state[4:] - offset) * (1 - 2 * mode)

    crossing.terminal, crossing.direction = True, 1
    state, times = np.array([3, 0, 0.2, 0, 0.1, 0, 0, 0]), [0]
    first = int(normal @ state[4:] > offset)
    for arc in range(first, first + 36):
        options = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-12, "events": crossing}
        run = solve_ivp(field, (times[-1], 100), state, args=(arc % 2,), **options)
        state, times = run.y[:, -1], [*times, run.t[-1]]
    assert times[-1] - times[-3] == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize("measured", [None, "position"])
@pytest.mark.parametrize("poles", [[-5, -6, -7 + 1j, -7 - 1j], [-6] * 4])
def test_given_poles(cart, measured, poles):
    controller, plant = (
        psas.output_feedback(cart, measured=measured, poles=poles).controller,
        cart.plant,
    )
    error = plant.A - controller.L @ plant.C[: controller.ninputs]
    assert_allclose(np.poly(error), np.poly(poles), rtol=1e-8)


@pytest.mark.parametrize("process", [0.3, [1, 2, 3, 4]])
def test_noise_gives_the_gain_of_lqe(cart, process):
    plant, sensor = cart.plant, np.array([[1e-4, 1e-5], [1e-5, 4e-5]])
    G, QN = (plant.B, [[process]]) if process == 0.3 else (np.eye(4), np.diag(process))
    design = psas.output_feedback(cart, process_noise=process, sensor_noise=sensor)
    assert_allclose(design.controller.L, ct.lqe(plant.A, G, plant.C, QN, sensor)[0], rtol=1e-8)


@pytest.mark.parametrize("time_unit", [1e-6, 1e5])
def test_units_change_nothing(cart, time_unit):
    plant, units = cart_pendulum(), np.array([1e6, 1e-3, 1e-8, 1e2])
    A, B = plant.A * units[:, None] / units / time_unit, plant.B * units[:, None] / time_unit
    scaled = ct.ss(A, B, plant.C / units * [[1], [1e9]], 0)
    poles = psas.output_feedback(designed(scaled, 2 * time_unit)).controller.observer_poles
    wanted = psas.output_feedback(cart).controller.observer_poles
    assert_allclose(np.abs(poles) * time_unit, np.abs(wanted), rtol=1e-6)


def test_hidden_pole_that_decays():
    A = scipy.linalg.block_diag(spring().A, -0.3)
    design = designed(ct.ss(A, [[0], [1], [1]], [[1, 0, 0]], 0))
    assert psas.output_feedback(design).controller.observer_poles[0] == pytest.approx(-0.3)
    for poles in ([-5, -6], [-5, -0.3, -6]):
        found = psas.output_feedback(design, poles=poles).controller.observer_poles
        assert_allclose(found, [-0.3, -5, -6])
    with pytest.raises(psas.InfeasibleError, match=r"\[-0.3\] are unobservable"):
        psas.output_feedback(design, poles=[-5, -6, -7])


def test_the_angle_alone_hides_the_cart(cart):
    with pytest.raises(psas.InfeasibleError, match=r"\[angle\] do not reveal.*\[0, 0\]"):
        psas.output_feedback(cart, measured="angle")


def test_observer_can_be_replaced_and_pickled(cart):
    again = psas.output_feedback(psas.output_feedback(cart), poles=[-4, -5, -6, -7])
    assert again.controller.state_feedback is cart.controller
    assert str(pickle.loads(pickle.dumps(again))) == str(again)


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"poles": [-1, -2]}, ValueError, "each of the 4"),
        ({"poles": [0.5, -1, -2, -3]}, ValueError, "stable"),
        ({"poles": [-1 + 1j, -1, -2, -3]}, ValueError, "unpaired"),
        ({"poles": [-1e4] * 4, "measured": 0}, psas.InfeasibleError, "rounding"),
        ({"process_noise": 1}, TypeError, "both"),
        ({"process_noise": -1, "sensor_noise": 1}, ValueError, "semidefinite"),
        ({"process_noise": 1, "sensor_noise": [1, 0]}, ValueError, "positive definite"),
        ({"process_noise": [1, 2], "sensor_noise": 1}, ValueError, "size 1 or 4"),
        ({"process_noise": 0, "sensor_noise": 1}, psas.InfeasibleError, "does not reach"),
        ({"measured": "speed"}, ValueError, "one of"),
    ],
)
def test_refusals(cart, options, error, message):
    with pytest.raises(error, match=message):
        psas.output_feedback(cart, **options)
