"""Driving the compiled loop, and taking the decisions that it leaves to Python."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from psas_control.base.arrays import Array
from psas_control.engine.advance import FINISHED, NEEDS_PYTHON, RESUMABLE, advance
from psas_control.engine.catalogue import Catalogue
from psas_control.engine.flow.curved import follow_curve
from psas_control.engine.flow.sparse import complete_state
from psas_control.engine.flow.window import Window
from psas_control.engine.history import Ending, History
from psas_control.engine.switching import zeno
from psas_control.engine.switching.choice import Chooser
from psas_control.engine.switching.crossing import UNPLACED
from psas_control.engine.switching.jumps import UNCLEAR
from psas_control.engine.switching.regimes import snapped
from psas_control.engine.tables import (
    DIVERGED,
    PAUSED,
    REACHED,
    STIFF_PAUSED,
    WATCH,
    ArcLog,
    Knots,
    new_cursor,
    new_log,
)
from psas_control.engine.tolerances import CONTACT

# Arcs for each call of the compiled loop.
FIRST_CHUNK = 256
LARGEST_CHUNK = 2**18
FIRST_VALUES = 2**14  # Of states, for which a new log has room.
# A guard that trips without a switch is given slack, up to this share of its terms. If it then
# trips so many times more, the run is stuck.
MOST_SLACK = 1e-11
MOST_STALLS = 200
MOST_STIFF_PAUSES = 5
ONE = slice(1)


def run(
    catalogue: Catalogue,
    state: Array,
    until: float | Knots,
    codes: Sequence[int | None] | None = None,
    *,
    max_switches: int,
    max_pauses: float = np.inf,
    patience: float = 0.0,
    size: Array | None = None,
) -> History:
    """Run from time 0. `codes` are the regimes to start in, wherever they are admissible.

    A pause is a fixed amount of work spent inside one arc, a few hundredths of a second.
    Within the time `patience` of the last switch, the pauses of an exact arc are not counted.
    `size` is the scale of the state's rounding errors, where that exceeds the state itself.
    """
    knots = until if isinstance(until, Knots) else Knots(np.array([until]), np.zeros((1, 0)))
    z = np.append(catalogue.layout.completed(state), knots.values[0])
    runner = _Runner(catalogue, z, knots, max_switches, max_pauses)
    runner.patience = patience
    if size is not None:
        runner.cursor.size[: len(size)] += size
    ending = runner.start(codes or [None] * len(catalogue.layout.parts))
    while ending is None:
        ending = runner.go_on()
    return runner.history(ending)


class _Runner:
    def __init__(
        self, catalogue: Catalogue, z: Array, knots: Knots, max_switches: int, max_pauses: float
    ) -> None:
        self.catalogue = catalogue
        self.knots = knots
        self.switches_left = max_switches
        self.pauses_left = max_pauses
        self.patience = 0.0
        self.tables = catalogue.tables()
        self.cursor = new_cursor(len(z), *self.tables)
        self.cursor.z[:] = z
        self.cursor.size[:] = np.abs(z)
        self.clock = self.cursor.clock[0]
        self.clock["entered"] = -1
        self.first_slots = self.cursor.slots
        self.log = new_log(FIRST_CHUNK, len(z), min(FIRST_CHUNK, 8 + FIRST_VALUES // len(z)))
        self.count = self.rows = 0  # Of the log's arcs, and of its states.
        self.curves: dict[int, Callable[[Array], Array]] = {}
        self.stalls = 0
        self.longest_dwell = 0.0
        self.next_zeno_check = 0
        self.stiff_pauses = 0  # In a row, of a stiff slide that is being integrated.
        self.pile_up: tuple[float, int] | None = None

    def start(self, codes: Sequence[int | None]) -> Ending | None:
        layout = self.catalogue.layout
        slots = self.cursor.slots
        unplaced: Iterable[int] = range(len(slots))
        if not layout.jumps and all(code is None for code in codes):
            slots[0] = UNPLACED
            advance(*self.tables, self.cursor, self.knots, self.log)
            unplaced = np.flatnonzero(slots == UNPLACED)
            slots[unplaced] = self.tables.regimes.first_slot[unplaced]
            self._refresh_tables()
        for index in map(int, unplaced):
            part = layout.parts[index]
            code = codes[index]
            point = np.append(self.cursor.z[layout.states_of(index)], 1)
            if code is None and not any(map(len, part.guards)):
                whole = np.append(self.cursor.z, 1)
                firsts = (m for m, row in part.first_modes if layout.lift(0, row[None]) @ whole > 0)
                code = next(firsts, 0)
            elif code is None and len(part.controls[0]) and not part.has_memory:
                # On a boundary a closed loop starts as its controller does, in the lowest mode.
                holding = (
                    mode for mode, rows in enumerate(part.guards) if (rows @ point <= 0).all()
                )
                code = next(holding, None)
            elif code is None and part.has_memory:
                code = int(np.argmin([guards[0] @ point for guards in part.guards]))
            if ending := self._choose(index, code):
                return ending
        self.first_slots = self.cursor.slots.copy()
        self.clock["entered"] = -1
        self._find_due()
        return None

    def go_on(self) -> Ending | None:
        """Add arcs to the log, and deal with whatever ended the last of them."""
        is_entering = self.clock["entered"] >= 0
        if self.switches_left < is_entering:
            return Ending.SWITCH_LIMIT
        space = self._space(self.switches_left + 1 - is_entering)
        if all(slide.is_affine for slide in self.catalogue.slides(self.cursor.slots)):
            outcome, count = advance(*self.tables, self.cursor, self.knots, space)
        elif self.clock["due"]:
            outcome, count = advance(*self.tables, self.cursor, self.knots, space.between(ONE, ONE))
        else:
            outcome = self._follow_curve(space)
            count = 1
        self.count += count
        self.rows += int(np.count_nonzero(space.has_state[:count]))
        if self.clock["is_partial"]:
            complete_state(self.cursor)
        self.switches_left -= int(np.count_nonzero(space.entered[:count] >= 0))
        self.longest_dwell = max(self.longest_dwell, space.dwell[:count].max())
        ending = Ending.FINISHED if outcome == FINISHED else None
        if outcome == NEEDS_PYTHON:
            self._close_window()
            ending = self._decide(space.guard[count - 1])
        return Ending.PILED_UP if self._has_piled_up(ending) else ending

    def history(self, ending: Ending) -> History:
        time = float(self.clock["time"])
        state = self.cursor.z
        slots = self.cursor.slots
        if self.count == 0:  # Even a run that cannot start has its first state.
            self.log.set_first(0.0, 0.0, -1, 0.0, REACHED, True, state)
        if self.pile_up is not None:
            time, self.count = self.pile_up
        count = max(self.count, 1)
        arcs = self.log.between(slice(count), slice(np.count_nonzero(self.log.has_state[:count])))
        return History(
            self.catalogue, self.first_slots, arcs, self.curves, ending, time, state, slots
        )

    def _space(self, most: int) -> ArcLog:
        """Return the free part of the log, after growing it to what the pace so far suggests."""
        if self.count == len(self.log.time) or self.rows == len(self.log.state):
            done = self.clock["time"] / self.knots.times[-1]
            # A guess that falls just short costs a second copy of nearly the whole log.
            growth = max(1.1 / done if done > 1 / 64 else 8, 1.25)
            capacity, rows = (
                min(int(used * growth) + 1, used + most + LARGEST_CHUNK)
                for used in (self.count, self.rows)
            )
            full = self.log.between(slice(self.count), slice(self.rows))
            self.log = new_log(capacity, len(self.cursor.z), rows)
            for old, new in zip(full, self.log, strict=True):
                new[: len(old)] = old
        arcs = slice(self.count, self.count + min(most, LARGEST_CHUNK))
        return self.log.between(arcs, slice(self.rows, None))

    def _close_window(self) -> None:
        """Python may now move the state or change a regime, which a network's series would miss."""
        self.clock["is_partial"] = False
        if isinstance(self.cursor.memory, Window):
            self.cursor.memory.span["order"] = 0

    def _decide(self, guard: int) -> Ending | None:
        if guard == DIVERGED:
            return Ending.DIVERGED
        if self.clock["due"] == UNCLEAR:
            self._find_due()
            return None
        if self.clock["due"]:
            return Ending.QUEUE_FULL
        self.stiff_pauses = self.stiff_pauses + 1 if guard == STIFF_PAUSED else 0
        if self.stiff_pauses == MOST_STIFF_PAUSES:
            return Ending.TOO_STIFF
        if guard < 0:
            self.pauses_left -= guard in (PAUSED, STIFF_PAUSED) and not self._is_patient()
            self._refresh_tables()
            return Ending.WORK_LIMIT if self.pauses_left < 0 else None
        regimes = self.tables.regimes
        if guard >= regimes.slots["trigger"][regimes.owner[guard]]:  # It ended a curved slide.
            self.clock["due"] = guard
            return None
        for slide in self.catalogue.slides(self.cursor.slots):
            for face in slide.faces[::-1]:
                self.cursor.z[:] = snapped(self.cursor.z, self.cursor.size, face)
        part, present = self.catalogue.names[regimes.owner[guard]]
        ending = self._choose(part, present)
        if self.clock["entered"] >= 0:
            self.stalls = 0
            return ending
        # At rest on a face, rounding would trip the guard forever.
        watch = self.cursor.watches[guard]
        self.stalls += watch["slack"] == MOST_SLACK
        watch["slack"] = min(4 * watch["slack"] + CONTACT, MOST_SLACK)
        return Ending.STUCK if self.stalls > MOST_STALLS else ending

    def _is_patient(self) -> bool:
        """Return whether the last arc was exact, and ended within `patience` of a switch."""
        if not self.patience or self.count - 1 in self.curves:
            return False
        is_switch = self.log.entered[: self.count] >= 0
        last_switch = self.log.time[: self.count][is_switch].max(initial=0.0)
        return bool(self.clock["time"] - last_switch < self.patience)

    def _choose(self, part: int, present: int | None) -> Ending | None:
        codes = self.catalogue.codes(self.cursor.slots)
        chooser = Chooser(self.catalogue, codes, part, self.cursor.z, self.cursor.size)
        admission = chooser.choose(present)
        if admission is None:
            return Ending.STUCK if chooser.is_surrounded() else Ending.LEFT_REGIONS
        regime = admission.regime
        slot = self.catalogue.slot(part, admission.regime.code)
        if slot != self.cursor.slots[part]:
            self.cursor.slots[part] = self.clock["entered"] = slot
        self._refresh_tables()
        record = self.tables.regimes.slots[slot]
        watches = self.cursor.watches[record["guard"] : record["trigger"] : 2]
        watches["contact"] = admission.contact
        if regime.code != present:
            watches["slack"] = 0
        return None

    def _find_due(self) -> None:
        """Do what `first_due` does, with as many derivatives as it takes."""
        record = self.tables.regimes.slots[self.cursor.slots[0]]
        cursor = self.cursor
        if not len(rows := np.arange(record["trigger"], record["end"], 2)):
            return
        codes = self.catalogue.codes(cursor.slots)
        signs, contact = Chooser(self.catalogue, codes, 0, cursor.z, cursor.size).trigger_signs()
        cursor.watches["contact"][rows] = contact
        cursor.watches["slack"][rows] = CONTACT * (signs == 0)
        self.clock["due"] = next(iter(rows[signs > 0]), 0)

    def _refresh_tables(self) -> None:
        self.tables = self.catalogue.tables(self.cursor.slots)
        watches = self.cursor.watches
        if extra := len(self.tables.regimes.owner) - len(watches):
            self.cursor = self.cursor._replace(watches=np.append(watches, np.zeros(extra, WATCH)))

    def _follow_curve(self, space: ArcLog) -> int:
        """Do for one integrated arc what the compiled loop does for an exact one."""
        cursor = self.cursor
        clock = self.clock
        knots = self.knots
        cell = self.catalogue.cell(self.catalogue.codes(cursor.slots))
        arc = follow_curve(
            cell, cursor.z.copy(), cursor.size, knots.times[clock["knot"]] - clock["time"]
        )
        records = self.tables.regimes.slots[cursor.slots]
        rows = [row for record in records for row in range(record["guard"], record["end"], 2)]
        guard = rows[arc.guard] if arc.guard >= 0 else arc.guard
        space.set_first(clock["time"], 0.0, clock["entered"], arc.dwell, guard, True, cursor.z)
        self.curves[self.count] = arc.path
        cursor.z[:] = arc.end
        cursor.size[:] = arc.size
        clock["entered"] = -1
        if guard != REACHED:
            clock["time"] = min(clock["time"] + arc.dwell, knots.times[clock["knot"]])
            if guard >= 0:
                cursor.z[:] = snapped(cursor.z, cursor.size, cell.guards[arc.guard])
            return NEEDS_PYTHON
        clock["time"] = knots.times[clock["knot"]]
        clock["knot"] += 1
        if clock["knot"] == len(knots.times):
            return FINISHED
        cursor.z[self.catalogue.layout.nstates :] = knots.values[clock["knot"]]
        return RESUMABLE

    def _has_piled_up(self, ending: Ending | None) -> bool:
        # A pile of switches can end in a slide on several faces, once rounding hides the rest.
        slides = self.catalogue.slides(self.cursor.slots)
        is_last = self.clock["entered"] >= 0 and any(len(slide.faces) > 1 for slide in slides)
        is_last |= ending is Ending.STUCK
        if self.count < self.next_zeno_check and ending is None and not is_last:
            return False
        if self.count > 4 and zeno.is_crowded(self.log.dwell[: self.count - 1], self.longest_dwell):
            self.next_zeno_check = self.count + self.count // 8
            self.pile_up = zeno.accumulation(self.history(Ending.FINISHED), is_last)
        return self.pile_up is not None
