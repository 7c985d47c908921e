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
from psas_control.engine.switching.rest import resting_place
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

FIRST_CHUNK = 256  # The arcs for which a new log has room.
FIRST_VALUES = 2**14  # The entries of states for which a new log has room.
LARGEST_CHUNK = 2**18  # The most arcs in one call of the compiled loop.
# A guard that trips without a switch is given slack, up to this share of its terms.
MOST_SLACK = 1e-11
# The run is stuck if guards that have all their slack trip so many times more.
MOST_STALLS = 200
# A slide is too stiff to integrate if it pauses so many times in a row.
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
    may_rest: bool = False,
) -> History:
    """Simulate from `state` at time 0, and return the `History` of the run.

    `codes` requests an initial mode or sliding motion for each subsystem. An impossible request is
    ignored. If `state` was computed from larger numbers, pass their magnitudes as `size`, so that
    its rounding error is judged correctly. With `may_rest`, the run continues after switches pile
    up (Zeno behaviour), if the state is certain to rest there.

    `max_pauses` limits the computing time: a long arc pauses every few hundredths of a second.
    Pauses within the simulated time `patience` after a switch are not counted, except during
    nonlinear sliding.
    """
    knots = until if isinstance(until, Knots) else Knots(np.array([until]), np.zeros((1, 0)))
    z = np.append(catalogue.layout.completed(state), knots.values[0])
    runner = _Runner(catalogue, z, knots, max_switches, max_pauses)
    runner.patience = patience
    runner.may_rest = may_rest
    if size is not None:
        runner.cursor.size[: len(size)] += size
    ending = runner.start(codes or [None] * len(catalogue.layout.parts))
    while ending is None:
        ending = runner.go_on()
    return runner.history(ending)


