"""A finished run: its arcs, how it ended, and its state at any time."""

import enum
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.engine.advance import replay
from psas_control.engine.catalogue import Catalogue
from psas_control.engine.cell import Cell
from psas_control.engine.flow.curved import follow_curve
from psas_control.engine.tables import REACHED, UNLISTED, ArcLog, Samples, new_cursor, new_log


class Ending(enum.Enum):
    """How a run ended."""

    FINISHED = enum.auto()
    SWITCH_LIMIT = enum.auto()
    WORK_LIMIT = enum.auto()
    DIVERGED = enum.auto()
    LEFT_REGIONS = enum.auto()
    STUCK = enum.auto()
    TOO_STIFF = enum.auto()
    PILED_UP = enum.auto()
    QUEUE_FULL = enum.auto()


@dataclass(frozen=True, eq=False)
class History:
    """The record of a finished simulation, with times measured from its start.

    A logged arc need not end in a switch: arcs also end at the breakpoints of sampled inputs.
    """

    catalogue: Catalogue
    first_slots: IntArray
    log: ArcLog
    curves: dict[int, Callable[[Array], Array]]  # The paths of the arcs that were integrated.
    ending: Ending
    end_time: float
    end_state: Array
    end_slots: IntArray

    @cached_property
    def arcs(self) -> ArcLog:
        """Return the log of arcs, after recomputing any initial states that were not stored."""
        log = self.log
        if len(log.state) == len(log.time):
            return log
        states = self.sample(log.time).states
        states[log.has_state] = log.state
        return log._replace(has_state=np.ones(len(states), dtype=bool), state=states)

    @cached_property
    def switches(self) -> IntArray | slice:
        """Return the indices of the arcs that begin with a switch.

        If every arc except the first begins with a switch, the result is a slice.
        """
        is_switch = self.log.entered >= 0
        return slice(1, None) if is_switch[1:].all() else np.flatnonzero(is_switch)

    @property
    def switch_arcs(self) -> IntArray:
        """Return the indices of the arcs that begin with a switch."""
        return np.flatnonzero(self.log.entered >= 0)

    @cached_property
    def landings(self) -> IntArray:
        """Return the indices of the arcs that begin with a switch, skipping instantaneous arcs.

        An arc is instantaneous if a jump (a reset of the state) ends it as soon as it begins.
        """
        switches = self.switch_arcs
        return switches[self.log.dwell[switches] > 0] if self.catalogue.layout.jumps else switches

    @cached_property
    def jumps(self) -> IntArray:
        """Return, for each arc, the index of the jump that starts it, or -1 if no jump does."""
        numbers = np.full(len(self.log.time), -1)
        arcs = self.switch_arcs
        table = self.catalogue.tables().regimes.jumps
        if len(table):
            numbers[arcs] = table["number"][self.log.guard[arcs - 1]]
        return numbers

    @property
    def shown_switches(self) -> IntArray | slice:
        """Return the indices of the arcs that begin with a switch, ignoring hidden jumps.

        A hidden jump is an internal event that is not reported to users.
        """
        jumps = self.catalogue.layout.jumps
        if not jumps:
            return self.switches
        # The last entry serves the arcs that begin with no jump, whose number is -1.
        is_shown = np.array([*(jump.is_shown for jump in jumps), True])[self.jumps]
        return np.flatnonzero(is_shown & (self.log.entered >= 0))

    @property
    def shown_end(self) -> Array:
        """Return the final state, without the internal timer and clock states."""
        return self.end_state[: self.catalogue.layout.nshown]

    @property
    def end_codes(self) -> tuple[int, ...]:
        return self.catalogue.codes(self.end_slots)

    @property
    def end_cell(self) -> Cell:
        return self.catalogue.cell(self.end_codes)

    @property
    def known_until(self) -> float:
        """Return the latest time at which the run can be sampled.

        This is normally the end time. It is slightly earlier if the switches piled up (Zeno
        behaviour).
        """
        return float(self.log.time[-1]) if self.ending is Ending.PILED_UP else self.end_time

    @cached_property
    def _tabulated_arcs(self) -> ArcLog:
        """Return the log of arcs, with nonlinear sliding marked so that `replay` skips it."""
        if not self.curves:
            return self.log
        guard = self.log.guard.copy()
        guard[[arc for arc in self.curves if arc < len(guard)]] = UNLISTED
        return self.log._replace(guard=guard)

    def sample(self, times: Array) -> Samples:
        """Return the state and the active modes or sliding motions at the increasing `times`.

        At the instant of a switch, the mode or sliding motion just entered is reported.
        """
        flows, regimes = self.catalogue.tables()
        cursor = new_cursor(self.catalogue.layout.size, flows, regimes)
        cursor.slots[:] = self.first_slots
        slots = np.empty((len(times), len(cursor.slots)), dtype=np.int64)
        out = Samples(np.empty((len(times), len(cursor.z))), slots)
        arcs = self._tabulated_arcs
        replay(flows, regimes, cursor, arcs, len(arcs.time), np.array(times), out)
        if self.curves:
            arc_of = np.searchsorted(self.log.time, times, "right") - 1
            for arc in self.curves.keys() & set(arc_of):
                within = slice(*np.searchsorted(arc_of, [arc, arc + 1]))
                out.states[within] = self.curves[arc](times[within] - self.log.time[arc]).T
        return out

    def codes_during(self, arcs: IntArray) -> list[tuple[int, ...]]:
        """Return a tuple of integer codes for each of `arcs`, with one code for each subsystem.

        The code identifies the subsystem's mode or sliding motion during that arc.
        """
        return [self.catalogue.codes(slots) for slots in self.slots_during(arcs).T]

    def slots_during(self, arcs: IntArray) -> IntArray:
        """Return the table index of each subsystem's mode or sliding motion during each of `arcs`.

        The array has the shape (subsystem, arc).
        """
        return np.array(
            [slots[np.searchsorted(at, arcs, "right")] for at, slots in self._by_part()]
        )

    def _by_part(self) -> Iterator[tuple[IntArray, IntArray]]:
        """Yield two arrays for each subsystem: when it switches, and which modes it visits.

        The first array holds the indices of the arcs that begin with a switch of that subsystem.
        The second array holds the table indices of its modes and slides in the order visited,
        including the initial mode.
        """
        switches = self.switch_arcs
        parts = self.catalogue.tables().regimes.slots["part"][self.log.entered[switches]]
        ends = np.bincount(parts, minlength=len(self.first_slots)).cumsum()
        groups = np.split(switches[np.argsort(parts, kind="stable")], ends[:-1])
        for first, at in zip(self.first_slots, groups, strict=True):
            yield at, np.append(first, self.log.entered[at])


def single_arc(catalogue: Catalogue, codes: tuple[int, ...], z: Array, dwell: float) -> History:
    """Return a `History` of one arc from the state `z`, known to last `dwell` without a switch.

    `codes` identifies the mode or sliding motion of each subsystem.
    """
    slots = np.array([catalogue.slot(part, code) for part, code in enumerate(codes)])
    catalogue.tables(slots)
    arcs = new_log(1, len(z))
    arcs.set_first(0.0, 0.0, -1, dwell, REACHED, True, z)
    cell = catalogue.cell(codes)
    curves = {} if cell.is_affine else {0: follow_curve(cell, z, np.abs(z), dwell).path}
    return History(catalogue, slots, arcs, curves, Ending.FINISHED, dwell, z, slots)
