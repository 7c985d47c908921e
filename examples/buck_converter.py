"""A buck converter that switches at 100 kHz by itself, through a comparator with hysteresis."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import psas_control as psas

SUPPLY, INDUCTANCE, CAPACITANCE = 12.0, 100e-6, 47e-6  # V, H, F


def buck(load=5.0):
    A = [[0, -1 / INDUCTANCE], [1 / CAPACITANCE, -1 / (load * CAPACITANCE)]]
    names = {"states": ["current", "voltage"], "inputs": "switch node", "outputs": "voltage"}
    return ct.ss(A, [[1 / INDUCTANCE], [0]], [[0, 1]], 0, **names)


design = psas.synthesize_on_off(buck(), [SUPPLY, 0], frequency=100e3, mean=5.0)
print(design)
print(psas.robustness(design, {f"{load} ohm": buck(load) for load in (4.0, 7.0)}))

figure = plt.figure(figsize=(12, 4.4), layout="constrained")
left, right = (each.subplots(2, sharex=True) for each in figure.subfigures(1, 2))
start_up = psas.switching_response(design, np.linspace(0, 4e-4, 8001))
start_up.plot(ax=left, title="From rest to 5 V")
left[-1].ticklabel_format(axis="x", scilimits=(0, 0))
steady = psas.switching_response(design, np.linspace(0, 3e-5, 601), 0, start_up.x[:, -1])
steady.plot(ax=right, title="The ripple, at 100 kHz")
figure.savefig("buck_converter.png", dpi=130)
print("Saved buck_converter.png")
