"""A regulator that is offered for trial."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from psas_control import policy
from psas_control.base.arrays import Array
from psas_control.controllers.parts.generator import Generator
from psas_control.controllers.parts.part import as_table
from psas_control.controllers.parts.trims import Trims
from psas_control.controllers.regulation import Regulation
from psas_control.controllers.shape import Core
from psas_control.synthesis.task import Task


class Proposal(NamedTuple):
    """`sketch` is right at the design's period alone, which is enough to rule many out."""

    sketch: Regulation
    complete: Callable[[], Regulation]
    step: float  # The time between samples that it is made for.


def node_ratios(span: float, count: int) -> Array:
    """Return the periods of a schedule's nodes, over the design's."""
    measure = np.linspace(-span, span, count)
    return (1 + measure) / (1 - measure)


def regulation_for(
    task: Task,
    rows: list[Array],
    span: float,
    has_offsets: Sequence[bool],
    rhythm: Generator | Trims,
    core: Core | None = None,
) -> Regulation:
    """Gather each node's rows, which act on the departures from the operating point."""
    plant = task.model
    wanted = task.specification
    table = as_table(rows)
    table[..., -1] -= table[..., : plant.nstates] @ plant.rest.x
    table[:, : 2 * plant.ninputs, -1] += np.tile(plant.rest.u, 2)
    is_set = wanted.offset is not None and has_offsets[0]
    offset = wanted.offset if is_set else plant.rest.y[wanted.output]
    setpoints = np.array([wanted.period, wanted.amplitude, offset])
    shortest, longest = (wanted.period * ratio for ratio in policy.PERIOD_RANGE)
    outputs = tuple(wanted.outputs), tuple(map(bool, has_offsets))
    return Regulation(table, span, setpoints, (shortest, longest), *outputs, rhythm, core)
