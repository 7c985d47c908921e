"""Measure a design with scipy and python-control alone, from the plant and the gains."""

import control as ct
import numpy as np
import scipy.linalg
from scipy.integrate import solve_ivp


def measure(plant, controller, period, start, *, output=0, periods=18):
    """Return period, amplitude, offset, duty and peak inputs after DOP853 has run with events.

    Time is counted in periods, since scipy locates events to an absolute tolerance.
    """
    A, B, C, D = plant.A * period, plant.B * period, plant.C[output], plant.D[output]
    K, d, (normal, level) = controller.K, controller.d, controller.surface
    closed, drives = A + B @ K, d @ B.T
    rests = np.linalg.solve(closed, -drives[..., None])[..., 0]
    swing = np.linalg.solve(2j * np.pi * np.eye(len(A)) - closed[0], drives[0] - drives[1])
    sizes = np.abs(swing) + np.abs(rests).max(axis=0)
    sizes = np.where(sizes > 0, sizes, np.abs(start) + 1e-300)
    x, arcs = np.array(start, dtype=float), []
    mode = int(normal @ x > level)
    while len(arcs) < 2 * periods:

        def crossing(t, x):
            return normal @ x - level

        crossing.terminal, crossing.direction = True, 1 - 2 * mode
        is_late = len(arcs) >= 2 * (periods - 6)
        accuracy = 1e-12 if is_late else 1e-8
        arc = solve_ivp(
            lambda t, x, mode=mode: closed[mode] @ x + drives[mode],
            (0, 1000),
            x,
            method="DOP853",
            events=crossing,
            rtol=accuracy,
            atol=accuracy * sizes,
            dense_output=len(arcs) >= 2 * periods - 2,
        )
        assert arc.status == 1, "the loop stopped switching"
        arcs.append((mode, arc))
        x, mode = arc.y[:, -1], 1 - mode
    dwells, signals = {}, []
    for mode, arc in arcs[-2:]:
        dwells[mode] = arc.t[-1]
        states = arc.sol(np.linspace(0, 1, 12001) ** 2 * arc.t[-1])
        inputs = K[mode] @ states + d[mode][:, None]
        signals.append(np.vstack([C @ states + D @ inputs, inputs]))
    lap = dwells[0] + dwells[1]
    return _figures(lap * period, dwells[0] / lap, np.hstack(signals))


def measure_stiff(plant, controller, period, *, output=0, most_periods=4000, points=512):
    """Return the same figures for a run from rest until it repeats, by exponentials on a grid.

    An explicit integrator would take hours over a plant whose poles span eight decades.
    """
    K, d, (normal, level) = controller.K, controller.d, controller.surface
    n, step = plant.nstates, period / points
    fields = np.zeros((2, n + 1, n + 1))
    fields[:, :n, :n], fields[:, :n, n] = plant.A + plant.B @ K, d @ plant.B.T
    units = scipy.linalg.matrix_balance(np.abs(fields).sum(axis=0), permute=False, separate=True)[
        1
    ][0]
    fields, guard = fields * units / units[:, None], np.append(normal, -level) * units
    # Steps that halve, by which a crossing is bisected.
    ladders = [[scipy.linalg.expm(field * step / 2**k) for k in range(36)] for field in fields]
    x, arcs = np.eye(n + 1)[n] / units, []
    mode = int(guard @ x > 0)
    while len(arcs) < 2 * most_periods:
        start, dwell = x, 0.0
        while (guard @ (ahead := ladders[mode][0] @ x) > 0) == mode:
            x, dwell = ahead, dwell + step
            assert dwell < 1e3 * period, "the loop stopped switching"
        for k, flow in enumerate(ladders[mode][1:], 1):
            if (guard @ (ahead := flow @ x) > 0) == mode:
                x, dwell = ahead, dwell + step / 2**k
        arcs.append((mode, start, dwell))
        mode = 1 - mode
        if len(arcs) > 40 and np.abs(arcs[-1][1] - arcs[-3][1]).max() < 1e-10 * np.abs(x[:n]).max():
            break
    signals = []
    for mode, x, dwell in arcs[-2:]:
        flow, states = scipy.linalg.expm(fields[mode] * dwell / 200_000), [x]
        for _ in range(200_000):
            states.append(flow @ states[-1])
        states = (np.array(states) * units).T[:n]
        inputs = K[mode] @ states + d[mode][:, None]
        signals.append(np.vstack([plant.C[output] @ states + plant.D[output] @ inputs, inputs]))
    dwells = {mode: dwell for mode, _, dwell in arcs[-2:]}
    return _figures(sum(dwells.values()), dwells[0] / sum(dwells.values()), np.hstack(signals))


def measure_sampled(plant, controller, period, dt, start, *, output=0, periods=80):
    """Return the same figures for the second half of a plain loop over ``ct.c2d``."""
    sampled, (normal, level) = ct.c2d(plant, dt), controller.surface
    x, modes, signals = np.array(start, dtype=float), [], []
    for _ in range(round(periods * period / dt)):
        mode = int(normal @ x > level)
        u = controller.K[mode] @ x + controller.d[mode]
        modes.append(mode)
        signals.append([sampled.C[output] @ x + sampled.D[output] @ u, *u])
        x = sampled.A @ x + sampled.B @ u
    entries = np.flatnonzero(np.diff(modes) < 0) + 1
    entries = entries[len(entries) // 2 :]
    late = slice(entries[0], entries[-1])
    duty = 1 - np.mean(modes[late])
    return _figures(np.diff(entries).mean() * dt, duty, np.array(signals[late]).T)


def _figures(period, duty, signals):
    low, high = signals[0].min(), signals[0].max()
    return {
        "period": period,
        "amplitude": (high - low) / 2,
        "offset": (high + low) / 2,
        "duty": duty,
        "peak_input": np.abs(signals[1:]).max(axis=1),
    }


def worst_error(figures, period, amplitude, offset=0.0, duty=0.5):
    """Return the largest miss: relative, but the offset's in amplitudes and the duty's as it is."""
    return max(
        abs(figures["period"] / period - 1),
        abs(figures["amplitude"] / amplitude - 1),
        abs(figures["offset"] - offset) / amplitude,
        abs(figures["duty"] - duty),
    )


def sine_peak(plant, period, amplitude):
    """Return the input that a pure sine of the first output needs."""
    return amplitude / abs(plant[0, 0](2j * np.pi / period))
