"""A DC motor that sweeps a mirror back and forth, within its supply and under digital control.

The trade between voltage and settling comes first. The design then takes the fastest poles that
12 V allow, and is corrected for a controller that runs at 200 Hz.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import psas_control as psas

INERTIA, FRICTION = 2e-3, 1e-3  # kg m², N m s
CONSTANT, RESISTANCE, INDUCTANCE = 0.05, 2.0, 5e-3  # N m/A, ohm, H
SUPPLY, DT = 12.0, 0.005  # V, s

plant = ct.ss(
    [
        [0, 1, 0],
        [0, -FRICTION / INERTIA, CONSTANT / INERTIA],
        [0, -CONSTANT / INDUCTANCE, -RESISTANCE / INDUCTANCE],
    ],
    [[0], [0], [1 / INDUCTANCE]],
    [[1, 0, 0]],
    0,
    states=["angle", "speed", "current"],
    inputs="voltage",
    outputs="angle",
)
sweep = {"frequency": 2.0, "amplitude": 0.5, "offset": 1.0}

tradeoff = psas.effort_tradeoff(plant, **sweep)
print(tradeoff, end="\n\n")

try:
    psas.synthesize(plant, **sweep, max_input=5)
except psas.InfeasibleError as refusal:
    print(f"With 5 V: {refusal}", end="\n\n")

design = psas.synthesize(plant, **sweep, max_input=SUPPLY, dt=DT)
print(design)

# The limit holds on the cycle. Starting up may ask for more, so the run includes the clipping.
response = psas.sampled_response(plant, design.controller, 3, dt=DT, input_limit=SUPPLY)
late = response.y[0, response.t > 2]
print(f"\nFrom rest, the sweep settles at {np.min(late):.4f} to {np.max(late):.4f} rad.")

figure = plt.figure(figsize=(12, 4.8), layout="constrained")
left, right = figure.subfigures(1, 2)
tradeoff.plot(ax=left.subplots(2, sharex=True), title="What faster settling costs")
response.plot(ax=right.subplots(2, sharex=True), title="From rest, at 200 Hz and 12 V")
figure.savefig("dc_motor.png", dpi=130)
print("Saved dc_motor.png")
