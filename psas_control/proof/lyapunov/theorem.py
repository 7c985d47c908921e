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

MOST_STATES = 32
DECAYS = (0.5, 0.8, 0.2, 0.02)  # Of the ellipsoid, as shares of the slowest pole's.
RESOLUTION = 0.01  # Of the bounds on the dwell times.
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
    """Return the steps of the attempt that got furthest. If all hold, they are the whole proof."""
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
    """A step that was not shown to hold may hold all the same."""
    return Condition(name, True if holds else None, 1.0 if holds else math.nan, detail=detail)


def _steps(loop: BallLoop, modes: TwoModes, cycle: LimitCycle, decay: float) -> Iterator[Step]:
    """Yield the outcome of each of `STEPS`, which counts on those before it."""
    loop.seconds_left()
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

    spans = np.column_stack([shortest, [longest_dwell(*arc) for arc in arcs]])
    yield np.isfinite(spans).all(), ", ".join(f"{a:.3g} to {b:.3g}" for a, b in spans)

    yield from _contraction(flows, enclosure, spans)


def _contraction(flows: Sequence[Flow], cycle: Enclosure, spans: Array) -> Iterator[Step]:
    axes = [surface_axes(flows[0])] * 2
    halves = [HalfMap(flow, cycle, axes) for flow in flows]
    maps = [half.roughly(_grid(half.dwell, *spans[mode])) for mode, half in enumerate(halves)]
    if not np.isfinite(maps).all():
        yield False, "within those times the cycle's own arc would return to the surface"
    weights = falling_weights(maps, flows[0].loop.seconds_left)
    yield weights is not None, "" if weights else "the solver found none"
    assert weights is not None

    axes = list(map(weighted, axes, weights))
    for flow, (shortest, longest) in zip(flows, spans.tolist(), strict=True):
        if (reached := HalfMap(flow, cycle, axes).contracts_until(shortest, longest)) < longest:
            yield False, f"not shown in mode {flow.mode}, beyond {reached:.3g}"
    yield True, ""


def _grid(dwell: float, shortest: float, longest: float) -> Array:
    return np.append(np.geomspace(shortest, dwell, GRID), np.geomspace(dwell, longest, GRID)[1:])
