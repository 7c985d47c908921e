"""Joining oscillators on a graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_array, as_matrix
from psas_control.model.systems.network import Network
from psas_control.model.systems.system import SwitchingSystem, as_system
from psas_control.networks.arguments import as_oscillators, as_signal_kind, as_weights


def couple(
    systems: Any,
    weights: Any,
    coupling: ArrayLike,
    *,
    through: str = "states",
    sense: str = "states",
    name: str | None = None,
) -> Network:
    """Return a network of oscillators that are joined by linear diffusive coupling.

    The derivative of oscillator i's state ``x_i`` gains the term
    ``sum_j weights[i, j] * coupling @ (x_j - x_i)``.

    Parameters
    ----------
    systems : SwitchingSystem, or a list with one for each oscillator
        A result that contains a system, such as a `Design`, is also accepted. The oscillators need
        not be identical.
    weights : array_like or sparse matrix, (oscillator, oscillator)
        Entry (i, j) says how strongly oscillator j acts on oscillator i. The diagonal has no
        effect.
    coupling : array_like
        The gain matrix from the sensed signals to the driven signals. A number stands for that
        multiple of the identity. A list gives a separate matrix for each driven oscillator.
    through : "states" or "inputs", optional
        With "inputs", the coupling term is added to the oscillator's inputs instead of its state
        derivative. For a controlled plant, the term is added to the control signal.
    sense : "states" or "outputs", optional
        With "outputs" the differences are ``y_j - y_i``, so the oscillators may differ in their
        numbers of states.
    name : str, optional

    Returns
    -------
    Network
        The oscillators' states, inputs and outputs are stacked in order. The network can be passed
        to `switching_response`, `find_limit_cycle` and `locked_states`.

    See Also
    --------
    design_pattern, locked_states, interaction_function

    References
    ----------
    The manual: ``docs/networks.md``.

    Examples
    --------
    >>> plant = ct.ss([[0, 1], [-4, -0.4]], [[0], [1]], [[1, 0]], 0)
    >>> design = psas.synthesize(plant, period=2, amplitude=0.5)
    >>> pair = psas.couple(design, [[0, 1], [1, 0]], [[0, 0.05]], through="inputs")
    >>> psas.switching_response(pair, [0, 10], initial_state=[1, 0, 0, 1]).modes.shape
    (2, 2)
    """
    through = as_signal_kind(through, "through", "inputs")
    sense = as_signal_kind(sense, "sense", "outputs")
    weights = as_weights(weights)
    given = as_oscillators(systems, weights.shape[0], "systems", "weights")
    parts = [as_system(each) for each in given]
    sensors = [_sensor(system, sense, index) for index, system in enumerate(parts)]
    widths = sorted({len(rows) for rows, _ in sensors})
    if len(widths) > 1:
        remedy = 'couple them with sense="outputs"' if sense == "states" else "give them the same"
        raise ValueError(
            f"the oscillators have {widths} {sense}, which cannot be compared; {remedy}"
        )
    heights = [getattr(system, f"n{through}") for system in parts]
    gains = _gains(coupling, heights, widths[0], through)
    differences = -laplacian(weights)
    drive = block_diagonal(gains) @ scipy.sparse.kron(differences, np.eye(widths[0]), "csr")
    links = drive @ block_diagonal([rows for rows, _ in sensors])
    offsets = np.array([offset for _, offset in sensors])
    # Only differences count, so equal offsets give a bias of exactly zero.
    bias = drive @ (offsets - offsets[0]).ravel()
    return joined(parts, links, bias, through, name)


def joined(
    systems: Sequence[SwitchingSystem], links: Any, bias: Array, through: str, name: str | None
) -> Network:
    """Return the network of `systems` with the coupling signal ``links @ x + bias``.

    Here x stacks all oscillators' states. The signal is added to the state derivatives if `through`
    is "states", and otherwise to the inputs.
    """
    if through == "states":
        return Network(systems, links, state_bias=bias, name=name)
    return Network(systems, None, links, input_bias=bias, name=name)


def laplacian(weights: Any) -> Any:
    """Return the graph Laplacian of `weights`, as a sparse matrix.

    Entry i of its product with a vector x is ``sum_j weights[i, j] * (x_i - x_j)``.
    """
    return scipy.sparse.diags_array(weights.sum(axis=1)) - weights


def block_diagonal(blocks: Sequence[ArrayLike]) -> Any:
    """Return a sparse block-diagonal matrix that stores no zeros."""
    sparse_blocks = [scipy.sparse.coo_array(block) for block in blocks]
    matrix = scipy.sparse.csr_array(scipy.sparse.block_diag(sparse_blocks))
    matrix.eliminate_zeros()
    return matrix


def _sensor(system: SwitchingSystem, sense: str, index: int) -> tuple[Array, Array]:
    """Return C and c such that ``C @ x + c`` is the signal that `system` sends to the others.

    `sense` says whether that signal is the state x or the outputs. `index` is the oscillator's
    number, for error messages.
    """
    if sense == "states":
        return np.eye(system.nstates), np.zeros(system.nstates)
    first = system.modes[0]
    for mode in system.modes:
        is_like_first = np.array_equal(mode.C, first.C) and np.array_equal(mode.c, first.c)
        if mode.D.any() or not is_like_first:
            raise ValueError(
                f"the outputs of oscillator {index} depend on its mode or directly on its inputs, "
                'so they are no fixed function of its state; couple with sense="states"'
            )
    return first.C, first.c


def _gains(coupling: Any, heights: list[int], width: int, through: str) -> list[Array]:
    """Return, for each oscillator, the gain matrix of the coupling that acts on it.

    Matrix i has ``heights[i]`` rows for the signals that are driven, and `width` columns for the
    signals that are sensed.
    """
    if not any(heights):
        raise ValueError(
            'the oscillators have no inputs; couple them with through="states", '
            "or give their modes as (StateSpace, b)"
        )
    is_list = isinstance(coupling, Sequence | np.ndarray) and np.iterable(coupling)
    lists_matrices = is_list and len(coupling) > 0 and all(np.ndim(each) == 2 for each in coupling)
    if not lists_matrices:
        shared = {height: _as_gain(coupling, height, width, through) for height in set(heights)}
        return [shared[height] for height in heights]
    if len(coupling) != len(heights):
        raise ValueError(
            f"coupling must be one matrix or {len(heights)} of them, received {len(coupling)}"
        )
    return [_as_gain(each, h, width, through) for each, h in zip(coupling, heights, strict=True)]


def _as_gain(coupling: Any, height: int, width: int, through: str) -> Array:
    """Return `coupling` as a matrix of shape (height, width).

    A scalar is multiplied by the identity matrix.
    """
    if scipy.sparse.issparse(coupling):
        coupling = coupling.toarray()
    gain = as_array(coupling, "coupling")
    if gain.ndim == 0 and height == width:
        return gain * np.eye(width)
    name = f"coupling (from {width} sensed signals to {height} {through})"
    return as_matrix(gain, name, height, width)
