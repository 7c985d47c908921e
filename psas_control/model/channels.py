"""The channels of a transfer function, with their poles, their zeros and what cancels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import control as ct
import numpy as np
from scipy.sparse.csgraph import connected_components

from psas_control.base.arrays import EPS, Array, BoolArray, ComplexArray

ROUNDING = 64 * EPS  # The relative error of a coefficient that has been through some arithmetic.
SAME_ROOT = 1e-8  # The relative distance within which two roots are one.
NEAR_ROOT = 1e-4  # The same, where a wrong guess only costs time.
UNDAMPED = 1e-12  # A damping ratio below this is rounding.


@dataclass(frozen=True, eq=False)
class Channel:
    """The transfer function from input `column` to output `row`. Its denominator is monic."""

    row: int
    column: int
    numerator: Array
    denominator: Array

    @property
    def order(self) -> int:
        return len(self.denominator) - 1

    @cached_property
    def fastest(self) -> float:
        """The largest magnitude of any pole."""
        return float(np.abs(np.roots(self.denominator)).max(initial=0))

    @cached_property
    def poles(self) -> ComplexArray:
        return _roots(self.denominator, self.fastest)

    @cached_property
    def zeros(self) -> ComplexArray:
        return _roots(self.numerator, self.fastest)

    @property
    def has_repeated_pole(self) -> bool:
        nonzero = self.poles[self.poles != 0]
        return len(np.unique(nonzero)) < len(nonzero)

    @property
    def rates(self) -> Array:
        """The corner frequencies: the nonzero magnitudes of the poles and zeros.

        A zero is left out if it is at least as fast as the fastest nonzero pole.
        """
        zeros = np.abs(self.zeros)
        rates = np.append(np.abs(self.poles), zeros[zeros < (self.fastest or np.inf)])
        return rates[rates > 0]

    def response(self, points: ComplexArray) -> ComplexArray:
        return np.polyval(self.numerator, points) / np.polyval(self.denominator, points)

    def scaled(self, rate: float, gain: float) -> Channel:
        """Return the channel ``G(rate * s) / gain``."""
        powers = rate ** -np.arange(self.order + 1.0)
        numerator = self.numerator * powers[-len(self.numerator) :] / gain
        return replace(self, numerator=numerator, denominator=self.denominator * powers)

    def shares_signal(self, other: Channel) -> bool:
        return self.row == other.row or self.column == other.column

    def may_share_states(self, other: Channel) -> bool:
        """Return whether two channels have both a common pole and a common input or output."""
        are_near = _are_near(self.poles[:, None], other.poles, NEAR_ROOT)
        return self.shares_signal(other) and bool(are_near.any())

    def times_shown(self, pole: complex) -> int:
        """Return the multiplicity of `pole` after pole-zero cancellation."""
        return max(_count(self.poles, pole) - _count(self.zeros, pole), 0)


def channels_of(plant: ct.TransferFunction) -> list[Channel]:
    """Return a `Channel` for each nonzero entry of the plant's transfer matrix."""
    channels = []
    for (row, column), numerator in np.ndenumerate(plant.num_array):
        denominator = plant.den_array[row, column]
        if numerator.any():
            lead = denominator[0]
            channels.append(Channel(row, column, numerator / lead, denominator / lead))
    return channels


def hidden_poles(channels: list[Channel]) -> list[complex]:
    """Return the unstable or undamped poles that a zero cancels, one for each conjugate pair.

    A cancellation does not count if the pole still shows in a channel with the same input, output
    or poles. That often happens when a transfer matrix is written with a common denominator.
    """
    hidden: list[complex] = []
    for channel in channels:
        poles = channel.poles
        related = [
            other
            for other in channels
            if other.shares_signal(channel) or _have_same_poles(other, channel)
        ]
        for pole in poles[(poles.real >= -UNDAMPED * np.abs(poles)) & (poles.imag >= 0)].tolist():
            is_shown = sum(other.times_shown(pole) for other in related) >= _count(poles, pole)
            if not (is_shown or _count(np.array(hidden), pole)):
                hidden.append(pole)
    return hidden


def enough_states(channels: list[Channel]) -> int:
    """Return an upper bound on the number of states needed to realize all these channels.

    If all channels have the same input or the same output, the bound is the order of their common
    denominator.
    """
    rows = {each.row for each in channels}
    columns = {each.column for each in channels}
    if len(rows) > 1 and len(columns) > 1:
        return sum(each.order for each in channels)
    return len(_common_poles(channels))


def fewest_unstable_states(channels: list[Channel]) -> int:
    """Return a lower bound on the number of unstable poles in any realization of `channels`.

    The unstable poles are counted in each row and each column of the transfer matrix. The bound is
    the largest count.
    """
    by_row = [[each for each in channels if each.row == one.row] for one in channels]
    by_column = [[each for each in channels if each.column == one.column] for one in channels]
    return max(sum(pole.real > 0 for pole in _common_poles(group)) for group in by_row + by_column)


def _common_poles(channels: list[Channel]) -> list[complex]:
    """Return the roots of the channels' least common denominator, after pole-zero cancellation."""
    common: list[complex] = []
    for channel in channels:
        for pole in channel.poles.tolist():
            if _count(np.array(common), pole) < channel.times_shown(pole):
                common.append(pole)
    return common


def _have_same_poles(first: Channel, second: Channel) -> bool:
    return first.order == second.order and all(
        _count(first.poles, pole) == _count(second.poles, pole) for pole in first.poles
    )


def _count(roots: ComplexArray, root: complex) -> int:
    return int(_are_near(roots, np.array(root), SAME_ROOT).sum())


def _are_near(first: ComplexArray, second: ComplexArray, share: float) -> BoolArray:
    return np.abs(first - second) <= share * np.abs(second)


@np.errstate(all="ignore")
def _roots(polynomial: Array, rate: float) -> ComplexArray:
    """Return the roots of `polynomial`, corrected for rounding errors.

    A root within rounding of zero is set to zero. A repeated root that rounding has split is merged
    again. `rate` is the root magnitude that sets the scale of the rounding near zero.
    """
    kept = len(polynomial)
    for count in range(1, len(polynomial)):
        tail = np.abs(polynomial[count:])
        noise = ROUNDING * abs(polynomial[count - 1]) * rate ** np.arange(1, len(tail) + 1)
        if (tail <= noise).all():
            kept = count
            break
    at_zero = np.zeros(len(polynomial) - kept, complex)
    polynomial = polynomial[:kept]
    roots = np.roots(polynomial).astype(complex)
    if len(roots) > 1:
        # Two roots are one if the polynomial is no more than rounding on the way between them.
        between = roots + np.array([0.3, 0.5])[:, None, None] * (roots[:, None] - roots)
        terms = np.polyval(np.abs(polynomial), np.abs(between))
        are_one = (np.abs(np.polyval(polynomial, between)) <= ROUNDING * terms).all(axis=0)
        labels = connected_components(are_one, directed=False)[1]
        roots = np.array([roots[labels == label].mean() for label in labels])
        roots = np.where(np.abs(roots.imag) <= ROUNDING * np.abs(roots), roots.real, roots)
    return np.append(roots, at_zero)
