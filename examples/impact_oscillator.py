"""A shaken mass hits a wall near resonance, and its response leans over to higher frequencies."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import psas_control as psas

mass = ct.ss(
    [[0, 1], [-1, -0.2]], [0, 1], [1, 0], 0, states=["position", "velocity"], outputs="position"
)
wall = psas.Transition(0, 0, guard=([1, 0], 1), reset=(np.diag([1, -0.8]), 0))
oscillator = psas.hybrid_system([(mass, 0)], [wall])


def shaken(omega):
    return psas.forced(oscillator, 0.5, omega=omega)


branch = psas.continue_cycle(shaken, 0.6, 1.6)
print(branch)

figure, (left, right) = plt.subplots(1, 2, figsize=(13, 4.4), layout="constrained")
branch.plot(ax=left, attractor=120, parameter="frequency [rad/s]")
psas.phase_portrait_plot(
    shaken(1.3), ax=right, initial_states=[], title="Three cycles at 1.3 rad/s"
)
figure.savefig("impact_oscillator.png", dpi=130)
print("Saved impact_oscillator.png")
