import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from tests.plants import PAPER_MODES, PAPER_START, paper_system, spring

LINE = ([1, 0], 0)


def test_python_controls_simulation_agrees_when_told_to_be_careful():
    times = np.linspace(0, 5, 11)
    careful = {"rtol": 1e-10, "atol": 1e-12}
    theirs = ct.input_output_response(
        paper_system(), times, 0, PAPER_START, solve_ivp_kwargs=careful
    )
    ours = psas.switching_response(paper_system(), times, 0, PAPER_START)
    assert_allclose(theirs.outputs, ours.outputs, atol=1e-6)


def test_signal_names_interconnect_and_feedback():
    plant = ct.ss(spring(), inputs="force", outputs="position", states=["q", "v"])
    system = psas.switching_system([(plant, [0, 1]), (plant, [0, -1])], LINE, name="swing")
    assert (system.input_labels, system.state_labels) == (["force"], ["q", "v"])
    gain = ct.ss([], [], [], [[-2]], inputs="position", outputs="force")
    joined = ct.interconnect([system, gain], inputs=[], outputs="position")
    assert_allclose(joined.dynamics(0, [1, 0], []), [0, -7])
    assert_allclose(ct.feedback(system, 2).dynamics(0, [1, 0], [0]), [0, -7])
    assert psas.switching_system(PAPER_MODES, LINE, states=["a", "b"]).output_labels == ["a", "b"]


def test_linearize_is_exact_next_to_the_surface():
    for x, mode in (([-1e-12, 0], 0), ([1e-12, 0], 1)):
        assert np.array_equal(ct.linearize(paper_system(), x, 0).A, PAPER_MODES[mode][0])


def test_phase_plane_plot():
    plot = ct.phase_plane_plot(
        paper_system(), [-1, 1, -6, -2], 1, gridspec=[3, 3], plot_streamlines=True
    )
    assert len(plot.lines[0]) >= 8


@pytest.mark.parametrize("duplicate", [lambda s: s.copy(), lambda s: pickle.loads(pickle.dumps(s))])
def test_copies_run_alike(duplicate):
    system = paper_system()
    expected = psas.switching_response(system, 9, 0, PAPER_START)
    assert np.array_equal(
        psas.switching_response(duplicate(system), 9, 0, PAPER_START).x, expected.x
    )
    assert not duplicate(system).modes[0].A.flags.writeable


def test_hysteresis_is_refused_where_memory_is_missing():
    system = psas.relay_feedback(spring(), hysteresis=0.1)
    with pytest.raises(ValueError, match=r"hysteresis.*switching_response"):
        ct.input_output_response(system, [0, 1])


def test_arguments_are_copied_in_any_shape():
    A, b, normal = np.eye(2), np.ones((2, 1)), np.array([[1.0, 0]])
    system = psas.switching_system([(A, b), (((1, 0), (0, 1)), [[1, 2]])], (normal, np.array([3])))
    A[0, 0] = b[0] = normal[0, 0] = 9
    assert (system.modes[0].A[0, 0], system.modes[0].b[0], system.surface.normal[0]) == (1, 1, 1)
    assert system.surface.offset == 3


def test_names_stay_text_in_a_notebook():
    system = psas.switching_system(PAPER_MODES, LINE, states=["<b>", "a&b"])
    assert "<b>" not in system._repr_html_()
    assert "<b>" in str(system)


@pytest.mark.parametrize(
    ("modes", "options", "message"),
    [
        (PAPER_MODES, {"surface": ([0, 0], 0)}, "normal is zero"),
        (PAPER_MODES, {"surface": ([1, 0, 0], 0)}, "length 2"),
        (PAPER_MODES, {"surface": ([1, 0], np.nan)}, "NaN"),
        (PAPER_MODES, {"surface": LINE, "hysteresis": -1}, "zero or positive"),
        (PAPER_MODES, {"surface": LINE, "states": ["a", "a"]}, "2 distinct names"),
        (PAPER_MODES, {}, "exactly one of"),
        (PAPER_MODES * 2, {"surface": LINE}, "two modes"),
        ([PAPER_MODES[0], ([[1, 2]], 0)], {"surface": LINE}, "mode 1: A must be a square"),
        ([PAPER_MODES[0], ([[1]], 0)], {"surface": LINE}, "same signals"),
        ([PAPER_MODES[0], ([[1, 2], [3]], 0)], {"surface": LINE}, "unequal length"),
        ([PAPER_MODES[0], (1j * np.eye(2), 0)], {"surface": LINE}, "complex"),
        ([(ct.c2d(spring(), 0.1), 0)] * 2, {"surface": LINE}, "discrete-time"),
        (PAPER_MODES, {"regions": [LINE, ([-1, 0], 0)], "hysteresis": 1}, "needs a surface"),
        (PAPER_MODES, {"regions": [LINE, ([0, 0], 0)]}, "region 1 has a zero row"),
    ],
)
def test_bad_systems(modes, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        psas.switching_system(modes, **options)


@pytest.mark.parametrize("units", [(1, 1), (1e-12, 1e-12), (1e-6, 1e6), (1e12, 1e12)])
@pytest.mark.parametrize(
    ("second", "message"),
    [
        (([[-1, -1]], [-1]), None),
        (([[-3, -3], [1, 0]], [-3, 7]), None),
        (([[-1, 0], [0, -1]], [-0.5, -0.5]), None),
        (([[-1, -1]], [-0.999999]), "regions 0 and 1 overlap"),
        (([[-1, -1.001]], [-1]), "regions 0 and 1 overlap"),
        (([[-1, 0], [1, 0]], [-3, 2]), "region 1 is empty"),
        (([[-1, 0], [1, 0]], [-3, 3]), "region 1 is empty"),
        (([[-1, 0], [0, -1], [1, 1]], [-2, -2, 4]), "region 1 is empty"),
    ],
)
def test_regions_are_checked_in_any_units(units, second, message):
    regions = [(np.divide(H, units), h) for H, h in (([[1, 1]], [1]), second)]
    if message is None:
        assert len(psas.switching_system(PAPER_MODES, regions=regions).regions) == 2
    else:
        with pytest.raises(ValueError, match=message):
            psas.switching_system(PAPER_MODES, regions=regions)


def test_the_class_points_to_its_factory():
    with pytest.raises(TypeError, match="switching_system"):
        psas.SwitchingSystem([([[-1]], [1]), ([[-1]], [-1])], ([1], 0))
