"""The regimes and cells of one system, built when first needed and shared by all its runs."""

import functools
import math
import threading
import weakref
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.base.linalg import power_rate
from psas_control.engine.advance import Flows
from psas_control.engine.cell import Cell
from psas_control.engine.flow.dense import dense_flows
from psas_control.engine.flow.sparse import sparse_flows
from psas_control.engine.layout import Layout
from psas_control.engine.switching.junction import Junction
from psas_control.engine.switching.regimes import build_regime
from psas_control.engine.switching.sliding import Slide
from psas_control.engine.tables import Block, Regimes, pack_regimes, regime_block

# A small, stiff network is worth tabulating cell by cell, to drop its fast poles.
MOST_TABULATED_PARTS = 8  # The number of cells grows exponentially with the parts.
LEAST_TABULATED_STIFFNESS = 1e3  # The fastest pole over the slowest.


class Tables(NamedTuple):
    flows: Flows
    regimes: Regimes


class Catalogue:
    """A cache of one system's modes and sliding motions, with their data for compiled code.

    Each mode or sliding motion gets an index, called its slot, when a run first needs it. Nothing
    is ever removed. If `is_staged` is true, fast poles are dropped from the dynamics once they have
    decayed. Preparing for this takes time, so a short run is faster with `is_staged` false.
    """

    def __init__(self, layout: Layout, is_staged: bool = True) -> None:
        self.layout = layout
        self._is_staged = is_staged
        self.nmodes = sum(part.nmodes for part in layout.parts)  # Later slots are slides.
        self.regime = functools.lru_cache(256)(functools.partial(build_regime, layout))
        cached_cells = max(2, 1_000_000 // (layout.size + 30) ** 2)
        self.cell = functools.lru_cache(cached_cells)(self._cell)
        self.names: list[tuple[int, int]] = []  # The (part, code) in each slot.
        self._slots: dict[tuple[int, int], int] = {}
        self._blocks: list[Block] = []
        self._cells: dict[tuple[int, ...], Cell] = {}
        self._living = weakref.WeakValueDictionary[tuple[int, ...], Cell]()
        self._tables: Tables | None = None
        self._lock = threading.RLock()
        self._is_dense = len(layout.parts) == 1 or _is_small_and_stiff(layout)
        for index, part in enumerate(layout.parts):
            for mode in range(part.nmodes):
                self.slot(index, mode)

    def slot(self, part: int, code: int) -> int:
        """Return the table index of the mode or sliding motion `code` of the subsystem `part`.

        The mode or sliding motion is added to the tables if it is new.
        """
        with self._lock:
            if (part, code) not in self._slots:
                slot = len(self.names)
                self._slots[part, code] = slot
                self.names.append((part, code))
                self._blocks.append(regime_block(self.layout, self.regime(part, code)))
                self._tables = None
                if len(self.layout.parts) == 1:
                    self._cells[(slot,)] = self.cell((code,))
            return self._slots[part, code]

    def codes(self, slots: IntArray) -> tuple[int, ...]:
        """Return the code of the mode or sliding motion at each table index in `slots`.

        A code identifies a mode or a sliding motion within its own subsystem.
        """
        return tuple(self.names[slot][1] for slot in slots)

    def slides(self, slots: IntArray) -> list[Slide | Junction]:
        """Return the sliding motions at the table indices `slots`, skipping ordinary modes."""
        regimes = (self.regime(*self.names[slot]) for slot in slots[slots >= self.nmodes])
        return [regime.slide for regime in regimes if regime.slide]

    def tables(self, slots: IntArray | None = None) -> Tables:
        """Return the arrays that compiled code needs to simulate the modes and slides seen so far.

        `slots` selects one mode or slide for each subsystem. If it is given, the arrays also
        describe the whole system's flow in that combination of modes.
        """
        with self._lock:
            if self._is_dense and slots is not None and tuple(slots) not in self._cells:
                self._cells[tuple(slots)] = self.cell(self.codes(slots))
                self._tables = None
            if self._tables is None:
                regimes = pack_regimes(self.layout, self._blocks)
                self._tables = Tables(self._flows(regimes), regimes)
            return self._tables

    def guard(self, row: int) -> Array:
        """Return the guard stored at index `row`, as dense coefficients of ``[state, 1]``."""
        rows = self.tables().regimes.rows
        dense = np.zeros(self.layout.size + 1)
        entries = slice(rows.start[row], rows.start[row + 1])
        dense[rows.column[entries]] = rows.weight[entries]
        dense[-1] = rows.constant[row]
        return dense

    def _cell(self, codes: tuple[int, ...]) -> Cell:
        """Return the whole system's dynamics when subsystem i is in the mode or slide ``codes[i]``.

        The result is the same `Cell` object as before, if anything still refers to that object.
        """
        cell = self._living.get(codes)
        if cell is None:
            regimes = [self.regime(part, code) for part, code in enumerate(codes)]
            cell = Cell(self.layout, regimes, self._is_staged)
            self._living[codes] = cell
        return cell

    def _flows(self, regimes: Regimes) -> Flows:
        """Return the data for stepping the state forward in compiled code.

        The data is dense for a single system or a small stiff network, and otherwise sparse.
        """
        if not self._is_dense:
            rate = max(map(power_rate, _distinct_matrices(self.layout)))
            return sparse_flows(regimes, 1 / rate if rate else math.inf)
        if not self._cells:
            self._cells[tuple(regimes.first_slot[:-1])] = self.cell((0,) * len(self.layout.parts))
        return dense_flows(list(self._cells), list(self._cells.values()))


def _distinct_matrices(layout: Layout) -> list[Array]:
    """Return the distinct state matrices among all modes of all subsystems."""
    matrices = (field[:, : part.nstates] for part in layout.parts for field in part.fields)
    return list({A.tobytes(): A for A in matrices}.values())


def _is_small_and_stiff(layout: Layout) -> bool:
    if len(layout.parts) > MOST_TABULATED_PARTS:
        return False
    speeds = np.abs(np.concatenate([np.linalg.eigvals(A) for A in _distinct_matrices(layout)]))
    speeds = speeds[speeds > 1e-12 * speeds.max()]
    return len(speeds) > 0 and speeds.max() > LEAST_TABULATED_STIFFNESS * speeds.min()
