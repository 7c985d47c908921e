"""Requests that must not be refused, and messages that must name the way forward."""

import control as ct
import numpy as np
import pytest

import psas_control as psas
from tests import machines
from tests.plants import spring
from tests.synthesis.shapes.cases import MACHINES

ASKED = {"period": 2, "amplitude": 0.5}


@pytest.mark.parametrize("samples", [8, 8.5, 9, 10, 11.3, 12, 14, 16])
def test_a_generator_works_at_few_samples_a_period(samples):
    dt = 2 / samples
    design = psas.synthesize(spring(), **ASKED, dt=dt, regulate=True, rhythm="controller")
    assert (design.period, design.amplitude, design.duty) == pytest.approx((2, 0.5, 0.5), rel=1e-4)
    control = machines.Digital(design.controller.sample(dt))
    y = machines.closed_run(machines.Machine(spring(), dt), control, 1000)[0][0]
    assert y[-50:] == pytest.approx(0.5 * np.sin(np.pi * dt * np.arange(950, 1000)), abs=0.1)
    sines = np.exp(1j * np.pi * dt * np.arange(50)).view(float).reshape(-1, 2)
    assert np.hypot(*np.linalg.lstsq(sines, y[-50:])[0]) == pytest.approx(0.5, rel=1e-6)


@pytest.mark.parametrize("samples", [8, 10.4, 13])
def test_so_does_one_for_several_outputs(samples):
    make, asked = MACHINES["leg"]
    design = psas.synthesize(make(), **asked, dt=1 / samples, regulate=True)
    assert design.amplitude == pytest.approx(asked["amplitude"], rel=1e-3)
    assert design.lags == pytest.approx(asked["lags"], abs=0.004)


def load_cell(stiffness):
    return ct.ss([[0, 1], [-stiffness / 3, -20]], [[0], [1 / 3]], [[stiffness, 0]], 0)


def test_an_uncertain_output_holds_once_it_is_measured():
    asked = {"frequency": 20, "amplitude": 450, "offset": 550, "dt": 2e-4, "regulate": True}
    with pytest.warns(psas.PsasWarning, match="measure the output itself, by output_feedback"):
        design = psas.synthesize(load_cell(4e5), **asked, uncertainty=[load_cell(2.8e5)])
    observed = psas.output_feedback(design)
    assert machines.holds(machines.errors_on(load_cell(2.8e5), observed, observed=True))


@pytest.mark.parametrize("decay", [1e-5, 1e-4, 1e-2])
@pytest.mark.parametrize("uncertainty", [0, None])
def test_poles_with_too_little_damping_are_named(decay, uncertainty):
    poles = np.pi * np.array([-decay + 0.999j, -decay - 0.999j])
    options = {"dt": 0.02, "regulate": "amplitude", "uncertainty": uncertainty}
    try:
        design = psas.synthesize(spring(), **ASKED, **options, poles=poles)
    except psas.InfeasibleError as refusal:
        assert "more damping" in str(refusal) and "reduce the model" not in str(refusal)
    else:
        assert decay == 1e-2 and design.amplitude == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize(
    ("outputs", "measured", "advice"),
    [
        ([[1, 0]], None, "add a sensor"),
        ([[1, 0], [0, 1]], [0], "measure more outputs"),
        ([[1, 0], [1, 0.1]], [1], "measure the output that is to oscillate"),
    ],
)
def test_the_advice_on_sensors_is_one_that_has_not_been_taken(outputs, measured, advice):
    plant = ct.ss([[0, 1], [9, 0]], [[0], [1]], outputs, 0)
    design = psas.synthesize(plant, **ASKED, dt=0.02, regulate=True)
    with pytest.warns(psas.PsasWarning, match=f"does not hold.*; {advice}"):
        psas.output_feedback(design, measured=measured, poles=[-0.01, -0.02])


def test_plants_by_mode_are_not_taken_for_a_plant_with_its_own_rule():
    plants = [spring(), machines.mass_spring(stiffness=44)]
    with pytest.raises(TypeError, match=r"its own rule, as switching_system"):
        psas.synthesize(plants, **ASKED)
    with pytest.warns(psas.PsasWarning, match=r"switch with the controller's mode.*its own rule"):
        design = psas.realize(psas.synthesize(plants[0], **ASKED), plants)
    assert "switches with the controller's mode" in str(design)


@pytest.mark.slow
def test_a_plant_with_its_own_rule_holds_when_designed_as_advised():
    plants = [(spring(), 0), (machines.mass_spring(stiffness=8), 0)]
    plant = psas.switching_system(plants, ([1, 0], 0))
    design = psas.synthesize(plant, **ASKED, dt=0.01, regulate=True)
    written = machines.system(
        lambda x, u: [x[1], u[0] - 0.4 * x[1] - (8 if x[0] > 0 else 4) * x[0]], 2
    )
    assert machines.holds(machines.errors_on(written, design))


def test_a_sampled_design_with_rival_cycles_is_not_simply_certified():
    with pytest.warns(psas.PsasWarning):
        design = psas.synthesize(spring(), **ASKED, dt=0.1, max_input=2.6)
    with pytest.warns(psas.PsasWarning, match="sampling"):
        assert "without sampling, not the sampled loop" in str(psas.certify(design))
