"""Designs for nonlinear plants, run on MuJoCo's physics or on equations written here."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import psas_control as psas
from tests.files.test_c_header import COMPILER, needs_compiler
from tests.machines import (
    Machine,
    closed_run,
    duffing,
    errors,
    errors_on,
    holds,
    mass_spring,
    pendulum,
    rubbing_motor,
    system,
)
from tests.mujoco_machines import CART, LEG, PENDULUM, Simulator, model_of
from tests.synthesis.regulators.test_deployment import Header


def regulated(plant, period, amplitude, **options):
    wanted = {"period": period, "amplitude": amplitude, "dt": period / 200}
    return psas.synthesize(plant, **wanted, regulate=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("xml", "period", "amplitude"),
    [(PENDULUM, 4, np.pi / 3), (LEG, 1.2, 0.5)],
    ids=["pendulum", "leg"],
)
def test_it_holds_on_mujoco(xml, period, amplitude):
    design = regulated(model_of(xml), period, amplitude)
    assert design.certificate.globally_stable is None
    for mass, load in [(0.8, 0.2), (1.2, -0.2)]:
        machine = Simulator(xml, period / 200, mass)
        assert holds(errors_on(machine, design, load=load * design.peak_input))


@pytest.mark.slow
@needs_compiler
def test_the_compiled_header_swings_a_mujoco_cart(tmp_path):
    design = regulated(model_of(CART), 3, 0.3)
    machine, load = Simulator(CART, 0.015, mass=1.2), 0.2 * design.peak_input
    y = closed_run(machine, Header(design, tmp_path), 10000, load=load)[0]
    assert holds(errors(y[0], 0.015, 3, 0.3))


def test_it_holds_against_dry_friction():
    design = regulated(rubbing_motor(), 1, 1, rhythm="controller")
    assert holds(errors_on(rubbing_motor(1.2), design, load=0.2 * design.peak_input))


@pytest.mark.slow
def test_an_input_with_a_dead_zone_is_seen_at_its_true_size():
    def sticky(mass=1.0):
        return system(
            lambda x, u: [x[1], (u[0] - np.clip(u[0], -0.3, 0.3) - x[1] - 2 * x[0]) / mass], 2
        )

    assert holds(errors_on(sticky(1.2), regulated(sticky(), 3, 0.5, rhythm="controller")))


def tank(outflow=0.5):
    """A level, which is read through a gauge that is not linear."""
    return ct.nlsys(
        lambda t, x, u, params: u - outflow * np.sqrt(np.abs(x)),
        lambda t, x, u, params: x + 0.05 * x**2,
        states=1,
        inputs=1,
        outputs=1,
    )


@pytest.mark.slow
def test_an_operating_point_goes_through_an_observer_a_file_and_a_header(tmp_path):
    design = regulated(tank(), 20, 1, operating_point=(4, 1))
    assert design.specification.offset == pytest.approx(4.8)
    assert holds(errors_on(Machine(tank(0.6), 0.1, 4), design))
    observed = psas.output_feedback(design)
    psas.save(observed, tmp_path / "tank.json")
    loaded = psas.load(tmp_path / "tank.json")
    assert (loaded.amplitude, loaded.offset) == (observed.amplitude, observed.offset)
    assert holds(errors_on(Machine(tank(0.6), 0.1, 4), loaded, observed=True))
    assert loaded.plant.dynamics(0, [4], [1]) == pytest.approx(0)
    if COMPILER:
        y = closed_run(Machine(tank(0.6), 0.1, 4), Header(loaded, tmp_path), 10000, observed=True)[
            0
        ]
        assert holds(errors(y[0], 0.1, 20, 1, 4.8))


def test_fixed_gains_are_corrected_on_the_plant_itself():
    design = psas.synthesize(duffing(), period=2, amplitude=1, offset=0.2, dt=0.01)
    assert errors_on(duffing(), design, 20).max() < 0.02
    assert "Not proved" in str(design)
    result = psas.robustness(design, {"same": duffing(), "heavy": duffing(1.2)})
    assert result.amplitude[0] == pytest.approx(1, rel=0.02)
    assert abs(result.period[1] / 2 - 1) == pytest.approx(
        errors_on(duffing(1.2), design, 20)[0], abs=0.003
    )


def test_a_sampled_run_agrees_with_scipy_between_samples_and_under_delay():
    controller = psas.synthesize(mass_spring(1, 9.81, 0.05), period=2, amplitude=1).controller
    run = psas.sampled_response(pendulum(), controller, [0, 3.03], [1, 0], dt=0.05, delay=0.01)
    x, u = np.array([1.0, 0]), np.zeros(1)
    for sample in range(61):
        command = controller.output(0, [], x)
        for held, span in [(u, 0.01), (command, 0.02 if sample == 60 else 0.04)]:
            rate = lambda t, x, held=held: pendulum().dynamics(t, x, held)  # noqa: E731
            x = solve_ivp(rate, (0, span), x, rtol=1e-11, atol=1e-13).y[:, -1]
        u = command
    assert_allclose(run.x[:, -1], x, atol=1e-6)


def test_a_stiff_plant_runs_as_its_linear_twin_does():
    A, B = np.array([[0, 1, 0], [-4, -0.4, 1], [0, 0, -1e6]]), np.array([[0], [0], [1e6]])
    linear, twin = ct.ss(A, B, [1, 0, 0], 0), system(lambda x, u: A @ x + B @ u, 3)
    design = psas.synthesize(linear, period=2, amplitude=1, dt=0.05)
    runs = [psas.sampled_response(each, design, 4, [1, 0, 0], dt=0.05) for each in (linear, twin)]
    assert_allclose(runs[1].y, runs[0].y, atol=1e-5)


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (pendulum(), {"operating_point": ([1, 0], 0)}, "no equilibrium.*find_operating_point"),
        (mass_spring(), {"operating_point": ([1, 0], 0)}, "no equilibrium"),
        (pendulum(), {"operating_point": ([1, 0, 0], 0)}, "x0 of operating_point"),
        (system(lambda x, u: [x[1], u[0] - np.arcsin(2 * x[0])], 2), {}, "NaN or infinity near x"),
        (
            ct.nlsys(lambda t, x, u, p: u, states=2, inputs=1, outputs=2, dt=0.1),
            {},
            "discrete-time",
        ),
    ],
)
def test_a_bad_plant_is_refused_with_its_cause(plant, options, message):
    with pytest.raises(ValueError, match=message):
        regulated(plant, 2, 1, **options)


def test_a_loaded_design_does_not_pass_its_linear_model_off_as_the_plant(tmp_path):
    design = psas.synthesize(duffing(), period=2, amplitude=1, dt=0.02)
    psas.save(design, path := tmp_path / "duffing.json")
    with pytest.warns(psas.PsasWarning, match="linear model alone") as caught:
        observed = psas.output_feedback(psas.load(path))
    assert len(caught) == 1
    psas.save(observed, path)
    for each in (observed, psas.load(path)):
        assert "Simulated on the linear model alone" in str(each)


@pytest.mark.slow
def test_the_input_limit_holds_on_the_plant_itself():
    design = psas.synthesize(duffing(), period=2, amplitude=1, max_input=6)
    run = psas.sampled_response(duffing(), design, np.linspace(0, 40, 8001), dt=0.005)
    assert 4 < np.abs(run.controls[0, -800:]).max() <= 6


def test_saving_says_that_it_leaves_out_nonlinear_plants(tmp_path):
    design = psas.synthesize(
        mass_spring(), period=2, amplitude=0.1, dt=0.04, uncertainty=[duffing()]
    )
    with pytest.warns(psas.PsasWarning, match="left out"):
        psas.save(design, tmp_path / "design.json")
