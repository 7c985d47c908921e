"""Regulated designs beside an LQR with resonators, on machines that differ from their models."""

import itertools
from functools import partial
from typing import Any, NamedTuple

import control as ct
import mujoco
import numpy as np
import scipy.linalg

import psas_control as psas
from tests import machines
from tests.machines import SAMPLES, Digital, Machine, closed_run, errors
from tests.mujoco_machines import CART, LEG, PENDULUM, Simulator, model_of

STEADY, HELD, AFTER = 50, 5, 10  # Periods.
LOST = 30  # An overshoot beyond this is a run that has diverged.
HARMONICS = (0, 1, 2, 3, 5)
PLANT = {"rhythm": "plant"}


class Case(NamedTuple):
    """`real` makes a machine from the sample time and one of `variants`; each has a load."""

    model: Any
    real: Any
    period: float
    amplitude: float
    options: Any = None
    variants: tuple = (0.8, 1.2)
    loads: tuple = (0.2, -0.2)


def written(make, *rest, **more):
    return Case(make(), lambda dt, variant: Machine(make(variant), dt), *rest, **more)


def simulated(xml, *rest):
    return Case(model_of(xml), partial(Simulator, xml), *rest)


def resonator(frequency=1.0):
    return machines.mass_spring(1, frequency**2, frequency / 100)


CASES = {
    "cart and pole, 0.3 m": simulated(CART, 3, 0.3),
    "pendulum, 90°": simulated(PENDULUM, 2.2, np.pi / 2),
    "pendulum, 60° at twice its period": simulated(PENDULUM, 4, np.pi / 3),
    "two-link leg": simulated(LEG, 1.2, 0.5),
    "Duffing spring": written(machines.duffing, 2, 1),
    "motor with dry friction": written(machines.rubbing_motor, 1, 1),
    "inverter, 0 and 1 kW": written(machines.inverter, 0.02, 325, variants=(0, 1e3), loads=(0, 0)),
    "spring, plant rhythm": written(machines.mass_spring, 2, 0.5, PLANT),
    "Duffing spring, plant rhythm": written(machines.duffing, 2, 1, PLANT),
    "DC motor, plant rhythm": written(machines.motor, 1, 1, PLANT),
    "cart, 0.2 m, plant rhythm": simulated(CART, 3, 0.2, PLANT),
    "resonator that drifts 3 %": written(
        resonator, 2 * np.pi, 1, {"regulate": "amplitude"}, variants=(0.97, 1.03), loads=(0, 0)
    ),
}


class Tracker:
    """An LQR on the plant and on resonators that its tracking error drives, with a soft start."""

    def __init__(self, model, period, amplitude):
        if not isinstance(model, ct.StateSpace):  # A wide step sees through dry friction.
            model = ct.linearize(model, 0, 0, eps=0.1 * amplitude)
        angle, n = 2 * np.pi / SAMPLES, model.nstates
        held, self.c = ct.c2d(model, period / SAMPLES), model.C[0]
        blocks = [scipy.linalg.expm(k * angle * np.array([[0, -1], [1, 0]])) for k in HARMONICS]
        self.turn = scipy.linalg.block_diag(*blocks)[1:, 1:]
        self.feed = angle * np.append(1, np.tile([1, 0], len(HARMONICS) - 1))
        A = scipy.linalg.block_diag(held.A, self.turn)
        A[n:, :n] = np.outer(self.feed, self.c)
        B = np.pad(held.B, [(0, len(self.feed)), (0, 0)])
        gain = np.linalg.norm(model((0.2 + 1j) * 2 * np.pi / period, squeeze=False)[0])

        def gains(on_output, on_model):
            Q = scipy.linalg.block_diag(np.outer(self.c, self.c), on_model * np.eye(len(self.feed)))
            return -ct.dlqr(A, B, on_output * Q, gain**2 * np.eye(B.shape[1]), method="scipy")[0]

        def slowest(K):
            return max(np.abs(np.linalg.eigvals(A + g * B @ K)).max() for g in (0.75, 1, 1.3))

        # Tuned for the quickest settling at its worst gain.
        tried = itertools.starmap(gains, itertools.product((1, 10, 100, 1e3), (0.01, 0.1, 1)))
        self.K, self.amplitude = min(tried, key=slowest), amplitude

    def started(self):
        own, count = np.zeros(len(self.feed)), itertools.count()

        def control(x):
            phase = 2 * np.pi * next(count) / SAMPLES
            reference = self.amplitude * -np.expm1(-0.3 * phase) * np.sin(phase)
            u = self.K @ np.append(x, own)
            own[:] = self.turn @ own + self.feed * (self.c @ x - reference)
            return u

        return control


def hold_still(sample, machine):
    if STEADY * SAMPLES <= sample <= (STEADY + HELD) * SAMPLES:
        machine.x = 0 * machine.x


def measured(case, start, load):
    """Return the worst error, peak input, periods to settle and overshoot, over the variants."""
    dt, rows = case.period / SAMPLES, []
    for variant, share in zip(case.variants, case.loads, strict=True):
        samples, machine = (STEADY + HELD + AFTER) * SAMPLES, case.real(dt, variant)
        y, u = closed_run(machine, start(), samples, load=share * load, disturb=hold_still)
        steady, after = np.split(y[0], [STEADY * SAMPLES])
        missed = errors(steady, dt, case.period, case.amplitude)
        missed = missed[1:] if (case.options or {}).get("regulate") == "amplitude" else missed
        cycles = np.lib.stride_tricks.sliding_window_view(steady, SAMPLES * 21 // 20)[::SAMPLES]
        ends = np.column_stack([-cycles.min(axis=1), cycles.max(axis=1)]) / case.amplitude
        unsettled = np.flatnonzero(~(np.abs(ends - 1).max(axis=1) < 0.01))
        peak = np.abs(u[:, (STEADY - 5) * SAMPLES : STEADY * SAMPLES]).max()
        overshoot = np.abs(after).max() / case.amplitude - 1
        rows.append(
            [
                missed.max(),
                peak,
                unsettled.max(initial=-1) + 1,
                max(overshoot, 0) if overshoot < LOST else np.inf,
            ]
        )
    return np.max(rows, axis=0)


def main(names=CASES):
    mujoco.set_mju_user_warning(lambda text: None)  # Some runs diverge after the hold.
    print("| machine | rhythm | error, % | peak input | settling, periods | overshoot, % |")
    for name in names:
        case = CASES[name]
        wanted = {"period": case.period, "amplitude": case.amplitude, "dt": case.period / SAMPLES}
        design = psas.synthesize(case.model, **wanted, **{"regulate": True} | (case.options or {}))
        ours = partial(Digital, design.controller.sample(wanted["dt"]))
        peer = Tracker(case.model, case.period, case.amplitude).started
        both = np.array([measured(case, start, design.peak_input) for start in (ours, peer)])
        forms = zip(both.T * [[100], [1], [1], [100]], (".2f", ".3g", ".0f", ".0f"), strict=True)
        cells = [f"{mine:{form}} / {theirs:{form}}" for (mine, theirs), form in forms]
        print(
            "| " + " | ".join([name, design.rhythm, *cells]).replace("inf", "lost") + " |",
            flush=True,
        )


if __name__ == "__main__":
    main()
