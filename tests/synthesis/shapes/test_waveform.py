"""Waveforms, measured on runs that know only the plant and the controller."""

import control as ct
import numpy as np
import pytest

import psas_control as psas
from tests.machines import Digital, Machine, closed_run, duffing
from tests.plants import cart_pendulum, dc_motor, paper_system, spring
from tests.synthesis.shapes.cases import FOLLOWERS, PHASES, WAVEFORMS, leg, sampled_distance
from tests.synthesis.shapes.oracle import steady

SAWTOOTH, KNEE, SINE = WAVEFORMS["sawtooth"], WAVEFORMS["knee"], np.sin(2 * np.pi * PHASES)
pytestmark = pytest.mark.filterwarnings("error::psas_control.PsasWarning")


def assert_follows(plant, design, waveform, tolerance=0.005):
    run = steady(plant, design.controller, design.specification.period)
    assert run.period == pytest.approx(design.specification.period, rel=1e-8)
    assert run.distance(waveform) <= tolerance
    # The design's own figure is at the best shift of phase.
    assert 0.6 < design.waveform_error / run.distance(waveform) < 1.02
    assert psas.certify(design.system, search=False)
    return run


@pytest.mark.parametrize("shape", WAVEFORMS)
@pytest.mark.parametrize("name", FOLLOWERS)
def test_four_shapes_on_three_plants(name, shape):
    plant, period = FOLLOWERS[name]
    design = psas.synthesize_waveform(plant(), WAVEFORMS[shape], period=period)
    assert_follows(plant(), design, WAVEFORMS[shape])


@pytest.mark.parametrize(("name", "shape"), [*zip([*FOLLOWERS, "spring"], WAVEFORMS, strict=True)])
def test_a_regulator_holds_it_under_an_error_of_gain(name, shape):
    (plant, period), waveform = FOLLOWERS[name], WAVEFORMS[shape]
    dt = period / 200
    design = psas.synthesize_waveform(plant(), waveform, period=period, dt=dt, regulate=True)
    assert psas.certify(design.system, search=False)
    machine = Machine(plant() * 0.8, dt)
    y = closed_run(machine, Digital(design.controller.sample(dt)), 30 * 200, load=0.1)[0][0]
    assert sampled_distance(y, waveform, 200) < 0.01


def test_the_continuous_regulator_has_the_same_cycle_and_holds_it():
    design = psas.synthesize_waveform(spring(), KNEE, period=4, regulate=True)
    assert_follows(spring(), design, KNEE)
    assert steady(spring() * 1.2, design.controller, 4).distance(KNEE) < 0.01


def test_modes_are_added_only_as_the_tolerance_asks():
    designs = [
        psas.synthesize_waveform(spring(), KNEE, period=4, tolerance=t)
        for t in (0.05, 0.005, 0.0005)
    ]
    counts = [len(design.system.modes) for design in designs]
    assert counts == sorted(set(counts))
    assert_follows(spring(), designs[-1], KNEE, 0.0005)
    assert len(psas.synthesize_waveform(spring(), SINE, period=4).system.modes) == 2


@pytest.mark.parametrize(
    "plant",
    [cart_pendulum(), ct.tf(3, [2, 1]), ct.tf([1, 2], [1, 5]), leg()[0, :]],
    ids=["unstable", "first order", "feedthrough", "spare input"],
)
def test_other_plants(plant):
    assert_follows(plant, psas.synthesize_waveform(plant, KNEE, period=5), KNEE)


def test_two_outputs_in_other_units():
    plant, waveform = leg(), np.array([1e-6 * SINE, 1e3 * KNEE])
    plant = ct.ss(plant.A * 1e6, plant.B * 1e6 * 1e3, plant.C * [[1e-6], [1e3]], 0)
    assert_follows(plant, psas.synthesize_waveform(plant, waveform, period=1.2e-6), waveform)


def test_an_output_may_stand_still():
    design = psas.synthesize_waveform(leg(), [KNEE, np.full(500, 0.3)], period=1.2)
    assert np.abs(steady(leg(), design.controller, 1.2).y[:, 1] - 0.3).max() < 0.01


def test_a_function_a_cycle_and_a_fit_serve_as_well():
    by_function = psas.synthesize_waveform(spring(), lambda p: np.interp(p, PHASES, KNEE), period=4)
    assert_follows(spring(), by_function, KNEE)
    cycle = psas.find_limit_cycle(paper_system())
    with pytest.warns(psas.PsasWarning, match="only the first 1"):
        design = psas.synthesize_waveform(dc_motor(), cycle)
    assert_follows(dc_motor(), design, cycle.outputs(PHASES * cycle.period)[0])
    time = np.arange(0, 30, 0.02)
    fit = psas.identify(time, np.sin(2 * time) + 0.2 * np.sin(4 * time))
    design = psas.synthesize_waveform(dc_motor(), fit, period=2)
    assert_follows(dc_motor(), design, fit.cycle.outputs(PHASES * fit.period))


