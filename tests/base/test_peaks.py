import numpy as np
import pytest

from psas_control.base.peaks import highest, highest_on_grid


@pytest.mark.parametrize("place", [0.0, 1e-3, 0.3141, 0.9995, 1.0])
def test_a_peak_is_found_anywhere_between_the_points(place):
    def signals(t):
        return np.array([np.cos(t - place), t, 0 * t + 3])

    heights, places = highest(signals, np.linspace(0, 1, 9) ** 2)
    assert heights == pytest.approx([1, 1, 3], abs=1e-14)
    assert places[:2] == pytest.approx([place, 1], abs=1e-9)
    assert highest_on_grid(signals(np.linspace(0, 1, 101))) == pytest.approx([1, 1, 3], abs=1e-12)


def test_the_higher_of_two_level_peaks_wins_though_the_grid_shows_the_other():
    def signal(t):
        return (np.cos(2 * np.pi * t / 1.05) + 1e-6 * t)[None]

    heights, places = highest(signal, np.linspace(-0.5, 1.5, 33))
    assert (heights[0], places[0]) == pytest.approx((1 + 1.05e-6, 1.05), rel=1e-7)
