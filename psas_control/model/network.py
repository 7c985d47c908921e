"""Switching systems joined by linear links, whose modes are never listed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from psas_control.engine.arrays import Array
from psas_control.engine.layout import Layout
from psas_control.model.base import PiecewiseSystem
from psas_control.model.mode import Mode
from psas_control.model.report import Section
from psas_control.model.system import SwitchingSystem


class Network(PiecewiseSystem):
    """Oscillators whose states, inputs and outputs are stacked in order. Build one with `couple`.

    Attributes
    ----------
    systems : tuple of SwitchingSystem
    """

    def __init__(
        self,
        systems: Sequence[SwitchingSystem],
        state_coupling: Any = None,
        input_coupling: Any = None,
        *,
        name: str | None = None,
    ) -> None:
        """`state_coupling` @ x adds to x', and `input_coupling` @ x to the inputs."""
        self.systems = tuple(systems)
        self._state_coupling, self._input_coupling = (
            None if links is None else scipy.sparse.csr_array(links, dtype=float, copy=True)
            for links in (state_coupling, input_coupling)
        )
        labels = {
            f"{kind}s": [
                f"osc{index}_{label}"
                for index, system in enumerate(systems)
                for label in getattr(system, f"{kind}_labels")
            ]
            for kind in ("state", "input", "output")
        }
        super().__init__({kind: len(names) for kind, names in labels.items()}, name, **labels)

    def _layout(self) -> Layout:
        parts = {id(system): system._part() for system in set(self.systems)}
        stacked = [parts[id(system)] for system in self.systems]
        return Layout(stacked, self._state_coupling, self._input_coupling)

    def _mode_at(self, x: Array, v: Array) -> Mode:
        states = np.split(x, np.cumsum([system.nstates for system in self.systems])[:-1])
        inputs = np.split(v, np.cumsum([system.ninputs for system in self.systems])[:-1])
        modes = list(map(SwitchingSystem._mode_at, self.systems, states, inputs))
        A, B, C, D = (scipy.linalg.block_diag(*(getattr(m, key) for m in modes)) for key in "ABCD")
        if self._state_coupling is not None:
            A = A + self._state_coupling
        if self._input_coupling is not None:
            A, C = A + B @ self._input_coupling, C + D @ self._input_coupling
        b, c = np.concatenate([m.b for m in modes]), np.concatenate([m.c for m in modes])
        return Mode(A, b, B=B, C=C, c=c, D=D)

    def _describe(self) -> tuple[str, list[Section]]:
        rows = [
            ("oscillators", len(self.systems)),
            ("states", self.nstates),
            ("inputs", self.ninputs),
            ("outputs", self.noutputs),
        ]
        return f"Network {self.name}", [Section(list(rows))]
