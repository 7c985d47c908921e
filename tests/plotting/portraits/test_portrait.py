import control as ct
import numpy as np
import pytest
from matplotlib.path import Path
from matplotlib.quiver import Quiver
from numpy.testing import assert_allclose

import psas_control as psas
from tests import published
from tests.plants import PAPER_MODES, cart_pendulum, paper_system, spring
from tests.plotting.drawn import legend, lines

SWITCH_STATES = [[0, -5.160223654288], [0, -2.393664704980]]


def portrait(subject, **options):
    return psas.phase_portrait_plot(subject, **options).axes[0, 0]


def arrows(ax):
    return [each for each in ax.collections if isinstance(each, Quiver)]


@pytest.fixture(scope="module")
def design():
    return psas.synthesize(cart_pendulum(), period=2, amplitude=0.2)


@pytest.mark.parametrize(
    ("units", "shift", "speed"), [([1, 1], 0, 1), ([1e-9, 1e6], 0, 1e9), ([1, 1], 1e6, 1e-5)]
)
def test_the_papers_portrait_in_any_units(units, shift, speed):
    S = np.diag(units)
    matrices = [speed * S @ A @ np.linalg.inv(S) for A, _ in PAPER_MODES]
    modes = [
        (A, speed * S @ b - A @ [shift, shift])
        for A, (_, b) in zip(matrices, PAPER_MODES, strict=True)
    ]
    ax = portrait(psas.switching_system(modes, ([1, 0], shift)))

    def drawn(label):
        return [(points - shift) / units for points in lines(ax, label)]

    assert_allclose(drawn("switch state")[0], SWITCH_STATES, atol=1e-6)
    assert_allclose(np.vstack(drawn("virtual equilibrium")), [[1, 0], [-0.25, -6]], atol=1e-6)
    assert_allclose(drawn("repelling")[0], [[0, -5], [0, -3]], atol=1e-6)
    assert_allclose(drawn("switching surface")[0][:, 0], 0, atol=1e-6)
    (cycle,) = drawn("stable cycle")
    assert {Path(cycle).contains_point(run[0]) for run in drawn("run")} == {True, False}
    assert 1 < np.ptp(ax.get_xlim()) / units[0] < 2.5


def test_arrows_follow_each_field_in_its_own_region():
    for side, (A, b), quiver in zip(
        (-1, 1), PAPER_MODES, arrows(portrait(paper_system())), strict=True
    ):
        assert (side * quiver.X > 0).all()
        u, v = A @ np.array([quiver.X, quiver.Y]) + np.c_[b]
        assert_allclose(np.arctan2(quiver.V, quiver.U), np.arctan2(v, u))


def test_unstable_cycles_are_dashed():
    ax = portrait(published.build("huan_yang_three_cycles"))
    styles = [line.get_linestyle() for line in ax.lines if line.get_label().endswith("cycle")]
    assert styles == ["--", "-", "--"]
    assert_allclose(lines(ax, "stable equilibrium")[0], [[0, 0]])


def test_hysteresis_is_a_band():
    ax = portrait(psas.relay_feedback(spring(), hysteresis=0.1))
    (band,) = [patch for patch in ax.patches if patch.get_label() == "hysteresis band"]
    assert_allclose(np.abs(band.get_xy()[:, 0]), 0.1)
    assert not lines(ax, "sliding") and not lines(ax, "repelling")


def test_sliding_segment_of_a_system_without_a_cycle():
    friction = [([[0, 1], [-1, 0]], [0, force]) for force in (1, -1)]
    ax = portrait(psas.switching_system(friction, ([0, 1], 0)), limits=[-3, 3, -2, 2])
    assert_allclose(lines(ax, "sliding")[0], [[-1, 0], [1, 0]], atol=1e-12)
    assert ax.get_xlim() == (-3, 3) and len(lines(ax, "run")) == 8


@pytest.mark.parametrize("name", ["kai_hexagon", "mckean", "glass_pasternack_2d"])
def test_regions_tile_the_window(name):
    system = published.build(name)
    ax = portrait(psas.find_limit_cycle(system, published.CASES[name]["initial_state"]))
    area = 0
    for patch, (H, h) in zip(ax.patches, system.regions, strict=True):
        x, y = patch.get_xy().T
        assert (H @ [x, y] <= h[:, None] + 1e-9).all()
        area += abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2
    assert area == pytest.approx(np.ptp(ax.get_xlim()) * np.ptp(ax.get_ylim()))


