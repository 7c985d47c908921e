"""Checks of the arguments that describe a network."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from psas_control.base.arrays import Array, IntArray
from psas_control.base.checks import as_array, as_square, as_vector
from psas_control.base.errors import warn
from psas_control.cycles.cycle import LimitCycle
from psas_control.model.systems.hybrid import HybridSystem
from psas_control.model.systems.system import SwitchingSystem, as_system
from psas_control.phase.on_cycle import wrapped_lags

HUBS = 8  # By default every oscillator listens to this many, so that links grow linearly.


def as_weights(weights: Any, count: int | None = None) -> Any:
    """Return the square matrix `weights` as a sparse matrix, with its diagonal set to zero."""
    if not scipy.sparse.issparse(weights):
        weights = as_square(weights, "weights")
    links = scipy.sparse.coo_array(weights)
    size = links.shape[0] if count is None else count
    if links.shape != (size, size) or size == 0:
        raise ValueError(
            "weights must be square, with a row and a column for each "
            f"oscillator, shape ({size}, {size}); received {links.shape}"
        )
    values = as_array(links.data, "weights")
    kept = (links.row != links.col) & (values != 0)
    return scipy.sparse.csr_array((values[kept], (links.row[kept], links.col[kept])), links.shape)


def as_oscillators(systems: Any, count: int, name: str, counted_in: str) -> list[Any]:
    """Return a list of `count` oscillators.

    `systems` is either such a list, or a single oscillator that is repeated. The items are checked
    but not converted. For error messages, `name` is this argument's name, and `counted_in` is the
    name of the argument that sets the count.
    """
    given = list(systems) if isinstance(systems, Sequence | np.ndarray) else [systems] * count
    if len(given) != count:
        raise ValueError(
            f"{name} has {len(given)} oscillators but {counted_in} is for {count}; "
            "give one oscillator for all, or one for each"
        )
    for each in given:
        system = as_system(each, f"each of {name}")
        if isinstance(system, HybridSystem):
            raise TypeError(f"{name} holds a HybridSystem; write the network as one hybrid_system")
        if not isinstance(system, SwitchingSystem):
            raise TypeError(f"{name} holds a Network; list its oscillators, network.systems")
    return given


def as_signal_kind(kind: Any, name: str, other: str) -> str:
    """Return `kind` after checking that it equals "states" or the string `other`.

    Any other value raises ValueError.
    """
    if not isinstance(kind, str) or kind not in ("states", other):
        raise ValueError(f'{name} must be "states" or "{other}", received {kind!r:.60}')
    return kind


def as_lags(lags: ArrayLike) -> Array:
    """Return `lags` relative to the first oscillator, in cycles, wrapped into [0, 1)."""
    lags = as_vector(lags, "lags")
    if len(lags) < 2:
        raise ValueError(
            "lags must have one entry for each of two or more oscillators, such as [0, 0.5]"
        )
    step = np.abs(np.diff(lags)).max()
    if step > 1.5:
        warn(
            f"lags are in cycles, so a step of {step:g} between two counts as {step % 1:g}; "
            "divide degrees by 360, and radians by 2 pi"
        )
    return wrapped_lags(lags - lags[0])


def as_graph(weights: Any, count: int) -> Any:
    """Return the coupling weights as a sparse matrix whose nonzero rows each sum to 1.

    If `weights` is None, every oscillator is driven by each of the first `HUBS` oscillators.
    """
    if weights is None:
        weights = scipy.sparse.csr_array(np.ones((count, min(count, HUBS))))
        weights.resize(count, count)
    graph = as_weights(weights, count)
    if (graph.data < 0).any():
        raise ValueError("weights must not be negative; the lags, not the signs, set the pattern")
    listeners, speakers = graph.nonzero()
    check_common_leader(listeners, speakers, count)
    totals = graph.sum(axis=1)
    return scipy.sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ graph


def as_through(through: str | None, cycles: list[LimitCycle]) -> str:
    """Return where the coupling acts on the oscillators: "inputs" or "states".

    If `through` is None, the result is "inputs" provided that every oscillator has an input.
    """
    have_inputs = all(cycle.system.ninputs for cycle in cycles)
    if through is None:
        return "inputs" if have_inputs else "states"
    if as_signal_kind(through, "through", "inputs") == "inputs" and not have_inputs:
        raise ValueError('an oscillator has no inputs; use through="states"')
    return through


def check_common_leader(listeners: IntArray, speakers: IntArray, count: int) -> None:
    """Raise ValueError unless some oscillator influences all the others, directly or not.

    Through link k, oscillator ``speakers[k]`` influences oscillator ``listeners[k]``.
    """
    graph = scipy.sparse.csr_array((np.ones(len(listeners)), (listeners, speakers)), (count, count))
    ngroups, groups = connected_components(graph, connection="strong")
    is_between = groups[listeners] != groups[speakers]
    # Two groups that each hear no other group can drift apart.
    deaf = np.setdiff1d(np.arange(ngroups), groups[listeners[is_between]])
    if len(deaf) > 1:
        first, second = sorted(int(np.argmax(groups == group)) for group in deaf[:2])
        raise ValueError(
            f"no chain of links joins oscillators {first} and {second} to a common leader, so "
            "nothing fixes the lag between them; add a link"
        )
