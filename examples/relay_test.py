"""A relay test on a plant with dead time, and how far its estimate of the ultimate gain is off."""

import control as ct
import numpy as np
from scipy.optimize import brentq

import psas_control as psas

DELAY = 2.0
plant = ct.tf(2, [30, 13, 1], inputs="valve", outputs="level")

loop = psas.relay_feedback(plant, 1, delay=DELAY)
cycle = psas.find_limit_cycle(loop)
amplitude = np.ptp(cycle.output_range) / 2
print(f"relay test: ultimate gain {4 / (np.pi * amplitude):.3f}, period {cycle.period:.3f}")

omega = brentq(lambda w: np.angle(plant(1j * w)) - w * DELAY + np.pi, 0.01, 1)
print(f"truth:      ultimate gain {1 / abs(plant(1j * omega)):.3f}, period {2 * np.pi / omega:.3f}")

plot = psas.switching_response(loop, 60).plot(title="The relay acts 2 s after each crossing")
plot.figure.savefig("relay_test.png", dpi=130)
print("Saved relay_test.png")
