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
    """Return the `count` periods at which to compute gains, as multiples of the design's period.

    They lie on both sides of 1, and a larger `span` spreads them further. For example, a `span` of
    1/3 covers 0.5 to 2.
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
    """Collect the gains and the task's setpoints into the constants that define a regulator.

    `rhythm` is the gain schedule, and `span` is its width, as in `node_ratios`. `has_offsets` marks
    the outputs whose offset can be set. `core` is the signal generator, if there is one.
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
