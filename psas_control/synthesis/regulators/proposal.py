"""A regulator that is offered for trial."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from psas_control import policy
from psas_control.base.arrays import Array
from psas_control.controllers.parts.generator import Generator
from psas_control.controllers.parts.schedule import Setpoints
from psas_control.controllers.parts.trims import Trims
from psas_control.controllers.regulation import Regulation
from psas_control.controllers.shape import Core
from psas_control.synthesis.task import Task


class Proposal(NamedTuple):
    """A regulator to be tested, whose full gain schedule is computed only on demand.

    `sketch` has gains for the specified period only. These gains are enough to rule out many
    proposals. Calling `complete` gives the regulator with gains for its whole range of periods.
    """

    sketch: Regulation
    complete: Callable[[], Regulation]
    step: float  # The time between samples that it is made for.


SKETCH_RATIOS = np.ones(2)  # A sketch has the fewest nodes, both at the design's period.


def node_ratios(span: float, count: int) -> Array:
    """Return the `count` periods of a gain schedule, each divided by the design's period.

    For a returned ratio r, the values ``(r - 1) / (r + 1)`` are evenly spaced from ``-span`` to
    `span`.
    """
    measure = np.linspace(-span, span, count)
    return (1 + measure) / (1 - measure)


def stacked(nodes: Sequence[Any]) -> Any:
    """Return the gains for several periods, stacked into one named tuple of arrays.

    Each of the `nodes` is a named tuple of the gains for one period. In the result, the first axis
    of each array indexes those periods.
    """
    return nodes[0]._make(map(np.array, zip(*nodes, strict=True)))


def regulation_for(
    task: Task,
    span: float,
    has_offsets: Sequence[bool],
    rhythm: Generator | Trims,
    core: Core | None = None,
) -> Regulation:
    """Return a regulator's constants, with the setpoints taken from the task.

    `rhythm` holds the gains, scheduled over a range of periods whose width is set by `span`.
    `has_offsets` says which outputs' offsets the input can set. `core` is the controller's own
    oscillator, if it has one.
    """
    specification = task.specification
    is_set = specification.offset is not None and has_offsets[0]
    offset: Any = specification.offset if is_set else task.model.rest.y[specification.output]
    setpoints = Setpoints(specification.period, specification.amplitude, offset)
    shortest, longest = (specification.period * ratio for ratio in policy.PERIOD_RANGE)
    outputs = tuple(specification.outputs)
    return Regulation(
        rhythm, span, setpoints, (shortest, longest), outputs, tuple(has_offsets), core
    )
