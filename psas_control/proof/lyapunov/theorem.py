"""The proof that every run converges, step by step."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from psas_control.base.arrays import Array
from psas_control.cycles.cycle import LimitCycle
from psas_control.proof.certificate import Condition
from psas_control.proof.lyapunov.balls import precisely
from psas_control.proof.lyapunov.dwells import entries, longest_dwell, shortest_dwell, surface_axes
from psas_control.proof.lyapunov.ellipsoid import common_frame, gramian_frame, is_absorbing
from psas_control.proof.lyapunov.enclosure import Enclosure, enclosure_of
from psas_control.proof.lyapunov.flow import MOST_SECONDS, BallLoop, Flow
from psas_control.proof.lyapunov.half_map import HalfMap, weighted
from psas_control.proof.lyapunov.weights import falling_weights
from psas_control.proof.switching_signal import TwoModes

MOST_STATES = 32  # No proof is attempted for a larger loop.
DECAYS = (0.5, 0.8, 0.2, 0.02)  # The ellipsoid's decay rates to try, over the slowest pole's.
RESOLUTION = 0.01  # The relative accuracy of the bounds on the dwell times.
GRID = 48  # Dwell times on either side of the cycle's, at which the solver's answer is tried.

STEPS = (
    "every run enters one ellipsoid, and stays there",
    "each equilibrium lies beyond its switch, rounding included",
    "the cycle's equations have a root, rounding included",
    "no run in the ellipsoid slides",
    "each arc in the ellipsoid ends within a known time",
    "a quadratic form falls from each switch to the next",
    "it falls at every dwell time, rounding included",
)

Step = tuple[bool, str]  # Whether it holds, and its figures.


def lyapunov_conditions(modes: TwoModes, cycle: LimitCycle) -> list[Condition]:
    """Try to prove that every run converges to `cycle`, and return a `Condition` for each step.

    The proof is Theorem C of docs/theory.md. Several decay rates are tried, and the attempt that
    got furthest is returned. If a step failed, the list ends with it.
    """
    if len(modes.normal) > MOST_STATES:
        return [_condition(f"there are at most {MOST_STATES} states", False)]
    furthest: list[Condition] = []
    with precisely():
        loop = BallLoop.of(modes)
        slowest = float(-modes.poles.real.max())
        for share in DECAYS:
            conditions = _attempt(_steps(loop, modes, cycle, share * slowest))
            if conditions[-1].verdict:
                return conditions
            furthest = max(furthest, conditions, key=len)
    return furthest


def _attempt(steps: Iterator[Step]) -> list[Condition]:
    """Run the proof's `steps`, and return a `Condition` for each, up to the first that fails."""
    conditions = []
    for name in STEPS:
        try:
            holds, detail = next(steps)
        except TimeoutError:
            holds = False
            detail = f"the search ends after {MOST_SECONDS} s"
        except (np.linalg.LinAlgError, ZeroDivisionError):
            holds = False
            detail = "a matrix is too near singular"
        conditions.append(_condition(name, holds, detail))
        if not holds:
            break
    return conditions


def _condition(name: str, holds: bool, detail: str = "") -> Condition:
    """Return the `Condition` that reports one step of the proof.

    A step that was not proved gets the verdict None (unclear), since it may still be true.
    """
    if holds:
        return Condition(name, True, 1.0, detail=detail)
    return Condition(name, None, math.nan, detail=detail)


def _steps(loop: BallLoop, modes: TwoModes, cycle: LimitCycle, decay: float) -> Iterator[Step]:
    """Carry out the convergence proof, and yield the outcome of each step named in `STEPS`.

    An outcome is a pair: whether the step is proved, and a description. Each step relies on the
    earlier steps, so the caller must stop at the first failure.
    """
    loop.seconds_left()  # Raises TimeoutError after the deadline.
    frame = gramian_frame(loop, 0, decay) if modes.shares_matrix else common_frame(loop, decay)
    flows = [Flow(loop, mode, frame) for mode in (0, 1)]
    yield all(is_absorbing(flow, decay) for flow in flows), ""

    yield all(loop.guards[mode] @ loop.equilibrium(mode) > 0 for mode in (0, 1)), ""

    enclosure = enclosure_of(flows, cycle.switch_states[0] / modes.units, cycle.dwell_times)
    yield enclosure is not None, ""
    assert enclosure is not None

    dwells = cycle.dwell_times.tolist()
    arcs = [(flow, entries(flow), dwells[flow.mode], RESOLUTION) for flow in flows]
    shortest = [shortest_dwell(*arc) for arc in arcs]
    yield min(shortest) > 0, ""

    longest = [longest_dwell(*arc) for arc in arcs]
    spans = np.column_stack([shortest, longest])
    detail = ", ".join(f"{low:.3g} to {high:.3g}" for low, high in spans)
    yield np.isfinite(spans).all(), detail

    yield from _contraction(flows, enclosure, spans)


def _contraction(flows: Sequence[Flow], cycle: Enclosure, spans: Array) -> Iterator[Step]:
    """Find and check a quadratic Lyapunov function, and yield the outcome of each step.

    These are the last two steps of the proof. An outcome is a pair: whether the step succeeded, and
    a description. `spans` contains the shortest and the longest dwell time of each mode.
    """
    axes = [surface_axes(flows[0])] * 2
    halves = [HalfMap(flow, cycle, axes) for flow in flows]
    maps = [half.roughly(_grid(half.dwell, *spans[mode])) for mode, half in enumerate(halves)]
    if not np.isfinite(maps).all():
        yield False, "within those times the cycle's own arc would return to the surface"
        return
    weights = falling_weights(maps, flows[0].loop.seconds_left)
    if weights is None:
        yield False, "the solver found none"
        return
    yield True, ""

    axes = list(map(weighted, axes, weights))
    for flow, (shortest, longest) in zip(flows, spans.tolist(), strict=True):
        reached = HalfMap(flow, cycle, axes).contracts_until(shortest, longest)
        if reached < longest:
            yield False, f"not shown in mode {flow.mode}, beyond {reached:.3g}"
            return
    yield True, ""


def _grid(dwell: float, shortest: float, longest: float) -> Array:
    """Return times from `shortest` to `longest`, spaced geometrically either side of `dwell`."""
    return np.append(np.geomspace(shortest, dwell, GRID), np.geomspace(dwell, longest, GRID)[1:])
