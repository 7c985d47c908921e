"""Regulated designs on linear plants that differ from their models, in an independent loop."""

import control as ct
import numpy as np
import pytest

import psas_control as psas
from tests.machines import (
    Digital,
    Machine,
    closed_run,
    errors,
    errors_on,
    figures,
    holds,
    inverter,
    mass_spring,
    motor,
)

SPRING = {"period": 2, "amplitude": 0.5, "dt": 0.01}
RHYTHMS = pytest.mark.parametrize("rhythm", ["plant", "controller"])


def spring_design(rhythm, **options):
    return psas.synthesize(mass_spring(), **SPRING | options, regulate=True, rhythm=rhythm)


@RHYTHMS
@pytest.mark.parametrize(("make", "period"), [(mass_spring, 2), (motor, 1)])
def test_it_holds_under_an_error_of_mass_and_a_load(make, period, rhythm):
    wanted = {"period": period, "amplitude": 0.5, "offset": 0.2, "dt": period / 200}
    design = psas.synthesize(make(), **wanted, regulate=True, rhythm=rhythm)
    assert design.rhythm == rhythm
    for mass, load in [(0.8, 0.2), (1.2, -0.2)]:
        assert holds(errors_on(make(mass), design, load=load * design.peak_input))


@RHYTHMS
def test_it_holds_with_an_observer(rhythm):
    design = psas.output_feedback(spring_design(rhythm))
    assert design.controller.ninputs == 1
    assert holds(errors_on(mass_spring(1.2), design, load=0.7, observed=True))


@pytest.mark.slow
@pytest.mark.parametrize(("second", "metre", "newton"), [(1e-9, 1e6, 1e-3), (86400, 1e-6, 1e3)])
@RHYTHMS
def test_the_units_do_not_matter(rhythm, second, metre, newton):
    def scaled(mass):
        plant, units = mass_spring(mass), np.diag([metre, metre / second])
        inverse = np.linalg.inv(units)
        B = units @ plant.B / second / newton
        return ct.ss(units @ plant.A @ inverse / second, B, metre * plant.C @ inverse, 0)

    wanted = {"period": 2 * second, "amplitude": 0.5 * metre, "dt": 0.01 * second}
    design = psas.synthesize(scaled(1), **wanted, regulate=True, rhythm=rhythm)
    assert design.peak_input == pytest.approx(spring_design(rhythm).peak_input * newton, rel=0.01)
    assert holds(errors_on(scaled(1.2), design))


def test_an_inverter_holds_from_no_load_to_a_kilowatt():
    design = psas.synthesize(inverter(), frequency=50, amplitude=325, dt=1e-4, regulate=True)
    assert "The rhythm is in the controller: under trims" in str(design)
    for watts in (0, 100, 1000):
        assert holds(errors_on(inverter(watts), design))


def test_a_first_order_plant_gets_a_generator():
    design = psas.synthesize(ct.tf(2, [5, 1]), **SPRING, offset=3, regulate=True)
    assert "a first-order plant cannot keep one" in str(design)
    plant = design.plant
    assert holds(errors_on(ct.ss(1.3 * plant.A, 0.8 * plant.B, plant.C, 0), design))


def test_a_duty_is_held_by_trims():
    design = spring_design("auto", duty=0.35)
    run = psas.sampled_response(mass_spring(1.2), design, 0.01 * np.arange(10000), dt=0.01)
    assert np.mean(run.modes[-2000:] == 0) == pytest.approx(0.35, abs=0.01)
    assert holds(errors(run.y[0], 0.01, 2, 0.5))


def test_the_spring_does_not_overshoot_after_it_is_held_still():
    def hold(sample, machine):
        if 6050 <= sample < 7050:
            machine.x = np.array([machine.x[0] if sample == 6050 else at[0], 0.0])
            at[:] = machine.x

    at, control = np.zeros(2), Digital(spring_design("plant").controller.sample(0.01))
    y = closed_run(Machine(mass_spring(), 0.01), control, 12000, disturb=hold)[0][0]
    assert np.abs(y[7050:]).max() < 1.2 * 0.5
    assert holds(errors(y, 0.01, 2, 0.5))


@pytest.mark.parametrize("drift", [0.97, 1.03])
def test_it_follows_a_resonance_for_little_force(drift):
    dt = 2 * np.pi / 200
    model, real = mass_spring(1, 1, 0.01), mass_spring(1, drift**2, drift / 100)
    design = psas.synthesize(model, omega=1, amplitude=1, dt=dt, regulate="amplitude")
    y, u = closed_run(Machine(real, dt), Digital(design.controller.sample(dt)), 10000)
    period, amplitude, offset = figures(y[0, -1000:], dt)
    assert (amplitude, offset) == pytest.approx((1, 0), abs=0.01)
    assert period == pytest.approx(2 * np.pi / drift, rel=0.005)
    assert np.abs(u[:, -1000:]).max() < 1.6 * drift**2 / 100


