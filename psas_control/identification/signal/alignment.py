"""Cut a recording into cycles, align them, and set aside transient, drift and outliers."""

import numpy as np
from scipy.linalg import solveh_banded

from psas_control.base.arrays import Array, BoolArray
from psas_control.base.errors import NoLimitCycleError
from psas_control.identification.signal.channels import Channels
from psas_control.identification.signal.cycle_starts import find_marks
from psas_control.identification.signal.cycles import Cycles, robust_deviations
from psas_control.identification.signal.folding import MeanCycle, best_bins, median_cycle
from psas_control.identification.signal.swing import usual_lengths

# Lengths differ by about this share of the period where the samples do not say otherwise.
_USUAL_JITTER = 0.05


def align(time: Array, signals: Array, channels: Channels, period: float) -> Cycles:
    """Return the recording cut into cycles, with the boundaries adjusted so that the cycles match.

    `signals` must be scaled to a range of about 1, and `period` is a rough estimate. The transient,
    the drift and the outliers are identified along the way.
    """
    cycles = _first_cut(time, signals, find_marks(channels, period), period)
    possible = cycles.used

    # The later cycles are the reference, until it is known where the transient ends.
    cycles = cycles.updated(used=_later_half(cycles))
    for _ in range(2):
        cycles = _without_outliers(cycles, signals, use_median=True)
        cycles = _with_baseline(cycles, possible)
    cycles = _with_best_bins(cycles)
    for _ in range(2):
        cycles = _realigned(cycles, possible)
        cycles = _with_baseline(cycles, possible)
    cycles = _with_best_bins(cycles)

    # Now that the transient shows, do the same again on all the steady cycles.
    cycles = cycles.updated(used=_steady_cycles(cycles, possible), seen=_marks_amid_samples(cycles))
    for _ in range(2):
        cycles = _with_baseline(cycles, cycles.used)
        cycles = _without_outliers(cycles, signals)
        cycles = _realigned(cycles, cycles.used)
        cycles = _with_best_bins(cycles)

    # The spread is measured first, since even spacing would erase it.
    lengths = cycles.lengths[cycles.measured]
    if len(lengths) > 1:
        cycles = cycles.updated(spread=float(lengths.std(ddof=1)))
    cycles = _evenly_spaced(cycles)
    cycles = _with_baseline(cycles, cycles.used)
    return _with_best_bins(cycles)


def cut_at(time: Array, signals: Array, starts: Array) -> Cycles:
    """Return the recording cut into cycles at the times `starts`, however uneven those are."""
    reach = np.diff(starts).max()
    marks = np.concatenate([[time[0] - reach], starts, [time[-1] + reach]])
    seen = np.isin(marks, starts)
    lengths = np.diff(marks)
    # A cycle that is much longer than its neighbours hides a gap in the samples.
    is_usual = np.abs(lengths / usual_lengths(lengths) - 1) < 0.4
    used = seen[1:] & seen[:-1] & is_usual
    levels = np.full((len(signals), len(used)), np.nan)
    spread = float(lengths[used].std(ddof=1))
    cycles = Cycles(time, signals, marks, seen, used, levels, bins=32, spread=spread)
    return _with_best_bins(_with_baseline(cycles, used))


def _first_cut(time: Array, signals: Array, found: Array, period: float) -> Cycles:
    """Return a first, rough cut of the recording into cycles that start at the times `found`.

    Starts that are hidden by a gap, or by either end of the recording, are filled in.
    """
    if not len(found):
        raise NoLimitCycleError("no two stretches of the recording are alike; record for longer")
    steps = np.diff(found)
    single_periods = steps[np.abs(steps / period - 1) < 0.35]
    if single_periods.size:
        period = float(np.mean(single_periods))
    filled = [found, np.array([found[0] - period, found[-1] + period])]
    for i in np.flatnonzero(steps > 1.5 * period):
        count = round(steps[i] / period)
        if count <= 4:
            filled.append(np.linspace(found[i], found[i + 1], count + 1)[1:-1])
        else:  # The phase is lost across a long gap, so only one cycle is added at each end.
            filled.append(found[i : i + 2] + np.array([period, -period]))
    marks = np.sort(np.concatenate(filled))
    # Whatever lies further out forms one last piece, which is no cycle.
    first = min(time[0], marks[0]) - 2 * period
    last = max(time[-1], marks[-1]) + 2 * period
    marks = np.concatenate([[first], marks, [last]])
    possible = np.diff(marks) < 1.6 * period
    levels = np.full((len(signals), len(possible)), np.nan)
    cycles = Cycles(time, signals, marks, np.isin(marks, found), possible, levels, bins=32)
    return cycles.updated(used=possible & (cycles.coverage > 0))


