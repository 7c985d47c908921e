"""The periodic orbit of an on/off input, and the period and duty that meet a specification."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.optimize import brentq
from scipy.special import expit, logit

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.errors import InfeasibleError
from psas_control.base.linalg import balancing, homogeneous, rescaled
from psas_control.base.report import show
from psas_control.base.roots import all_roots
from psas_control.evaluation.methods.periodic import periodic_response
from psas_control.evaluation.specification import LEAST_SHARE
from psas_control.model.plant import Plant, fed_back

WIDEST = float(logit(1 - LEAST_SHARE))  # The logit of the most uneven duty allowed.
LOGITS = np.linspace(-WIDEST, WIDEST, 93)  # Of the duties that are scanned.
SHORTEST = 1e-7  # The shortest period scanned, in the plant's fastest time constants.
LONGEST = 60  # The longest period scanned, in the plant's slowest time constants.


@dataclass(frozen=True, eq=False)
class Levels:
    """The two affine models of a plant whose input switches between two constant levels.

    `fields` holds each mode's dynamics, and `readouts` holds each mode's output equation. Both are
    matrices that act on ``[x, 1]``, where x is the plant's state divided by `units`.
    """

    fields: Array
    readouts: Array
    units: Array

    @classmethod
    def of(cls, plants: Sequence[Plant], levels: Array, output: int) -> "Levels":
        """Return the two-mode model in which ``plants[i]`` receives the input ``levels[i]``.

        The states are rescaled to similar sizes. Raise InfeasibleError unless both plants are
        stable.
        """
        K = np.zeros(plants[0].B.T.shape)
        pairs = list(zip(plants, levels, strict=True))
        fields = homogeneous(np.array([fed_back(p.A, p.B, K, u) for p, u in pairs]))
        readouts = np.array([fed_back(p.C[[output]], p.D[[output]], K, u) for p, u in pairs])
        scales = balancing(np.abs(fields).max(axis=0))
        units = scales / scales[-1]
        found = cls(rescaled(fields, units), readouts * units, units[:-1])
        worst = complex(max(found.poles, key=np.real))
        rounding = 1e-13 * np.abs(found.poles).max()
        if worst.real >= -rounding:
            raise InfeasibleError(
                f"an on/off input needs a stable plant, but this one has a pole at "
                f"{show(worst if abs(worst) > rounding else 0.0)}; "
                "add the loss that the real plant has, such as an inductor's resistance, or "
                "stabilise it by synthesize"
            )
        return found

    @cached_property
    def poles(self) -> ComplexArray:
        """Return the poles of both modes, in one array."""
        return np.linalg.eigvals(self.fields[:, :-1, :-1]).astype(complex).ravel()

    def orbit(self, period: float, duty: float) -> tuple[Array, Array]:
        """Return the switch states and the output's range, on the orbit with this period and duty.

        Row i of the switch states is ``[x, 1]`` at the start of mode i. The range is (min, max).
        """
        starts, ranges = periodic_response(self.fields * period, self.readouts, _shares(duty), 0.0)
        return starts, ranges[0]

    def mean(self, period: float, duty: float) -> float:
        """Return the output's mean over time, on the orbit with this period and duty."""
        total = 0.0
        size = self.fields.shape[1]
        starts, _ = self.orbit(period, duty)
        arcs = zip(self.fields, self.readouts, starts, _shares(duty), strict=True)
        for field, readout, start, share in arcs:
            # One more state integrates the output.
            integrating = np.pad(np.vstack([field * period, readout]), [(0, 0), (0, 1)])
            total += scipy.linalg.expm(integrating * share)[size, :size] @ start
        return float(total)

    def averaged(self, duty: float) -> Array:
        """Return the equilibrium, as ``[x, 1]``, under very fast switching at this duty."""
        field = np.tensordot(_shares(duty), self.fields, 1)[:-1]
        return np.append(np.linalg.lstsq(field[:, :-1], -field[:, -1], rcond=0)[0], 1)

    def averaged_output(self, duty: float) -> float:
        """Return the steady output under very fast switching at this duty."""
        return float(_shares(duty) @ self.readouts[:, 0] @ self.averaged(duty))

    def duty_for(self, level: float, name: str) -> Callable[[float], float]:
        """Return a function that maps a period to the duty that holds the output at `level`.

        `name` says whether `level` is the output's "offset" (its mid-range) or its "mean". Two
        duties may give the same level, for example in a converter with losses. The duty that gives
        the smaller state vector is then taken.
        """
        outputs = np.array([self.averaged_output(duty) for duty in expit(LOGITS)])
        size = np.abs(self.readouts[:, 0]).max(axis=0) @ np.abs(self.averaged(0.25))
        size += np.ptp(self.orbit(2 * np.pi / np.abs(self.poles).min(), 0.5)[1])
        if np.abs(outputs - level).max() <= 1e-12 * size:  # As for a current through a capacitor.
            return lambda period: 0.5
        roots = all_roots(lambda x: self.averaged_output(expit(x)) - level, LOGITS, outputs - level)
        if np.ptp(outputs) <= 1e-12 * size and name == "offset":
            roots = [0.0]  # The mean is fixed, but an uneven ripple moves the mid-range.
        if not roots:
            low, high = np.round(np.array([outputs.min(), outputs.max()]) / size, 12) * size + 0.0
            raise InfeasibleError(
                f"the levels can hold the output from {low:.4g} to {high:.4g}, and the {name} "
                f"{level:g} lies outside; ask for one between those, or change the levels"
            )
        guess = min(roots, key=lambda x: np.linalg.norm(self.averaged(expit(x))))

        def miss(period: float, duty: float) -> float:
            if name == "mean":
                return self.mean(period, duty) - level
            return float(self.orbit(period, duty)[1].mean() - level)

        return lambda period: float(expit(_nearest_root(lambda x: miss(period, expit(x)), guess)))

    def period_for(self, amplitude: float, duty_at: Callable[[float], float]) -> float:
        """Return the shortest period at which half the output's peak-to-peak equals `amplitude`.

        `duty_at` gives the duty to use at each period.
        """

        def ripple(period: float) -> float:
            duty = duty_at(period)
            return float(np.ptp(self.orbit(period, duty)[1]) / 2) if np.isfinite(duty) else np.nan

        shortest = SHORTEST / np.abs(self.poles).max()
        longest = LONGEST / -self.poles.real.max()
        grid = np.geomspace(shortest, longest, int(np.log2(longest / shortest)))
        # The ripple peaks at a resonance, which the grid could step over.
        periods = np.union1d(grid, 2 * np.pi / self.poles.imag[self.poles.imag > 0]).tolist()
        ripples: list[float] = []
        for before, period in zip([np.nan, *periods], periods, strict=False):
            ripples.append(ripple(period))
            if len(ripples) > 1 and ripples[-2] < amplitude <= ripples[-1]:
                return brentq(lambda t: ripple(t) - amplitude, before, period, xtol=1e-13 * before)
            if ripples[0] > amplitude:
                raise InfeasibleError(
                    f"each switch moves the output so much that the amplitude is at least "
                    f"{ripples[0]:.4g}; ask for more, or add a lag to the plant"
                )
        raise InfeasibleError(
            f"the levels give an amplitude of at most {np.nanmax(ripples):.4g}, not {amplitude:g}; "
            "ask for less, or set the levels further apart"
        )


def _shares(duty: float) -> Array:
    """Return the fraction of the period spent in each of the two modes."""
    return np.array([duty, 1 - duty])


def _nearest_root(function: Callable[[float], float], guess: float) -> float:
    """Return a root near `guess`, searching outwards to both sides, or NaN if none turns up."""
    at_guess = function(guess)
    for reach in np.geomspace(1e-3, 2 * WIDEST, 9):
        for end in np.clip([guess - reach, guess + reach], -WIDEST, WIDEST):
            if at_guess * function(end) <= 0:
                return float(brentq(function, guess, end, xtol=1e-14))
    return np.nan
