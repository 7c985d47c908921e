"""Many modes under a planar core: proved from the matrices, and only while the structure holds."""

import numpy as np
import pytest

import psas_control as psas
from tests.plants import spring
from tests.synthesis.shapes.cases import WAVEFORMS


@pytest.fixture(scope="module")
def loop():
    """The plant's two states come first, and then the core's."""
    return psas.synthesize_waveform(spring(), WAVEFORMS["trapezoid"], period=4).system


def rebuilt(loop, change=lambda index, A, b: None, regions=None):
    modes = [(mode.A.copy(), mode.b.copy()) for mode in loop.modes]
    for index, mode in enumerate(modes):
        change(index, *mode)
    return psas.switching_system(modes, regions=list(regions or loop.regions))


def test_the_proof_is_rigorous_in_the_controllers_coordinates(loop):
    certificate = psas.certify(rebuilt(loop), rigorous=True)
    assert certificate and (certificate.theorem, certificate.rigorous) == ("cascade", True)


@pytest.mark.parametrize("seed", range(4))
def test_coordinates_units_and_the_order_of_the_modes_do_not_matter(loop, seed):
    rng = np.random.default_rng(seed)
    T = 10 ** rng.uniform(-4, 4, (4, 1)) * np.linalg.qr(rng.normal(size=(4, 4)))[0]
    back, shift, order = np.linalg.inv(T), T @ rng.normal(size=4), rng.permutation(len(loop.modes))
    modes = [(T @ m.A @ back, T @ m.b - T @ m.A @ back @ shift) for m in loop.modes]
    regions = [(H @ back, H @ back @ shift) for H, _ in loop.regions]
    system = psas.switching_system([modes[k] for k in order], regions=[regions[k] for k in order])
    assert psas.certify(system, search=False).theorem == "cascade"
    assert psas.certify(system, search=False, rigorous=True).globally_stable is None


def entry(row, column, value, only=None):
    def change(index, A, b):
        if only in (None, index):
            (b if column is None else A[:, column])[row] += value

    return change


@pytest.mark.parametrize(
    "change",
    [
        entry(3, 0, 1e-6),
        entry(1, 0, 1e-6, only=2),
        entry(3, None, 1e-6, only=1),
        entry(1, 1, 50),
        entry(3, 3, 5),
    ],
    ids=["feedback to the core", "followers differ", "a third field", "follower", "core"],
)
def test_a_broken_structure_is_not_proved(loop, change):
    assert not psas.certify(rebuilt(loop, change), search=False)


def test_a_gap_between_regions_is_not_proved(loop):
    regions = list(loop.regions)
    regions[1] = regions[1].H, np.array([0, -1e-3])
    assert not psas.certify(rebuilt(loop, regions=regions), search=False)


def test_distant_starts_do_converge(loop):
    cycle = psas.find_limit_cycle(loop)
    for start in np.random.default_rng(0).normal(size=(6, 4)) * np.geomspace(1e-4, 1e6, 6)[:, None]:
        last = psas.switching_response(loop, [0, 200], 0, start).switch_states[-1]
        assert np.abs(cycle.switch_states - last).max(axis=1).min() < 1e-8
