"""Switching systems joined by linear links, whose modes are never listed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_array, as_vector
from psas_control.base.report import Section
from psas_control.engine.layout import Layout, Part
from psas_control.model.systems.mode import Mode
from psas_control.model.systems.piecewise import PiecewiseSystem, layout_of
from psas_control.model.systems.system import SwitchingSystem


class Network(PiecewiseSystem):
    """Oscillators whose states, inputs and outputs are stacked in order. Build one with `couple`.

    With x the stacked state, ``state_coupling @ x + state_bias`` is added to x'. The oscillators'
    inputs are the network's external inputs plus ``input_coupling @ x + input_bias``.

    Attributes
    ----------
    systems : tuple of SwitchingSystem
        The oscillators, uncoupled.
    state_coupling, input_coupling : scipy.sparse.csr_array
    state_bias, input_bias : ndarray
    """

    def __init__(
        self,
        systems: Sequence[SwitchingSystem],
        state_coupling: Any = None,
        input_coupling: Any = None,
        *,
        state_bias: ArrayLike = 0,
        input_bias: ArrayLike = 0,
        name: str | None = None,
    ) -> None:
        self._systems = systems = _as_systems(systems)
        labels = {
            f"{kind}s": [
                f"osc{index}_{label}"
                for index, system in enumerate(systems)
                for label in getattr(system, f"{kind}_labels")
            ]
            for kind in ("state", "input", "output")
        }
        super().__init__({kind: len(names) for kind, names in labels.items()}, name, **labels)
        self._state_coupling = self._as_links(state_coupling, "state_coupling", self.nstates)
        self._input_coupling = self._as_links(input_coupling, "input_coupling", self.ninputs)
        self._state_bias = as_vector(state_bias, "state_bias", self.nstates, fill=True)
        self._input_bias = as_vector(input_bias, "input_bias", self.ninputs, fill=True)

    @property
    def systems(self) -> tuple[SwitchingSystem, ...]:
        return self._systems

    @property
    def state_coupling(self) -> Any:
        return self._copy_of(self._state_coupling, self.nstates)

    @property
    def input_coupling(self) -> Any:
        return self._copy_of(self._input_coupling, self.ninputs)

    @property
    def state_bias(self) -> Array:
        return self._state_bias

    @property
    def input_bias(self) -> Array:
        return self._input_bias

    def _as_links(self, links: Any, name: str, nrows: int) -> Any:
        """Return a coupling matrix as a sparse copy, or None if there is none.

        The shape is checked here, because the compiled engine trusts it.
        """
        if links is None:
            return None
        given = links if scipy.sparse.issparse(links) else as_array(links, name)
        if given.shape != (nrows, self.nstates):
            raise ValueError(
                f"{name} must have shape {(nrows, self.nstates)}, received {given.shape}; "
                "couple builds it from a graph's weights"
            )
        matrix = scipy.sparse.csr_array(given, copy=True)
        as_array(matrix.data, name)  # Refuses entries that are not real and finite.
        return matrix.astype(float)

    def _copy_of(self, links: Any, nrows: int) -> Any:
        return scipy.sparse.csr_array((nrows, self.nstates)) if links is None else links.copy()

    def _split(self, stacked: Array, kind: str = "states") -> list[Array]:
        """Split the network's states or inputs along axis 0, into one array for each oscillator."""
        sizes = [getattr(system, f"n{kind}") for system in self.systems]
        return np.split(stacked, np.cumsum(sizes)[:-1])

    def _build_layout(self) -> Layout:
        state_biases = self._split(self.state_bias)
        input_biases = self._split(self.input_bias, "inputs")
        parts = [
            _biased(layout_of(system).parts[0], on_states, on_inputs)
            for system, on_states, on_inputs in zip(
                self.systems, state_biases, input_biases, strict=True
            )
        ]
        return Layout(parts, self._state_coupling, self._input_coupling)

    def _mode_at(self, x: Array, v: Array) -> Mode:
        links = self.input_coupling
        bias = self.input_bias
        inputs = self._split(v + links @ x + bias, "inputs")
        modes = list(map(SwitchingSystem._mode_at, self.systems, self._split(x), inputs))
        A, B, C, D = (scipy.linalg.block_diag(*(getattr(m, key) for m in modes)) for key in "ABCD")
        b = np.concatenate([m.b for m in modes])
        c = np.concatenate([m.c for m in modes])
        A = A + self.state_coupling + B @ links
        b = b + self.state_bias + B @ bias
        return Mode(A, b, B=B, C=C + D @ links, c=c + D @ bias, D=D)

    def _describe(self) -> tuple[str, list[Section]]:
        channels = {"states": self.state_coupling, "inputs": self.input_coupling}
        through = " and ".join(kind for kind, links in channels.items() if links.count_nonzero())
        rows = [
            ("oscillators", len(self.systems)),
            ("states", self.nstates),
            ("inputs", self.ninputs),
            ("outputs", self.noutputs),
            ("coupled through", through or "nothing"),
        ]
        return f"Network {self.name}", [Section(rows)]


def _as_systems(systems: Any) -> tuple[SwitchingSystem, ...]:
    given = tuple(systems) if np.iterable(systems) else ()
    if not given or not all(isinstance(system, SwitchingSystem) for system in given):
        raise TypeError(
            "systems must be a list of one or more SwitchingSystem; couple also takes designs, "
            "or one oscillator for all"
        )
    return given


def _biased(part: Part, state_bias: Array, input_bias: Array) -> Part:
    """Return an oscillator's matrices `part`, with the coupling's constant terms built in.

    `state_bias` is added to the state's derivative, and `input_bias` to the inputs.
    """
    if not (state_bias.any() or input_bias.any()):
        return part

    def shifted(maps: tuple[Array, ...], extra: Array | float = 0.0) -> tuple[Array, ...]:
        constants = (rows[:, part.nstates :] @ np.append(input_bias, 1) + extra for rows in maps)
        return tuple(np.column_stack([r[:, :-1], c]) for r, c in zip(maps, constants, strict=True))

    return replace(
        part,
        fields=shifted(part.fields, state_bias),
        outputs=shifted(part.outputs),
        controls=shifted(part.controls),
    )
