import control as ct
import numpy as np
import pytest

import psas_control as psas
from psas_control.cycles.cycle import orbit_of
from tests.hunting import seeds
from tests.relaxation import (
    exact_dwells,
    in_units,
    op_amp,
    random_oscillator,
    van_der_pol,
    with_follower,
)


@pytest.mark.parametrize("start", [(15, 0), None])
def test_the_op_amp_astable(start):
    cycle = psas.find_limit_cycle(op_amp(1e4, 1e-6), start)
    assert cycle.period == pytest.approx(2.19936253575e-3, rel=1e-11)
    assert cycle.is_stable and cycle.mode_sequence == (0, 1, 2, 1)


def test_the_op_amp_has_one_cycle_and_one_basin():
    system = op_amp(1e4, 1e-6)
    assert psas.certify(system).globally_stable is None
    basins = psas.find_basins(system, np.random.default_rng(0).uniform(-15, 15, (40, 2)))
    assert not basins.labels.any()
    assert basins.attractors[0].period == pytest.approx(2.19936253575e-3, rel=1e-11)


def test_a_stiff_van_der_pol():
    period = psas.find_limit_cycle(van_der_pol(3000), [2, 0]).period
    assert period == pytest.approx(6000 * np.log(3), rel=1e-5)


def test_arcs_that_do_not_join_are_no_cycle():
    orbit = orbit_of(psas.find_limit_cycle(op_amp(1e4, 1e-6)))
    for arcs in ([1], [0, 1], [1, 3]):
        with pytest.raises(psas.NoLimitCycleError, match="do not join"):
            psas.LimitCycle(orbit.arcs(np.array(arcs)))


@pytest.mark.parametrize("seed", seeds(12))
def test_random_relaxation_oscillators_in_any_units(seed):
    system, start = random_oscillator(seed)
    period = exact_dwells(system, start).sum()
    rng = np.random.default_rng([seed, 1])
    if seed % 3 == 0:
        system, start = with_follower(system, 10 ** rng.uniform(0.5, 3) / period), [*start, 0]
    second, units = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-6, 6, system.nstates)
    system = in_units(system, second, units)
    found = [psas.find_limit_cycle(system, start * units), psas.find_limit_cycle(system)]
    found += psas.find_limit_cycles(system)
    assert [cycle.period / second for cycle in found] == pytest.approx([period] * 3, rel=1e-8)
    assert all(cycle.is_stable and cycle.mode_sequence == (0, 1, 2, 1) for cycle in found)
    if seed % 4 < 2:
        assert psas.certify(system).globally_stable is None


@pytest.mark.parametrize("lag", [1e-9, 1e-10, 1e-11, 1e-12])
def test_an_integrator_switches_far_more_slowly_than_any_pole_tells(lag):
    loop = psas.relay_feedback(ct.tf(1, [lag, 1, 0]), hysteresis=0.1)
    assert psas.certify(loop).globally_stable is not False
    assert psas.find_limit_cycle(loop, [0, 0]).period == pytest.approx(0.4 + 4 * lag, rel=1e-9)


@pytest.mark.parametrize("lag", [1e-10, 1e-12])
def test_the_rounding_of_a_stiff_arc_is_no_multiplier(lag):
    """mpmath gives 1.1189e-11 and 0."""
    A = [[-1 / lag, -1 / lag, 0], [0, 0, 1], [5, 0, -5]]
    modes = [(A, [-1 / lag, -0.2, 0]), (A, [1 / lag, 0.1, 0])]
    system = psas.switching_system(modes, ([1, 0, 0], 0), hysteresis=0.01)
    assert np.abs(psas.find_limit_cycle(system, [1, 0, 0]).multipliers).max() < 2e-11
