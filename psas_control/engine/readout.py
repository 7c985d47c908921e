"""The signals that follow from the states and the regimes: modes, outputs and controls."""

from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array, BoolArray, IntArray
from psas_control.engine.catalogue import Catalogue
from psas_control.engine.tables import Samples


class Signals(NamedTuple):
    """The sampled signals of a run.

    `states`, `outputs` and `controls` have the shape (signal, time). `modes` and `sliding` have the
    shape (subsystem, time).
    """

    states: Array
    outputs: Array
    controls: Array
    modes: IntArray
    sliding: BoolArray


def mode_numbers(catalogue: Catalogue) -> IntArray:
    """Return the mode number that users see for each mode and sliding motion in `catalogue`.

    A sliding motion gets the highest mode number of its subsystem plus one.
    """
    parts = catalogue.layout.parts
    return np.array([parts[part].mode_number(code) for part, code in list(catalogue.names)])


def read_out(catalogue: Catalogue, samples: Samples) -> Signals:
    """Return the states, outputs, controls and modes at the samples of a run.

    During sliding, a signal is the weighted mean of its values in the adjoining modes. For the
    control, that mean is the equivalent control.
    """
    layout = catalogue.layout
    points = np.ones((layout.size + 1, len(samples.states)))
    points[:-1] = samples.states.T
    outputs = []
    controls = []
    for index, (part, slots) in enumerate(zip(layout.parts, samples.slots.T, strict=True)):
        outputs.append(_signal(catalogue, index, part.outputs, slots, points))
        controls.append(_signal(catalogue, index, part.controls, slots, points))
    modes = mode_numbers(catalogue).take(samples.slots).T
    sliding = (samples.slots >= catalogue.nmodes).T
    return Signals(points[: layout.nshown], _stacked(outputs), _stacked(controls), modes, sliding)


def _stacked(signals: list[Array]) -> Array:
    """Return the arrays `signals` stacked vertically. A single array is not copied."""
    return signals[0] if len(signals) == 1 else np.vstack(signals)


def _signal(
    catalogue: Catalogue, part: int, maps: tuple[Array, ...], slots: IntArray, points: Array
) -> Array:
    """Return one subsystem's outputs or controls at each column ``[state, 1]`` of `points`.

    `maps` holds the affine map for each mode. `slots` holds the table index of the mode or sliding
    motion that is active at each column.
    """

    def in_mode(mode: int) -> Array:
        rows = catalogue.layout.lift(part, maps[mode])
        if len(catalogue.layout.parts) == 1:
            return rows @ points
        used = rows.any(axis=0)
        return rows[:, used] @ points[used]

    if not len(maps[0]):
        return points[:0].copy()
    values = in_mode(0)
    if len({rows.tobytes() for rows in maps}) == 1:  # All modes have the same map.
        return values
    for slot in np.flatnonzero(np.bincount(slots)):
        code = catalogue.names[slot][1]
        at = slots == slot
        if code >= len(maps):
            slide = catalogue.regime(part, code).slide
            assert slide is not None
            by_mode = np.array([in_mode(mode)[:, at] for mode in slide.modes])
            weights = slide.weights(points[:, at])
            values[:, at] = by_mode[0] + np.einsum("mt,mst->st", weights, by_mode - by_mode[0])
        elif code > 0:
            np.copyto(values, in_mode(code), where=at)
    return values
