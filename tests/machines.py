"""Small machines, and a digital loop around them that shares no code with the package's."""

import control as ct
import numpy as np
from scipy.linalg import expm

SAMPLES = 200


def system(rate, nstates, ninputs=1, outputs=(0,)):
    """Return ``x' = rate(x, u)`` for python-control, with some states as its outputs."""
    return ct.nlsys(
        lambda t, x, u, params: np.array(rate(x, u)),
        lambda t, x, u, params: x[list(outputs)],
        states=nstates,
        inputs=ninputs,
        outputs=len(outputs),
    )


def mass_spring(mass=1.0, stiffness=4.0, damping=0.4):
    return ct.ss([[0, 1], [-stiffness / mass, -damping / mass]], [[0], [1 / mass]], [[1, 0]], 0)


def motor(mass=1.0):
    """Angle, speed and current, under a voltage."""
    A = [[0, 1, 0], [0, -0.5 / mass, 5 / mass], [0, -5, -50]]
    return ct.ss(A, [[0], [0], [50]], [[1, 0, 0]], 0)


def inverter(watts=0.0):
    """An LC filter of 8 mH and 9.9 µF, under a resistive load at 230 V."""
    return ct.ss([[-12.5, -125], [1 / 9.9e-6, -watts / 230**2 / 9.9e-6]], [[125], [0]], [[0, 1]], 0)


def duffing(mass=1.0):
    return system(lambda x, u: [x[1], (u[0] - 0.4 * x[1] - 4 * x[0] - 4 * x[0] ** 3) / mass], 2)


def pendulum(mass=1.0):
    """One metre long, so its natural period is about 2 s."""
    return system(lambda x, u: [x[1], (u[0] - 0.05 * x[1]) / mass - 9.81 * np.sin(x[0])], 2)


def rubbing_motor(mass=1.0):
    """At an amplitude of 1 and a period of 1, its dry friction is 10 % of the peak torque."""
    return system(
        lambda x, u: [x[1], (u[0] - 0.01 * x[1] - 0.04 * np.sign(x[1])) / (0.01 * mass)], 2
    )


def cart(mass=1.0):
    """A cart of 1 kg that balances 0.2 kg on a pole of 0.5 m: position, angle and their speeds."""
    heavy, light = mass, 0.2 * mass

    def rate(x, u):
        sine, cosine = np.sin(x[1]), np.cos(x[1])
        push = (u[0] + light * sine * (0.5 * x[3] ** 2 - 9.81 * cosine)) / (heavy + light * sine**2)
        return [x[2], x[3], push, (9.81 * sine - push * cosine) / 0.5]

    return system(rate, 4, outputs=(0, 1))


class Machine:
    """Steps a python-control plant under a held input: exactly if linear, else by Runge–Kutta."""

    def __init__(self, plant, dt, x=0.0):
        self.plant, self.dt, self.x = plant, dt, np.zeros(plant.nstates) + x
        if isinstance(plant, ct.StateSpace):
            rows = np.pad(np.hstack([plant.A, plant.B]), [(0, plant.ninputs), (0, 0)])
            self.held = expm(rows * dt)[: plant.nstates]

    def outputs(self, u):
        return self.plant.output(0, self.x, u)

    def step(self, u):
        if isinstance(self.plant, ct.StateSpace):
            self.x = self.held @ np.append(self.x, u)
            return
        slopes = [self.plant.dynamics(0, self.x, u)]
        for share in (0.5, 0.5, 1):
            slopes.append(self.plant.dynamics(0, self.x + share * self.dt * slopes[-1], u))
        self.x = self.x + self.dt * np.dot([1, 2, 2, 1], slopes) / 6


class Digital:
    """Calls a discrete-time python-control system once a sample."""

    def __init__(self, sampled):
        self.sampled, self.state = sampled, np.zeros(sampled.nstates)

    def __call__(self, measured):
        u = self.sampled.output(0, self.state, measured)
        self.state = self.sampled.dynamics(0, self.state, measured)
        return u


def closed_run(machine, control, samples, *, load=0.0, observed=False, disturb=None):
    """Return outputs and commands, each (signal, sample). `disturb` may move the machine."""
    outputs, commands, u = [], [], np.zeros(machine.plant.ninputs)
    with np.errstate(all="ignore"):
        for sample in range(samples):
            if disturb:
                disturb(sample, machine)
            outputs.append(machine.outputs(u))
            commands.append(control(outputs[-1] if observed else machine.x))
            machine.step(u := commands[-1] + load)
    return np.transpose(outputs), np.transpose(commands)


def figures(y, dt):
    """Return the mean period, the amplitude and the offset of a steady signal."""
    amplitude, offset = np.ptp(y) / 2, (y.max() + y.min()) / 2
    rises, is_armed = [], False
    for k in range(1, len(y)):
        is_armed |= y[k] < offset - amplitude / 2
        if is_armed and y[k - 1] < offset <= y[k]:
            rises.append(k - (y[k] - offset) / (y[k] - y[k - 1]))
            is_armed = False
    return (dt * np.diff(rises).mean() if len(rises) > 1 else np.nan), amplitude, offset


def errors(y, dt, period, amplitude, offset=0.0):
    """Return the relative errors of the last five periods; the offset's is in amplitudes."""
    found = np.array(figures(y[-round(5 * period / dt) :], dt))
    return np.abs(found - [period, amplitude, offset]) / [period, amplitude, amplitude]


def holds(found):
    return bool((found <= [0.005, 0.01, 0.01]).all())


def errors_on(machine, design, periods=50, **options):
    """Run a design on a `Machine` or a plant, and return its errors."""
    wanted = design.specification
    machine = Machine(machine, wanted.dt) if isinstance(machine, ct.InputOutputSystem) else machine
    control = Digital(design.controller.sample(wanted.dt))
    y = closed_run(machine, control, round(periods * wanted.period / wanted.dt), **options)[0]
    return errors(y[wanted.output], wanted.dt, wanted.period, wanted.amplitude, wanted.offset or 0)
