"""Walk, trot and bound on four motor-driven legs, and changes from one gait to the next.

Each leg is a DC motor under its own switching controller. A gait is a linear coupling that adds
to the four voltages, so changing gait swaps one matrix and leaves the legs' controllers alone.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import psas_control as psas

LEGS = ["left front", "right front", "left hind", "right hind"]
GAITS = {
    "walk": [0, 0.5, 0.75, 0.25],
    "trot": [0, 0.5, 0.5, 0],
    "bound": [0, 0, 0.5, 0.5],
}
STRIDE, STRIDES_PER_GAIT = 1.0, 14

motor = ct.ss(
    [[0, 1, 0], [0, -2, 40], [0, -25, -100]],
    [[0], [0], [50]],
    [[1, 0, 0]],
    0,
    states=["angle", "speed", "current"],
    inputs="voltage",
    outputs="angle",
)
leg = psas.synthesize(motor, period=STRIDE, amplitude=0.3)
print(f"One leg alone needs {leg.peak_input[0]:.3f} V.\n")

# The legs start at random points of their cycle, and each gait takes over from the one before.
state = leg.cycle.states(STRIDE * np.random.default_rng(1).random(4)).T.ravel()
runs = []
for number, (name, lags) in enumerate(GAITS.items()):
    gait = psas.design_pattern(leg, lags, name=name)
    times = STRIDE * STRIDES_PER_GAIT * (number + np.linspace(0, 1, 1401))
    runs.append(psas.switching_response(gait, times, initial_state=state))
    state = runs[-1].states[:, -1]
    reached = psas.network_phases(runs[-1]).lags[:, -1].round(3) % 1
    print(f"{name}: {gait}")
    print(f"  lags after {STRIDES_PER_GAIT} strides  {reached}")
    print(f"  peak on the way        {np.abs(runs[-1].controls).max():.3f} V\n")

figure, axes = plt.subplots(3, sharex=True, figsize=(9, 7), layout="constrained")
psas.raster_plot(runs, ax=axes[0], label=LEGS)
psas.phase_lag_plot(runs, ax=axes[1:], label=LEGS)
axes[0].set_xlabel("")
names = axes[0].secondary_xaxis("top")
names.set_xticks([run.time.mean() for run in runs], list(GAITS))
names.tick_params(length=0)
for ax in axes:
    for run in runs[1:]:
        ax.axvline(run.time[0], color="grey", linestyle=":")
figure.savefig("gaits.png", dpi=150)
print("Saved gaits.png")
