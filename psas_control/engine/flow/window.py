"""The Taylor series of a network's state over a window of time, and their upkeep at a switch.

The effect of a switch reaches a part d links away only in the terms of order d and above, so it
falls off factorially. Only the parts where it exceeds rounding need their series again.

Time within a window is a share from 0 to 1. Each state's series is about its own origin, the last
share at which a switch nearby needed it.
"""

from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import EPS, Array, IntArray
from psas_control.engine.jit import compiled, inlined, record_type
from psas_control.engine.tables import Cursor, Regimes, linear_part
from psas_control.engine.tolerances import HUGE

MOST_TERMS = 28
SPAN = record_type(
    ("length", float),
    ("order", np.int64),  # 0 while no window is open.
    ("share", float),  # Where the run is.
    ("is_last", bool),  # Whether it ends at the horizon.
    ("is_local", bool),  # Whether it can outlast a switch.
    ("next_length", float),
    ("switched", np.int64),  # The part whose series is out of date.
    ("opening", np.int64),  # The terms that were computed to open the window.
    ("upkeep", np.int64),  # The terms that have been computed since.
    ("renewals", np.int64),  # A running count, by which the parts are marked.
)
PART = record_type(
    # The part's first root is at the share `since + after`. As one sum, a short arc would be lost.
    ("since", float),
    ("after", float),
    ("guard", np.int64),
    ("renewed", np.int64),  # The last renewal that included this part.
    ("passed_on", np.int64),  # The last renewal that included the parts which read this one.
)


class Links(NamedTuple):
    """The dependencies within a network, stored as compressed sparse lists.

    For each oscillator, `sources` lists the states that it depends on, and `readers` lists the
    oscillators that depend on it.
    """

    first_source: IntArray
    sources: IntArray  # A part's own states are among them.
    first_reader: IntArray
    readers: IntArray


class Window(NamedTuple):
    """A record of where a network's Taylor series are centred, and when they predict switches.

    The series' coefficients are in ``Cursor.terms``.
    """

    span: Any  # One SPAN.
    origins: Array  # The share about which each state's series is expanded.
    parts: Any  # PART
    roots: Array  # The share of each part's first root.
    members: IntArray  # The parts of the present renewal.


def new_window(size: int, nparts: int) -> Window:
    span = np.zeros(1, dtype=SPAN)
    parts = np.zeros(nparts, dtype=PART)
    return Window(span, np.zeros(size), parts, np.empty(nparts), np.empty(nparts, dtype=np.int64))


@compiled
def expand(regimes: Regimes, cursor: Cursor, length: float) -> None:
    """Expand the state in Taylor series that cover a time interval of the given `length`.

    The length is halved until the series converge. If the state overflows, the expansion fails and
    ``cursor.memory.span[0].order`` is 0.
    """
    z = cursor.z
    size = cursor.size
    terms = cursor.terms
    span = cursor.memory.span[0]
    span.order = 0
    span.share = 0.0
    span.upkeep = 0
    for i in range(len(z)):
        terms[i, 0] = z[i]
        cursor.memory.origins[i] = 0.0
        if not abs(z[i]) < HUGE:
            return
    while True:
        negligible_orders = 0
        for order in range(1, MOST_TERMS + 1):
            _differentiate(regimes, cursor, order, length / order)
            is_negligible = True
            for i in range(len(z)):
                term = abs(terms[i, order])
                lower_orders = abs(z[i]) if order == 1 else size[i]
                total = lower_orders + term
                size[i] = total
                is_negligible &= (term <= EPS / 4 * total) & (total < HUGE)
            negligible_orders = negligible_orders + 1 if is_negligible else 0
            if negligible_orders == 2:
                span.length = length
                span.order = order
                span.opening = order * len(cursor.slots)
                cursor.clock[0].work += 4 * order * len(regimes.rows.weight)
                return
        if length == 0:
            return
        length /= 2


@inlined
def _differentiate(regimes: Regimes, cursor: Cursor, order: int, factor: float) -> None:
    """Compute every state's Taylor coefficient of degree `order` from the previous coefficients.

    The results are written to ``cursor.terms``.
    """
    nparts = len(cursor.slots)
    for part in range(nparts + 1):  # The last "part" is the ramps, whose rows come first.
        row = regimes.slots[cursor.slots[part]].field if part < nparts else 0
        end = regimes.first_state[part + 1] if part < nparts else len(cursor.terms)
        for i in range(regimes.first_state[part], end):
            cursor.terms[i, order] = _derivative(regimes, cursor, row, order) * factor
            row += 1


