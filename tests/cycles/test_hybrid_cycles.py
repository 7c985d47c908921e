"""Cycles of systems with clocks, resets, forcing and dead time, against known values."""

import json
import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from psas_control import Transition
from tests import hybrid_cases as cases

BUCK = [0.591571935915189, 11.969511538815022]
BUCK_PAIR = -0.691894155835 + 0.447746968999j * np.array([-1, 1])


def exactly(value, rel=1e-9):
    return pytest.approx(value, rel=rel, abs=0)


def test_neuron():
    cycle = psas.find_limit_cycle(cases.neuron())
    assert cycle.period == exactly(0.024972245773362) and cycle.mode_sequence == (0, 1)
    assert cycle.multipliers.size == 0 and cycle.is_stable
    assert_allclose(cycle.output_range, [[0, 1]], atol=1e-12)


def test_stick_and_slip():
    run = psas.switching_response(cases.stick_slip(), 2)
    assert run.switch_times[0] == exactly(0.888888888888889)
    belt = psas.friction_feedback(
        ct.ss([[0, 1], [-225, 0]], [0, 0.25], [0, 1], 0), 10, 16, speed=0.02
    )
    for system, start in [(cases.stick_slip(), 0), (belt, [0, 0.02])]:
        cycle = psas.find_limit_cycle(system, start)
        assert cycle.period == exactly(0.902425584885970) and cycle.multipliers.tolist() == [0]


def test_pwm():
    cycle = psas.find_limit_cycle(cases.pwm())
    assert_allclose(cycle.output_range, [[6.221575395827, 8.231951885924]], rtol=1e-9)
    assert_allclose(cycle.multipliers, [0.670320046036], rtol=1e-9)
    assert_allclose(cycle.dwell_times, [3e-4, 7e-4], rtol=1e-13)


def test_boost_converter_in_discontinuous_conduction():
    cycle = psas.find_limit_cycle(cases.boost(), [0, 0])
    assert cycle.mode_sequence == (0, 1, 2)
    assert_allclose(cycle.switch_states[0], [0, 28.9376698], atol=5e-8)
    assert_allclose(cycle.multipliers, [0.975643, 0], atol=5e-7)


@pytest.mark.parametrize("make", [cases.buck, cases.buck_with_ramp_state])
def test_buck_converter(make):
    cycle = psas.find_limit_cycle(make())
    assert cycle.period == exactly(400e-6, 1e-13)
    assert_allclose(cycle.states(0)[:2, 0], BUCK, rtol=1e-9)
    assert_allclose(cycle.multipliers[:2], BUCK_PAIR, rtol=1e-9)
    assert len(cycle.multipliers) == cycle.system.nstates


def test_a_subharmonic_and_chaos():
    assert psas.find_limit_cycle(cases.buck(28), BUCK).period == exactly(800e-6)
    with pytest.raises(psas.NoLimitCycleError, match="chaotic"):
        psas.find_limit_cycle(cases.buck(33), BUCK)


def test_forced_spring_with_two_stiffnesses():
    cycle = psas.find_limit_cycle(cases.bilinear(), [0, 0])
    assert_allclose(cycle.switch_states[0], [0.79822689, 0.33773658], atol=5e-9)
    assert_allclose(cycle.multipliers, [-0.673639, -0.367438], atol=5e-7)


def test_forced_friction_sticks():
    rubbing = psas.friction_feedback(cases.mass(), 0.45, output=1)
    for system in cases.coulomb(), psas.forced(rubbing, 1, omega=0.4):
        run = psas.switching_response(system, [0, 20 * 2 * np.pi / 0.4])
        assert_allclose(run.x[:, -1], [1.09726031, 0], atol=5e-9)
        assert_allclose(psas.find_limit_cycle(system, 0).states(0)[:, 0], run.x[:, -1], atol=1e-8)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e5])
def test_a_forced_linear_plant_has_its_frequency_response(unit):
    plant, omega = ct.ss(ct.tf(3, [unit**2, 0.4 * unit, 4])), 1.3 / unit
    cycle = psas.find_limit_cycle(psas.forced(plant, 1e-6, omega=omega, phase=0.4))
    times = np.linspace(0, cycle.period, 9)
    wanted = 1e-6 * (plant(1j * omega) * np.exp(1j * (omega * times + 0.4))).real
    assert_allclose(cycle.outputs(times)[0], wanted, atol=1e-17)
    assert_allclose(
        *map(np.sort_complex, (cycle.multipliers, np.exp(plant.poles() * cycle.period)))
    )


