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

Progress = Callable[[], object]  # Advances a progress bar by one step.

AUTO_MODES = range(2, 9)
# No user gains from more modes once the error is below this share of the peak-to-peak.
_GOOD_ENOUGH = 0.004
_COARSE_BINS = 384


def vector_of(arcs: Arcs) -> Array:
    """Return the arcs' switch phases and poles as a vector of optimiser variables; see `pack`."""
    return pack(arcs.start, arcs.shares, arcs.shapes)


def fine_target(cycles: Cycles) -> Target:
    """Return the mean cycle in many phase bins, as the `Target` to which arcs are fitted.

    Each bin averages few samples, so the mean is noisy. Fitting the arcs smooths out the noise.
    """
    return Target(merged(cycles.fine, max(4 * cycles.bins, 256)), cycles.scales)


def rough_fits(target: Target, count: int, progress: Progress, starts: int = 4) -> list[Arcs]:
    """Return several coarse fits of `count` arcs to the mean cycle `target`, the best first.

    The fits start from different initial guesses.
    """
    coarse = target.coarser(_COARSE_BINS)
    fits = []
    for guess in Segmentation(coarse).guesses(count, starts):
        fits.append(coarse.refine(guess, steps=15 + 2 * count))
        progress()
    if count == 2:
        # A short arc may have settled on a fast pole where it has none, or the reverse.
        best = min(fits, key=coarse.error)
        for arc, shape in enumerate(best.shapes):
            shapes = list(best.shapes)
            shapes[arc] = Shape(1.5, 2.0) if shape.a > 6 else Shape(25.0, 25.0)
            fits.append(coarse.refine(pack(best.start, best.shares, tuple(shapes)), steps=20))
            progress()
    return sorted(fits, key=coarse.error)


def polished(target: Target, arcs: Arcs) -> Arcs:
    """Return the arcs refitted to the mean cycle `target` at its full resolution.

    The arcs are renumbered so that the one of longest duration comes first.
    """
    arcs = target.refine(vector_of(arcs), steps=20)
    # The worst channel sets the reported error, so a second pass leans towards it.
    errors = np.hypot(target.coarser(64).errors(arcs), 0.01)
    leaning = np.maximum(errors / errors.max(), 0.5)
    arcs = Target(target.mean, target.scales / leaning).refine(vector_of(arcs), steps=20)
    return arcs.starting_with(int(arcs.shares.argmax()))


def best_count(cycles: Cycles, progress: Progress) -> int:
    """Return how many arcs (one for each mode) to fit, chosen by cross-validation.

    The result is the smallest number of arcs that predicts held-out cycles with an error within
    10 % of the best error.
    """
    phases = cycles.phases[cycles.steady]
    values = cycles.values[:, cycles.steady]
    is_even = cycles.index[cycles.steady] % 2 == 0
    if np.sum(cycles.coverage[cycles.used]) < 2 or is_even.all() or not is_even.any():
        return 2
    bins = int(np.clip(cycles.bins, 64, 256))
    even = Target(fold(phases[is_even], values[:, is_even], bins), cycles.scales)
    odd = Target(fold(phases[~is_even], values[:, ~is_even], bins), cycles.scales)
    points = min(len(even.mean.phases), len(odd.mean.phases))
    errors: dict[int, float] = {}
    for count in AUTO_MODES:
        if count > 2 and not has_enough_points(points, count):
            break
        even_fit = rough_fits(even, count, progress, starts=2)[0]
        odd_fit = rough_fits(odd, count, progress, starts=2)[0]
        errors[count] = np.hypot(even.error(odd_fit), odd.error(even_fit)) / np.sqrt(2)
        enough = 1.1 * min(errors.values())
        best = min(count for count, error in errors.items() if error <= enough)
        if errors[count] < _GOOD_ENOUGH * np.sqrt(len(cycles.signals)) or count >= best + 2:
            break
    return best


def has_enough_points(points: int, count: int) -> bool:
    """Return whether a mean cycle with this number of `points` is enough to fit `count` arcs."""
    return points >= 4 * count
