"""The states of a transfer function: all that it has, in any units, and a warning for lost ones."""

import warnings

import control as ct
import mpmath
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import psas_control as psas
from psas_control.model.plant import as_plant
from tests.hunting import seeds
from tests.plants import FIVE_PLANTS

pytestmark = pytest.mark.filterwarnings("error::psas_control.PsasWarning")
s = ct.tf("s")


def matrix(rows):
    return ct.combine_tf([[each + 0 * s for each in row] for row in rows])


def response(plant, point):
    """Return the response of a plant's matrices, solved with 300 digits."""
    with mpmath.workdps(300):
        A, B, C = (mpmath.matrix(each.tolist()) for each in (plant.A, plant.B, plant.C))
        gains = C * mpmath.inverse(complex(point) * mpmath.eye(len(A)) - A) * B
        return np.array(gains.tolist(), complex) + plant.D


def assert_has_poles(plant, poles):
    balanced = scipy.linalg.matrix_balance(plant.A / np.abs(poles).max())[0]
    found = np.abs(poles).max() * np.linalg.eigvals(balanced)
    for pole in poles:
        nearest = np.abs(found - pole).argmin()
        assert found[nearest] == pytest.approx(pole, rel=1e-4, abs=0)
        found = np.delete(found, nearest)


def random_poles(rng, rate):
    """Return one real pole or a pair, of which a quarter are unstable."""
    size = rate * 10 ** rng.uniform(-1, 1) * rng.choice([-1, -1, -1, 1])
    pole = size * np.exp(1j * rng.uniform(0.2, 1.5))
    return [size] if rng.random() < 0.5 else [pole, pole.conjugate()]


def random_transfer_function(rng):
    """Return a plant and its poles. Each channel has its own, and may share those of its input."""
    shape = rng.integers(1, 4, 2)
    rate = 10 ** rng.uniform(-9, 9)
    units = np.outer(*(10 ** rng.uniform(-9, 9, count) for count in shape))
    is_present = rng.random(shape) < 0.6
    is_present[rng.integers(shape[0]), rng.integers(shape[1])] = True
    numerators = np.zeros((*shape, 1)).tolist()
    denominators = np.ones((*shape, 1)).tolist()
    poles = []
    for column in np.flatnonzero(is_present.any(axis=0)):
        shared = random_poles(rng, rate) if rng.random() < 0.5 else []
        poles += shared
        for row in np.flatnonzero(is_present[:, column]):
            own = random_poles(rng, rate * 10 ** rng.uniform(-1, 1))
            poles += own
            zeros = rate * rng.normal(size=rng.integers(len(own + shared) + 1))
            gain = units[row, column] * rate ** (len(own + shared) - len(zeros))
            numerators[row][column] = gain * np.atleast_1d(np.poly(zeros))
            denominators[row][column] = np.poly(own + shared).real
    return numerators, denominators, poles


def test_a_slow_and_weak_channel_keeps_its_unstable_pair():
    w = 1e-4
    first = w**2 / (s**2 + 0.4 * w * s + w**2)
    second = 3e-6 * w**3 / ((s**2 - 0.2 * w * s + w**2) * (s + 3 * w))
    plant = matrix([[first, 0], [0, second]])
    assert_has_poles(as_plant(plant), [*first.poles(), *second.poles()])
    assert psas.synthesize(plant, period=86400, amplitude=1).plant.nstates == 5


@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
@pytest.mark.parametrize("seed", sorted({*seeds(16), 184, 626, 778}))
def test_order_poles_and_response_are_right_in_any_units(seed):
    rng = np.random.default_rng(seed)
    numerators, denominators, poles = random_transfer_function(rng)
    given = ct.tf(numerators, denominators)
    if seed % 2:  # The outputs then share what the inputs did.
        given = ct.tf(given.num_array.T, given.den_array.T)
    plant = as_plant(given)
    assert_has_poles(plant, poles)
    # python-control may repeat a shared pole. That is no error, so its states are kept.
    assert plant.nstates == len(poles) or np.array_equal(plant.A, ct.ss(given).A)
    for point in 1j * np.abs(rng.choice(poles, 2)):
        wanted = given(point, squeeze=False)
        is_present = wanted != 0
        assert_allclose(response(plant, point)[is_present], wanted[is_present], rtol=1e-5)


def test_unstable_poles_that_are_nearly_equal_are_both_kept():
    plant = matrix([[1e-9 / (1e9 * s - 1)], [1 / (1e9 * s - 1.000001)]])
    assert as_plant(plant).nstates == 2


ORDINARY = [
    *(ct.tf(plant()) for plant in FIVE_PLANTS),
    1 / (s + 1) ** 8,
    ct.tf([1, 5], np.poly([-0.02, -1, -7, -30, -100, -500, -3000])),
    (s + 1) / ((s + 1) * (s + 2)),
    1 / (s * (s + 1) * (1e-4 * s + 1) ** 2),
    matrix([[1 / s, 0], [0, 1 / s]]),
    matrix([[1 / (s + 1) ** 3], [1 / ((s + 1) ** 3 * (s + 2))]]),
    matrix([[1 / (s - 1), 2 / (s - 1)], [3 / (s - 1), 6 / (s - 1)]]),
    matrix([[12.8 / (16.7 * s + 1), -18.9 / (21 * s + 1)], [6.6 / (10.9 * s + 1), 2]]),
    ct.tf([[[1, 2], [0]], [[0], [1, -1]]], [[[1, 1, -2]] * 2] * 2),
]


def assert_has_usual_states(given):
    plant = as_plant(given)
    usual = ct.ss(given)
    for key in "ABCD":
        assert_array_equal(getattr(plant, key), getattr(usual, key))


@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
@pytest.mark.parametrize("given", ORDINARY, ids=range(len(ORDINARY)))
def test_states_that_are_right_stay_those_of_python_control(given):
    assert_has_usual_states(given)


@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
@pytest.mark.parametrize("seed", seeds(10))
def test_so_do_those_of_a_converted_state_space_model(seed):
    rng = np.random.default_rng(seed)
    n, inputs, outputs = rng.integers([2, 1, 1], [8, 4, 4])
    A, B, C = (rng.normal(size=shape) for shape in [(n, n), (n, inputs), (outputs, n)])
    assert_has_usual_states(ct.tf(ct.ss(A, B, C, 0)))


@pytest.mark.parametrize("rate", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    "factor", [[1, -1], [1, 0], [1, 0, 3], [1, -0.2, 5], [1, -0.6, 0.09]], ids=str
)
def test_a_cancelled_pole_that_does_not_decay_is_warned_of(factor, rate):
    factor = factor * rate ** np.arange(len(factor))
    hiding = ct.tf(1, factor) / (s + 0.7 * rate) * (ct.tf(factor, 1) / (s + 2 * rate))
    other = 1 / (s + 3 * rate)
    for plant in (
        hiding,
        hiding * ct.tf(1, factor),
        matrix([[other, 0], [other, hiding]]),
        matrix([[ct.tf(1, factor), 0], [0, hiding]]),
    ):
        with pytest.warns(psas.PsasWarning, match="a zero cancels the pole .* does not decay"):
            as_plant(plant)


def test_a_design_is_not_proved_without_that_warning():
    plant = ct.tf(1, [1, 0, -1]) * ct.tf([1, -1], [1, 2])
    with pytest.warns(psas.PsasWarning, match="cancels the pole at 1,") as caught:
        psas.synthesize(plant, period=2, amplitude=0.5)
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error", psas.PsasWarning)
        assert as_plant(plant.minreal()).nstates == 2
