"""The arguments that the simulations share, with python-control's conventions."""

from typing import Any

import loky
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_array, as_count, as_positive, as_times, as_vector
from psas_control.engine.layout import Layout
from psas_control.engine.tables import Knots

MAX_SWITCHES = 5_000_000


def as_span(timepts: ArrayLike) -> tuple[Array, bool]:
    """Return the output times, and whether `timepts` was only a final time.

    If `timepts` was only a final time, the times are ``[0, final]``. The caller then fills in the
    times between.
    """
    given = as_array(timepts, "timepts")
    if given.size == 1:
        return np.array([0.0, as_positive(given, "the final time")]), True
    return as_times(given), False


def as_inputs(inputs: ArrayLike, ninputs: int, ntimes: int | None) -> Array:
    """Validate `inputs`, and return them as an array.

    Its shape is (input,) for constants, and (input, time) for samples at the output times.
    """
    if isinstance(inputs, list | tuple) and ntimes and len({np.ndim(u) for u in inputs}) > 1:
        # The list mixes constants with samples.
        inputs = np.vstack([np.full(ntimes, u) if np.ndim(u) == 0 else u for u in inputs])
    values = as_array(0 if inputs is None else inputs, "inputs")
    if ninputs == 0:
        if values.any():
            raise ValueError(
                "this system has no inputs; for a start write initial_state=, and for inputs give "
                "its modes as (StateSpace, b)"
            )
        return np.zeros(0)
    if values.ndim == 0 or (values.size == ninputs and values.shape != (ninputs, ntimes)):
        return as_vector(values, "inputs", ninputs, fill=True)
    if ntimes is None:
        raise ValueError(
            f"inputs of shape {values.shape} are not {ninputs} constants; sampled inputs need "
            "their times as timepts, not one final time, and for a start write initial_state="
        )
    samples = np.atleast_2d(values)
    if samples.shape == (ntimes, 1) and ninputs == 1:
        samples = samples.T
    if samples.shape != (ninputs, ntimes):
        raise ValueError(
            f"inputs must have shape (input, time) = {(ninputs, ntimes)}, or be {ninputs} "
            f"constants; received {values.shape}. For a start write initial_state="
        )
    return samples[:, 0] if (samples == samples[:, :1]).all() else samples


def input_knots(elapsed: Array, forcing: Array) -> Knots:
    """Return the inputs `forcing` as straight-line segments between the times `elapsed`.

    Constant inputs give one empty segment, because the modes' equations already include them.
    """
    if forcing.ndim == 1:
        return Knots(elapsed[-1:].copy(), np.zeros((1, 0)))
    slopes = np.diff(forcing) / np.diff(elapsed)
    values = np.vstack([forcing[:, :-1], slopes]).T
    return Knots(elapsed[1:].copy(), np.ascontiguousarray(values))


def as_initial_modes(initial_mode: Any, layout: Layout, state: Array) -> list[int | None]:
    """Return each subsystem's initial mode, or None where the user leaves it open.

    `initial_mode` is None, one mode for all subsystems, or a list. `state` must lie in the region
    of each mode that is given.
    """
    nparts = len(layout.parts)
    given = [initial_mode] * nparts if np.ndim(initial_mode) == 0 else list(initial_mode)
    if len(given) != nparts:
        raise ValueError(f"initial_mode must be one mode or {nparts}, received {len(given)}")
    modes = [None if mode is None else as_count(mode, "initial_mode") for mode in given]
    for index, (part, mode) in enumerate(zip(layout.parts, modes, strict=True)):
        if mode is None:
            continue
        as_count(mode, "initial_mode", below=part.nmodes // part.copies)
        point = np.append(layout.completed(state)[layout.states_of(index)], 1)
        guards = part.guards[mode]
        if (guards @ point > 1e-12 * (np.abs(guards) @ np.abs(point))).any():
            raise ValueError(
                f"initial_mode {mode} does not hold at the initial state {point[:-1]}; "
                "leave it out, or start inside that mode's region"
            )
    return modes


def as_workers(workers: int | None) -> int:
    """Validate and return `workers`. If it is None, return the number of available CPU cores."""
    return loky.cpu_count() if workers is None else as_count(workers, "workers", least=1)
