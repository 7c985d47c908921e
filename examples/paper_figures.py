"""The figures of Hanke and Stursberg's design example (arXiv 2303.16505), computed exactly."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import psas_control as psas

LIMITS = [-0.8, 0.7, -5.5, -1.9]
START = [-1.5, -4.5]

system = psas.switching_system(
    [([[-3, 1], [3, -2]], [3, -3]), ([[-4, 1], [-3, 0.25]], [5, 0.75])],
    surface=([1, 0], 0),
    states=["x₁", "x₂"],
)
cycle = psas.find_limit_cycle(system)
amplitudes = cycle.amplitudes
least_at, greatest_at = amplitudes.min_times[0], cycle.switch_times[1] + amplitudes.max_times[1]
nearest, farthest = cycle.states([least_at, greatest_at]).T


def note(ax, text, point, dx, dy):
    side = "left" if dx > 0 else "right"
    box = {"facecolor": "white", "alpha": 0.8, "edgecolor": "none", "pad": 1}
    ax.annotate(
        text, point, (dx, dy), textcoords="offset points", ha=side, va="center", size=9, bbox=box
    )


def conditions(ax):
    """Both fields cross the line the same way at a switch, aiming at an unreachable point."""
    cycle.plot(ax=ax, initial_states=[], legend_loc=False, title="1. The conditions of Theorem 1")
    for index, (mode, color) in enumerate(zip(system.modes, ["#0072B2", "#D55E00"], strict=True)):
        note(ax, f"$x_R^{index}$", mode.equilibrium, 9 if index else -9, 0)
        for state in cycle.switch_states:
            velocity = mode.A @ state + mode.b
            tip = state + 0.22 * velocity / np.linalg.norm(velocity / [1, 4.5])
            ax.annotate("", tip, state, arrowprops={"arrowstyle": "-|>", "color": color, "lw": 1.5})
    note(ax, "$x(t_{s_0})$", cycle.switch_states[0], 12, -6)
    note(ax, "$x(t_{s_1})$", cycle.switch_states[1], -10, 8)


def convergence(ax):
    """The example settles within one round, so this shows a more weakly damped oscillator."""
    A, rest = np.array([[-0.25, 1], [-1, -0.25]]), np.array([0.3, 0.55])
    slow = psas.switching_system([(A, -A @ rest), (A, A @ rest)], ([1, 0], 0), states=["x₁", "x₂"])
    psas.phase_portrait_plot(
        slow,
        initial_states=[[0.05, -0.2], [-2, -0.8]],
        ax=ax,
        legend_loc=False,
        title="2. Convergence from inside and outside",
    )


def characterizing_points(ax):
    cycle.plot(ax=ax, background=False, limits=LIMITS, legend_loc=False, title="3. The amplitudes")
    ax.axvline(0, color="grey", linewidth=0.9)
    for point in (nearest, farthest):
        ax.plot(*np.transpose([amplitudes.center, point]), "o-", color="#D55E00", markersize=4)
    note(ax, r"$\mathcal{A}_*$", amplitudes.center, 7, 3)
    note(ax, rf"$\mathcal{{A}}^0_{{\min}}$ = {amplitudes.min[0]:.3f}", nearest, -5, 0)
    note(ax, rf"$\mathcal{{A}}^1_{{\max}}$ = {amplitudes.max[1]:.3f}", farthest, 5, 11)


def run_from_start(ax):
    cycle.plot(ax=ax, initial_states=START, title="4. The run from x(0)")
    ax.plot(*np.transpose([nearest, farthest]), "o", color="#D55E00", markersize=4, zorder=5)
    note(ax, "$x(0)$", START, 6, -9)


def amplitude_over_time(ax):
    psas.amplitude_plot(cycle, initial_state=START, duration=10, ax=ax, title="5. Its amplitude")
    note(ax, r"$\mathcal{A}^0_{\min}$", (cycle.period * 1.55, amplitudes.min[0]), 1, -10)
    note(ax, r"$\mathcal{A}^1_{\max}$", (cycle.period * 1.55, amplitudes.max[1]), 1, 10)


plt.rcParams.update(ct.rcParams)
figure = plt.figure(figsize=(12, 7.6), layout="constrained")
upper, lower = figure.subfigures(2)
axes = [*upper.subplots(1, 3), *lower.subplots(1, 2)]
drawings = [conditions, convergence, characterizing_points, run_from_start, amplitude_over_time]
for draw, ax in zip(drawings, axes, strict=True):
    draw(ax)
figure.savefig("paper_figures.png", dpi=130)

print(cycle, amplitudes, sep="\n\n")
print("\nThe paper gives amplitudes of 0.25 and 1.3778; the true extremes are", end=" ")
print(f"{amplitudes.min[0]:.4f} and {amplitudes.max[1]:.4f}.\nSaved paper_figures.png")