def test_two_tones_have_their_common_period():
    system = psas.forced(psas.forced(ct.tf(1, [1, 1]), 1, period=0.2), 2, period=0.3)
    cycle = psas.find_limit_cycle(system)
    assert cycle.period == exactly(0.6) and cycle.multipliers == exactly([np.exp(-0.6)])


def test_relays_with_dead_time():
    cycle = psas.find_limit_cycle(psas.relay_feedback(ct.tf(2, [10, 1]), delay=2))
    assert cycle.period == exactly(7.331789867673442) and cycle.multipliers.size == 0
    assert cycle.output_range[0, 1] == exactly(0.362538493844036)
    slower = psas.relay_feedback(ct.tf(2, [30, 13, 1]), delay=2)
    assert psas.find_limit_cycle(slower).period == exactly(14.609543321137415)


def test_uneven_levels_and_a_reference():
    """A heater's lag overshoots the reference for one dead time each way."""
    oven, fade = ct.tf(200, [600, 1]), np.exp(-40 / 600)
    cycle = psas.find_limit_cycle(psas.relay_feedback(oven, (0, 1), delay=40, reference=150))
    assert_allclose(cycle.output_range, [[150 * fade, 200 - 50 * fade]], rtol=1e-12)


def test_the_unstable_cycle_of_a_relay_with_a_dead_zone_is_found():
    cycles = psas.find_limit_cycles(cases.three_level_relay())
    assert [each.period for each in cycles] == exactly([6.327796595217654, 8.255097130117121])
    assert [each.is_stable for each in cycles] == [True, False]


def test_a_cycle_within_a_level():
    cycle = psas.find_limit_cycle(cases.two_tanks(), [0.5, 1])
    assert cycle.period == exactly(0.825385611208298) and "conserved" in str(cycle)
    assert_allclose(cycle.switch_states.sum(axis=1), 1.5, rtol=1e-13)
    assert psas.certify(cases.two_tanks()).globally_stable is not True


def test_a_source_written_as_states_is_pointed_out():
    def mode(stiffness):
        return [[0, 1, 0, 0], [-stiffness, -0.2, 1, 0], [0, 0, 0, -0.9], [0, 0, 0.9, 0]], 0

    system = psas.switching_system([mode(1), mode(4)], ([1, 0, 0, 0], 0))
    with pytest.raises(psas.NoLimitCycleError, match=r"forced\(sys, amplitude, omega=0.9\)"):
        psas.find_limit_cycle(system, [0, 0, 1, 0])


def test_backlash_is_that_of_python_control():
    plant, backlash = ct.tf(4, [1, 2, 1, 0]) * 0.45, ct.friction_backlash_nonlinearity(1)
    loop = psas.nonlinear_feedback(plant, backlash)
    run = psas.switching_response(loop, np.linspace(0, 60, 60001), 0, [0, 0, 2, 0])
    assert_allclose(run.x[-1], [backlash(-y) for y in run.y[0]], atol=1e-5)
    assert len(run.switch_times) > 20


@pytest.mark.parametrize(
    "system",
    [
        cases.neuron(),
        cases.stick_slip(),
        psas.relay_feedback(ct.tf(2, [30, 13, 1]), delay=2),
        psas.friction_feedback(ct.ss([[0, 1], [-1, -0.1]], [0, 1], [0, 1], 0), 1, 2, speed=0.3),
    ],
)
def test_the_phase_response_is_that_of_small_kicks(system):
    cycle = psas.find_limit_cycle(system, 0)
    times = cycle.switch_times + 0.4 * cycle.dwell_times
    size = np.ptp(cycle.states(np.linspace(0, cycle.period, 500)), axis=1)
    kicks = psas.kick_response(cycle, 1e-6 * size, times)
    assert np.abs(kicks.linear_shifts).max() > 1e-8 * cycle.period
    assert_allclose(kicks.shifts, kicks.linear_shifts, atol=1e-10 * cycle.period)


