import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from tests.controllers.loops import leaky_spring, observer, surface_controller


def test_signals_and_poles():
    controller = observer()
    assert (controller.input_labels, controller.output_labels) == (["y[1]"], ["u[0]"])
    assert_allclose(controller.observer_poles, [-5, -6])
    assert "opposite sign" in str(controller)


def test_interconnect_agrees_with_closed_loop():
    plant, controller, times = leaky_spring(), observer(), np.linspace(0, 2, 21)
    loop = ct.interconnect([plant, controller], inplist=[], outlist="y", check_unused=False)
    options = {"rtol": 1e-9, "atol": 1e-10}
    theirs = ct.input_output_response(loop, times, 0, [1, 0, 0, 0], solve_ivp_kwargs=options)
    ours = psas.switching_response(psas.closed_loop(plant, controller), times, 0, [1, 0, 0, 0])
    assert len(ours.switch_times) > 0
    assert_allclose(theirs.states, ours.states, atol=1e-6)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_linearize_agrees_with_differences_inside_a_mode(dt):
    controller = observer() if dt is None else observer().sample(dt)
    exact = ct.linearize(controller, [1, 1], [0])
    rough = ct.NonlinearIOSystem.linearize(controller, [1, 1], [0])
    assert exact.dt == controller.dt
    for ours, theirs in zip(ct.ssdata(exact), ct.ssdata(rough), strict=True):
        assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.parametrize(
    "L, measured, message",
    [
        ([-10, -20], 1, "does not converge"),
        ([1, 2, 3], 1, "L must have shape"),
        ([10, 20], "angle", "one of"),
        ([10, 20], [1, 1], "each once"),
        ([10, 20], [], "one or more"),
    ],
)
def test_bad_observers(L, measured, message):
    with pytest.raises(ValueError, match=message):
        psas.ObserverController(leaky_spring(), surface_controller(), L, measured=measured)
