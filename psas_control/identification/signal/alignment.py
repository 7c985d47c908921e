"""Cut a recording into cycles, align them, and set aside transient, drift and outliers."""

import numpy as np
from scipy.linalg import solveh_banded

from psas_control.base.arrays import Array, BoolArray
from psas_control.base.errors import NoLimitCycleError
from psas_control.identification.signal.channels import Channels
from psas_control.identification.signal.cycle_starts import find_marks
from psas_control.identification.signal.cycles import Cycles, robust_sizes
from psas_control.identification.signal.folding import MeanCycle, best_bins, median_cycle
from psas_control.identification.signal.swing import usual_lengths

# Lengths differ by about this share of the period where the samples do not say otherwise.
_USUAL_JITTER = 0.05


def align(time: Array, signals: Array, channels: Channels, period: float) -> Cycles:
    """Return the cycles of signals that are scaled to about one, given a rough period."""
    cycles = _first_cut(time, signals, find_marks(channels, period), period)
    possible = cycles.used
    # The later cycles are the standard, until it is known where the transient ends.
    cycles = cycles.but(used=_later_half(cycles))
    for _ in range(2):
        cycles = _levelled(_without_outliers(cycles, signals, first=True), possible)
    cycles = _resolved(cycles)
    for _ in range(2):
        cycles = _levelled(_realigned(cycles, possible), possible)
    cycles = _resolved(cycles)
    cycles = cycles.but(used=_steady_cycles(cycles, possible), seen=_amid_samples(cycles))
    for _ in range(2):
        cycles = _without_outliers(_levelled(cycles, cycles.used), signals)
        cycles = _resolved(_realigned(cycles, cycles.used))
    if len(lengths := cycles.lengths[cycles.measured]) > 1:
        cycles = cycles.but(spread=float(lengths.std(ddof=1)))
    return _resolved(_levelled(_regular(cycles), cycles.used))


def cut_at(time: Array, signals: Array, starts: Array) -> Cycles:
    """Return the cycles between known starts, all of which count, however long they are."""
    reach = np.diff(starts).max()
    marks = np.concatenate([[time[0] - reach], starts, [time[-1] + reach]])
    seen = np.isin(marks, starts)
    lengths = np.diff(marks)
    # A cycle that is much longer than its neighbours hides a gap in the samples.
    used = seen[1:] & seen[:-1] & (np.abs(lengths / usual_lengths(lengths) - 1) < 0.4)
    levels = np.full((len(signals), len(used)), np.nan)
    cycles = Cycles(time, signals, marks, seen, used, levels, 32, float(lengths[used].std(ddof=1)))
    return _resolved(_levelled(cycles, used))


def _first_cut(time: Array, signals: Array, found: Array, period: float) -> Cycles:
    """Fill in the marks that gaps and the ends of the recording hide."""
    if not len(found):
        raise NoLimitCycleError("no two stretches of the recording are alike; record for longer")
    steps = np.diff(found)
    if (single := steps[np.abs(steps / period - 1) < 0.35]).size:
        period = float(np.mean(single))
    filled = [found, np.array([found[0] - period, found[-1] + period])]
    for i in np.flatnonzero(steps > 1.5 * period):
        if (count := round(steps[i] / period)) <= 4:
            filled.append(np.linspace(found[i], found[i + 1], count + 1)[1:-1])
        else:
            filled.append(found[i : i + 2] + np.array([period, -period]))
    marks = np.sort(np.concatenate(filled))
    # Whatever lies further out forms one last piece, which is no cycle.
    first = min(time[0], marks[0]) - 2 * period
    last = max(time[-1], marks[-1]) + 2 * period
    marks = np.concatenate([[first], marks, [last]])
    possible = np.diff(marks) < 1.6 * period
    levels = np.full((len(signals), len(possible)), np.nan)
    cycles = Cycles(time, signals, marks, np.isin(marks, found), possible, levels, 32)
    return cycles.but(used=possible & (cycles.coverage > 0))


