import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from tests.plants import cart_pendulum, spring

LAG = ct.tf(8, [1, 2, 2, 1])


@pytest.mark.parametrize("y", [-3, -0.2, 0.4, 1.5, 5])
def test_the_static_maps(y):
    def control(system):
        return psas.switching_response(system, 1, initial_state=[y, 0]).controls[0, 0]

    assert control(psas.relay_feedback(spring(), 2)) == -2 * np.sign(y)
    assert control(psas.saturation_feedback(spring(), (-2, 1))) == np.clip(-y, -2, 1)
    assert control(psas.dead_zone_feedback(spring(), 1)) == -y - np.clip(-y, -1, 1)


def test_python_controls_own_nonlinearities():
    cycle = psas.find_limit_cycle(psas.nonlinear_feedback(LAG, ct.saturation_nonlinearity(1)))
    assert cycle.period == pytest.approx(4.4666075792978, rel=1e-12)
    relay = ct.relay_hysteresis_nonlinearity(2, 0.5)
    cycle = psas.find_limit_cycle(psas.nonlinear_feedback(ct.tf(1, [1, 1]), relay))
    assert cycle.period == pytest.approx(4 * np.arctanh(0.25), rel=1e-13)
    with pytest.raises(TypeError, match="SwitchingController"):
        psas.nonlinear_feedback(LAG, np.tanh)


@pytest.mark.parametrize("second", [1e-9, 1e-5, 1e5])
def test_a_transfer_function_keeps_its_states_in_any_time_unit(second):
    plant = ct.tf(8, [second**3, 2 * second**2, 2 * second, 1])
    cycle = psas.find_limit_cycle(psas.saturation_feedback(plant))
    assert_allclose(cycle.period / second, 4.4666075792978, rtol=1e-11)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (cart_pendulum(), "one input and one output"),
        (ct.tf([1, 1], [1, 2]), "feedthrough"),
        (ct.tf([1, 1, 1], [1, 2]), "proper"),
        (ct.tf(2, 1), "static gain"),
    ],
)
def test_unsuitable_plants(plant, message):
    with pytest.raises(ValueError, match=message):
        psas.relay_feedback(plant)
