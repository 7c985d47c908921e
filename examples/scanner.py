"""A mirror that scans in a sawtooth: a steady sweep for 80 % of the time, and a quick way back.

A sharp corner would take an impulse, so the amplifier's limit decides how round it has to be.
"""

import control as ct
import numpy as np

import psas_control as psas

RESONANCE, DAMPING, GAIN = 2 * np.pi * 150, 0.03, 0.05  # rad/s, a ratio, rad/A

mirror = ct.ss(
    [[0, 1], [-(RESONANCE**2), -2 * DAMPING * RESONANCE]],
    [[0], [GAIN * RESONANCE**2]],
    [[1, 0]],
    0,
    states=["angle", "speed"],
    inputs="current",
    outputs="angle",
)


def sawtooth(phase):
    return np.interp(phase, [0, 0.8, 1], [-0.05, 0.05, -0.05])  # rad


for limit in (None, 1.0):
    design = psas.synthesize_waveform(mirror, sawtooth, frequency=40, max_input=limit)
    modes, peak = len(design.system.modes), design.peak_input[0]
    print(f"Limit {limit}: {modes} modes, {peak:.2f} A, error {100 * design.waveform_error:.2f} %")

print(design)
design.plot().figure.savefig("scanner.png", dpi=130)
print("Saved scanner.png")