def _later_half(cycles: Cycles) -> BoolArray:
    sure = cycles.used & cycles.seen[1:] & cycles.seen[:-1]
    among = sure if sure.sum() > 2 else cycles.used
    shares = cycles.coverage * among
    later = np.cumsum(shares[::-1])[::-1] - shares
    return among & (later < max(shares.sum() / 2, 2))


def _amid_samples(cycles: Cycles) -> BoolArray:
    """Say which marks have samples close by on both sides."""
    time = np.concatenate([[-np.inf], cycles.time, [np.inf]])
    after = np.searchsorted(time, cycles.marks)
    return time[after] - time[after - 1] < 0.35 * cycles.period


def _resolved(cycles: Cycles) -> Cycles:
    steady = cycles.steady
    halves = cycles.index[steady] % 2 == 0
    bins = best_bins(cycles.phases[steady], cycles.of_steady(cycles.values), halves, cycles.scales)
    return cycles if bins == cycles.bins else cycles.but(bins=bins)


def _levelled(cycles: Cycles, among: BoolArray) -> Cycles:
    """Take each cycle's mean departure as its baseline, unless noise explains the differences."""
    sums, counts = (x[..., 0] for x in cycles.sum_by_cycle(cycles.residuals + cycles.baseline))
    is_whole = among & (cycles.coverage > 0.8) & (counts > 2)
    levels = np.where(is_whole, sums / np.maximum(counts, 1), np.nan)
    for level, count, noise in zip(levels, counts, cycles.noise, strict=True):
        known = ~np.isnan(level) & cycles.used
        if known.sum() > 1:
            level -= level[known].mean()
        chance = (1 + 5 / np.sqrt(known.sum() + 1)) * known.sum() * noise**2
        if known.sum() < 2 or np.sum(count[known] * level[known] ** 2) <= chance:
            level[:] = np.nan
    is_same = np.array_equal(levels, cycles.levels, equal_nan=True)
    return cycles if is_same else cycles.but(levels=levels)


