import numpy as np
import pytest

import psas_control as psas
from tests.published import CASES, build


def grid(xs, ys):
    return np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)


def test_unstable_cycles_separate_the_basins():
    outer, stable, inner = CASES["huan_yang_three_cycles"]["cycles"]
    heights = np.linspace(0.4, 2.2, 37)
    basins = psas.find_basins(build("huan_yang_three_cycles"), grid([1], heights))
    for height, label in zip(heights, basins.labels, strict=True):
        if height > outer["switch_states"][0][1]:
            assert label == -1
        elif height > inner["switch_states"][0][1]:
            assert basins.attractors[label].period == pytest.approx(stable["period"])
        else:
            assert not basins.attractors[label].any()


def test_two_equilibria_and_their_picture():
    system = psas.switching_system([(-np.eye(2), [-1, 0]), (-np.eye(2), [1, 0])], ([1, 0], 0))
    starts = grid(np.linspace(-2, 2, 10), np.linspace(-2, 2, 5))
    basins = psas.find_basins(system, starts)
    assert [basins.attractors[i][0] for i in basins.labels] == pytest.approx(np.sign(starts[:, 0]))
    ax = basins.plot().axes[0, 0]
    assert {text.get_text() for text in ax.get_legend().get_texts()} == {
        "rest at [1, 0]",
        "rest at [-1, 0]",
    }
    assert ax.collections[0].get_array().shape == (5, 10, 4)
