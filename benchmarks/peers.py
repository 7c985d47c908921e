"""Other solvers, set up for a switching system as an expert would, behind one interface.

Each `*_solver(system)` returns a function from (start, times) to the states, (time, state).
"""

import control as ct
import heyoka as hy
import numpy as np
from scipy.integrate import solve_ivp

import psas_control as psas


def psas_solver(system):
    return lambda start, times: psas.switching_response(system, times, 0, start).x.T


def control_solver(system):
    return lambda start, times: ct.input_output_response(system, times, 0, start).x.T


def scipy_solver(description):
    """DOP853 at rtol 1e-12, restarted at each event."""
    A, b, switches = description

    def solve(start, times):
        t, x, states = times[0], np.array(start, float), [start]
        on = [switch.normal @ x > switch.offset for switch in switches]
        while t < times[-1]:
            active = [switch for switch, is_on in zip(switches, on, strict=True) if is_on]
            matrix, push = A + sum(s.A for s in active), b + sum(s.b for s in active)
            events = []
            for switch, is_on in zip(switches, on, strict=True):
                level = switch.offset + switch.hysteresis * (-1 if is_on else 1)
                events.append(lambda t, x, normal=switch.normal, level=level: normal @ x - level)
                events[-1].terminal, events[-1].direction = True, -1 if is_on else 1
            solution = solve_ivp(
                lambda t, x, matrix=matrix, push=push: matrix @ x + push, (t, times[-1]), x,
                "DOP853", t_eval=times[len(states) :], events=events, rtol=1e-12, atol=1e-14,
            )  # fmt: skip
            states.extend(np.transpose(solution.y))
            t = times[-1]
            for index, when in enumerate(solution.t_events):
                if len(when):
                    t, x, on[index] = when[0], solution.y_events[index][0], not on[index]
        return np.array(states)

    return solve


class _Toggle:
    def __init__(self, index):
        self.index = index

    def __call__(self, integrator, direction):
        integrator.pars[self.index] = direction > 0
        return True


def heyoka_solver(description, tolerance=None, compact=False):
    """Terminal events that set a run-time parameter, so that nothing is recompiled or restarted."""
    A, b, switches = description
    x = np.atleast_1d(hy.make_vars(*(f"x{i}" for i in range(len(b)))))

    def affine(row, constant):
        terms = [weight * x[i] for i, weight in enumerate(row) if weight]
        return hy.sum([*terms, hy.expression(float(constant))])

    fields = [affine(row, push) for row, push in zip(A, b, strict=True)]
    events = []
    for index, switch in enumerate(switches):
        for i in np.flatnonzero(np.any(switch.A, axis=1) | (switch.b != 0)):
            fields[i] += hy.par[index] * affine(switch.A[i], switch.b[i])
        sides = {0: hy.event_direction.any}
        if switch.hysteresis:
            sides = {1: hy.event_direction.positive, -1: hy.event_direction.negative}
        for side, direction in sides.items():
            guard = affine(switch.normal, -switch.offset - side * switch.hysteresis)
            events.append(hy.t_event(guard, callback=_Toggle(index), direction=direction))
    options = {} if tolerance is None else {"tol": tolerance}
    integrator = hy.taylor_adaptive(
        list(zip(x, fields, strict=True)), np.zeros(len(b)), t_events=events,
        compact_mode=compact, fast_math=True, **options,
    )  # fmt: skip

    def solve(start, times):
        integrator.time, integrator.state[:] = times[0], start
        integrator.pars[:] = [switch.normal @ start > switch.offset for switch in switches]
        integrator.reset_cooldowns()
        if len(times) > 2:
            return integrator.propagate_grid(times)[-1]
        integrator.propagate_until(times[-1])
        return np.array([start, integrator.state])

    return solve