def _later_half(cycles: Cycles) -> BoolArray:
    """Return a mask that selects the later half of the cycles marked in `cycles.used`.

    At least two cycles are selected, if that many are marked.
    """
    both_ends_seen = cycles.used & cycles.seen[1:] & cycles.seen[:-1]
    among = both_ends_seen if both_ends_seen.sum() > 2 else cycles.used
    shares = cycles.coverage * among
    cycles_after = np.cumsum(shares[::-1])[::-1] - shares
    return among & (cycles_after < max(shares.sum() / 2, 2))


def _marks_amid_samples(cycles: Cycles) -> BoolArray:
    """Return a mask of the cycle boundaries that have samples close by on both sides."""
    time = np.concatenate([[-np.inf], cycles.time, [np.inf]])
    after = np.searchsorted(time, cycles.marks)
    return time[after] - time[after - 1] < 0.35 * cycles.period


def _with_best_bins(cycles: Cycles) -> Cycles:
    """Return `cycles` with the resolution of its mean cycle chosen by cross-validation.

    The resolution is the field `bins`: the number of phase bins in which samples are averaged.
    """
    steady = cycles.steady
    halves = cycles.index[steady] % 2 == 0
    bins = best_bins(cycles.phases[steady], cycles.of_steady(cycles.values), halves, cycles.scales)
    return cycles if bins == cycles.bins else cycles.updated(bins=bins)


def _with_baseline(cycles: Cycles, among: BoolArray) -> Cycles:
    """Return the cycles with their baseline drift estimated anew, as one level for each cycle.

    A cycle's level is its average offset from the mean cycle. A level is computed only for the
    fully recorded cycles in the mask `among`. A channel gets no baseline if its levels differ only
    by noise.
    """
    sums, counts = cycles.sum_by_cycle(cycles.residuals + cycles.baseline)
    sums = sums[..., 0]
    counts = counts[..., 0]
    is_whole = among & (cycles.coverage > 0.8) & (counts > 2)
    levels = np.where(is_whole, sums / np.maximum(counts, 1), np.nan)
    for level, count, noise in zip(levels, counts, cycles.noise, strict=True):
        known = ~np.isnan(level) & cycles.used
        nknown = known.sum()
        if nknown > 1:
            level -= level[known].mean()
        # A generous bound on the sum of squares that noise alone would give.
        chance = (1 + 5 / np.sqrt(nknown + 1)) * nknown * noise**2
        if nknown < 2 or np.sum(count[known] * level[known] ** 2) <= chance:
            level[:] = np.nan
    is_same = np.array_equal(levels, cycles.levels, equal_nan=True)
    return cycles if is_same else cycles.updated(levels=levels)


