"""Several outputs, each with its amplitude, offset and lag; and limits that are uneven."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from tests.hunting import seeds
from tests.machines import Digital, Machine, closed_run
from tests.plants import cart_pendulum, spring
from tests.synthesis.shapes.cases import (
    MACHINES,
    error_of_several,
    leg,
    mechanism,
    random_several,
    sine_inputs,
)
from tests.synthesis.shapes.oracle import steady

ELLIPSE = {"period": 1, "amplitude": [0.3, 0.5], "offset": [0.1, -0.6], "lags": [0, 0.25]}
pytestmark = pytest.mark.filterwarnings("ignore:an error of 10 %")


@pytest.mark.parametrize("seed", seeds(6))
def test_random_plants(seed):
    plant, wanted = random_several(seed)
    design = psas.synthesize(plant, **wanted)
    assert design.certificate and design.controller.nstates == 0
    assert error_of_several(plant, design, **wanted) < 1e-6
    assert_allclose([design.amplitude, design.lags], [wanted["amplitude"], wanted["lags"]], 1e-6)


@pytest.mark.parametrize("name", MACHINES)
def test_each_input_is_near_a_pure_sine(name):
    plant, wanted = MACHINES[name]
    design = psas.synthesize(plant(), **wanted)
    assert error_of_several(plant(), design, **wanted) < 1e-6
    assert (design.peak_input <= 1.3 * sine_inputs(plant(), **wanted)).all()


@pytest.mark.parametrize(
    "options",
    [
        {"duty": 0.3},
        {"poles": [[-1, -3], [-1 + 4j, -1 - 4j]]},
        {"max_input": [6, 3]},
        {"uncertainty": 0.2},
    ],
    ids=str,
)
def test_the_other_arguments_leave_the_lags_exact(options):
    assert error_of_several(leg(), psas.synthesize(leg(), **ELLIPSE, **options), **ELLIPSE) < 1e-6


def test_units_do_not_matter():
    plant = leg()
    scaled = ct.ss(plant.A * 1e9, plant.B * 1e9 * [1e3, 1e-3], plant.C * [[1e-6], [1e3]], 0)
    wanted = {"period": 1e-9, "amplitude": [0.3e-6, 500], "lags": [0, 0.25]}
    assert error_of_several(scaled, psas.synthesize(scaled, **wanted), **wanted) < 1e-6


def test_outputs_are_named_in_any_order_and_the_first_lag_may_be_left_out():
    plant = ct.ss(leg(), outputs=["hip", "knee"])
    design = psas.synthesize(plant, period=1, amplitude=0.4, output=["knee", "hip"], lags=[0.1])
    run = steady(plant, design.controller, 1)
    assert_allclose([*run.amplitudes, run.lags[1]], [0.4, 0.4, -0.1], 1e-6)
    assert "lag of hip" in str(design)


@pytest.mark.parametrize(("options", "gain"), [({}, 1), ({"regulate": True}, 0.8)], ids=str)
@pytest.mark.parametrize("observed", [False, True])
def test_a_digital_loop(options, gain, observed):
    design = psas.synthesize(leg(), **ELLIPSE, dt=0.005, **options)
    design = psas.output_feedback(design) if observed else design
    machine, control = Machine(leg(1 / gain), 0.005), Digital(design.controller.sample(0.005))
    y = closed_run(machine, control, 8000, observed=observed)[0][:, -200:]
    fundamentals = np.fft.rfft(y)[:, 1]
    assert_allclose(np.ptp(y, axis=1) / 2, ELLIPSE["amplitude"], 0.005)
    assert_allclose(y.max(axis=1) + y.min(axis=1), [0.2, -1.2], atol=0.005)
    assert np.angle(fundamentals[0] / fundamentals[1]) == pytest.approx(np.pi / 2, abs=0.005)


def test_robustness_reports_every_output():
    design = psas.synthesize(leg(), **ELLIPSE)
    result, run = psas.robustness(design, [leg(1.1)]), steady(leg(1.1), design.controller, 1)
    assert_allclose([result.amplitude[0], result.lags[0]], [run.amplitudes, run.lags], atol=1e-6)
    assert "lags" in str(result) and result.plot().axes.shape == (3, 1)


SPEEDS = ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0)
TWINS = ct.ss(spring().A, [[0, 0], [1, 2]], np.eye(2), 0)
NOTCHED = ct.append(ct.ss(ct.tf([1, 0, 4 * np.pi**2], [1, 3, 3, 1])), spring())
RATE = ct.append(spring(), ct.ss(ct.tf([1, 0], [1, 1, 2])))


@pytest.mark.parametrize("regulate", [False, True])
@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (cart_pendulum(), {}, "2 outputs need 2 independent inputs"),
        (TWINS, {}, "only 1 of them.*add an input"),
        (NOTCHED, {}, "zero at this frequency"),
        (RATE, {"offset": [0, 1]}, "offset 1 cannot be set"),
    ],
)
def test_impossible_requests_name_their_cause(plant, options, message, regulate):
    with pytest.raises(psas.InfeasibleError, match=message):
        psas.synthesize(plant, period=1, amplitude=[1, 1], lags=[0.2], regulate=regulate, **options)


def test_states_that_move_in_step_need_a_regulator():
    with pytest.raises(psas.InfeasibleError, match="along a line"):
        psas.synthesize(SPEEDS, period=1, amplitude=[1, 2])
    design = psas.synthesize(SPEEDS, period=1, amplitude=[1, 2], regulate=True)
    assert_allclose(steady(SPEEDS, design.controller, 1).amplitudes, [1, 2], 0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"amplitude": [1, 2, 3]},
        {"lags": [0, 0.1, 0.2]},
        {"output": [1, 1]},
        {"output": 1},
        {"rhythm": "plant", "regulate": True},
    ],
    ids=str,
)
def test_lists_that_do_not_fit(options):
    with pytest.raises(ValueError, match="output"):
        psas.synthesize(leg(), **{"period": 1, "amplitude": [1, 2]} | options)


@pytest.mark.parametrize("limits", [(0, 8), (0, np.inf), (1.5, 6.5)], ids=str)
def test_an_input_that_only_pushes(limits):
    design = psas.synthesize(spring(), period=2, amplitude=0.3, offset=1, max_input=limits)
    run = steady(spring(), design.controller, 2)
    assert limits[0] <= run.u.min() and run.u.max() <= limits[1]
    assert run.amplitudes[0] == pytest.approx(0.3, rel=1e-6) and "range of input" in str(design)


@pytest.mark.parametrize("regulate", [False, True])
def test_two_thrusters_that_oppose_each_other(regulate):
    mass = mechanism([[1.0]], [[0.1]], [[0.0]]) * np.array([[1, -1]])
    design = psas.synthesize(mass, period=6, amplitude=1, max_input=(0, 3), regulate=regulate)
    run = steady(mass, design.controller, 6)
    assert run.u.min() >= 0 and run.u.max() <= 3 and run.amplitudes[0] == pytest.approx(1, 0.01)


def test_an_offset_outside_the_limits_is_named():
    with pytest.raises(psas.InfeasibleError, match=r"\[0, 8\].*another offset"):
        psas.synthesize(spring(), period=2, amplitude=0.3, max_input=(0, 8))
    with pytest.raises(ValueError, match="lower < upper"):
        psas.synthesize(spring(), period=2, amplitude=0.3, max_input=(8, 0))


@pytest.mark.parametrize("options", [{}, {"dt": 0.02, "regulate": True}], ids=str)
def test_the_unit_of_an_input_does_not_matter(options):
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [3, 1, -0.2, 0], [1, -5, 0, -0.3]]
    B, C = np.array([[0, 0], [0, 0], [1, 2e-4], [-0.3, 2]]), [[0, 1, 0, 0], [1000, 0, 0, 0]]
    wanted = {"period": 2, "amplitude": [0.1, 50], "lags": [0, 0.3], **options}
    peaks = [
        psas.synthesize(ct.ss(A, B * [1, unit], C, 0), **wanted).peak_input * [1, unit]
        for unit in (1, 1e3, 1e-6)
    ]
    assert_allclose(peaks, [peaks[0]] * 3, rtol=0.02)


def test_lags_in_degrees_are_pointed_out():
    with pytest.warns(psas.PsasWarning, match="lags are in cycles"):
        psas.synthesize(leg(), **ELLIPSE | {"lags": [0, 90]})
