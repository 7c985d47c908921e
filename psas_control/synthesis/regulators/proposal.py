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
    """A regulator to be tried, whose gains for other periods are computed only on demand.

    `sketch` is right at the design's period alone, which is enough to rule many proposals out.
    """

    sketch: Regulation
    complete: Callable[[], Regulation]
    step: float  # The time between samples that it is made for.


SKETCH_RATIOS = np.ones(2)  # A sketch has the fewest nodes, both at the design's period.


def node_ratios(span: float, count: int) -> Array:
    """Return the period at each node of a gain schedule, as a ratio to the design's period."""
    measure = np.linspace(-span, span, count)
    return (1 + measure) / (1 - measure)


def stacked(nodes: Sequence[Any]) -> Any:
    """Return the gains of several nodes as one named tuple, whose arrays begin with the node."""
    return nodes[0]._make(map(np.array, zip(*nodes, strict=True)))


def regulation_for(
    task: Task,
    span: float,
    has_offsets: Sequence[bool],
    rhythm: Generator | Trims,
    core: Core | None = None,
) -> Regulation:
    """Return the regulation that holds the task's setpoints with the gains in `rhythm`."""
    specification = task.specification
    is_set = specification.offset is not None and has_offsets[0]
    offset: Any = specification.offset if is_set else task.model.rest.y[specification.output]
    setpoints = Setpoints(specification.period, specification.amplitude, offset)
    shortest, longest = (specification.period * ratio for ratio in policy.PERIOD_RANGE)
    outputs = tuple(specification.outputs)
    return Regulation(
        rhythm, span, setpoints, (shortest, longest), outputs, tuple(has_offsets), core
    )
