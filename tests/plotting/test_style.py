import matplotlib.pyplot as plt

from psas_control.plotting.style import styled


def test_only_our_own_settings_are_undone():
    # A notebook's backend changes settings as it loads, which is during the first plot.
    with plt.rc_context({"lines.linewidth": 1}):
        with styled({"lines.linewidth": 7}):
            assert plt.rcParams["lines.linewidth"] == 7
            plt.rcParams["figure.dpi"] = 33
        assert (plt.rcParams["lines.linewidth"], plt.rcParams["figure.dpi"]) == (1, 33)
