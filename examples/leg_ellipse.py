"""A two-joint leg whose foot draws an ellipse, by static feedback and with no clock.

For a small motion the foot's place is linear in the joint angles, so it is the plant's output.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import psas_control as psas

THIGH, SHANK, HIP, KNEE = 0.4, 0.4, 0.4, -0.8  # m, and the standing angles in rad
INERTIA = np.array([[0.6, 0.15], [0.15, 0.12]])  # kg m²
STIFFNESS, DAMPING = np.array([[9, 1.5], [1.5, 1.5]]), 0.1 * np.eye(2)  # N m/rad, N m s/rad

thigh = THIGH * np.array([np.cos(HIP), np.sin(HIP)])
shank = SHANK * np.array([np.cos(HIP + KNEE), np.sin(HIP + KNEE)])
jacobian = np.column_stack([thigh + shank, shank])


def leg(mass=1.0):
    inverse = np.linalg.inv(mass * INERTIA)
    A = np.vstack([np.eye(2, 4, 2), -inverse @ np.hstack([mass * STIFFNESS, DAMPING])])
    B, C = np.vstack([np.zeros((2, 2)), inverse]), np.hstack([jacobian, np.zeros((2, 2))])
    return ct.ss(A, B, C, 0, inputs=["hip", "knee"], outputs=["forward", "up"])


ellipse = {"period": 1.0, "amplitude": [0.12, 0.03], "offset": [0, 0.03], "lags": [0, 0.25]}
design = psas.synthesize(leg(), **ellipse)
held = psas.synthesize(leg(), **ellipse, dt=0.005, regulate=True)
print(design)
print(psas.robustness(held, {"20 % heavier": leg(1.2)}))

_, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
ax.plot(*psas.switching_response(design, 8).y, color="0.75", linewidth=1, label="from rest")
ax.plot(*design.cycle.outputs(np.linspace(0, 1, 200)), linewidth=3, label="the cycle")
for each, name in [(design, "fixed gains"), (held, "regulated")]:
    run = psas.sampled_response(leg(1.2), each, np.append(0, np.linspace(28.5, 30, 301)), dt=0.005)
    ax.plot(*run.y[:, 1:], "--", label=f"20 % heavier, {name}")
ax.set(xlabel="Forward, m", ylabel="Up, m", aspect="equal", title="The foot's path")
ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
plt.savefig("leg_ellipse.png", dpi=130)
print("Saved leg_ellipse.png")
