"""The search for the best arcs, and for how many of them."""

from collections.abc import Callable

import numpy as np

from psas_control.base.arrays import Array
from psas_control.identification.fitting.arc_fit import Target, pack
from psas_control.identification.fitting.curve import Arcs
from psas_control.identification.fitting.segmentation import Segmentation
from psas_control.identification.signal.cycles import Cycles
from psas_control.identification.signal.folding import fold, merged
from psas_control.synthesis.planar.arc import Shape

Tick = Callable[[], object]

AUTO_MODES = range(2, 9)
# No user gains from more modes once the error is below this share of the peak-to-peak.
_GOOD_ENOUGH = 0.004
_COARSE_BINS = 384


def vector_of(arcs: Arcs) -> Array:
    return pack(arcs.start, arcs.shares, arcs.shapes)


def fine_target(cycles: Cycles) -> Target:
    """Bins finer than the noise allows cost nothing here, since the arcs do the smoothing."""
    return Target(merged(cycles.fine, max(4 * cycles.bins, 256)), cycles.scales)


def rough_fits(target: Target, count: int, tick: Tick, starts: int = 4) -> list[Arcs]:
    """Return local optima from several starts, the best first."""
    coarse = target.coarser(_COARSE_BINS)
    fits = []
    for guess in Segmentation(coarse).guesses(count, starts):
        fits.append(coarse.refine(guess, steps=15 + 2 * count))
        tick()
    if count == 2:
        # A short arc may have settled on a fast pole where it has none, or the reverse.
        best = min(fits, key=coarse.error)
        for arc, shape in enumerate(best.shapes):
            shapes = list(best.shapes)
            shapes[arc] = Shape(1.5, 2.0) if shape.a > 6 else Shape(25.0, 25.0)
            fits.append(coarse.refine(pack(best.start, best.shares, tuple(shapes)), steps=20))
            tick()
    return sorted(fits, key=coarse.error)


def polished(target: Target, arcs: Arcs) -> Arcs:
    """Refine at full resolution, and number the arcs from the longest."""
    arcs = target.refine(vector_of(arcs), steps=20)
    # The worst channel sets the reported error, so a second pass leans towards it.
    errors = np.hypot(target.coarser(64).errors(arcs), 0.01)
    leaning = np.maximum(errors / errors.max(), 0.5)
    arcs = Target(target.mean, target.scales / leaning).refine(vector_of(arcs), steps=20)
    return arcs.starting_with(int(arcs.shares.argmax()))


def best_count(cycles: Cycles, tick: Tick) -> int:
    """Return the fewest arcs that predict held-out cycles about as well as any number does."""
    phases = cycles.phases[cycles.steady]
    values = cycles.values[:, cycles.steady]
    is_even = cycles.index[cycles.steady] % 2 == 0
    if np.sum(cycles.coverage[cycles.used]) < 2 or is_even.all() or not is_even.any():
        return 2
    bins = int(np.clip(cycles.bins, 64, 256))
    halves = [
        Target(fold(phases[h], values[:, h], bins), cycles.scales) for h in (is_even, ~is_even)
    ]
    errors: dict[int, float] = {}
    for count in AUTO_MODES:
        if count > 2 and not supports(min(len(half.mean.phases) for half in halves), count):
            break
        fits = [rough_fits(half, count, tick, starts=2)[0] for half in halves]
        errors[count] = np.hypot(halves[0].error(fits[1]), halves[1].error(fits[0])) / np.sqrt(2)
        enough = 1.1 * min(errors.values())
        best = min(count for count, error in errors.items() if error <= enough)
        if errors[count] < _GOOD_ENOUGH * np.sqrt(len(cycles.signals)) or count >= best + 2:
            break
    return best


def supports(points: int, count: int) -> bool:
    """Say whether a mean cycle of so many points can fix so many arcs."""
    return points >= 4 * count
