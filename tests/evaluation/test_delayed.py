import control as ct
import numpy as np
import pytest

import psas_control as psas
from psas_control.evaluation.methods.delayed import DelayedLoop
from psas_control.evaluation.methods.linear import pade_filter
from tests.evaluation.delayed_loop import half_period, stepped
from tests.plants import PAPER_MODES, cart_pendulum, double_integrator, spring


def followed(cycle, delay, steps=8):
    loop, dwells = DelayedLoop(cycle, 12), cycle.dwell_times
    for each in np.linspace(0, delay, steps + 1)[1:]:
        orbit = loop.orbit_near(dwells, each)
        dwells = orbit.dwell_times
    return orbit


def test_the_filter_is_a_unit_delay_over_a_whole_turn():
    s = 1j * np.linspace(0, 2 * np.pi, 9)
    assert ct.ss(*pade_filter(12), 0)(s) == pytest.approx(np.exp(-s), abs=1e-10)


def test_a_delayed_relay_has_its_closed_form():
    cycle = psas.find_limit_cycle(psas.relay_feedback(ct.tf(1, [1, 1]), hysteresis=0.2))
    half = np.log((2 * np.exp(0.5) - 0.8) / 0.8)
    assert followed(cycle, 0.5).dwell_times == pytest.approx([half, half], rel=1e-10)


def test_a_delayed_integrator_needs_its_crossings_to_fix_its_level():
    cycle = psas.find_limit_cycle(psas.relay_feedback(ct.tf(1, [1, 0]), hysteresis=0.2))
    assert followed(cycle, 0.1).dwell_times == pytest.approx([0.6, 0.6], rel=1e-8)


def test_the_period_meets_tsypkins_condition_for_a_pure_delay():
    design = psas.synthesize(double_integrator(), period=2, amplitude=0.5, poles=[-1 + 1j, -1 - 1j])
    half = followed(design.cycle, 0.2).dwell_times[0]
    assert half == pytest.approx(half_period(design, 0.2, half, 20_000), rel=1e-8)


def test_a_vanishing_delay_leaves_the_multipliers():
    cycle = psas.synthesize(cart_pendulum(), period=2, amplitude=0.5, duty=0.3).cycle
    orbit = followed(cycle, 1e-5, steps=1)
    assert np.abs(orbit.multipliers[:3]) == pytest.approx(np.abs(cycle.multipliers), rel=1e-2)


def realized():
    return psas.realize(
        psas.switching_system(PAPER_MODES, ([1, 0], 0)), ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0)
    ).system


def observed():
    design = psas.synthesize(spring(), period=2, amplitude=0.5, duty=0.4)
    return psas.closed_loop(spring(), psas.ObserverController(spring(), design.controller, [6, 5]))


@pytest.mark.parametrize("loop", [realized, observed])
def test_a_stepped_loop_agrees_with_gains_by_mode_and_with_an_observer(loop):
    system = loop()
    cycle = psas.find_limit_cycle(system)
    times, states = stepped(system, cycle.switch_states[0], 0.1, 15 * cycle.period, slots=60)
    switches = times[1:][np.diff(states @ system.surface.normal > system.surface.offset)]
    dwells = followed(cycle, 0.1).dwell_times
    assert np.sort(dwells) == pytest.approx(np.sort(np.diff(switches[-3:])), abs=6e-3)
    assert abs(dwells.sum() - cycle.period) > 0.05


def test_a_control_without_jumps_is_solved_too():
    """Saturation is continuous, so the flow alone has a multiplier of 1."""
    system = psas.saturation_feedback(ct.tf(10, [1, 2, 2, 1]))
    delayed = psas.saturation_feedback(ct.tf(10, [1, 2, 2, 1]) * ct.tf(*ct.pade(0.2, 3, 2)))
    period = followed(psas.find_limit_cycle(system), 0.2).dwell_times.sum()
    assert period == pytest.approx(psas.find_limit_cycle(delayed).period, rel=1e-6)
