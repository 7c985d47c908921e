"""The routines that take over from the plain ones above a few dozen states."""

import control as ct
import numpy as np
import pytest
import scipy.linalg

import psas_control as psas
from psas_control.base.exponential import Exponential
from psas_control.base.linalg import absolute_radius, iterates, long_product, seen_iterates
from tests.plants import heated_rod
from tests.synthesis.oracle import measure_stiff, worst_error

SIZE = 40


def in_odd_units(matrix, rng):
    units = 10.0 ** rng.uniform(-9, 9, len(matrix))
    return matrix * units / units[:, None]


@pytest.mark.parametrize("seed", range(3))
def test_the_absolute_radius_does_not_depend_on_units(seed):
    rng = np.random.default_rng(seed)
    sparse = rng.normal(size=(SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < 0.1)
    for matrix in (sparse, heated_rod(SIZE).A):
        expected = np.abs(np.linalg.eigvals(np.abs(matrix))).max()
        assert absolute_radius(in_odd_units(matrix, rng)) == pytest.approx(expected, rel=0.02)
    assert absolute_radius(np.eye(SIZE, k=1)) == 0


def test_a_long_product_keeps_the_digits_of_long_floats():
    left, right = np.random.default_rng(0).normal(size=(2, SIZE, SIZE))
    left = left.astype(np.longdouble) / 3
    error = np.abs(long_product(left, right) - left.dot(right)).max()
    assert error < 100 * np.finfo(np.longdouble).eps


def test_a_flow_at_many_times_is_the_matrix_exponential():
    rng = np.random.default_rng(0)
    field = np.column_stack([heated_rod(SIZE).A, rng.normal(size=SIZE)])
    start, times = np.append(rng.normal(size=SIZE), 1), np.append(0, np.geomspace(1e-5, 50, 12))
    square = np.vstack([field, np.zeros(SIZE + 1)])
    expected = [(scipy.linalg.expm(square * time) @ start)[:-1] for time in times]
    np.testing.assert_allclose(Exponential(field).along(start, times), expected, atol=1e-11)


@pytest.mark.parametrize("count", [1, 17, 1000])
def test_seen_iterates(count):
    rng = np.random.default_rng(0)
    matrix, (start, *rows) = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0], np.eye(SIZE)[:3]
    found = seen_iterates(np.array(rows), matrix, start, count)
    np.testing.assert_allclose(found, rows @ iterates(matrix, start, count), atol=1e-12)


def test_a_rod_gets_a_proved_design_and_an_observer():
    rod = heated_rod(SIZE)
    design = psas.synthesize(rod, period=10, amplitude=1)
    assert worst_error(measure_stiff(rod, design.controller, 10), 10, 1, 0) < 1e-5
    observed = psas.output_feedback(design)
    assert observed.certificate.globally_stable
    assert observed.amplitude == pytest.approx(1, rel=1e-7)
    weaker = ct.ss(rod.A, 0.9 * rod.B, rod.C, 0)
    found = measure_stiff(weaker, design.controller, 10)
    (cycle,) = psas.robustness(design, [weaker]).cycles
    assert cycle.period == pytest.approx(found["period"], rel=1e-5)
