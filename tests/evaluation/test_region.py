"""Regions of attraction, against a clipped loop that is stepped here."""

import pickle

import control as ct
import numpy as np
import pytest

import psas_control as psas
from tests.plants import cart_pendulum, dc_motor, spring
from tests.proof.relay_loops import converge_clipped, starts_around, stepped


@pytest.fixture(scope="module")
def cart():
    return psas.synthesize(cart_pendulum(), period=3, amplitude=0.2)


def upright(time=1.0, force=1.0, **options):
    plant = ct.ss([[0, 1], [time**-2, 0]], [[0], [1 / force / time**2]], [[1, 0]], 0)
    return psas.synthesize(plant, period=2 * time, amplitude=0.1, **options)


def region_of(design, factor=2):
    return psas.region_of_attraction(design, input_limit=factor * design.peak_input)


def holds_its_cycle(region):
    cycle = region.design.cycle
    times = np.append(np.linspace(0, cycle.period, 100), cycle.switch_times)
    return region.contains(cycle.states(times).T).all()


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1.5, 2, 5])
def test_the_cart_converges_from_every_member_and_not_from_everywhere(cart, factor):
    region = region_of(cart, factor)
    starts = starts_around(region, np.random.default_rng(0), 200)
    inside = region.contains(starts)
    converges = converge_clipped(cart, starts, factor * cart.peak_input[0])
    assert holds_its_cycle(region) and inside.sum() > 30
    assert converges[inside].all() and not converges.all()


@pytest.mark.parametrize("options", [{}, {"noise": 0.005}, {"poles": [[-1, -3], [-1, -4]]}])
def test_members_are_the_starts_that_are_never_clipped(options):
    region = region_of(design := upright(**options))
    starts = np.random.default_rng(1).uniform(-1, 1, (300, 2)) * [0.6, 1.5]
    K, d = design.controller.K[:, 0], design.controller.d[:, 0]
    peaks = np.zeros(len(starts))
    for x, modes in stepped(design.system, starts, 1e-3, 8000):
        peaks = np.maximum(peaks, np.abs((x * K[1 * modes]).sum(axis=1) + d[1 * modes]))
    shares = peaks / (2 * design.peak_input[0])
    is_clear = np.abs(shares - 1) > 0.02
    assert 20 < (shares < 1).sum() < 280
    assert np.array_equal(region.contains(starts)[is_clear], shares[is_clear] < 1)


def test_a_limit_barely_above_the_peak_still_holds_the_cycle(cart):
    assert holds_its_cycle(region_of(cart, 1.001))


@pytest.mark.parametrize(("time", "force"), [(1e-9, 1e-6), (1e5, 1e3)])
def test_units_do_not_matter(time, force):
    starts = np.random.default_rng(0).normal(size=(60, 2)) * [0.2, 0.6]
    expected = region_of(upright()).contains(starts)
    assert np.array_equal(region_of(upright(time, force)).contains(starts / [1, time]), expected)


def test_an_observer_starts_at_zero_unless_told(cart):
    region, x = region_of(psas.output_feedback(cart)), [0.3, -0.3, 0, 0]
    assert holds_its_cycle(region) and region.contains([*x, *x]) is True
    assert region.contains(x) is region.contains([*x, 0, 0, 0, 0])


def test_limits_may_be_uneven_or_absent():
    design = psas.synthesize(spring(), period=2, amplitude=0.1, offset=1)
    pushing = psas.region_of_attraction(design, input_limit=[[0, np.inf]])
    assert holds_its_cycle(pushing) and not pushing.contains([9, 0]) and "inf" in str(pushing)
    assert psas.region_of_attraction(design, input_limit=np.inf).contains([1e6, 0])


def test_the_simulated_basin_is_that_of_a_stepped_loop():
    region = region_of(design := upright())
    starts = np.column_stack([np.linspace(0.1, 3.1, 7), np.zeros(7)])
    expected = converge_clipped(design, starts, 2 * design.peak_input[0])
    assert expected.sum() > region.contains(starts).sum() and not expected.all()
    assert np.array_equal(region.in_simulated_basin(starts), expected)


def test_the_plot_shows_three_fates_and_the_cycle():
    region = pickle.loads(pickle.dumps(region_of(upright())))
    panel = region.plot(points=9, limits=[-3, 3, -3, 3], label="$a$").axes[0, 0]
    assert len(np.unique(panel.collections[0].get_array().reshape(-1, 4), axis=0)) == 3
    assert np.ptp(panel.lines[0].get_xdata()) == pytest.approx(0.2, rel=1e-3)


def test_refusals_name_their_cause(cart):
    with pytest.raises(psas.InfeasibleError, match=r"cycle itself.*raise the limit"):
        region_of(cart, 0.99)
    with pytest.raises(ValueError, match="fixed gains"):
        region_of(psas.synthesize(spring(), period=2, amplitude=1, regulate=True))
    with pytest.raises(ValueError, match="4 states along its last axis"):
        region_of(cart).contains(np.zeros((4, 7)))
    with pytest.raises(TypeError, match="must be a Design"):
        psas.region_of_attraction(cart.system, input_limit=3)
    with pytest.warns(psas.PsasWarning, match="without sampling"):
        region_of(psas.synthesize(dc_motor(), period=2, amplitude=0.5, dt=0.01))
