"""On/off designs, against closed forms and independent runs."""

import control as ct
import numpy as np
import pytest

import psas_control as psas
from tests.hunting import seeds
from tests.machines import Digital, Machine, closed_run
from tests.plants import dc_motor
from tests.synthesis.shapes.cases import (
    SWITCHED,
    boost,
    buck,
    error_of_on_off,
    oven,
    random_on_off,
    tank,
)


@pytest.mark.parametrize("seed", seeds(12))
@pytest.mark.filterwarnings("ignore:an error of 10 %")
def test_random_plants(seed):
    plant, levels, wanted = random_on_off(seed)
    design = psas.synthesize_on_off(plant, levels, **wanted)
    assert design.certificate and error_of_on_off(plant, design, wanted) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", SWITCHED)
def test_converters_and_heaters(name):
    plant, levels, wanted = SWITCHED[name]
    design = psas.synthesize_on_off(plant(), levels, **wanted)
    assert design.certificate and error_of_on_off(plant(), design, wanted) < 1e-6
    assert design.controller.d[:, 0].tolist() == levels and design.controller.hysteresis > 0


@pytest.mark.parametrize("time", [1e-9, 600, 1e6])
def test_a_thermostat_has_its_closed_form(time):
    design = psas.synthesize_on_off(ct.tf(200, [time, 1]), [1, 0], amplitude=2, offset=150)
    assert design.period == pytest.approx(time * np.log(52 / 48 * 152 / 148), rel=1e-9)


def test_modes_of_higher_order_that_differ_get_the_lyapunov_proof():
    filtered = [plant * ct.tf(1, [2e-5, 1]) for plant in boost()]
    wanted = {"period": 2e-5, "duty": 0.5}
    design = psas.synthesize_on_off(filtered, [12, 12], **wanted)
    assert design.certificate and error_of_on_off(filtered, design, wanted) < 1e-6


@pytest.mark.parametrize("observed", [False, True])
def test_a_sampled_oven(observed):
    design = psas.synthesize_on_off(oven(), [1, 0], period=100, mean=150, dt=1)
    design = psas.output_feedback(design) if observed else design
    control = Digital(design.controller.sample(1))
    y, u = (x[0, -500:] for x in closed_run(Machine(oven(), 1), control, 9000, observed=observed))
    assert set(u) == {0, 1} and np.abs(np.diff(u)).sum() in (9, 10)
    assert y.mean() == pytest.approx(150, rel=1e-3)
    assert np.ptp(y) / 2 == pytest.approx(design.amplitude, rel=0.02)


def test_a_sampled_converter_with_a_plant_for_each_level():
    design = psas.synthesize_on_off(boost(), [12, 12], period=1e-5, duty=0.5, dt=1e-7)
    machines = [Machine(plant, 1e-7) for plant in boost()]
    control, x, run = design.controller.sample(1e-7), np.array([2.4, 23.5]), []
    side = np.zeros(1)
    for _ in range(3000):
        run.append(x)
        side = control.dynamics(0, side, x)
        x = machines[int(side[0] > 0)].held @ np.append(x, 12)
    ours = psas.sampled_response(boost(), design, 1e-7 * np.arange(3000), run[0], dt=1e-7)
    assert np.allclose(ours.x.T, run, rtol=1e-9) and design.period == pytest.approx(1e-5)
    assert psas.robustness(design, [boost(25)]).survives.all() and "gain margin" in str(design)


def test_coarse_samples_are_pointed_out():
    with pytest.warns(psas.PsasWarning, match="whole samples put the output at 4.8"):
        psas.synthesize_on_off(buck(), [12, 0], period=1e-5, mean=5.2, dt=1e-6)


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (ct.tf(1, [1, -1]), {"period": 1}, "needs a stable plant.*pole at 1"),
        (dc_motor(), {"period": 1}, "pole at 0"),
        (buck(), {"period": 1e-5, "mean": 13}, "from 0.00012 to 12.*change the levels"),
        (ct.tf(1, [1, 1]), {"amplitude": 7}, "at most 6"),
        (ct.tf([1, 2], [1, 1]), {"amplitude": 1}, "at least 6"),
        (tank(), {"period": 2.5e-5}, "more than half a turn.*shorten the period"),
        (ct.tf(1, [1, 1]), {"period": 200}, "all but settles"),
    ],
)
def test_impossible_requests_name_their_cause(plant, options, message):
    with pytest.raises(psas.InfeasibleError, match=message):
        psas.synthesize_on_off(plant, [12, 0], **options)


@pytest.mark.parametrize(
    ("levels", "options", "message"),
    [
        ([1, 0], {"period": 1, "amplitude": 1}, "only one of.*period and amplitude"),
        ([1, 0], {"period": 1, "offset": 0.5, "duty": 0.5}, "offset and duty"),
        ([1, 0], {}, "received none"),
        ([1, 1], {"period": 1}, "the same"),
        ([1, 0, 2], {"period": 1}, "two modes"),
    ],
)
def test_bad_arguments(levels, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        psas.synthesize_on_off(ct.tf(1, [1, 1]), levels, **options)


def test_two_transfer_functions_do_not_say_what_carries_over():
    with pytest.raises(ValueError, match="same states"):
        psas.synthesize_on_off([ct.tf(200, [600, 1]), ct.tf(200, [300, 1])], [1, 0], period=60)


@pytest.mark.filterwarnings("ignore:an error of 10 %")
def test_an_output_whose_mean_is_always_zero():
    plant = ct.tf([1, 0], [1, 1, 100])
    even = psas.synthesize_on_off(plant, [1, 0], period=0.25, mean=0)
    assert even.duty == pytest.approx(0.5) and abs(even.mean) < 1e-9 * even.amplitude
    uneven = psas.synthesize_on_off(plant, [1, 0], period=0.5, duty=0.4)
    again = psas.synthesize_on_off(plant, [1, 0], period=0.5, offset=uneven.offset)
    assert again.duty == pytest.approx(0.4)
    with pytest.raises(psas.InfeasibleError, match="from 0 to 0"):
        psas.synthesize_on_off(plant, [1, 0], period=0.25, mean=0.01)
