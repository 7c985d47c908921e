import pickle

import control as ct
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import psas_control as psas
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.reports.design import design_of
from psas_control.evaluation.scenario import Goal
from psas_control.evaluation.specification import UNSPECIFIED
from psas_control.model.plant import as_plant
from tests.plants import cart_pendulum, spring


@pytest.fixture(scope="module")
def design():
    return psas.synthesize(cart_pendulum(), period=2, amplitude=0.1)


def integrated(plant, controller, start, arcs=60):
    """Return the period and the amplitude after many arcs, by scipy alone."""
    x, mode, last = start, 0, []

    def surface(t, x):
        return controller.surface.normal @ x - controller.surface.offset

    def field(t, x):
        return plant.A @ x + plant.B @ (controller.K[mode] @ x + controller.d[mode])

    for _ in range(arcs):
        surface.terminal, surface.direction = True, 1 - 2 * mode
        run = solve_ivp(
            field, (0, 9), x, "DOP853", events=surface, rtol=1e-10, dense_output=True, atol=1e-12
        )
        x, mode, last = run.y[:, -1], 1 - mode, [*last[-1:], run]
    outputs = [plant.C[0] @ run.sol(np.linspace(0, run.t[-1], 2000)) for run in last]
    return sum(run.t[-1] for run in last), np.ptp(outputs) / 2


def test_the_figures_are_those_of_an_independent_integrator(design):
    plant = cart_pendulum(cart=1.1, length=0.45)
    result = psas.robustness(design, [design.plant, plant])
    period, amplitude = integrated(plant, design.controller, design.cycle.switch_states[0])
    assert result.period == pytest.approx([2, period], rel=1e-7)
    assert result.amplitude == pytest.approx([0.1, amplitude], rel=1e-6)
    assert result.multipliers[0] == pytest.approx(design.cycle.multipliers)
    assert result.peak_input[0] == pytest.approx(design.peak_input)


def test_a_lost_cycle_is_a_row_with_its_reason(design):
    result = psas.robustness(design, {"light": cart_pendulum(0.8), "heavy": cart_pendulum(3)})
    assert result.labels == ("light", "heavy")
    assert result.survives.tolist() == [True, False]
    assert np.isnan([result.period[1], result.offset[1], result.largest_multiplier[1]]).all()
    assert result.cycles[1] is result.multipliers[1] is None
    assert "diverges" in result.reasons[1]
    assert "1 of 2 plants" in str(pickle.loads(pickle.dumps(result)))


def test_an_observer_takes_a_plant_of_another_order():
    controller = psas.synthesize(spring(), period=2, amplitude=0.5).controller
    observed = psas.ObserverController(spring(), controller, [6, 5])
    plant = as_plant(spring())
    design = design_of(Loop.of(Goal(plant, plant, UNSPECIFIED), observed))
    lagging = [ct.tf(spring()) * ct.tf(1, [lag, 1]) for lag in (1e-5, 0.1)]
    result = psas.robustness(design, lagging)
    assert result.period[0] == pytest.approx(2, rel=1e-4)
    assert result.survives[1]
    assert result.amplitude[1] != pytest.approx(0.5, rel=0.01)


def test_state_feedback_on_a_transfer_function_is_doubtful():
    plant = ct.tf(1, [1, 0.4, 4])
    design = psas.synthesize(plant, period=2, amplitude=0.5)
    with pytest.warns(psas.PsasWarning, match="coordinates"):
        assert psas.robustness(design, plant).period == pytest.approx([2])


@pytest.mark.parametrize(
    ("plants", "error", "words"),
    [
        ([], ValueError, "empty"),
        (3, TypeError, "list or a dict"),
        ([cart_pendulum(), spring()], ValueError, r"plants\[1\]"),
        ({"odd": "plant"}, TypeError, r"plants\[odd\]"),
    ],
)
def test_bad_plants_are_named(design, plants, error, words):
    with pytest.raises(error, match=words):
        psas.robustness(design, plants)


def test_a_system_is_no_design(design):
    with pytest.raises(TypeError, match="must be a Design"):
        psas.robustness(design.system, [design.plant])


def test_states_and_inputs_are_matched_by_name():
    A, B = np.array([[0, 1], [-4, -0.4]]), np.array([[0.5, 0], [0, 1]])
    plant = ct.ss(A, B, [1, 0], 0, states=["pos", "vel"], inputs=["leak", "force"])
    turned = ct.ss(
        A[::-1, ::-1], B[::-1, ::-1], [0, 1], 0, states=["vel", "pos"], inputs=["force", "leak"]
    )
    result = psas.robustness(psas.synthesize(plant, period=2, amplitude=1), [turned])
    assert result.period == pytest.approx([2])
    assert result.amplitude == pytest.approx([1])


def test_each_plant_gets_its_own_proof():
    design = psas.synthesize(cart_pendulum(), period=3, amplitude=0.2)
    result = psas.robustness(design, [cart_pendulum(mass) for mass in (0.8, 1.2, 3)])
    assert result.proved.tolist() == [True, True, False]
    assert result.certificates[0].theorem == "Lyapunov"
    assert str(result).count("global") == 3 and "none that lies between" in str(result)


def test_a_sampled_loop_is_proved_only_under_a_generator():
    wanted = {"period": 2, "amplitude": 0.5, "dt": 0.01}
    driven = psas.synthesize(spring(), **wanted, regulate=True, rhythm="controller")
    assert psas.robustness(driven, [1.1 * spring()]).proved.all()
    assert not psas.robustness(psas.synthesize(spring(), **wanted), [spring()]).proved.any()


def test_a_design_says_on_which_of_its_plants_it_is_proved():
    plants = [cart_pendulum(0.9), cart_pendulum(1.1)]
    design = psas.synthesize(cart_pendulum(), period=3, amplitude=0.2, uncertainty=plants)
    assert [bool(each) for each in design.uncertainty_certificates.values()] == [True, True]
    assert "proved on uncertainty[0], on uncertainty[1]" in str(design)
    assert "none that lies between" in str(design)
