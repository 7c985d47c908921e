"""Stick and slip: a mass on a spring, dragged by a belt through dry friction.

Friction opposes the slip and weakens as the slip grows. Written as a switching controller, it
makes sticking a sliding motion on ``speed = BELT``, and the force that holds the mass to the belt
is the equivalent control.
"""

import control as ct
import matplotlib.pyplot as plt

import psas_control as psas

MASS, STIFFNESS, BELT = 1.0, 1.0, 0.4  # kg, N/m, m/s
BREAKAWAY, WEAKENING = 1.0, 0.3  # N, and N for each m/s of slip

plant = ct.ss(
    [[0, 1], [-STIFFNESS / MASS, 0]],
    [[0], [1 / MASS]],
    [[1, 0], [0, 1]],
    0,
    states=["position", "speed"],
    outputs=["position", "speed"],
    inputs="friction",
)
# u = K x + d (the opposite sign to ct.place). In mode 0 the belt is the faster, and pulls.
friction = psas.SwitchingController(
    K=[[0, WEAKENING], [0, WEAKENING]],
    d=[BREAKAWAY - WEAKENING * BELT, -BREAKAWAY - WEAKENING * BELT],
    surface=([0, 1], BELT),
)
system = psas.closed_loop(plant, friction)

cycle = psas.find_limit_cycle(system, [0, 0])
print(cycle)
print(f"\nThe mass sticks for {cycle.dwell_times[cycle.sliding].sum() / cycle.period:.1%}", end=" ")
print(f"of each period, and breaks away at {cycle.switch_states[0, 0]:.6g} m.")

figure = plt.figure(figsize=(12, 4.6), layout="constrained")
left, right = figure.subfigures(1, 2)
cycle.plot(ax=left.subplots(), initial_states=[[0.8, 0], [-1, 0.9], [2, -0.3]])
psas.switching_response(system, 25).plot(ax=right.subplots(3, sharex=True))
figure.suptitle("Stick and slip on a moving belt")
figure.savefig("dry_friction.png", dpi=130)
print("Saved dry_friction.png")