def _without_outliers(cycles: Cycles, signals: Array, *, use_median: bool = False) -> Cycles:
    """Return the cycles with the outliers among their samples replaced by NaN.

    An outlier lies far from the mean cycle at its phase. With `use_median`, samples are compared
    with the median cycle instead. Use the median in early passes, when outliers still distort the
    mean.
    """
    values = signals - cycles.baseline
    mean = cycles.mean
    if use_median:
        stride = cycles.steady.sum() // 50_000 | 1  # Odd, and at least 1.
        rows = np.flatnonzero(cycles.steady)[::stride]
        bins = int(np.clip(len(rows) // 9, 8, 256))
        mean = median_cycle(cycles.phases[rows], values[:, rows], bins)
    distances = np.abs(values - mean.at(cycles.phases))
    # On an edge, a small error in time is a large one in value.
    width = max(1 / len(mean.phases), 0.01)
    shifted = [mean.at((mean.phases + shift * width) % 1) for shift in np.linspace(-1.5, 1.5, 7)]
    leeway = MeanCycle(mean.phases, np.ptp(shifted, axis=0), mean.counts).at(cycles.phases)
    deviations = robust_deviations(cycles.of_steady(distances))
    limits = np.maximum(6 * deviations, 0.25 * mean.spans)[:, None]
    is_outlier = (distances > limits + leeway) & _is_brief(distances > limits / 2, cycles)
    return cycles.updated(signals=np.where(is_outlier, np.nan, signals))


def _is_brief(is_far: BoolArray, cycles: Cycles) -> BoolArray:
    """Return a mask of the samples that lie in cycles with few suspected outliers.

    `is_far` marks the suspects. If they make up over 30 % of a cycle, the whole cycle is unusual,
    and they are not mere glitches.
    """
    sums, counts = cycles.sum_by_cycle(is_far.astype(float))
    return (sums <= 0.3 * counts)[:, cycles.index, 0]


def _normal_equations(cycles: Cycles, among: BoolArray) -> tuple[Array, Array]:
    """Return the linear equations that say how far to move each boundary between cycles.

    Their solution makes the cycles in the mask `among` match the mean cycle better. The matrix is
    in the form that `solveh_banded` takes.
    """
    noises = np.maximum(cycles.scatter, 1e-6 * cycles.scales)[:, None]
    bin_width = 1 / min(cycles.bins, len(cycles.mean.phases))
    slopes = cycles.mean.slopes(cycles.phases, bin_width)
    counted = among[cycles.index] & ~np.isnan(cycles.signals)
    slopes *= counted / cycles.lengths[cycles.index] / noises
    pull = -np.sum(slopes * np.nan_to_num(cycles.residuals) / noises, axis=0)
    stiffness = np.sum(slopes**2, axis=0)

    def onto_start(values: Array) -> Array:
        return np.bincount(cycles.index, values, len(cycles.marks)).astype(float)

    def onto_end(values: Array) -> Array:
        return np.bincount(cycles.index + 1, values, len(cycles.marks)).astype(float)

    # A sample follows its cycle's end by the share `phases`, and its start by the remainder.
    phases = cycles.phases
    above = onto_end(stiffness * phases * (1 - phases))
    diagonal = onto_start(stiffness * (1 - phases) ** 2) + onto_end(stiffness * phases**2)
    right_side = onto_start(pull * (1 - phases)) + onto_end(pull * phases)
    return np.array([above, diagonal]), right_side


def _realigned(cycles: Cycles, among: BoolArray) -> Cycles:
    """Return the cycles with their boundaries moved by one Gauss–Newton step.

    The step makes the cycles in the mask `among` match the mean cycle better. A penalty term keeps
    each cycle's length near the period.
    """
    bands, pull = _normal_equations(cycles, among)
    period = cycles.period
    # A slow misfit says less than its many samples suggest, so the springs stiffen with the data.
    data_stiffness = np.median(bands[1, cycles.seen])
    spring = among * max((_USUAL_JITTER * period) ** -2, 0.003 * data_stiffness)
    tension = spring * (cycles.lengths - period)
    bands[0, 1:] -= spring
    bands[1] += np.append(spring, 0) + np.append(0, spring) + 1e-3 * bands[1] + period**-2
    shifts = solveh_banded(bands, pull + np.append(tension, 0) - np.append(0, tension))
    room = 0.1 * np.minimum(np.append(cycles.lengths, period), np.append(period, cycles.lengths))
    return cycles.updated(marks=cycles.marks + np.clip(shifts, -room, room))


def _steady_cycles(cycles: Cycles, possible: BoolArray) -> BoolArray:
    """Return a mask of the cycles that belong to the steady oscillation.

    Only cycles in the mask `possible` are considered. Initial cycles are left out if they differ
    from the later cycles. Any other abnormal cycle is also left out.
    """
    means, counts = cycles.mean_residuals(16)
    squares = np.sum(means**2 * counts, axis=2) / np.maximum(counts.sum(axis=2), 1)
    distances = np.sqrt(squares.max(axis=0))  # From the mean cycle, in the worst channel.
    shares = cycles.coverage * possible
    is_reference = cycles.used & (shares >= shares[cycles.used].max() / 2)
    usual = np.median(distances[is_reference])

    # A reference of two or three cycles fits itself too well, so more distance is allowed.
    are_few = shares.sum() < 5
    factor = 4 if are_few else 2.5
    floor = 0.03 if are_few else 1e-3
    unsettled = distances > max(factor * usual, max(floor, 4 * cycles.sampling_error))
    later_lengths = cycles.lengths[cycles.measured]
    if len(later_lengths) > 3:
        allowed = max(3.5 * later_lengths.std(ddof=1), 1e-4 * cycles.period)
        unsettled |= np.abs(cycles.lengths - later_lengths.mean()) > allowed

    is_whole = possible & (shares >= shares.max() / 2)
    first_settled = int(np.argmax(is_whole & ~unsettled))
    used = possible & (distances <= max(5 * usual, 0.1))
    if (unsettled & possible)[:first_settled].any():
        used[:first_settled] = False
    leaves_enough = np.sum(shares[used]) >= min(2, shares.sum())
    return used if leaves_enough else cycles.used


def _evenly_spaced(cycles: Cycles) -> Cycles:
    """Return the cycles with evenly spaced boundaries, if only noise made them uneven.

    Otherwise the cycles are returned unchanged. Removing such jitter sharpens the mean cycle.
    """
    bands, _ = _normal_equations(cycles, cycles.used)
    held = np.flatnonzero(bands[1] > 0)  # The marks that some samples pin down.
    marks = cycles.marks[held]
    weights = bands[1, held]
    counts = np.append(0, np.cumsum(np.round(np.diff(marks) / cycles.period)))
    if len(held) < 3:
        return cycles
    line = np.polyfit(counts, marks - marks[0], 1, w=np.sqrt(weights))
    shifts = np.polyval(line, counts) + marks[0] - marks
    chi_squared = weights @ shifts**2
    if chi_squared > 2 * len(held) + 10 or np.abs(shifts).max() > 0.2 * cycles.period:
        return cycles
    return cycles.updated(marks=cycles.marks + np.interp(cycles.marks, marks, shifts))
