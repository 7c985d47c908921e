"""A loop's steady period, by exponentials and bisection, from plant and controller alone."""

from typing import NamedTuple

import control as ct
import numpy as np
import scipy.linalg
from scipy.integrate import simpson


class Steady(NamedTuple):
    """One period: times, modes, outputs and inputs, each along (arc, ..., point)."""

    t: np.ndarray
    modes: list
    y: np.ndarray
    u: np.ndarray

    @property
    def period(self):
        return self.t[-1, -1]

    def mean(self, signals):
        return simpson(signals, x=self.t[:, None]).sum(axis=0) / self.period

    @property
    def amplitudes(self):
        return np.ptp(self.y, axis=(0, 2)) / 2

    @property
    def offsets(self):
        return (self.y.max(axis=(0, 2)) + self.y.min(axis=(0, 2))) / 2

    @property
    def lags(self):
        fundamentals = self.mean(self.y * np.exp(-2j * np.pi * self.t / self.period)[:, None])
        return np.angle(fundamentals[0] / fundamentals) / (2 * np.pi)

    def distance(self, waveform):
        """The RMS error over the peak-to-peak, in the worst output, with no shift of phase."""
        rows = np.atleast_2d(waveform)
        knots = np.arange(rows.shape[1]) / rows.shape[1]
        wanted = np.stack([np.interp(self.t / self.period, knots, y, period=1) for y in rows], 1)
        errors = np.sqrt(self.mean((self.y[:, : len(rows)] - wanted) ** 2))
        return (errors / np.ptp(rows, axis=1)).max()


def steady(plant, controller, period, start=0.0, most_periods=3000, points=40_001):
    """Run from a start, in mode 0 if that can be, until the entries into mode 0 repeat."""
    fields, laws, outputs = _closed(plant, controller)
    size, step, n = len(fields[0]), period / 256, len(outputs[0][0]) - 1
    units = scipy.linalg.matrix_balance(np.abs(fields).sum(axis=0), permute=False, separate=True)
    units = units[1][0]
    fields = fields * units / units[:, None]
    first = size - 1 - controller.K.shape[2]
    regions = [np.c_[np.zeros((len(h), first)), H, -h] * units for H, h in controller.regions]
    ladders = [[scipy.linalg.expm(field * step / 2**k) for k in range(40)] for field in fields]
    x = np.append(np.zeros(n) + start, 1) / units
    mode, arcs, entries = np.argmin([(rows @ x).max() > 0 for rows in regions]), [], []
    while len(entries) < most_periods:
        begun, dwell = x, 0.0
        for k, flow in enumerate(ladders[mode]):
            while (regions[mode] @ (ahead := flow @ x)).max() <= 0:
                x, dwell = ahead, dwell + step / 2**k
                assert dwell < 1e4 * period, "the loop stopped switching"
                if k:
                    break
        arcs.append((mode, begun, dwell + step / 2**k))
        x, left = flow @ x, mode
        mode = min(set(range(len(fields))) - {left}, key=lambda i: (regions[i] @ x).max())
        if mode == 0:
            entries.append((len(arcs), x))
            swing = np.abs(x - arcs[-1][1]).max()
            if len(entries) > 10 and np.abs(x - entries[-2][1]).max() < 1e-10 * swing:
                break
    times, ys, us, now = [], [], [], 0.0
    for mode, x, dwell in (lap := arcs[entries[-2][0] :]):
        states, flow = x[:, None], scipy.linalg.expm(fields[mode] * dwell / (points - 1))
        while states.shape[1] < points:
            states, flow = np.hstack([states, flow @ states]), flow @ flow
        states = units[:, None] * states[:, :points]
        times.append(now + np.linspace(0, dwell, points))
        ys.append(outputs[mode] @ states)
        us.append(laws[mode] @ states)
        now += dwell
    return Steady(np.array(times), [arc[0] for arc in lap], np.array(ys), np.array(us))


def _closed(plant, controller):
    """Return each mode's field, input and outputs on ``[x, 1]``.

    A controller with states gives their rates as python-control asks for them, on unit vectors.
    """
    count, own = len(controller.K), controller.nstates
    plants = [ct.ss(p) for p in (plant if isinstance(plant, list) else [plant] * count)]
    fields, laws, outputs = [], [], []
    for mode, (p, K, d) in enumerate(zip(plants, controller.K, controller.d, strict=True)):
        x, law = np.eye(p.nstates, p.nstates + own + 1), np.c_[K, d]
        rates = _own_rates(controller, mode, p.nstates) if own else np.zeros((0, len(law[0])))
        fields.append(np.vstack([p.A @ x + p.B @ law, rates, 0 * law[0]]))
        laws.append(law)
        outputs.append(p.C @ x + p.D @ law)
    return np.array(fields), laws, outputs


def _own_rates(controller, mode, nstates):
    H = controller.regions[mode].H
    inside = -np.linalg.pinv(H) @ np.linalg.norm(H, axis=1)
    point = np.linalg.norm(inside) * 1e-3 * np.eye(len(inside)) + inside
    rates = [controller.dynamics(0, z[nstates:], z[:nstates]) for z in (*point, inside)]
    return np.linalg.solve(np.c_[np.vstack([point, inside]), np.ones(len(point) + 1)], rates).T