class _Runner:
    """A simulation in progress.

    Each method that advances the simulation returns an `Ending` if the run is over. Otherwise it
    returns None.
    """

    def __init__(
        self, catalogue: Catalogue, z: Array, knots: Knots, max_switches: int, max_pauses: float
    ) -> None:
        self.catalogue = catalogue
        self.knots = knots
        self.switches_left = max_switches
        self.pauses_left = max_pauses
        self.patience = 0.0
        self.may_rest = False
        self.tables = catalogue.tables()
        self.cursor = new_cursor(len(z), *self.tables)
        self.cursor.z[:] = z
        self.cursor.size[:] = np.abs(z)
        self.clock = self.cursor.clock[0]
        self.clock["entered"] = -1
        self.first_slots = self.cursor.slots
        self.log = new_log(FIRST_CHUNK, len(z), min(FIRST_CHUNK, 8 + FIRST_VALUES // len(z)))
        self.count = 0  # The arcs in the log.
        self.rows = 0  # The states in the log.
        self.curves: dict[int, Callable[[Array], Array]] = {}
        self.stalls = 0
        self.longest_dwell = 0.0
        self.next_zeno_check = 0
        self.stiff_pauses = 0  # In a row, of a stiff slide that is being integrated.
        self.pile_up: tuple[float, int] | None = None
        self.is_resting = False  # After switches that piled up.

    def start(self, codes: Sequence[int | None]) -> Ending | None:
        """Choose each subsystem's initial mode or sliding motion.

        Return an `Ending` if the run cannot start, and otherwise None.
        """
        layout = self.catalogue.layout
        slots = self.cursor.slots
        unplaced: Iterable[int] = range(len(slots))
        if not layout.jumps and all(code is None for code in codes):
            # The compiled code places every part whose mode is clear of rounding.
            slots[0] = UNPLACED
            advance(*self.tables, self.cursor, self.knots, self.log)
            unplaced = np.flatnonzero(slots == UNPLACED)
            slots[unplaced] = self.tables.regimes.first_slot[unplaced]
            self._refresh_tables()
        for index in map(int, unplaced):
            code = codes[index]
            if code is None:
                code = self._preferred_mode(index)
            if ending := self._choose(index, code):
                return ending
        self.first_slots = self.cursor.slots.copy()
        self.clock["entered"] = -1
        self._find_due()
        return None

    def _preferred_mode(self, index: int) -> int | None:
        """Return the default initial mode of subsystem `index`, or None to let `Chooser` decide."""
        layout = self.catalogue.layout
        part = layout.parts[index]
        if not any(map(len, part.guards)):  # The modes have transitions and no regions.
            whole = np.append(self.cursor.z, 1)
            firsts = (m for m, row in part.first_modes if layout.lift(0, row[None]) @ whole > 0)
            return next(firsts, 0)
        point = np.append(self.cursor.z[layout.states_of(index)], 1)
        if part.has_memory:  # Under hysteresis, take the mode whose threshold is further away.
            return int(np.argmin([guards[0] @ point for guards in part.guards]))
        if len(part.controls[0]):
            # On a boundary a closed loop starts as its controller does, in the lowest mode.
            holding = (mode for mode, rows in enumerate(part.guards) if (rows @ point <= 0).all())
            return next(holding, None)
        return None

    def go_on(self) -> Ending | None:
        """Simulate and log more arcs. Return an `Ending` if the run is over, and otherwise None."""
        pending_switches = int(self.clock["entered"] >= 0)  # Made, but not yet logged.
        if self.switches_left < pending_switches:
            return Ending.SWITCH_LIMIT
        space = self._space(self.switches_left + 1 - pending_switches)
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
        if self.is_resting or not self._has_piled_up(ending):
            return ending
        return self._come_to_rest() if self.may_rest else Ending.PILED_UP

    def history(self, ending: Ending) -> History:
        """Return the `History` of the run so far.

        If the switches pile up (Zeno behaviour), the last arcs are dominated by rounding error and
        are left out.
        """
        time = float(self.clock["time"])
        state = self.cursor.z
        slots = self.cursor.slots
        if self.count == 0:  # Even a run that cannot start has its first state.
            self.log.set_first(0.0, 0.0, -1, 0.0, REACHED, True, state)
        if self.pile_up is not None:
            time, self.count = self.pile_up
        count = max(self.count, 1)
        rows = np.count_nonzero(self.log.has_state[:count])
        arcs = self.log.between(slice(count), slice(rows))
        return History(
            self.catalogue, self.first_slots, arcs, self.curves, ending, time, state, slots
        )

    def _space(self, most: int) -> ArcLog:
        """Return a view of the log's free space, for up to `most` arcs. Enlarge the log if full."""
        if self.count == len(self.log.time) or self.rows == len(self.log.state):
            # Extrapolate from the share of the time that has been run.
            done = self.clock["time"] / self.knots.times[-1]
            # A guess that falls just short costs a second copy of nearly the whole log.
            growth = max(1.1 / done if done > 1 / 64 else 8, 1.25)
            capacity = min(int(self.count * growth) + 1, self.count + most + LARGEST_CHUNK)
            rows = min(int(self.rows * growth) + 1, self.rows + most + LARGEST_CHUNK)
            full = self.log.between(slice(self.count), slice(self.rows))
            self.log = new_log(capacity, len(self.cursor.z), rows)
            for old, new in zip(full, self.log, strict=True):
                new[: len(old)] = old
        arcs = slice(self.count, self.count + min(most, LARGEST_CHUNK))
        return self.log.between(arcs, slice(self.rows, None))

    def _close_window(self) -> None:
        """Discard a network's cached Taylor series, before Python changes the state or a mode."""
        self.clock["is_partial"] = False
        if isinstance(self.cursor.memory, Window):
            self.cursor.memory.span["order"] = 0

    def _decide(self, guard: int) -> Ending | None:
        """Handle the end of an arc that the compiled loop could not handle by itself.

        `guard` is the row of the guard that was crossed, or a negative reason such as DIVERGED.
        Return an `Ending` if the run is over, and otherwise None.
        """
        if guard == DIVERGED:
            return Ending.DIVERGED
        if self.clock["due"] == UNCLEAR:
            self._find_due()
            return None
        if self.clock["due"]:
            return Ending.QUEUE_FULL  # The jump that is due has no target.
        self.stiff_pauses = self.stiff_pauses + 1 if guard == STIFF_PAUSED else 0
        if self.stiff_pauses == MOST_STIFF_PAUSES:
            return Ending.TOO_STIFF
        if guard < 0:
            if guard in (PAUSED, STIFF_PAUSED) and not self._is_patient():
                self.pauses_left -= 1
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
        if watch["slack"] == MOST_SLACK:
            self.stalls += 1
        watch["slack"] = min(4 * watch["slack"] + CONTACT, MOST_SLACK)
        return Ending.STUCK if self.stalls > MOST_STALLS else ending

    def _is_patient(self) -> bool:
        """Return whether the last switch is so recent that the limit on pauses does not apply.

        Recent means within the time `patience`. The limit always applies to nonlinear sliding.
        """
        if not self.patience or self.count - 1 in self.curves:
            return False
        is_switch = self.log.entered[: self.count] >= 0
        last_switch = self.log.time[: self.count][is_switch].max(initial=0.0)
        return bool(self.clock["time"] - last_switch < self.patience)

    def _choose(self, part: int, present: int | None) -> Ending | None:
        """Put the subsystem `part` into the mode or sliding motion that `Chooser` picks.

        Return an `Ending` if none is admissible, and otherwise None.
        """
        codes = self.catalogue.codes(self.cursor.slots)
        chooser = Chooser(self.catalogue, codes, part, self.cursor.z, self.cursor.size)
        admission = chooser.choose(present)
        if admission is None:
            return Ending.STUCK if chooser.is_surrounded() else Ending.LEFT_REGIONS
        regime = admission.regime
        slot = self.catalogue.slot(part, regime.code)
        if slot != self.cursor.slots[part]:
            self.cursor.slots[part] = slot
            self.clock["entered"] = slot
        self._refresh_tables()
        record = self.tables.regimes.slots[slot]
        watches = self.cursor.watches[record["guard"] : record["trigger"] : 2]
        watches["contact"] = admission.contact
        if regime.code != present:
            watches["slack"] = 0
        return None

    def _find_due(self) -> None:
        """Record in ``clock["due"]`` the first jump that must fire now, if there is one.

        Unlike `first_due`, this also uses higher derivatives to decide a borderline case.
        """
        record = self.tables.regimes.slots[self.cursor.slots[0]]
        cursor = self.cursor
        rows = np.arange(record["trigger"], record["end"], 2)
        if not len(rows):
            return
        codes = self.catalogue.codes(cursor.slots)
        signs, contact = Chooser(self.catalogue, codes, 0, cursor.z, cursor.size).trigger_signs()
        cursor.watches["contact"][rows] = contact
        cursor.watches["slack"][rows] = np.where(signs == 0, CONTACT, 0.0)
        self.clock["due"] = next(iter(rows[signs > 0]), 0)

    def _refresh_tables(self) -> None:
        """Update the arrays that compiled code reads, so that they include the active modes.

        ``cursor.watches`` tracks which guards are at zero. It is extended to cover any new guards.
        """
        self.tables = self.catalogue.tables(self.cursor.slots)
        watches = self.cursor.watches
        extra = len(self.tables.regimes.owner) - len(watches)
        if extra:
            self.cursor = self.cursor._replace(watches=np.append(watches, np.zeros(extra, WATCH)))

    def _follow_curve(self, space: ArcLog) -> int:
        """Integrate and log one arc of nonlinear sliding. Return an outcome such as FINISHED."""
        cursor = self.cursor
        clock = self.clock
        knots = self.knots
        cell = self.catalogue.cell(self.catalogue.codes(cursor.slots))
        horizon = knots.times[clock["knot"]] - clock["time"]
        arc = follow_curve(cell, cursor.z.copy(), cursor.size, horizon)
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
        """Return whether the switches pile up (Zeno behaviour). Store the details in `pile_up`."""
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

    def _come_to_rest(self) -> Ending | None:
        """Put the state at rest where its switches pile up (Zeno behaviour), if rest is certain.

        Return an `Ending` if the run is over, and None if it can go on.
        """
        assert self.pile_up is not None
        limit, trusted = self.pile_up
        self.pile_up = None  # So that the history has every arc.
        place = resting_place(self.history(Ending.FINISHED), limit, trusted)
        if place is None:
            self.pile_up = limit, trusted
            return Ending.PILED_UP
        time = min(limit, float(self.clock["time"]))
        if time == self.knots.times[-1]:
            return Ending.FINISHED
        code, state = place
        # Rounding may have kept the run switching beyond the limit.
        count = int(np.searchsorted(self.log.time[: self.count], time))
        self.switches_left += int(np.count_nonzero(self.log.entered[count : self.count] >= 0))
        self.count = count
        self.rows = int(np.count_nonzero(self.log.has_state[:count]))
        self.curves = {arc: path for arc, path in self.curves.items() if arc < count}
        self.log.dwell[count - 1] = time - self.log.time[count - 1]
        self.cursor.z[:] = state
        self.cursor.size[:] = np.abs(state)
        self.clock["time"] = time
        self.clock["time_error"] = 0.0
        self.clock["knot"] = np.searchsorted(self.knots.times, time)
        self.stalls = 0
        self.is_resting = True
        ending = self._choose(0, code)
        self.clock["entered"] = self.cursor.slots[0]
        return ending