@inlined
def _derivative(regimes: Regimes, cursor: Cursor, row: int, order: int) -> float:
    """Return the Taylor coefficient of degree ``order - 1`` of one state's time derivative.

    `row` is the index in ``regimes.rows`` of that state's differential equation.
    """
    constant = regimes.rows.constant[row] if order == 1 else 0.0
    return linear_part(regimes.rows, row, cursor.terms, order - 1) + constant


@compiled
def renew(links: Links, regimes: Regimes, cursor: Cursor) -> int:
    """Recompute the Taylor series that a switch changed, and return how many oscillators changed.

    ``cursor.memory.members`` lists those oscillators. A result of 0 tells the caller to recompute
    the series of the whole network instead.
    """
    window = cursor.memory
    terms = cursor.terms
    size = cursor.size
    span = window.span[0]
    span.renewals += 1
    count = _take_in(links, cursor, span.switched, 0)
    reach = 1.0
    for order in range(1, span.order + 1):
        reach *= 1 - span.share
        factor = span.length / order
        span.upkeep += count
        for member in range(count):
            part = window.members[member]
            has_changed = False
            row = regimes.slots[cursor.slots[part]].field - regimes.first_state[part]
            for i in range(regimes.first_state[part], regimes.first_state[part + 1]):
                term = _derivative(regimes, cursor, row + i, order) * factor
                has_changed |= abs(term - terms[i, order]) * reach > EPS / 4 * size[i]
                largest = max(size[i], abs(term) * reach)
                terms[i, order] = term
                size[i] = largest
                if order >= span.order - 1 and not abs(term) * reach <= EPS * size[i] < HUGE:
                    return 0
            if has_changed and window.parts[part].passed_on != span.renewals:
                window.parts[part].passed_on = span.renewals
                first = links.first_reader[part]
                end = links.first_reader[part + 1]
                if 2 * (count + end - first) > len(cursor.slots):
                    return 0
                for k in range(first, end):
                    count = _take_in(links, cursor, links.readers[k], count)
    return count


@inlined
def _take_in(links: Links, cursor: Cursor, part: int, count: int) -> int:
    """Add the oscillator `part` to the list of oscillators whose Taylor series need recomputing.

    `count` is the length of the list. Return the new length. No oscillator is added twice.
    """
    window = cursor.memory
    span = cursor.memory.span[0]
    if window.parts[part].renewed == span.renewals:
        return count
    window.parts[part].renewed = span.renewals
    window.members[count] = part
    recentre(links, cursor, part, span.share, 0.0)
    return count + 1


@compiled
def recentre(links: Links, cursor: Cursor, part: int, since: float, after: float) -> None:
    """Rewrite some Taylor series so that they start at the switch of the oscillator `part`.

    This is done for the states that the oscillator depends on. Their values at the switch are
    written to ``cursor.z``.
    """
    origins = cursor.memory.origins
    terms = cursor.terms
    order = cursor.memory.span[0].order
    for k in range(links.first_source[part], links.first_source[part + 1]):
        i = links.sources[k]
        shift = (since - origins[i]) + after
        if shift:
            series = terms[i]
            for lowest in range(order - 1, -1, -1):  # In this order no step waits for the last.
                for j in range(np.uint64(lowest), np.uint64(order)):
                    series[j] += shift * series[j + np.uint64(1)]
            origins[i] = since + after
            cursor.z[i] = terms[i, 0]


@compiled
def write_state(cursor: Cursor, share: float, state: Array) -> None:
    """Evaluate every state's Taylor series, and write the values to `state`.

    `share` is the time, as a fraction of the interval that the series cover.
    """
    terms = cursor.terms
    order = cursor.memory.span[0].order
    for i in range(len(state)):
        s = share - cursor.memory.origins[i]
        value = terms[i, order]
        for j in range(order - 1, -1, -1):
            value = value * s + terms[i, j]
        state[i] = value


def forget_window(memory: Window) -> None:
    memory.span[0].order = 0
    memory.span[0].next_length = 0.0