def test_a_projected_surface_is_drawn_only_where_it_is_a_line(design):
    ax = portrait(design, projection=("angle", 0))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("angle", "position")
    assert_allclose(lines(ax, "switch state")[0], design.cycle.switch_states[:, [2, 0]])
    assert not (lines(ax, "switching surface") or ax.patches or arrows(ax))
    assert {"mode 0", "mode 1"} <= set(legend(ax))

    ax = portrait(design, projection=[design.system.surface.normal, [0, 2, 0, -1]])
    assert lines(ax, "switching surface") and not arrows(ax)
    assert ax.get_ylabel() == "2 speed − rate"


@pytest.mark.parametrize("seed", range(3))
def test_the_switching_plane_of_a_design_has_the_true_fields(seed):
    rng = np.random.default_rng(seed)
    plant = ct.ss(*(rng.normal(size=shape) for shape in [(12, 12), (12, 2), (1, 12)]), 0)
    system = psas.synthesize(plant, period=3, amplitude=1).system
    normal = system.surface.normal
    rows = np.array([normal, normal @ system.modes[0].A])
    quivers = arrows(portrait(psas.find_limit_cycle(system), projection="switching"))
    for mode, quiver in zip(system.modes, quivers, strict=True):
        # Any state that projects onto an arrow's place must move along the arrow.
        states = rng.normal(size=(12, len(quiver.X)))
        states += np.linalg.pinv(rows) @ ([quiver.X, quiver.Y] - rows @ states)
        u, v = rows @ (mode.A @ states + mode.b[:, None])
        assert_allclose(np.arctan2(quiver.V, quiver.U), np.arctan2(v, u), atol=1e-5)


def test_a_relay_loop_is_shown_against_its_output_with_its_sliding():
    system = published.build("di_bernardo_sliding")
    ax = portrait(psas.find_limit_cycle(system, [0, 0.5, 0]))
    assert ax.get_xlabel() == "y[0]" and lines(ax, "switching surface") and not arrows(ax)
    assert [np.abs(arc[:, 0]).max() < 1e-12 for arc in lines(ax, "sliding")] == [True, True]


def test_one_state_is_drawn_against_its_rate():
    thermostat = psas.switching_system([([[-0.1]], [3]), ([[-0.1]], [1])], ([1], 20), hysteresis=1)
    ax = portrait(thermostat)
    assert_allclose(lines(ax, "switch state")[0], [[19, 1.1], [21, -1.1]])
    with pytest.raises(ValueError, match="one state"):
        portrait(thermostat, projection=(0, 1))


def test_one_state_with_a_delay_is_drawn_against_time_with_its_options():
    oven = psas.relay_feedback(ct.tf(1, [1, 1]), delay=0.5)
    ax = portrait(oven, label="oven", limits=[0, 2, -1, 1], background=False)
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 2), (-1, 1))
    assert legend(ax) == ["oven"]


def test_a_second_cycle_adds_no_background():
    small, large = (psas.synthesize(spring(), period=2, amplitude=size) for size in (1, 5))
    ax = portrait(small, label="small")
    counts = len(ax.patches), len(lines(ax, "run"))
    portrait(large, ax=ax, label="large")
    assert (len(ax.patches), len(lines(ax, "run"))) == counts
    assert ax.get_xlim()[1] > 5 and {"small", "large"} <= set(legend(ax))


def test_a_run_that_escapes_does_not_take_the_window_with_it():
    system = published.build("huan_yang_three_cycles")
    plot = psas.phase_portrait_plot(system, initial_states=[[5, 5]], duration=1e5)
    plot.figure.canvas.draw()
    assert np.ptp(plot.axes[0, 0].get_xlim()) < 30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"projection": (0, 0)}, "parallel"),
        ({"projection": (0, 4)}, "index below 4"),
        ({"projection": ("position", "height")}, "must be one of"),
        ({"projection": np.eye(3, 4)}, r"shape \(2, 4\)"),
        ({"projection": "angle"}, "two names or indices"),
        ({"limits": [1, 0, 0, 1]}, "xmin"),
        ({"initial_states": [[1, 2]]}, "initial_states"),
    ],
)
def test_bad_options_are_named(design, options, message):
    with pytest.raises(ValueError, match=message):
        portrait(design, **options)


def test_bad_subjects_are_named():
    with pytest.raises(TypeError, match="StateSpace"):
        portrait(spring())
    with pytest.raises(ValueError, match="empty"):
        portrait([])
