"""A cart that shuttles to and fro by itself while it balances an inverted pendulum.

The plant is unstable and non-minimum-phase. The controller has no clock and no reference, so
after a knock the cart returns to the same motion, only in another phase.
"""

import control as ct
import numpy as np

import psas_control as psas

CART, BOB, LENGTH, GRAVITY = 1.0, 0.1, 0.5, 9.81  # kg, kg, m, m/s²

plant = ct.ss(
    [
        [0, 1, 0, 0],
        [0, 0, -BOB * GRAVITY / CART, 0],
        [0, 0, 0, 1],
        [0, 0, (CART + BOB) * GRAVITY / (CART * LENGTH), 0],
    ],
    [[0], [1 / CART], [0], [-1 / (CART * LENGTH)]],
    [[1, 0, 0, 0], [0, 0, 1, 0]],
    0,
    states=["position", "speed", "angle", "rate"],
    inputs="force",
    outputs=["position", "angle"],
)
design = psas.synthesize(plant, period=3.0, amplitude=0.2, output="position")
print(design)

times = np.linspace(0, 30, 3001)
knock = np.where((times > 15) & (times < 15.1), 10.0, 0.0)  # N
response = psas.switching_response(design.system, times, inputs=knock, initial_state=[0, 0, 0.1, 0])
entries = response.switch_times[response.switch_modes == 0]
print("\nPeriods, with a knock at 15 s:", np.diff(entries).round(3))
print(f"On the cycle the pendulum leans {np.degrees(design.cycle.output_range[1, 1]):.1f} degrees.")

response.plot(title="From a lean of 0.1 rad, with a knock at 15 s").figure.savefig(
    "cart_pendulum.png", dpi=130
)
print("Saved cart_pendulum.png")
