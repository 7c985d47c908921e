import control as ct
import numpy as np
import pytest

import psas_control as psas
from psas_control import InfeasibleError
from tests.plants import cart_pendulum, spring
from tests.synthesis.cases import disturbed_spring, rotation, s, transformed

WANTED = {"period": 2.0, "amplitude": 0.5}


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"period": 0}, ValueError, "period must be positive"),
        ({"period": np.inf}, ValueError, "period contains NaN or infinity"),
        ({"period": 1e-30}, InfeasibleError, "far from the plant's own time scales"),
        ({"period": None}, TypeError, "exactly one of"),
        ({"omega": 3}, TypeError, "exactly one of"),
        ({"amplitude": -1}, ValueError, "amplitude must be positive"),
        ({"amplitude": [1, 2]}, InfeasibleError, "2 outputs need 2 independent inputs"),
        ({"offset": np.nan}, ValueError, "offset contains NaN"),
        ({"offset": 1e12}, InfeasibleError, "lost in the rounding"),
        ({"offset": 0.1, "output": "angle"}, InfeasibleError, "DC gain.*offset=None"),
        ({"duty": 0}, ValueError, "strictly between 0 and 1"),
        ({"duty": 50}, ValueError, "strictly between 0 and 1"),
        ({"duty": 1e-7}, InfeasibleError, "too short to time"),
        ({"output": 2}, ValueError, "position"),
        ({"output": "speed"}, ValueError, "position"),
        ({"poles": [1, -2]}, ValueError, "must be stable"),
        ({"poles": [1j, -1j]}, ValueError, "must be stable"),
        ({"poles": [-1 + 1j, -1 + 1j]}, ValueError, "unpaired"),
        ({"poles": [-1, np.nan]}, ValueError, "NaN"),
        ({"poles": -1}, ValueError, "oscillator's pair"),
        ({"poles": [-1, -2, -3]}, ValueError, "or all 4"),
        ({"poles": [-1] * 5}, ValueError, "up to 4"),
        ({"poles": "fast"}, TypeError, "must be numbers"),
        ({"poles": [[-1, -2, -3, -4], [-1, -2, -3, -5]]}, ValueError, "first two"),
        ({"poles": [-1 + 4j, -1 - 4j]}, InfeasibleError, "below pi / dwell = 3.14159"),
        ({"poles": [-100, -200]}, InfeasibleError, "comes to rest"),
        ({"max_input": 0}, ValueError, "max_input must be positive"),
        ({"max_input": [1, 2, 3]}, ValueError, "one number or a pair"),
        ({"dt": 0}, ValueError, "dt must be positive"),
        ({"dt": True}, TypeError, "sampling time"),
        ({"dt": 1}, ValueError, "sample faster"),
        ({"dt": 1e-9}, ValueError, "leave dt out"),
        ({"dt": 2 / 10.4}, InfeasibleError, "use dt = 0.2,"),
        ({"dt": 0.1, "duty": 0.01}, InfeasibleError, "less than half a sample"),
    ],
)
def test_bad_specifications(options, error, words):
    with pytest.raises(error, match=words):
        psas.synthesize(cart_pendulum(), **(WANTED | options))


UNMOVED = ct.ss(disturbed_spring().A, disturbed_spring().B, [[0, 0, 1]], 0)


@pytest.mark.parametrize(
    ("plant", "error", "words"),
    [
        (1 / (s + 1), ValueError, "first-order.*relay_feedback"),
        (ct.c2d(spring(), 0.1), ValueError, "discrete-time"),
        (ct.ss([[0, 1], [np.nan, 0]], [[0], [1]], [[1, 0]], 0), ValueError, "NaN"),
        ((spring().A, spring().B), TypeError, r"ct\.ss"),
        (UNMOVED, InfeasibleError, "cannot move the output"),
        (transformed(UNMOVED, rotation(3)), InfeasibleError, "cannot move the output"),
        (ct.ss(spring().A, [[0], [0]], [[1, 0]], 0), InfeasibleError, "cannot move the output"),
        (ct.ss(np.diag([-1, -2]), [[1], [0]], [[1, 1]], 0), InfeasibleError, "fewer than two"),
        (transformed(disturbed_spring(0.0), rotation(3)), InfeasibleError, "pole at 0 "),
    ],
)
def test_bad_plants(plant, error, words):
    with pytest.raises(error, match=words):
        psas.synthesize(plant, **WANTED)


@pytest.mark.parametrize("angle", [0, 0.3, np.pi / 4, np.pi / 2, 2.0])
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_an_uncontrollable_unstable_pole_is_named(angle, unit):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    plant = ct.ss(np.diag([-1, 2]), [[1], [0]], [[1, 1]], 0)
    with pytest.raises(InfeasibleError, match=r"pole at 2 .*uncontrollable"):
        psas.synthesize(transformed(plant, np.diag([1, unit]) @ turn), **WANTED)


def test_uncontrollable_poles_cannot_be_placed():
    with pytest.raises(InfeasibleError, match=r"\[-2\] are uncontrollable"):
        psas.synthesize(disturbed_spring(-2.0), **WANTED, poles=[-1, -3, -4])


def test_a_resonance_that_the_samples_cannot_see_is_refused():
    with pytest.raises(InfeasibleError):
        psas.synthesize(1 / (s * (s + 1) * (s**2 + (np.pi / 0.04) ** 2)), **WANTED, dt=0.04)


def test_gains_that_rounding_would_spoil_are_not_returned():
    plant = ct.ss(np.diag([1, 1 + 1e-7, 1 + 2e-7]), np.ones((3, 1)), [[1, -2, 3]], 0)
    with pytest.raises(InfeasibleError, match=r"sensitive to rounding|working precision"):
        psas.synthesize(transformed(plant, rotation(3)), **WANTED)
