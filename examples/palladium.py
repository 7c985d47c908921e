"""Identify the oxidation and reduction of a palladium catalyst, as in the paper's figure 5.

The reaction switches between an active and a passive phase on a curved boundary. Ten cycles are
simulated with noise on both right-hand sides and in the sensors. A model with one straight
switching line is fitted to them, by least squares and by the paper's four points.
"""

import math

import matplotlib.pyplot as plt
import numpy as np

import psas_control as psas

FLOW, FEED, Q = 0.83, 0.9, 3.0
OXIDATION, REDUCTION = 0.01 * FLOW, 0.1
START, STEP = (0.45, 1.0), 0.02


def react(duration, noise):
    """Return times, oxidation and CO concentration, by the Euler–Maruyama method."""
    count = int(duration / STEP)
    kicks = noise * math.sqrt(STEP) * np.random.default_rng(0).standard_normal((count, 2))
    (y1, y2), path = START, []
    for kick1, kick2 in kicks.tolist():
        path.append((y1, y2))
        if y2 < math.exp(-(y1**2) / Q):
            rates = OXIDATION * (1 - y1), FLOW * FEED - y2
        else:
            rates = -REDUCTION * y1, FLOW * (FEED - y2)
        y1, y2 = y1 + STEP * rates[0] + kick1, y2 + STEP * rates[1] + kick2
    return STEP * np.arange(0, count, 10), np.transpose(path[::10])


time, states = react(2500, noise=2e-4)
sensors = 0.002 * np.random.default_rng(1).standard_normal(states.shape)
recording = psas.Recording(time, states + sensors, ["oxidation", "CO"])
fit = psas.identify(recording)
by_points = psas.identify(recording, method="points")
print(fit, fit.system, sep="\n\n")
print(f"\nThrough four points the error is {by_points.nrmse:.2%}, against {fit.nrmse:.2%}.")
print("The paper's switching line has the normal [0.4115, 1] and the offset 1.132.")

y1 = np.linspace(0.3, 1.1, 100)
normal, offset = fit.system.surface
run = psas.switching_response(fit.system, np.arange(0, 600, 0.05), initial_state=START)
figure, ax = plt.subplots(figsize=(7, 5), layout="constrained")
ax.plot(*recording.signals, ".", color="#AAAAAA", markersize=3, label="noisy data")
ax.plot(*react(600, noise=0)[1], color="#D55E00", linewidth=3, label="reaction without noise")
ax.plot(*run.states, color="black", linewidth=1, label="identified model")
ax.plot(y1, np.exp(-(y1**2) / Q), color="#CC79A7", label="the reaction's boundary")
ax.plot(y1, (offset - normal[0] * y1) / normal[1], "--", color="#0072B2", label="switching line")
ax.plot(*START, "o", color="black")
ax.annotate("x(0)", START, xytext=(6, 0), textcoords="offset points", va="center")
ax.set(xlabel="oxidation $y_1$", ylabel="CO concentration $y_2$", title="Palladium catalyst")
ax.legend()
figure.savefig("palladium.png", dpi=150)
