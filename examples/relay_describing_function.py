"""The exact cycle of a relay loop, beside python-control's describing-function estimate.

The estimate assumes that the plant filters out every harmonic. It is good for a steep low-pass
plant, and poor for one that lets the square wave's corners through.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import psas_control as psas

PLANTS = {
    "8 / (s³ + 2s² + 2s + 1)": ct.tf(8, [1, 2, 2, 1]),
    "(1 − s) / (s + 1)²": ct.tf([-1, 1], [1, 2, 1]),
}
relay = ct.relay_hysteresis_nonlinearity(1, 0.1)

figure, axes = plt.subplots(len(PLANTS), figsize=(8, 5.5), layout="constrained")
for ax, (name, plant) in zip(axes, PLANTS.items(), strict=True):
    estimate = ct.describing_function_response(plant, relay, np.geomspace(0.11, 10, 60))
    amplitude, omega = estimate.intersections[0]

    system = psas.nonlinear_feedback(plant, relay)
    cycle = psas.find_limit_cycle(system)
    exact_amplitude = np.ptp(cycle.output_range[0]) / 2

    print(f"{name}\n{'':13}exact     estimate  error")
    for quantity, exact, estimated in [
        ("period", cycle.period, 2 * np.pi / omega),
        ("amplitude", exact_amplitude, amplitude),
    ]:
        print(f"  {quantity:11}{exact:<10.4f}{estimated:<10.4f}{estimated / exact - 1:+.1%}")

    # Both curves start where the output rises through the relay's threshold.
    response = psas.switching_response(
        system, 3 * cycle.period, initial_state=cycle.switch_states[0], initial_mode=0
    )
    sine = amplitude * np.sin(omega * response.time + np.arcsin(relay.c / amplitude))
    ax.plot(response.time, sine, "--", color="#D55E00", label="describing function")
    response.plot(ax=ax, label="exact", title=name)

figure.savefig("relay_describing_function.png", dpi=130)
print("Saved relay_describing_function.png")
