"""From a MuJoCo model to a C header: a cart that swings while it balances a pole.

The design sees the model only as a function. It then runs on a machine that is 20 % heavier and
stands on a slope, and is asked for another oscillation halfway. Needs ``pip install mujoco``.
"""

import control as ct
import matplotlib.pyplot as plt
import mujoco
import numpy as np

import psas_control as psas

XML = """
<mujoco>
  <option integrator="RK4" timestep="0.005"><flag contact="disable"/></option>
  <worldbody><body>
    <joint name="rail" type="slide" axis="1 0 0" damping="0.1"/>
    <geom type="box" size="0.1 0.05 0.05" mass="{cart}"/>
    <body>
      <joint axis="0 1 0"/>
      <geom type="capsule" fromto="0 0 0 0 0 0.6" size="0.01" mass="{pole}"/>
    </body>
  </body></worldbody>
  <actuator><motor joint="rail"/></actuator>
</mujoco>"""
STEPS, DT = 3, 0.015  # MuJoCo's steps in a sample, and the sample in seconds.

model = mujoco.MjModel.from_xml_string(XML.format(cart=1.0, pole=0.2))
scratch = mujoco.MjData(model)


def rate(t, x, u, params):
    scratch.qpos, scratch.qvel, scratch.ctrl = x[:2], x[2:], u
    mujoco.mj_forward(model, scratch)
    return np.concatenate([scratch.qvel, scratch.qacc])


states = ["position", "angle", "speed", "rate"]
plant = ct.nlsys(rate, states=states, inputs="force", outputs=states)
design = psas.synthesize(plant, period=3, amplitude=0.3, output="position", dt=DT, regulate=True)
print(design)
psas.export_c(design, "cart.h", dt=DT, input_limit=10)

machine = mujoco.MjModel.from_xml_string(XML.format(cart=1.2, pole=0.24))
machine.opt.gravity[0] = 0.15  # A slope of about one degree.
data = mujoco.MjData(machine)
controller = design.controller.sample(DT, input_limit=10, setpoints=True)
memory, log = np.zeros(controller.nstates), []
while data.time < 150:
    period, amplitude, offset = (3, 0.3, 0) if data.time < 75 else (2.4, 0.15, 0.2)
    inputs = [*data.qpos, *data.qvel, period, amplitude, offset]
    data.ctrl = controller.output(0, memory, inputs)
    memory = controller.dynamics(0, memory, inputs)
    log.append([data.time, data.qpos[0], offset - amplitude, offset + amplitude, data.ctrl[0]])
    mujoco.mj_step(machine, data, STEPS)

time, position, least, most, force = np.transpose(log)
figure, (upper, lower) = plt.subplots(2, sharex=True, figsize=(9, 4.5), layout="constrained")
upper.plot(time, position, label="on the heavier machine")
upper.plot(time, least, "k:", label="asked")
upper.plot(time, most, "k:")
upper.set_ylabel("position (m)")
upper.legend(loc="lower right", ncols=2)
lower.plot(time, force)
lower.set(xlabel="time (s)", ylabel="force (N)")
figure.savefig("mujoco_cart.png", dpi=120)
