"""The result of `identify`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from psas_control.base.arrays import Array, BoolArray
from psas_control.base.checks import frozen
from psas_control.base.report import Report, Section, draw
from psas_control.cycles.cycle import LimitCycle
from psas_control.identification.recording import Recording
from psas_control.identification.signal.folding import MeanCycle
from psas_control.model.systems.system import SwitchingSystem
from psas_control.proof.certificate import Certificate
from psas_control.proof.certify import certify

if TYPE_CHECKING:
    import control as ct

STABILITY = {
    True: "global, proved",
    None: "local; distant starts are undecided",
    False: "local; some distant starts do not reach the cycle",
}


@dataclass(frozen=True, eq=False)
class Excerpt:
    """A short stretch from early in a recording, which a fit keeps for its plots.

    `phases` gives each sample's phase on the model's cycle, and is NaN outside the cycles that the
    fit used. `baseline` is the drift that was removed.
    """

    recording: Recording
    phases: Array
    baseline: Array


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Report):
    """An oscillator model of a recording. Errors are measured on the model's own limit cycle.

    Attributes
    ----------
    system : SwitchingSystem
        The fitted model, with two states. Its outputs are the channels, in the recording's units.
    cycle : LimitCycle
    certificate : Certificate
        What is proved about runs that start far from the cycle.
    period, period_spread : float
        The model's period is the mean length of the cycles used. If the lengths are still
        converging, the period is their extrapolated limit. The spread is the standard deviation of
        the lengths, and NaN if there is only one cycle.
    cycles_used : int
    nrmse : float
        The RMS distance of `cycle` from the mean measured cycle, divided by the measured cycle's
        peak-to-peak. The value is the largest among the channels that oscillate.
    errors : array
        The normalised RMS error of each channel, defined as for `nrmse`.
    scatter : array
        For each channel, the RMS distance of the samples from the mean cycle, normalised like
        `nrmse`. It measures noise and variation between cycles, which no periodic model can remove.
    drift : array
        The range of the baseline that was removed from each channel, normalised like `nrmse`.
    oscillates : array of bool
        Whether each channel oscillates. The model's output is constant for a channel that does not.
    mean_cycle : Recording
        The mean measured cycle, with the same time origin as ``cycle.outputs``.
    transient_fitted : bool
        Whether the approach to the cycle was fitted too. If not, the multiplier and the poles
        say little about the measured process.
    method : str
    warnings : tuple of str
        The warnings that `identify` gave.
    """

    cycle: LimitCycle
    mean_cycle: Recording
    period_spread: float
    cycles_used: int
    scatter: Array
    drift: Array
    oscillates: BoolArray
    transient_fitted: bool
    method: str
    warnings: tuple[str, ...]
    _excerpt: Excerpt

    @property
    def system(self) -> SwitchingSystem:
        return self.cycle.system

    @cached_property
    def certificate(self) -> Certificate:
        return certify(self.system, cycle=self.cycle)

    @property
    def period(self) -> float:
        return self.cycle.period

    @cached_property
    def errors(self) -> Array:
        time = self.mean_cycle.time
        values = self.mean_cycle.signals
        mean = MeanCycle(time / self.period, values, np.ones(len(time)))
        spans = np.where(mean.spans > 0, mean.spans, np.inf)  # A constant channel has no error.
        residuals = (self.cycle.outputs(time) - values) / spans[:, None]
        return frozen(np.sqrt(residuals**2 @ mean.shares))

    @property
    def nrmse(self) -> float:
        return float(self.errors[self.oscillates].max())

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw the data beside the model, and the residual between them; see `fit_plot`."""
        return draw("fit_plot", self, **kwargs)

    def _describe(self) -> tuple[str, list[Section]]:
        spread = "" if np.isnan(self.period_spread) else f" ± {self.period_spread:.2g}"
        source = "fitted to the transient" if self.transient_fitted else "not measured"
        summary: list[tuple[Any, ...]] = [
            ("period", f"{self.period:.6g}{spread} {self.mean_cycle.time_unit}"),
            ("cycles used", self.cycles_used),
            ("states", ", ".join(self.system.state_labels)),
            ("stability", STABILITY[self.certificate.globally_stable]),
            ("multiplier", f"{abs(self.cycle.multipliers[0]):.2g} ({source})"),
        ]
        columns = zip(self.mean_cycle.labels, self.errors, self.scatter, self.drift, strict=True)
        channels: list[tuple[str, ...]] = []
        for (label, *shares), oscillates in zip(columns, self.oscillates, strict=True):
            if oscillates:
                channels.append((label, *(f"{100 * share:.2f} %" for share in shares)))
            else:
                channels.append((label, "left out"))
        sections = [
            Section(summary),
            Section(channels, ("channel", "error", "scatter", "drift"), "Over the peak-to-peak"),
        ]
        if self.warnings:
            sections.append(Section([(text,) for text in self.warnings], caption="Warnings"))
        return f"Fit with {len(self.system.modes)} modes", sections


def excerpt_of(fit: Fit) -> Excerpt:
    """Return the part of the recording that a fit keeps for its plots."""
    return fit._excerpt