@pytest.mark.slow
@RHYTHMS
def test_setpoints_change_while_it_runs_and_the_input_does_not_jump(rhythm):
    steps = [(2, 0, 0), (2, 0.5, 0), (1.4, 0.8, 0.3), (2.8, 0.2, -0.3), (2.8, 0, 0)]
    sampled = spring_design(rhythm).controller.sample(0.01, setpoints=True)
    machine, digital, last = Machine(mass_spring(1.1), 0.01), Digital(sampled), np.zeros((1, 1))
    assert sampled.input_labels[-3:] == ["period", "amplitude", "offset"]
    for period, amplitude, offset in steps:
        asked = [period, amplitude, offset]
        y, u = closed_run(
            machine, lambda x, a=asked: digital(np.append(x, a)), round(4000 * period)
        )
        if amplitude:
            assert holds(errors(y[0], 0.01, period, amplitude, offset))
        else:
            assert np.abs(y[0, -500:]).max() < 1e-3
        usual = np.abs(np.diff(last[0, -600:])).max(initial=0)
        assert np.abs(np.diff(np.append(last[0, -1], u[0, :10]))).max() <= 1.2 * usual + 0.2
        last = u


@RHYTHMS
def test_nothing_winds_up_under_a_limit(rhythm):
    """Twice the amplitude is out of reach for a hundred periods."""
    times, design = 0.01 * np.arange(30000), spring_design(rhythm)
    asked = {"amplitude": np.where(times < 200, 1.5, 0.5)}
    run = psas.sampled_response(
        design.plant, design, times, dt=0.01, input_limit=5, setpoints=asked
    )
    assert np.abs(run.y[0, times > 210]).max() < 1.2 * 0.5
    assert holds(errors(run.y[0], 0.01, 2, 0.5))


def test_the_certificate_claims_only_what_is_proved():
    assert spring_design("plant").certificate.globally_stable is None
    assert psas.certify(spring_design("plant")).globally_stable is None
    design = psas.synthesize(inverter(), frequency=50, amplitude=325, regulate=True)
    assert design.certificate.globally_stable is True
    loaded = psas.closed_loop(inverter(1000), design.controller)
    assert psas.certify(loaded).globally_stable is True
    assert psas.find_limit_cycle(loaded).period == pytest.approx(0.02, rel=1e-9)


@RHYTHMS
def test_robustness_and_margins_are_the_regulated_loops(rhythm):
    design = spring_design(rhythm)
    result = psas.robustness(design, [mass_spring(0.8), mass_spring(1.2)])
    assert result.period == pytest.approx([2, 2], rel=0.005)
    assert result.amplitude == pytest.approx([0.5, 0.5], rel=0.01)
    high = design.gain_margin[1]
    assert holds(errors_on(ct.ss(design.plant.A, 0.7 * high * design.plant.B, [1, 0], 0), design))


def test_an_output_with_feedthrough_holds_once_it_is_measured():
    plant = ct.ss(ct.tf([1, 1, 1], [1, 0.4, 4]))
    with pytest.warns(psas.PsasWarning, match=r"feedthrough.*output_feedback"):
        design = psas.synthesize(plant, **SPRING, regulate=True)
    real = ct.ss(plant.A, 0.8 * plant.B, plant.C, 0.8 * plant.D)
    times = 0.01 * np.arange(10000)
    run = psas.sampled_response(real, psas.output_feedback(design), times, dt=0.01)
    assert holds(errors(run.y[0], 0.01, 2, 0.5))


def test_a_zero_at_the_period_is_named():
    with pytest.raises(psas.InfeasibleError, match="a zero at this frequency"):
        psas.synthesize(ct.tf([1, 0, np.pi**2], [1, 3, 3, 1]), **SPRING, regulate=True)


def test_a_limit_on_the_input_is_kept():
    assert spring_design("auto", max_input=3.2).peak_input <= 3.2
    with pytest.raises(psas.InfeasibleError, match="above max_input"):
        spring_design("auto", max_input=1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"uncertainty": 1.0}, psas.InfeasibleError, "loop gain of zero"),
        (
            {"uncertainty": [mass_spring(-1, -4, -0.4)]},
            psas.InfeasibleError,
            r"uncertainty\[0\].*reduce",
        ),
        ({"uncertainty": [motor()]}, ValueError, "coordinates of the plant"),
        ({"uncertainty": "some"}, TypeError, "uncertainty"),
        ({"rhythm": "plant", "dt": None}, ValueError, "give dt="),
        ({"rhythm": "clock"}, ValueError, "rhythm must be"),
        ({"regulate": "period"}, ValueError, "regulate must be"),
        ({"regulate": False, "rhythm": "controller"}, ValueError, "give regulate=True"),
        ({"rhythm": "controller", "duty": 0.3}, ValueError, "no meaning"),
        ({"noise": -1}, ValueError, "zero or positive"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(options, error, message):
    with pytest.raises(error, match=message):
        psas.synthesize(mass_spring(), **SPRING | {"regulate": True} | options)


@pytest.mark.parametrize("asked", [{"period": 3}, {"amplitude": -1}, {"offset": np.nan}])
def test_a_setpoint_out_of_range_is_refused(asked):
    with pytest.raises(ValueError, match=f"setpoint {next(iter(asked))}"):
        psas.sampled_response(mass_spring(), spring_design("plant"), 1, dt=0.01, setpoints=asked)


def test_an_offset_that_the_input_cannot_move_is_refused():
    speed = ct.ss(mass_spring().A, mass_spring().B, [0, 1], 0)
    assert holds(errors_on(speed, psas.synthesize(speed, **SPRING, regulate=True), load=0.3))
    with pytest.raises(psas.InfeasibleError, match="offset 1 cannot be set"):
        psas.synthesize(speed, **SPRING, offset=1, regulate=True)