@pytest.mark.parametrize("limits", [(-8, 8), (-3, 30)], ids=str)
def test_a_limit_rounds_the_corners_and_the_true_error_is_reported(limits):
    with pytest.warns(psas.PsasWarning, match="within max_input the waveform is followed to"):
        design = psas.synthesize_waveform(spring(), SAWTOOTH, period=4, max_input=limits)
    run = assert_follows(spring(), design, SAWTOOTH, 0.1)
    assert limits[0] <= run.u.min() < 0.9 * limits[0] and run.u.max() <= limits[1]


def test_a_limit_that_can_be_met_costs_nothing():
    design = psas.synthesize_waveform(spring(), SAWTOOTH, period=4, max_input=25)
    assert np.abs(assert_follows(spring(), design, SAWTOOTH).u).max() <= 25


@pytest.mark.parametrize("samples", [100, 333.3, 5000])
def test_any_sample_time_follows(samples):
    design = psas.synthesize_waveform(spring(), SAWTOOTH, period=4)
    times = np.append(0, 60 + 4 * PHASES)
    y = psas.sampled_response(spring(), design, times, dt=4 / samples).y[0, 1:]
    assert np.sqrt(np.mean((y - SAWTOOTH) ** 2)) / 2 < 0.005


@pytest.mark.parametrize("options", [{}, {"dt": 0.02}, {"dt": 0.02, "regulate": True}], ids=str)
def test_an_observer_and_other_plants(options):
    design = psas.output_feedback(psas.synthesize_waveform(spring(), KNEE, period=4, **options))
    result = psas.robustness(design, [spring(), spring() * 1.1])
    assert design.waveform_error < 0.005 and result.proved.all()
    assert result.waveform_error[0] == pytest.approx(design.waveform_error, rel=0.05)
    machine, control = Machine(spring() * 1.1, 0.02), Digital(design.controller.sample(0.02))
    y = closed_run(machine, control, 6000, observed=True)[0][0]
    assert result.waveform_error[1] == pytest.approx(sampled_distance(y, KNEE, 200), rel=0.1)
    assert design.plot().axes[-2, 0].get_title() == "One period"


def test_a_nonlinear_plant():
    design = psas.synthesize_waveform(duffing(), KNEE, period=4, dt=0.04, regulate=True)
    y = closed_run(Machine(duffing(1.2), 0.04), Digital(design.controller.sample(0.04)), 3000)[0][0]
    assert sampled_distance(y, KNEE, 100) < 0.01


def test_a_repeated_end_is_left_out():
    with pytest.warns(psas.PsasWarning, match="repeats its first"):
        design = psas.synthesize_waveform(spring(), np.sin(np.linspace(0, 2 * np.pi, 21)), period=4)
    assert_follows(spring(), design, SINE)


@pytest.mark.parametrize(
    ("plant", "waveform", "options", "message"),
    [
        (cart_pendulum(), [SINE, KNEE], {}, "2 outputs need 2 independent inputs"),
        (
            ct.tf([1, 0, np.pi**2], [1, 3, 3, 1]),
            SAWTOOTH,
            {},
            "zero on harmonic 2.*change the period",
        ),
        (ct.tf([1, 0], [1, 1, 2]), KNEE, {}, "subtract the mean"),
        (spring(), np.sign(SINE + 1e-9), {}, "jumps.*max_input"),
        (spring(), SAWTOOTH, {"max_input": 0.2}, "raise the limit"),
        (dc_motor(), SAWTOOTH, {"max_input": (1, 50)}, "needs a mean outside"),
    ],
)
def test_impossible_requests_name_their_cause(plant, waveform, options, message):
    with pytest.raises(psas.InfeasibleError, match=message):
        psas.synthesize_waveform(plant, waveform, period=4, **options)


@pytest.mark.parametrize(
    ("waveform", "message"),
    [
        (PHASES, "does not close"),
        (lambda phase: np.sin(phase), "does not close"),
        (np.ones(9), "constant"),
        (np.ones((50, 2)), r"\(output, time\)"),
        ([0, 1], "at least 4 samples"),
        ([0, 1, np.nan, 1], "NaN"),
    ],
)
def test_bad_waveforms(waveform, message):
    with pytest.raises(ValueError, match=message):
        psas.synthesize_waveform(spring(), waveform, period=4)


def test_a_jump_at_the_end_is_rounded_under_a_limit():
    with pytest.warns(psas.PsasWarning) as caught:
        design = psas.synthesize_waveform(spring(), lambda phase: phase, period=4, max_input=100)
    assert "does not close" in str(caught[0].message)
    assert design.peak_input[0] <= 100 and design.waveform_error < 0.1


def test_likely_slips_are_pointed_out():
    triangle = 1 - np.abs(np.linspace(-2, 2, 11))
    with pytest.warns(psas.PsasWarning, match="if it is the repeated end"):
        psas.synthesize_waveform(spring(), triangle, period=4)
    with pytest.warns(psas.PsasWarning, match="0.005 means 0.5 %"):
        psas.synthesize_waveform(spring(), SINE, period=4, tolerance=0.5)
    with pytest.raises(psas.InfeasibleError, match="holds the waveform's offset"):
        psas.synthesize_waveform(ct.tf(1, [1, 1]), 37.5 + SINE, period=4, max_input=(0, 30))
