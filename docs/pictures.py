"""Draws the manual's pictures that no page's code draws. `make pictures` saves them."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import psas_control as psas

SPRING = ct.ss([[0, 1], [-4, -0.4]], [[0], [1]], [[1, 0]], 0, states=["position", "speed"])


def holding():
    """The README's design beside fixed gains, while the machine changes under both."""
    changes = {16: "20 % more mass", 56: "a steady load"}
    heavier, loaded = changes

    def update(t, x, u, params):
        mass, load = 1.2 if t > heavier else 1.0, 1.0 if t > loaded else 0.0
        return [x[1], (u[0] + load - 4 * x[0] - 0.4 * x[1]) / mass]

    machine = ct.nlsys(update, lambda t, x, u, params: x[0], states=2, inputs=1, outputs=1)
    figure, axes = plt.subplots(3, sharex=True, figsize=(8, 4.2), layout="constrained")
    for ax, regulate, color in zip(axes, (True, False), ("C0", "0.45"), strict=False):
        design = psas.synthesize(SPRING, period=2.0, amplitude=0.5, dt=0.01, regulate=regulate)
        design = psas.output_feedback(design)
        run = psas.sampled_response(machine, design, np.arange(0, 96, 0.02), dt=0.01)
        name = "regulated" if regulate else "fixed gains"
        ax.axhspan(-0.5, 0.5, color="C2", alpha=0.15, linewidth=0)
        ax.plot(run.time, run.y[0], color=color, linewidth=1)
        ax.set(ylabel=name, ylim=(-0.75, 0.75))
        beats = run.switch_times[4::2]
        axes[2].plot(beats[1:], np.diff(beats), ".-", color=color, label=name)
    for ax in axes:
        ax.vlines(list(changes), 0, 1, "k", ":", linewidth=1, transform=ax.get_xaxis_transform())
    axes[0].secondary_xaxis("top").set_ticks(list(changes), list(changes.values()))
    axes[2].set(xlabel="time [s]", ylabel="period [s]", xlim=(0, 96))
    axes[2].legend(loc="center", bbox_to_anchor=(0.8, 0.6), ncols=2, fontsize="small")
    return figure


def geometry():
    """Each arc of a cycle, and where it would go if the mode did not change."""
    design = psas.synthesize(SPRING, period=2.0, amplitude=0.5, poles=[-2 + 1.5j, -2 - 1.5j])
    cycle, (normal, level) = design.cycle, design.controller.surface
    figure, ax = plt.subplots(figsize=(6, 4.2), layout="constrained")
    for index, start, dwell in zip(
        cycle.mode_sequence, cycle.switch_states, cycle.dwell_times, strict=True
    ):
        mode, color = design.system.modes[index], f"C{index}"
        flow = ct.ss(mode.A, mode.b[:, None], np.eye(2), 0)
        times = np.linspace(0, 5 * dwell, 501)
        states = ct.forced_response(flow, times, 1, start).states
        ax.plot(*states[:, :101], color=color, linewidth=2.5, label=f"mode {index}")
        ax.plot(*states[:, 100:], ":", color=color)
        ax.annotate("", states[:, 22], states[:, 20], arrowprops=_arrow(color, 22))
        ax.plot(*mode.equilibrium, "D", color=color, fillstyle="none", label="its equilibrium")
        ax.plot(*start, "o", color="k", markerfacecolor="w", zorder=3)
    point = level * normal / (normal @ normal)
    ax.axline(point, point + np.array([-normal[1], normal[0]]) / 1e3, color="k", label="surface")
    ax.set(xlabel="position", ylabel="speed")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def loop():
    """The block diagram of a regulated design with an observer."""
    figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
    ax.set(xlim=(0, 16), ylim=(0, 6))
    ax.axis("off")
    blocks = {
        (6, 5): "regulator",
        (6, 3): "switching law\n$u = K_i \\hat x + d_i$",
        (12.5, 3): "plant",
        (9.25, 1): "observer",
    }
    for (x, y), text in blocks.items():
        color = "0.9" if text == "plant" else "#dcebf7"
        ax.add_patch(plt.Rectangle((x - 1.4, y - 0.55), 2.8, 1.1, facecolor=color, edgecolor="k"))
        ax.text(x, y, text, ha="center", va="center")
    wires = [
        [(0.2, 5.25), (4.6, 5.25)],
        [(6, 4.45), (6, 3.55)],
        [(7.4, 3), (11.1, 3)],
        [(13.9, 3), (15.8, 3)],
        [(14.8, 3), (14.8, 1), (10.65, 1)],
        [(9.25, 3), (9.25, 1.55)],
        [(7.85, 1), (3.2, 1), (3.2, 3), (4.6, 3)],
        [(3.2, 3), (3.2, 4.75), (4.6, 4.75)],
        [(14.8, 3), (14.8, 5), (7.4, 5)],
    ]
    for *corners, end in wires:
        ax.plot(*np.transpose(corners), color="k", linewidth=1)
        ax.annotate("", end, corners[-1], arrowprops=_arrow("k", 14))
    labels = {
        (0.2, 5.45): "period, amplitude, offset",
        (6.2, 3.9): "trims, once a cycle",
        (9.5, 3.2): "input $u$",
        (15, 3.2): "$y$",
        (4.6, 1.2): "estimate $\\hat x$",
    }
    for place, text in labels.items():
        ax.text(*place, text)
    return figure


def _arrow(color, size):
    return {"arrowstyle": "-|>", "color": color, "mutation_scale": size, "shrinkA": 0, "shrinkB": 0}


PICTURES = [holding, geometry, loop]
