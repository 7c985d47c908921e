import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from tests.plants import FIVE_PLANTS, cart_pendulum, dc_motor, double_integrator, spring
from tests.synthesis.cases import (
    disturbed_spring,
    mass_chain,
    rotation,
    s,
    transformed,
    two_axes,
    verified,
)
from tests.synthesis.oracle import sine_peak
from tests.synthesis.random_plants import miss, random_case

WANTED = {"period": 2.0, "amplitude": 0.5}


def poles_of(design, mode=0):
    return np.sort_complex(np.linalg.eigvals(design.system.modes[mode].A))


@pytest.mark.parametrize("make", FIVE_PLANTS)
def test_default_poles_take_little_effort_and_settle_fast(make):
    design = verified(make())
    assert design.peak_input[0] <= 1.5 * sine_peak(make(), **WANTED)
    assert np.abs(design.cycle.multipliers).max() <= 0.25


@pytest.mark.parametrize(("seed", "time_scale"), [(1, 1.0), (2, 1e-6), (3, 1e5)])
def test_random_plants_meet_the_specification(seed, time_scale):
    assert miss(seed, time_scale) < 1e-6


AWKWARD = {
    "LC tank": (ct.ss([[0, 4e6], [-1e5, -1e4]], [[0], [1e5]], [[1, 0]], 0), {"period": 1e-5}),
    "twelve integrators": (1 / s**12, {}),
    "flexible chain": (mass_chain(6), {"offset": 1.0}),
    "microsecond lags": (1 / (1e-6 * s + 1) ** 6, {"period": 2e-5}),
    "Padé delay": (ct.tf(*ct.pade(0.3, 4)) / (s * (s + 1)), {"duty": 0.3}),
    "feedthrough": ((s**2 + s + 20) / (s + 1) ** 2, {"duty": 0.3, "offset": -2.0}),
    "uncontrollable state": (transformed(disturbed_spring(), rotation(3)), {}),
    "brief mode": (cart_pendulum(), {"duty": 0.999}),
    "two equal axes": (transformed(two_axes(), rotation(4)), {"output": 1, "offset": 3.0}),
    "two integrators side by side": (ct.ss(np.zeros((2, 2)), np.eye(2), [[1, 0]], 0), {}),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_plants(name):
    plant, options = AWKWARD[name]
    verified(plant, **options)


def test_a_stiff_plant_keeps_its_fast_pole():
    design = psas.synthesize(1 / (s * (s + 1) * (1e-8 * s + 1)), **WANTED)
    assert poles_of(design)[0].real == pytest.approx(-1e8)
    assert design.amplitude == pytest.approx(0.5, rel=1e-7)


def test_fast_well_damped_poles_stay_where_they_are():
    plant = 1 / (s * (s + 1) * (s + 20) * (s**2 + 30 * s + 625))
    poles = poles_of(psas.synthesize(plant, **WANTED))
    assert_allclose(poles[:3], [-20, -15 - 20j, -15 + 20j], rtol=1e-9)


@pytest.mark.parametrize(
    ("factor", "spared"), [(1, [-3 - 4j, -3 + 4j]), (s, [-5, -3 - 4j, -3 + 4j])]
)
@pytest.mark.filterwarnings("ignore:an error of 10 %")
def test_a_repeated_complex_pair_is_shared_out_whole(factor, spared):
    plant = 1 / (factor * (s**2 + 6 * s + 25) ** 2)
    design = psas.synthesize(plant, **WANTED, poles=[-0.6 + 2j, -0.6 - 2j])
    assert_allclose(poles_of(design)[:-2], spared, rtol=1e-8)


def test_slow_poles_too_close_to_part_are_left_to_the_plant():
    plant = ct.ss(np.diag([-1, -1 - 1e-7, -3, -6]), np.ones((4, 1)), [[1, 2, -3, 1]], 0)
    design = verified(plant)
    assert np.abs(design.controller.K).max() < 100


def test_repeated_poles():
    design = psas.synthesize(double_integrator(), **WANTED, poles=(-2, -2))
    assert_allclose(design.controller.K, [[[-4, -4]]] * 2, rtol=1e-12)


def test_all_poles_alike():
    design = verified(cart_pendulum(), poles=[-3] * 4)
    assert_allclose(np.poly(design.system.modes[0].A), np.poly([-3] * 4), rtol=1e-9)


def test_all_poles_give_the_gains_of_place_with_the_opposite_sign():
    plant, poles = cart_pendulum(), [-1 + 2j, -1 - 2j, -4, -5]
    design = psas.synthesize(plant, **WANTED, poles=poles)
    assert_allclose(design.controller.K[0], -ct.place(plant.A, plant.B, poles), rtol=1e-9)


def test_a_pair_for_each_mode():
    design = verified(dc_motor(), duty=0.3, offset=1.0, poles=[[-1, -3], [-1 + 1j, -1 - 1j]])
    assert_allclose(poles_of(design, 0)[1:], [-3, -1])
    assert_allclose(poles_of(design, 1)[1:], [-1 - 1j, -1 + 1j])


def test_all_poles_with_several_inputs():
    design = verified(two_axes(), poles=[-1, -2, -3, -3])
    assert_allclose(np.poly(design.system.modes[0].A), np.poly([-1, -2, -3, -3]), rtol=1e-9)


@pytest.mark.parametrize("poles", [[-1, -3], [-1, -3, -2], [-2, -2]])
def test_uncontrollable_poles_may_be_listed_left_out_or_shared(poles):
    design = verified(disturbed_spring(-2.0), poles=poles)
    assert_allclose(np.poly(design.system.modes[0].A), np.poly([*poles[:2], -2]), rtol=1e-9)


def test_an_input_that_cannot_help_stays_idle():
    design = psas.synthesize(two_axes(), **WANTED)
    alone = psas.synthesize(double_integrator(), **WANTED)
    assert_allclose(design.peak_input, [alone.peak_input[0], 0], atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_more_inputs_never_take_a_higher_peak(seed):
    rng = np.random.default_rng(seed)
    plant = ct.ss(*(rng.standard_normal(shape) for shape in [(4, 4), (4, 2), (1, 4)]), 0)
    alone = min(psas.synthesize(plant[:, i], **WANTED).peak_input[0] for i in range(2))
    assert psas.synthesize(plant, **WANTED).peak_input.max() <= alone * 1.002


def test_without_dc_gain_the_offset_is_left_free():
    design = psas.synthesize(cart_pendulum(), **WANTED, output="angle", duty=0.3)
    assert design.specification.offset is None
    assert np.ptp(design.cycle.output_range[1]) == pytest.approx(1, rel=1e-7)
    assert psas.synthesize(cart_pendulum(), **WANTED, output=1, offset=0).specification.offset == 0


def test_a_zero_at_the_wanted_frequency_warns():
    with pytest.warns(psas.PsasWarning, match="mostly harmonics"):
        psas.synthesize((s**2 + np.pi**2) / (s + 1) ** 3, **WANTED)


def test_gains_that_cancel_the_plant_warn():
    with pytest.warns(psas.PsasWarning, match="all but cancel"):
        psas.synthesize(spring(), period=1e3, amplitude=1, poles=[-1e-3 + 4e-3j, -1e-3 - 4e-3j])


@pytest.mark.parametrize("seed", [4, 5, 9, 13, 17, 22])
def test_coordinates_and_time_unit_change_nothing(seed):
    plant, wanted, _ = random_case(seed)
    rng = np.random.default_rng(seed)
    T = 10 ** rng.uniform(-6, 6, (plant.nstates, 1)) * rotation(plant.nstates, seed)
    other, unit = transformed(plant, T), 10 ** rng.uniform(-6, 6)
    other = ct.ss(other.A / unit, other.B / unit, other.C, other.D)
    first = psas.synthesize(plant, **wanted)
    second = psas.synthesize(other, **(wanted | {"period": unit}))
    K = first.controller.K
    assert_allclose(second.controller.K @ T, K, atol=1e-7 * np.abs(K).max())
    assert_allclose(second.controller.d, first.controller.d, rtol=1e-6, atol=1e-9)
    assert_allclose(
        np.linalg.solve(T, second.cycle.switch_states.T).T, first.cycle.switch_states, rtol=1e-5
    )


@pytest.mark.parametrize("pole", [-0.01, -2.0, -50.0])
def test_uncontrollable_states_get_the_same_gains_in_any_coordinates(pole):
    plant, T = disturbed_spring(pole), rotation(3) * [1, 10, 0.1]
    first, second = (psas.synthesize(p, **WANTED) for p in (plant, transformed(plant, T)))
    assert_allclose(second.controller.K @ T, first.controller.K, rtol=1e-7)


def test_a_multiple_pole_gives_the_same_gains_in_any_coordinates():
    plant, T = ct.ss(1 / (s + 1) ** 6), rotation(6)
    first, second = (
        psas.synthesize(p, period=20, amplitude=1) for p in (plant, transformed(plant, T))
    )
    assert_allclose(second.controller.K @ T, first.controller.K, rtol=1e-8)


@pytest.mark.parametrize("dt", [None, 0.04])
def test_mode_order_changes_nothing(dt):
    first, second = (
        psas.synthesize(cart_pendulum(), **WANTED, offset=0.2, duty=duty, dt=dt).controller
        for duty in (0.3, 0.7)
    )
    assert_allclose(first.K, second.K[::-1], rtol=1e-9)
    assert_allclose(first.d, second.d[::-1], rtol=1e-9)
    assert_allclose(first.surface.normal, -second.surface.normal, rtol=1e-9)


def test_three_ways_to_give_the_rate():
    for rate in ({"omega": np.pi}, {"frequency": 0.5}, {"period": 2}):
        assert psas.synthesize(spring(), amplitude=1, **rate).period == pytest.approx(2)


def test_distortion_is_that_of_the_fourier_series():
    design = psas.synthesize(spring(), **WANTED)
    orders = np.arange(1, 20000, 2)
    poles = poles_of(design)
    harmonics = 1 / orders / np.abs((1j * np.pi * orders[:, None] - poles).prod(axis=1))
    expected = np.linalg.norm(harmonics[1:]) / harmonics[0]
    assert design.harmonic_distortion == pytest.approx(expected, rel=1e-6)


def test_a_design_prints_pickles_and_keeps_to_itself():
    plant, poles = cart_pendulum(), np.array([-1 + 2j, -1 - 2j])
    design = psas.synthesize(plant, **WANTED, poles=poles)
    assert poles.tolist() == [-1 + 2j, -1 - 2j] and poles.flags.writeable
    plant.A[:] = design.plant.A[:] = 0
    assert_allclose(design.plant.A, cart_pendulum().A)
    for words in ("position", "force", "opposite sign", "nominal plant without saturation"):
        assert words in str(design)
    assert str(pickle.loads(pickle.dumps(design))) == str(design)
    with pytest.raises(AttributeError):
        design.cycle = None
