"""What makes a hybrid system leave a mode, and what drives it from outside."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import Array, StaysFrozen
from psas_control.base.checks import as_count, as_number, as_positive, as_square, as_vector
from psas_control.base.report import show
from psas_control.model.systems.partition import Surface


class Forcing(NamedTuple):
    """A sinusoidal forcing ``cos(2π t / period + phase)``.

    `inputs` gives its amplitude on each input. `rates` gives its amplitude on each state's
    derivative.
    """

    inputs: Array
    rates: Array
    period: float
    phase: float


@dataclass(frozen=True, eq=False, init=False)
class Transition(StaysFrozen):
    """A transition of a hybrid system from one mode to another, or back to the same mode.

    Give exactly one of `guard`, `after` and `every`. If several transitions are due at one instant,
    the first in the list fires. The transitions out of the new mode are then checked in the same
    way, before any time passes.

    Parameters
    ----------
    source, target : int
        Indices into the list of modes. With a `source` of None, the transition selects the initial
        mode. A run with no given initial mode then starts in `target` if its initial state is
        beyond `guard`.
    guard : (normal, offset), optional
        Fires when ``normal @ x`` rises to the offset. It fires at once if ``normal @ x`` already
        exceeds the offset when the source mode begins. The normal has a weight for each state,
        optionally followed by a weight for each input.
    after : float, optional
        Fires after this time in the source mode. Every transition restarts the timer.
    every : float, optional
        The period of a clock that starts at time 0. The transition fires at each tick, and the
        first tick comes after one period. A tick fires at most one transition. A tick is ignored if
        the current mode has no transition for that clock.
    reset : (R, r), optional
        The state becomes ``R @ x + r``.
    ramp : (rise, period), optional
        The guard's offset is a sawtooth: it grows by `rise` in each `period`, then falls back.

    Examples
    --------
    >>> bounce = psas.Transition(0, 0, guard=([-1, 0], 0), reset=([[1, 0], [0, -0.6]], 0))
    """

    source: int | None
    target: int
    guard: Surface | None
    after: float | None
    every: float | None
    reset: tuple[Array, Array] | None
    ramp: tuple[float, float] | None

    def __init__(
        self,
        source: int | None,
        target: int,
        *,
        guard: Any = None,
        after: float | None = None,
        every: float | None = None,
        reset: Any = None,
        ramp: Any = None,
    ) -> None:
        causes = {"guard": guard, "after": after, "every": every}
        given = [name for name, value in causes.items() if value is not None]
        if len(given) != 1:
            raise TypeError(
                "a transition needs exactly one of guard=, after= and every=, received "
                f"{' and '.join(given) or 'none'}; for either of two causes, give two transitions"
            )
        if guard is None and (source is None or ramp is not None):
            raise TypeError("a ramp, and a transition from None, need a guard; give guard=")
        if source is None and reset is not None:
            raise TypeError("a transition from None only chooses the first mode; leave reset out")
        vars(self).update(
            source=None if source is None else as_count(source, "the source mode"),
            target=as_count(target, "the target mode"),
            guard=None if guard is None else _as_guard(*_as_pair(guard, "guard", "normal, offset")),
            after=None if after is None else as_positive(after, "after", or_zero=True),
            every=None if every is None else as_positive(every, "every"),
            reset=None if reset is None else _as_reset(*_as_pair(reset, "reset", "R, r")),
            ramp=None if ramp is None else _as_ramp(*_as_pair(ramp, "ramp", "rise, period")),
        )

    def __repr__(self) -> str:
        options = list(vars(self).items())[2:]
        shown = [f"{key}={show(value)}" for key, value in options if value is not None]
        return f"Transition({self.source}, {self.target}, {', '.join(shown)})"


def as_transitions(given: Any, nmodes: int, nstates: int, ninputs: int) -> tuple[Transition, ...]:
    """Return the transitions as a tuple, after checking them against the modes that they join."""
    given = [given] if isinstance(given, Transition) else given
    if not isinstance(given, list | tuple) or not all(isinstance(t, Transition) for t in given):
        raise TypeError(f"transitions must be a list of Transition, received {given!r:.60}")
    for index, each in enumerate(given):
        mode = max(each.source or 0, each.target)
        if mode >= nmodes:
            raise ValueError(
                f"transition {index} names mode {mode}, which does not exist; the modes are "
                f"numbered from 0 to {nmodes - 1}"
            )
        if each.guard and len(each.guard.normal) not in (nstates, nstates + ninputs):
            raise ValueError(
                f"the guard of transition {index} has {len(each.guard.normal)} weights; give one "
                f"for each of the {nstates} states"
            )
        if each.reset and len(each.reset[0]) != nstates:
            raise ValueError(
                f"the reset of transition {index} has an R of shape {each.reset[0].shape}; give "
                f"one of shape {(nstates, nstates)}"
            )
    return tuple(given)


def _as_pair(value: Any, name: str, entries: str) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise TypeError(f"{name} must be a pair ({entries}), received {value!r:.60}")
    return value


def _as_guard(normal: Any, offset: Any) -> Surface:
    normal = as_vector(normal, "the guard's normal")
    if not normal.any():
        raise ValueError("the guard's normal is zero; give the direction in which it is crossed")
    return Surface(normal, as_number(offset, "the guard's offset"))


def _as_reset(R: Any, r: Any) -> tuple[Array, Array]:
    R = as_square(R, "R in reset=(R, r)")
    return R, as_vector(r, "r in reset=(R, r)", len(R), fill=np.isscalar(r) and r == 0)


def _as_ramp(rise: Any, period: Any) -> tuple[float, float]:
    return as_number(rise, "the ramp's rise"), as_positive(period, "the ramp's period")