def _without_outliers(cycles: Cycles, signals: Array, *, first: bool = False) -> Cycles:
    """Blank the samples that lie far from what other cycles show at the same phase."""
    values = signals - cycles.baseline
    mean = cycles.mean
    if first:  # the mean cycle is still bent by them
        some = np.flatnonzero(cycles.steady)[:: cycles.steady.sum() // 50_000 | 1]
        bins = int(np.clip(len(some) // 9, 8, 256))
        mean = median_cycle(cycles.phases[some], values[:, some], bins)
    distances = np.abs(values - mean.at(cycles.phases))
    # On an edge, a small error in time is a large one in value.
    reach = max(1 / len(mean.phases), 0.01)
    near = [mean.at((mean.phases + shift * reach) % 1) for shift in np.linspace(-1.5, 1.5, 7)]
    leeway = MeanCycle(mean.phases, np.ptp(near, axis=0), mean.counts).at(cycles.phases)
    limits = np.maximum(6 * robust_sizes(cycles.of_steady(distances)), 0.25 * mean.spans)[:, None]
    is_outlier = (distances > limits + leeway) & _is_brief(distances > limits / 2, cycles)
    return cycles.but(signals=np.where(is_outlier, np.nan, signals))


def _is_brief(is_far: BoolArray, cycles: Cycles) -> BoolArray:
    """Say where few of a cycle's samples are far off: if many are, the cycle itself is odd."""
    sums, counts = cycles.sum_by_cycle(is_far.astype(float))
    return (sums <= 0.3 * counts)[:, cycles.index, 0]


def _normal_equations(cycles: Cycles, among: BoolArray) -> tuple[Array, Array]:
    """Return the banded matrix and the right side for shifts of the marks, in units of noise."""
    noises = np.maximum(cycles.scatter, 1e-6 * cycles.scales)[:, None]
    slopes = cycles.mean.slopes(cycles.phases, 1 / min(cycles.bins, len(cycles.mean.phases)))
    counted = among[cycles.index] & ~np.isnan(cycles.signals)
    slopes *= counted / cycles.lengths[cycles.index] / noises
    pull = -np.sum(slopes * np.nan_to_num(cycles.residuals) / noises, axis=0)
    stiffness = np.sum(slopes**2, axis=0)
    late = cycles.phases

    def total(values: Array, shift: int) -> Array:
        return np.bincount(cycles.index + shift, values, len(cycles.marks)).astype(float)

    above = total(stiffness * late * (1 - late), 1)
    diagonal = total(stiffness * (1 - late) ** 2, 0) + total(stiffness * late**2, 1)
    return np.array([above, diagonal]), total(pull * (1 - late), 0) + total(pull * late, 1)


def _realigned(cycles: Cycles, among: BoolArray) -> Cycles:
    """Move the marks by a Gauss–Newton step towards the best match with the mean cycle."""
    bands, pull = _normal_equations(cycles, among)
    period = cycles.period
    # A slow misfit says less than its many samples suggest, so the springs grow with the rest.
    spring = among * max((_USUAL_JITTER * period) ** -2, 0.003 * np.median(bands[1, cycles.seen]))
    tension = spring * (cycles.lengths - period)
    bands[0, 1:] -= spring
    bands[1] += np.append(spring, 0) + np.append(0, spring) + 1e-3 * bands[1] + period**-2
    shifts = solveh_banded(bands, pull + np.append(tension, 0) - np.append(0, tension))
    room = 0.1 * np.minimum(np.append(cycles.lengths, period), np.append(period, cycles.lengths))
    return cycles.but(marks=cycles.marks + np.clip(shifts, -room, room))


def _steady_cycles(cycles: Cycles, possible: BoolArray) -> BoolArray:
    """Leave out the first cycles while they differ from the later ones, and any freak cycle."""
    means, counts = cycles.departures(16)
    squares = np.sum(means**2 * counts, axis=2) / np.maximum(counts.sum(axis=2), 1)
    distances = np.sqrt(squares.max(axis=0))
    shares = cycles.coverage * possible
    usual = np.median(distances[cycles.used & (shares >= shares[cycles.used].max() / 2)])
    # A standard of two or three cycles fits itself too well.
    few = shares.sum() < 5
    least = max(0.03 if few else 1e-3, 4 * cycles.graininess)
    unsettled = distances > max((4 if few else 2.5) * usual, least)
    if len(later := cycles.lengths[cycles.measured]) > 3:
        allowed = max(3.5 * later.std(ddof=1), 1e-4 * cycles.period)
        unsettled |= np.abs(cycles.lengths - later.mean()) > allowed
    whole = possible & (shares >= shares.max() / 2)
    first = int(np.argmax(whole & ~unsettled))
    used = possible & (distances <= max(5 * usual, 0.1))
    used[:first] &= not unsettled[:first][possible[:first]].any()
    return used if np.sum(shares[used]) >= min(2, shares.sum()) else cycles.used


def _regular(cycles: Cycles) -> Cycles:
    """Space the marks evenly if only noise moved them, which sharpens the mean cycle."""
    bands, _ = _normal_equations(cycles, cycles.used)
    held = np.flatnonzero(bands[1] > 0)
    marks = cycles.marks[held]
    weights = bands[1, held]
    counts = np.append(0, np.cumsum(np.round(np.diff(marks) / cycles.period)))
    if len(held) < 3:
        return cycles
    line = np.polyfit(counts, marks - marks[0], 1, w=np.sqrt(weights))
    shifts = np.polyval(line, counts) + marks[0] - marks
    if weights @ shifts**2 > 2 * len(held) + 10 or np.abs(shifts).max() > 0.2 * cycles.period:
        return cycles
    return cycles.but(marks=cycles.marks + np.interp(cycles.marks, marks, shifts))
