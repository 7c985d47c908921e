from dataclasses import replace

import control as ct
import numpy as np
import pytest
from scipy.optimize import brentq

import psas_control as psas
from psas_control.evaluation.evaluate import Criterion, evaluate
from psas_control.evaluation.outcome import Status
from psas_control.evaluation.reports.design import loop_of
from psas_control.model.nonlinear_plant import NonlinearPlant
from psas_control.model.plant import PlantByMode
from tests import machines
from tests.plants import cart_pendulum, spring


def scenario_of(design):
    loop = loop_of(design)
    return loop.scenario_on(loop.goal.plant)


@pytest.mark.parametrize("dt", [None, 0.01])
def test_every_kind_of_plant_gives_the_same_outcome_for_the_same_equations(dt):
    design = psas.synthesize(spring(), period=2, amplitude=0.5, dt=dt)
    loop = loop_of(design)
    written = machines.system(lambda x, u: [x[1], u[0] - 4 * x[0] - 0.4 * x[1]], 2)
    plants = loop.goal.plant, PlantByMode([loop.goal.plant] * 2), NonlinearPlant(written)
    outcomes = [evaluate(loop.controller, loop.scenario_on(p).disturbed(1.1)) for p in plants]
    assert all(outcomes)
    linear, by_mode, nonlinear = (each.metrics.amplitude for each in outcomes)
    assert by_mode == pytest.approx(linear) and nonlinear == pytest.approx(linear, rel=0.02)
    assert [each.is_proved for each in outcomes] == [dt is None, dt is None, False]


@pytest.mark.parametrize(
    ("options", "change", "criterion", "status"),
    [
        ({}, {"noise": np.full(2, 0.05)}, Criterion.SETTLES, Status.CHATTERS),
        ({"dt": 0.02}, {"delay": 0.6}, Criterion.STABLE, Status.UNSTABLE),
        ({"dt": 0.02}, {"delay": 0.6}, Criterion.SETTLES, Status.UNSTABLE_SAMPLED),
        ({"dt": 0.01, "regulate": True}, {"input_limit": 1}, Criterion.HOLDS, Status.OFF_SETPOINT),
    ],
)
def test_a_failure_is_a_status(options, change, criterion, status):
    design = psas.synthesize(spring(), period=2, amplitude=0.5, **options)
    assert evaluate(design.controller, scenario_of(design), criterion)
    outcome = evaluate(design.controller, replace(scenario_of(design), **change), criterion)
    assert outcome.status is status and not outcome and str(outcome)


def test_an_input_limit_is_never_left_out_of_an_outcome():
    design = psas.synthesize(spring(), period=2, amplitude=0.5)
    outcome = evaluate(design.controller, replace(scenario_of(design), input_limit=2))
    control = machines.Digital(design.controller.sample(0.005))
    y, _ = machines.closed_run(
        machines.Machine(spring(), 0.005), lambda x: control(x).clip(-2, 2), 18000
    )
    assert outcome.metrics.peak_input == 2
    assert outcome.metrics.amplitude == pytest.approx(np.ptp(y[0, -2000:]) / 2, rel=1e-3)


def test_trims_have_one_margin_in_any_units():
    margins = []
    for time, size, gain in [(1, 0.5, 1), (1e-9, 3e4, 1e-5), (86400, 1e-6, 7e3)]:
        plant = ct.ss(spring().A / time, gain * spring().B / time, spring().C, 0)
        asked = {"period": 2 * time, "amplitude": size, "dt": 0.01 * time}
        design = psas.output_feedback(psas.synthesize(plant, **asked, regulate=True))
        margins.append(design.gain_margin)
    assert margins[1] == pytest.approx(margins[0]) and margins[2] == pytest.approx(margins[0])
    assert psas.cycle_margins(design).gain == design.gain_margin

    def holds_at(gain):
        real = ct.ss(plant.A, gain * plant.B, plant.C, 0)
        return machines.holds(machines.errors_on(real, design, observed=True))

    assert holds_at(0.95 * margins[0][1]) and not holds_at(2 * margins[0][1])


def test_a_generators_cycle_is_lost_where_its_linear_loop_turns_unstable():
    design = psas.synthesize(cart_pendulum(), period=2, amplitude=0.5, regulate=True)
    mode = design.system.modes[0]

    def growth(gain):
        return np.linalg.eigvals(mode.A + (gain - 1) * mode.B @ mode.K).real.max()

    assert psas.cycle_margins(design).gain[0] == pytest.approx(brentq(growth, 0.4, 1), rel=1e-6)
