"""A voltage-mode buck converter doubles its period again and again as its supply rises."""

import control as ct

import psas_control as psas

INDUCTANCE, CAPACITANCE, LOAD = 20e-3, 47e-6, 22.0  # H, F, ohm

A = [[0, -1 / INDUCTANCE], [1 / CAPACITANCE, -1 / (LOAD * CAPACITANCE)]]
stage = ct.ss(A, [1 / INDUCTANCE, 0], [0, 1], 0, states=["current", "voltage"], outputs="voltage")


def buck(supply):
    """It is off while 8.4 (voltage - 11.3) is above a ramp from 3.8 to 8.2."""
    return psas.pwm_feedback(
        stage, (0, supply), period=400e-6, gain=8.4, ramp=(-3.8, -8.2), reference=11.3
    )


branches = [psas.continue_cycle(buck, 20, 34)]
for _ in range(2):
    branches.append(branches[-1].doubled())
print(*branches, sep="\n\n")

plot = psas.bifurcation_plot(
    branches, attractor=True, parameter="supply [V]", title="The road to chaos"
)
plot.figure.savefig("buck_chaos.png", dpi=130)
print("Saved buck_chaos.png")
