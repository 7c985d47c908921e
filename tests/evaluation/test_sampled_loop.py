import control as ct
import numpy as np
import pytest
from scipy.optimize import brentq

import psas_control as psas
from tests.plants import cart_pendulum, spring
from tests.synthesis.oracle import measure_sampled


def scaled(plant, gain):
    return ct.ss(plant.A, gain * plant.B, plant.C, gain * plant.D)


def late_size(plant, design, dt, delay=0.0):
    """The output's size after 150 periods from far away; infinite if it overflows."""
    times = np.append(0, np.linspace(298, 300, 50))
    try:
        run = psas.sampled_response(plant, design, times, 1e3, dt=dt, delay=delay)
    except psas.SimulationError:
        return np.inf
    return np.abs(run.y[0, 1:]).max()


@pytest.fixture(scope="module")
def design():
    return psas.synthesize(spring(), period=2, amplitude=0.5, dt=0.1)


def test_robustness_is_that_of_the_sampled_loop(design):
    result = psas.robustness(design, {gain: scaled(spring(), gain) for gain in (1, 0.5, 1.2, 30)})
    assert result.amplitude[0] == pytest.approx(0.5, rel=1e-6)
    assert result.survives.tolist() == [True, True, True, False] and "diverges" in result.reasons[3]
    assert np.isnan(result.period[3]) and result.cycles[3] is None
    for row, gain in enumerate((1, 0.5, 1.2)):
        plain = measure_sampled(scaled(spring(), gain), design.controller, 2, 0.1, [0.5, 0])
        found = result.period[row], result.amplitude[row], result.peak_input[row, 0]
        assert found == pytest.approx((plain["period"], plain["amplitude"], *plain["peak_input"]))
    held = ct.c2d(spring(), 0.1)
    radius = np.abs(np.linalg.eigvals(held.A + held.B @ design.controller.K[0])).max()
    assert result.largest_multiplier[0] == pytest.approx(radius**20)
    assert "sampled at dt = 0.1" in str(result) and result.plot().axes.size == 3


def test_the_gain_margin_is_where_a_sampled_pole_leaves_the_circle(design):
    held, margins = ct.c2d(spring(), 0.1), psas.cycle_margins(design)

    def excess(gain):
        return np.abs(np.linalg.eigvals(held.A + gain * held.B @ design.controller.K[0])).max() - 1

    assert margins.gain[1] == pytest.approx(brentq(excess, 1, 30), rel=1e-4)
    assert margins.delay < 0.48


@pytest.mark.parametrize(
    "plant, dt, observed",
    [(spring, 0.1, False), (spring, 0.1, True), (spring, 0.004, True), (cart_pendulum, 0.02, True)],
)
def test_runs_diverge_just_beyond_the_margins_and_not_within(plant, dt, observed):
    design = psas.synthesize(plant(), period=2, amplitude=0.5, dt=dt)
    design = psas.output_feedback(design) if observed else design
    margins = psas.cycle_margins(design)
    for share in (0.97, 1.03):
        sizes = [late_size(plant(), design, dt, share * margins.delay)]
        sizes.append(late_size(scaled(plant(), share * margins.gain[1]), design, dt))
        assert [size > 1e3 for size in sizes] == [share > 1] * 2


def test_a_sampled_loop_comes_to_rest_beyond_its_margin():
    design = psas.synthesize(spring(), period=2, amplitude=0.5, offset=1, duty=0.3, dt=0.02)
    margins = psas.cycle_margins(design)
    assert "stops switching" in margins.reasons[0]
    near = psas.robustness(design, [scaled(spring(), margins.gain[0] * k) for k in (0.98, 1.02)])
    assert near.survives.tolist() == [False, True]


def test_a_sampled_observer_takes_a_plant_of_another_order(design):
    observed = psas.output_feedback(design)
    result = psas.robustness(observed, [ct.tf(spring()) * ct.tf(1, [1e-4, 1])])
    assert result.amplitude == pytest.approx([0.5], rel=1e-3)
