"""The frequencies of a periodic input to which an oscillator locks."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_count, as_index, as_period, as_positive, as_vector
from psas_control.base.errors import warn
from psas_control.base.report import Report, Section, draw
from psas_control.cycles.cycle import LimitCycle
from psas_control.phase.forced import ForcedOscillator, Forcing
from psas_control.phase.harmonics import harmonics_of, series_on_grid
from psas_control.phase.phase_response import as_stable_cycle
from psas_control.phase.waveform import WaveformLike, as_waveform

NEGLIGIBLE = 1e-6  # A range this narrow, against the sizes of response and waveform, is rounding.
NARROWEST = 1e-4  # The least relative width of a range that is simulated.
WIDEST = 0.3  # Beyond this relative detuning, no forcing is weak.


@dataclass(frozen=True, eq=False, repr=False)
class Entrainment(Report):
    """The Arnold tongue of a forced oscillator: the frequencies that lock, for each strength.

    The input is ``strength * waveform(frequency * t)``. Predictions are accurate to first order in
    the strength. `simulated_range` uses exact simulation instead.
    """

    _forcing: Forcing
    _leads: Array  # An even grid of the oscillator's lead on the forcing, over [0, 1).
    _pulls: Array  # The relative rise in frequency per unit strength, at each lead on the forcing.

    @property
    def cycle(self) -> LimitCycle:
        """Return the unforced cycle."""
        return self._forcing.cycle

    @property
    def ratio(self) -> tuple[int, int]:
        """Return (m, n), where the oscillator makes m cycles in n periods of the forcing."""
        return self._forcing.ratio

    @property
    def frequency(self) -> float:
        """Return the forcing frequency at the tip of the Arnold tongue, in cycles per unit time."""
        return self.cycle.frequency * self.ratio[1] / self.ratio[0]

    def predicted_range(self, strength: float) -> tuple[float, float]:
        """Return the least and greatest forcing frequency that lock, in cycles per unit of time."""
        detunings = as_positive(strength, "strength", or_zero=True) * self._pull_range
        self._warn_if_strong(np.abs(detunings).max())
        low, high = self.frequency * (1 + detunings)
        return float(low), float(high)

    def simulated_range(self, strength: float) -> tuple[float, float]:
        """Return the least and the greatest forcing frequency that lock in exact simulation.

        Each frequency is found by bisection, to within 0.2 % of the predicted width of the range. A
        trial starts from a locked state, and tests whether the phase slips. If nothing locks in or
        near the predicted range, both results are NaN, with a warning.
        """
        strength = as_positive(strength, "strength")
        detunings = strength * self._pull_range
        if np.ptp(detunings) < NARROWEST:
            raise ValueError(
                f"at strength {strength:g} the range is {np.ptp(detunings):.2g} of the frequency, "
                "where slips take too long to simulate; rely on predicted_range, or use a "
                f"strength above {NARROWEST / np.ptp(self._pull_range):.3g}"
            )
        low, high = self.frequency * (1 + np.clip(detunings, -0.5, 0.5))
        edges = ForcedOscillator(self._forcing, strength).locking_range(low, high)
        if edges is None:
            warn(
                f"at strength {strength:g} nothing near the predicted range locks; try a weaker one"
            )
            return math.nan, math.nan
        return float(edges[0]), float(edges[1])

    def least_strength(
        self,
        *,
        period: float | None = None,
        omega: float | None = None,
        frequency: float | None = None,
    ) -> float:
        """Return the least forcing strength that is predicted to lock the oscillator.

        Give the forcing's `period`, `omega` or `frequency`. The result is inf if no strength locks.
        """
        detuning = self._detuning(period, omega, frequency)
        pull = self._pull_range[int(detuning > 0)]
        self._warn_if_strong(abs(detuning))
        if detuning * pull > 0:
            return float(detuning / pull)
        # The forcing never pulls that way, so it locks only if there is no detuning.
        return math.inf if detuning else 0.0

    def locked_lags(
        self,
        strength: float,
        *,
        period: float | None = None,
        omega: float | None = None,
        frequency: float | None = None,
    ) -> Array:
        """Return the predicted stable lags of the oscillator behind the forcing, once locked.

        A lag is the time from phase zero of the forcing to time zero of the cycle, divided by the
        oscillator's locked period. The array is empty if the forcing does not lock.
        """
        detuning = self._detuning(period, omega, frequency)
        strength = as_positive(strength, "strength")
        excess = strength * self._pulls - detuning
        self._warn_if_strong(strength * np.abs(self._pulls).max())
        # A lead is stable where the excess falls through zero, between two points of the grid.
        following = np.roll(excess, -1)
        falls = np.flatnonzero((excess > 0) & (following <= 0))
        shares = excess[falls] / (excess[falls] - following[falls])
        leads = self._leads[falls] + shares / len(excess) + np.arange(self.ratio[1])[:, None]
        return np.sort(-leads.ravel() / self.ratio[1] % 1)

    def plot(self, *args: Any, **kwargs: Any) -> ct.ControlPlot:
        """Draw the Arnold tongue, and any simulated edges of it; see `entrainment_plot`."""
        return draw("entrainment_plot", self, *args, **kwargs)

    @cached_property
    def _pull_range(self) -> Array:
        """The range of relative frequency changes that a forcing of unit strength can cause."""
        return np.array([self._pulls.min(), self._pulls.max()])

    def _detuning(self, *rate: float | None) -> float:
        """Return how far the forcing's frequency is from `self.frequency`: 0.1 means 10 % above.

        `rate` is the forcing's (period, omega, frequency), of which two are None.
        """
        return 1 / (as_period(*rate) * self.frequency) - 1

    def _warn_if_strong(self, detuning: float) -> None:
        """Warn if a relative detuning is too large for a first-order prediction."""
        if detuning > WIDEST:
            warn(
                f"a forcing that can change the frequency by {detuning:.0%} is not weak, so the "
                "prediction may be far off; check it with simulated_range"
            )

    def _describe(self) -> tuple[str, list[Section]]:
        rows = [
            ("cycles : forcing periods", "{} : {}".format(*self.ratio)),
            ("forcing frequency at the tip", self.frequency),
            ("edges, per unit strength", self.frequency * self._pull_range),
        ]
        return "Entrainment", [Section(rows)]


def pull_range(entrainment: Entrainment) -> Array:
    """Return how far below and above nominal a forcing's frequency can be and still lock.

    The two values are relative, so -0.1 means 10 % below. They apply to a forcing of unit strength.
    """
    return entrainment._pull_range


def entrainment(
    cycle: LimitCycle,
    waveform: WaveformLike = "sine",
    *,
    input: int | str | None = None,
    direction: ArrayLike | None = None,
    ratio: tuple[int, int] = (1, 1),
) -> Entrainment:
    """Predict the frequencies of a periodic input to which an oscillator locks.

    The phase response, averaged against the waveform, gives how far the input can pull the
    oscillator's frequency either way.

    Parameters
    ----------
    cycle : LimitCycle
        Or a `Design`, a `Fit` or a system, as in `phase_response`.
    waveform : "sine", "square", callable or array_like, optional
        The shape of the input: a name, a function of the phase in [0, 1), or evenly spaced samples
        of one period without its end point. Samples are joined by straight lines. "sine" and
        "square" swing between -1 and 1.
    input : int or str, optional
        Which input is forced; by default the first.
    direction : array_like, (state,), optional
        Instead of an input: this vector, multiplied by the forcing signal, is added to x'.
    ratio : (int, int), optional
        The oscillator makes ``ratio[0]`` cycles in ``ratio[1]`` periods of the forcing.

    Returns
    -------
    Entrainment

    See Also
    --------
    phase_response, forced

    Notes
    -----
    A waveform function is approximated by straight lines, to 0.02 % of its range. A pulse shorter
    than 1/256 of the period may go unseen, so give such a pulse as samples. Averages use up to
    16,384 harmonics, and a warning says if the cycle needs more.

    ``simulated_range`` bisects each edge to 0.2 % of the width. A narrower locking range takes
    longer to simulate. A range narrower than 0.01 % of the frequency is refused.

    References
    ----------
    The manual: ``docs/phase-response.md``.

    Examples
    --------
    >>> plant = ct.ss([[0, 1], [-4, -0.4]], [[0], [1]], [[1, 0]], 0)
    >>> design = psas.synthesize(plant, period=2, amplitude=0.5)
    >>> low, high = psas.entrainment(design, "square").predicted_range(0.1)
    >>> print(f"{low:.3f} {high:.3f}")
    0.491 0.509
    """
    cycle = as_stable_cycle(cycle)
    through, direction = _as_channel(cycle.system, input, direction)
    forcing = Forcing(cycle, as_waveform(waveform), through, direction, _as_ratio(ratio))
    own, forced = forcing.ratio
    all_responses = harmonics_of(cycle).response(forcing.through)
    response = all_responses @ forcing.direction
    # Harmonic `forced` of the response keeps step with harmonic `own` of the waveform.
    resonant = response[::forced]
    drive = forcing.waveform.harmonics(own * np.arange(len(resonant)))
    leads, pulls = series_on_grid(resonant * drive.conj())
    size = np.abs(all_responses).max(axis=0) @ np.abs(forcing.direction)
    if np.ptp(pulls) <= NEGLIGIBLE * size * np.ptp(forcing.waveform.values):
        raise ValueError(
            f"this forcing has no first-order effect at the ratio {own} : {forced}, as the "
            "waveform and the phase response share no harmonic there; try another waveform, "
            "input or ratio"
        )
    return Entrainment(forcing, leads, pulls)


def _as_channel(system: Any, input: int | str | None, direction: Any) -> tuple[str, Array]:
    """Return where the forcing enters ("states" or "inputs"), and the forcing's direction vector.

    The vector has one entry for each state, or one for each input.
    """
    if direction is not None:
        if input is not None:
            raise TypeError("give input= or direction=, not both")
        return "states", as_vector(direction, "direction", system.nstates)
    if system.ninputs == 0:
        raise ValueError("this system has no inputs; give direction=, along which x' is forced")
    index = as_index(0 if input is None else input, "input", system.input_labels)
    return "inputs", np.eye(system.ninputs)[index]


def _as_ratio(ratio: Any) -> tuple[int, int]:
    """Return `ratio`, a pair (oscillator cycles, forcing periods), checked and in lowest terms."""
    if np.shape(ratio) != (2,):
        raise TypeError(f"ratio must be (cycles, forcing periods), received {ratio!r:.60}")
    own, forced = (as_count(each, "each number of ratio", 1) for each in ratio)
    common = math.gcd(own, forced)
    return own // common, forced // common