def test_a_clock_leaves_no_phase_and_no_proof():
    with pytest.raises(ValueError, match="follows a clock"):
        psas.phase_response(cases.pwm())
    assert psas.certify(cases.pwm()).globally_stable is None


def test_basins_of_a_forced_system():
    """The wall is out of reach of the linear response, but a hard start keeps hitting it."""
    system = cases.impact(0.5, 1.3)
    starts = np.column_stack([np.zeros(40), np.linspace(-6, 6, 40)])
    basins = psas.find_basins(system, starts)
    assert len(basins.attractors) == 2 and (basins.labels >= 0).all()
    end = 400 * 2 * np.pi / 1.3
    ends = psas.ensemble_response(system, [0, end], initial_states=starts).final_states
    for label, state in zip(basins.labels, ends, strict=True):
        assert np.abs(basins.attractors[label].switch_states - state).max(axis=1).min() < 1e-6
    basins.plot()


def test_a_clock_that_moves_nothing_gives_no_cycle():
    halving = psas.hybrid_system([(-1, 1)], [Transition(0, 0, every=1.0)])
    with pytest.raises(psas.NoLimitCycleError, match="settles"):
        psas.find_limit_cycle(halving, 3)


@pytest.mark.parametrize(
    "system",
    [
        cases.neuron(),
        cases.boost(),
        cases.buck(),
        cases.coulomb(),
        cases.impact(),
        psas.forced(
            psas.relay_feedback(ct.tf(2, [30, 13, 1]), delay=2, reference=True),
            1,
            period=15,
            input=1,
        ),
    ],
)
def test_files_copies_and_plots(system, tmp_path):
    psas.save(system, tmp_path / "system.json")
    cycle = psas.find_limit_cycle(system, 0)
    run = psas.switching_response(system, 3 * cycle.period)
    for copy in psas.load(tmp_path / "system.json"), pickle.loads(pickle.dumps(system)):
        assert str(copy) == str(system)
        assert np.array_equal(psas.switching_response(copy, 3 * cycle.period).x, run.x)
    assert pickle.loads(pickle.dumps(cycle)).multipliers.tolist() == cycle.multipliers.tolist()
    assert "LimitCycle" in str(cycle) and cycle.amplitudes.center.shape == (system.nstates,)
    assert run.plot().axes.size and cycle.plot().axes.size and psas.amplitude_plot(cycle).axes.size


def test_an_inverter_whose_carrier_is_modulated():
    modulator = psas.pwm_feedback(
        ct.tf(1, [2e-3, 1]), (-1, 1), frequency=6e3, ramp=(-1, 1), reference=True
    )
    cycle = psas.find_limit_cycle(psas.forced(modulator, 0.8, frequency=50, input="reference"), 0)
    assert cycle.period == exactly(0.02) and len(cycle.dwell_times) == 240
    assert len(cycle.multipliers) == 1 and cycle.is_stable
    # On average the modulator passes its error on.
    assert np.ptp(cycle.output_range) / 2 == pytest.approx(0.8 / abs(2 + 0.2j * np.pi), abs=0.05)


def test_a_long_wait_is_no_rest():
    ways = [Transition(0, 1, after=0.5003), Transition(1, 0, every=2**-9, reset=(1, 1))]
    cycle = psas.find_limit_cycle(psas.hybrid_system([(0, 0), (-256, 0)], ways), 0)
    assert cycle.period == exactly(257 / 512)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e6])
def test_current_mode_control_in_any_unit_of_time(unit):
    ways = [Transition(0, 1, guard=(1, 5)), Transition(1, 0, every=0.1 * unit)]
    cycle = psas.find_limit_cycle(psas.hybrid_system([(0, 8 / unit), (0, -2 / unit)], ways))
    assert cycle.multipliers == exactly([-0.25])


@pytest.mark.parametrize("part", ["transitions", "forcings"])
def test_a_damaged_file_is_named_and_never_run(part, tmp_path):
    psas.save(cases.impact(), path := tmp_path / "system.json")
    whole = path.read_text()
    for key in json.loads(whole)["hybrid"][part][0]:
        for damage in ("text", [1, 2, 3], {}):
            record = json.loads(whole)
            record["hybrid"][part][0][key] = damage
            path.write_text(json.dumps(record))
            with pytest.raises(psas.FileFormatError):
                psas.load(path)
