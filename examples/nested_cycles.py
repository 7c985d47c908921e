"""Three nested limit cycles from two linear modes: the example of Huan and Yang (2012).

Only the middle one is stable, so simulation alone would find one of the three.
"""

import matplotlib.pyplot as plt

import psas_control as psas

system = psas.switching_system(
    [([[1, -5], [0.377, -1.3]], [0, 0]), ([[0.038, -0.1], [0.1, 0.038]], [0, 0])],
    surface=([1, 0], 1),
)
cycles = psas.find_limit_cycles(system)

print("period     multiplier  enters mode 0 at x[1]")
for cycle in cycles:
    print(f"{cycle.period:<11.6f}{cycle.multipliers[0]:<12.6f}{cycle.switch_states[0, 1]:.6f}")
print(psas.certify(system).reason)

figure, (left, right) = plt.subplots(
    1, 2, figsize=(12, 4.4), width_ratios=[1.4, 1], layout="constrained"
)
psas.phase_portrait_plot(cycles, initial_states=[], ax=left, title="Three nested cycles")
psas.return_map_plot(cycles, ax=right, title="Each is a zero of the return map's displacement")
figure.savefig("nested_cycles.png", dpi=130)
print("Saved nested_cycles.png")
