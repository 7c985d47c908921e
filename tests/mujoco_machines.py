"""Machines whose physics is MuJoCo's, both as a model to design on and as a plant to run."""

import control as ct
import mujoco
import numpy as np

CART = """
<mujoco><worldbody><body>
  <joint name="slide" type="slide" axis="1 0 0" damping="0.1"/>
  <geom type="box" size="0.1 0.05 0.05" mass="1"/>
  <body>
    <joint axis="0 1 0" damping="0.001"/>
    <geom type="capsule" fromto="0 0 0 0 0 0.6" size="0.01" mass="0.2"/>
  </body>
</body></worldbody><actuator><motor joint="slide"/></actuator></mujoco>"""

PENDULUM = """
<mujoco><worldbody><body>
  <joint name="hinge" axis="0 1 0" damping="0.05"/>
  <geom pos="0 0 -1" size="0.03" mass="1"/>
</body></worldbody><actuator><motor joint="hinge"/></actuator></mujoco>"""

LEG = """
<mujoco><worldbody><body>
  <joint name="hip" axis="0 1 0" damping="0.2"/>
  <geom type="capsule" fromto="0 0 0 0 0 -0.4" size="0.04" mass="3"/>
  <body pos="0 0 -0.4">
    <joint name="knee" axis="0 1 0" damping="0.2"/>
    <geom type="capsule" fromto="0 0 0 0 0 -0.4" size="0.03" mass="1.5"/>
  </body>
</body></worldbody><actuator><motor joint="hip"/><motor joint="knee"/></actuator></mujoco>"""


def compiled(xml, mass):
    model = mujoco.MjModel.from_xml_string(xml)
    model.body_mass *= mass
    model.body_inertia *= mass
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONTACT
    mujoco.mj_setConst(model, data := mujoco.MjData(model))
    return model, data


def model_of(xml, mass=1.0):
    """The states are the joints' positions and then their speeds; the outputs, the positions."""
    model, data = compiled(xml, mass)

    def rate(t, x, u, params):
        data.qpos, data.qvel, data.ctrl = x[: model.nq], x[model.nq :], u
        mujoco.mj_forward(model, data)
        return np.concatenate([data.qvel, data.qacc])

    sizes = {"states": 2 * model.nq, "inputs": model.nu, "outputs": model.nq}
    return ct.nlsys(rate, lambda t, x, u, params: x[: model.nq], **sizes)


class Simulator:
    """Stands where `Machine` does, and steps by MuJoCo's own integrator."""

    def __init__(self, xml, dt, mass=1.0):
        self.plant, (self.model, self.data) = model_of(xml, mass), compiled(xml, mass)
        self.model.opt.timestep = dt / 2
        self.model.opt.integrator = mujoco.mjtIntegrator.mjINT_RK4

    @property
    def x(self):
        return np.concatenate([self.data.qpos, self.data.qvel])

    @x.setter
    def x(self, state):
        self.data.qpos, self.data.qvel = np.split(state, 2)

    def outputs(self, u):
        return self.data.qpos.copy()

    def step(self, u):
        self.data.ctrl = u
        mujoco.mj_step(self.model, self.data, 2)
