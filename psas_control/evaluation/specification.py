"""What is asked of an oscillation."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from psas_control import policy
from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.checks import as_index, as_number, as_positive, as_vector
from psas_control.base.errors import InfeasibleError, warn
from psas_control.controllers.discrete import as_input_limits
from psas_control.engine.tolerances import TINY
from psas_control.model.nonlinear_plant import AnyPlant

FEWEST_SAMPLES = 4  # In a period, so that each mode can have two.
MOST_SAMPLES = 1e6  # In a period. More would take too long to simulate.
LEAST_SHARE = 1e-5  # Of the period, in either mode. A shorter mode cannot be timed.
MOST_OFFSET = 1e8  # In amplitudes. Beyond this, the swing is lost in the offset's rounding.
RHYTHMS = ("auto", "plant", "controller")


class Channel(NamedTuple):
    """The amplitude, offset and phase lag that are specified for one output.

    `lag` is how far this output is behind the first output, in cycles.
    """

    output: int
    amplitude: float
    offset: float | None
    lag: float


@dataclass(frozen=True)
class Specification:
    """The oscillation that is asked for, in plain numbers.

    With several outputs, `output`, `amplitude` and `offset` belong to the first one.

    Attributes
    ----------
    period, amplitude : float
        The amplitude is half the output's peak-to-peak.
    offset : float or None
        The midpoint of the output's range. It is None if the plant's input cannot set the offset.
    duty : float
        The fraction of the period that is spent in mode 0.
    output : int
    max_input : tuple of float, or None
        The limit on each input's magnitude. If `min_input` is set, `max_input` is only the upper
        limit.
    dt : float or None
        The sampling time, if the specification applies to a sampled loop.
    regulate, rhythm
        As given to `synthesize`.
    uncertainty : float or None
        The relative error in loop gain at which the design is checked.
    noise : tuple of float, or None
        The standard deviation of the measurement noise on each state.
    min_input : tuple of float, or None
        Each input's lower limit. None means that the lower limit is minus `max_input`.
    others : tuple
        For each further output, its ``output``, ``amplitude``, ``offset`` and ``lag``.
    waveform, waveform_tolerance
        `waveform` contains evenly spaced samples of one period of each output. `waveform_tolerance`
        is the allowed RMS error, as a fraction of the peak-to-peak.
    levels, mean
        `levels` gives an on/off input's value in each mode. `mean` is the first output's mean over
        time.
    derived : tuple of str
        The names of the figures that were not asked for, but follow from the others.
    allowance : float
        An addition to the tolerance. It applies to the waveform if `max_input` prevents a closer
        fit. It also applies to the offset or mean of an on/off design, because each mode must last
        a whole number of samples.
    """

    period: float
    amplitude: float
    offset: float | None = None
    duty: float = 0.5
    output: int = 0
    max_input: tuple[float, ...] | None = None
    dt: float | None = None
    regulate: bool | str = False
    rhythm: str = "auto"
    uncertainty: float | None = None
    noise: tuple[float, ...] | None = None
    min_input: tuple[float, ...] | None = None
    others: tuple[Channel, ...] = ()
    waveform: tuple[tuple[float, ...], ...] | None = field(default=None, repr=False)
    waveform_tolerance: float = 0.0
    levels: tuple[tuple[float, ...], ...] | None = None
    mean: float | None = None
    derived: tuple[str, ...] = ()
    allowance: float = 0.0

    @property
    def channels(self) -> tuple[Channel, ...]:
        """Return the specified amplitude, offset and lag of every output, including the first."""
        return Channel(self.output, self.amplitude, self.offset, 0.0), *self.others

    @property
    def outputs(self) -> list[int]:
        """Return the position of each specified output among the plant's outputs."""
        return [channel.output for channel in self.channels]

    @property
    def input_limits(self) -> Array | None:
        """Return each input's lower and upper limit, or None if there are no limits.

        The result has shape (input, 2).
        """
        if self.max_input is None:
            return None
        return np.column_stack([self.min_input or np.negative(self.max_input), self.max_input])

    @property
    def omega(self) -> float:
        """Return the angular frequency."""
        return 2 * np.pi / self.period

    @property
    def sample_counts(self) -> tuple[int, int]:
        """Return the whole number of samples to spend in each mode.

        The shorter mode's count is rounded, and the longer mode gets the rest of the period. So
        replacing the duty with ``1 - duty`` gives the same two counts, swapped.
        """
        if self.dt is None:
            raise ValueError("a specification without dt has no samples")
        total = round(self.period / self.dt)
        shorter = min(round(min(self.duty, 1 - self.duty) * total + 1e-9), total // 2)
        return (shorter, total - shorter) if self.duty <= 0.5 else (total - shorter, shorter)

    @property
    def tolerance(self) -> float:
        """Return the relative error within which a design must meet the figures."""
        return policy.SIMULATED_TOLERANCE if self.dt or self.regulate else policy.EXACT_TOLERANCE


# Stands in where nothing was asked, as for gains that were realized from a system.
UNSPECIFIED = Specification(np.nan, np.nan, derived=("period", "amplitude", "duty"))


def with_channels(specification: Specification, channels: Sequence[Channel]) -> Specification:
    """Return a copy of the specification with new requirements on its outputs.

    Each of `channels` gives one output's index, amplitude, offset and lag.
    """
    (output, amplitude, offset, _), *others = channels
    return replace(
        specification, output=output, amplitude=amplitude, offset=offset, others=tuple(others)
    )


def with_limits(specification: Specification, limits: Array | None) -> Specification:
    """Return a copy of the specification with new input limits.

    `limits` has one row (lower, upper) for each input.
    """
    if limits is None:
        return replace(specification, max_input=None, min_input=None)
    lower, upper = map(tuple, limits.T.tolist())
    return replace(
        specification, max_input=upper, min_input=lower if limits.sum(axis=1).any() else None
    )


def with_default_offsets(
    specification: Specification, levels: Sequence[float | None]
) -> Specification:
    """Return the specification with each unspecified offset set to the output's value at rest.

    `levels` holds these values, with None for an output whose offset the input cannot set.
    """
    channels = [
        channel._replace(offset=level) if channel.offset is None else channel
        for channel, level in zip(specification.channels, levels, strict=True)
    ]
    return with_channels(specification, channels)


def phasors(specification: Specification) -> ComplexArray:
    """Return each output's complex amplitude, as if it were a pure sine with its lag."""
    return np.array([c.amplitude * np.exp(-2j * np.pi * c.lag) for c in specification.channels])


def input_usages(specification: Specification, ranges: Array) -> Array:
    """Return how close each input comes to its limit: 1 at the limit, and more beyond it.

    For example, a peak of 4 under a limit of 5 gives 0.8. Asymmetric limits compare the input's
    amplitude with the largest that would fit around the same midpoint. Without limits, the result
    is each input's peak. `ranges` has one row (least, greatest) for each input.
    """
    if specification.min_input is None:
        return np.abs(ranges).max(axis=1) / (specification.max_input or 1.0)
    room = ((np.array(specification.input_limits) - ranges) * [-1, 1]).min(axis=1)
    swing = np.ptp(ranges, axis=1) / 2
    return np.where(room < 0, swing - room, swing) / (swing + np.maximum(room, 0) + np.sqrt(TINY))


def allowed_error(specification: Specification, name: str) -> float:
    """Return the error within which the figure called `name` counts as met."""
    if name == "waveform":
        slack = policy.REGULATED_WAVEFORM_SLACK if specification.regulate else 0
        return specification.waveform_tolerance + specification.allowance + slack
    if name in ("offset", "mean"):
        return specification.tolerance + specification.allowance
    return specification.tolerance


def as_specification(
    plant: AnyPlant,
    period: float,
    amplitude: ArrayLike,
    offset: Any = None,
    duty: float = 0.5,
    output: Any = 0,
    max_input: ArrayLike | None = None,
    dt: float | None = None,
    regulate: bool | str = False,
    rhythm: str = "auto",
    uncertainty: float | None = None,
    noise: ArrayLike | None = None,
    lags: ArrayLike | None = None,
) -> Specification:
    """Return a `Specification` built from the arguments of `synthesize`.

    The arguments are checked against `plant`.
    """
    period = as_positive(period, "period")
    channels = _as_channels(plant, output, amplitude, offset, lags)
    regulate, rhythm = _as_regulation(regulate, rhythm)
    specification = Specification(
        period,
        channels[0].amplitude,
        duty=as_duty(duty),
        dt=None if dt is None else as_sampling_time(dt, period),
        regulate=regulate,
        rhythm=rhythm,
        uncertainty=None if uncertainty is None else _as_uncertainty(uncertainty),
        noise=None if noise is None else _as_noise(noise, plant),
    )
    limits = None if max_input is None else as_input_limits(max_input, plant.ninputs, "max_input")
    return with_limits(with_channels(specification, channels), limits)


def as_record(specification: Specification) -> dict[str, Any]:
    """Return the specification as a dict, for saving.

    It holds the arguments of `as_specification`, and any other field that is not at its default.
    """
    always = "period", "amplitude", "offset", "duty", "output", "max_input", "dt"
    record = {
        each.name: getattr(specification, each.name)
        for each in fields(specification)
        if each.name in always or getattr(specification, each.name) != each.default
    }
    if record.pop("min_input", None):
        record["max_input"] = np.array(specification.input_limits).tolist()
    if record.pop("others", None):
        columns = zip(*specification.channels, strict=True)
        record |= zip(("output", "amplitude", "offset", "lags"), columns, strict=True)
    return record


def _as_channels(
    plant: AnyPlant, output: Any, amplitude: Any, offset: Any, lags: Any
) -> list[Channel]:
    """Return a validated `Channel` (index, amplitude, offset, lag) for each specified output.

    A single amplitude or offset applies to every output. If `output` is left at 0 and several
    values are given, they apply to outputs 0, 1, 2 and so on.
    """
    given = {"output": output, "amplitude": amplitude, "offset": offset}
    columns = {name: np.array(value, object).ravel() for name, value in given.items()}
    lags = as_vector([] if lags is None else lags, "lags")
    count = max(map(len, columns.values()))
    if count <= 1:
        count = len(lags) or 1
    if 1 < count <= plant.noutputs and np.ndim(output) == 0 and output == 0:
        columns["output"] = np.arange(count)

    lengths = {name: len(values) for name, values in columns.items()}
    is_misfit = lengths["output"] != count or not set(lengths.values()) <= {1, count}
    lengths["lags"] = len(lags)
    if is_misfit or len(lags) not in (0, count - 1, count):
        raise ValueError(
            f"give an amplitude, an offset and a lag for each output that is named, or one for "
            f"all; the plant has {plant.noutputs} outputs, and the lengths are {lengths}"
        )
    if (np.abs(lags) > 1).any():
        warn("lags are in cycles, and whole ones count for nothing; for 90 degrees give 0.25")
    lags = np.pad(lags, (count - len(lags), 0))  # The first output's lag may be left out.

    channels = []
    for name, size, level, lag in np.broadcast(*columns.values(), lags - lags[0]):
        size = as_positive(size, "amplitude")
        level = None if level is None else _as_offset(level, size)
        index = as_index(name, "output", plant.output_labels)
        channels.append(Channel(index, size, level, float(lag % 1)))
    if len({channel.output for channel in channels}) < count:
        raise ValueError(f"output must name each output once, received {output!r:.60}")
    return channels


def _as_regulation(regulate: Any, rhythm: Any) -> tuple[bool | str, str]:
    """Return the options `regulate` and `rhythm`, after checking that they are valid together."""
    if isinstance(regulate, np.bool_):
        regulate = bool(regulate)
    if not isinstance(regulate, bool | str) or regulate not in (False, True, "amplitude"):
        raise ValueError(f'regulate must be False, True or "amplitude", received {regulate!r:.60}')
    if not isinstance(rhythm, str) or rhythm not in RHYTHMS:
        raise ValueError(f"rhythm must be one of {RHYTHMS}, received {rhythm!r:.60}")
    if rhythm == "controller" and regulate is not True:
        raise ValueError(
            'rhythm="controller" holds the period as well as the amplitude; give regulate=True, '
            "or leave rhythm out"
        )
    return regulate, rhythm


def _as_uncertainty(uncertainty: float) -> float:
    uncertainty = as_positive(uncertainty, "uncertainty", or_zero=True)
    if uncertainty >= 1:
        raise InfeasibleError(
            f"an uncertainty of {uncertainty:g} includes a loop gain of zero, at which no "
            "controller moves the plant; give a share below 1, such as 0.2 for 20 %"
        )
    return uncertainty


def _as_noise(noise: ArrayLike, plant: AnyPlant) -> tuple[float, ...]:
    """Return the noise's standard deviation for each state."""
    name = "noise (one standard deviation, or one per state)"
    sizes = as_vector(noise, name, plant.nstates, fill=True)
    if (sizes < 0).any():
        raise ValueError(f"noise must be zero or positive, received {sizes.tolist()}")
    return tuple(sizes.tolist())


def as_duty(duty: float) -> float:
    """Return the duty as a float, after checking that it is not too close to 0 or 1."""
    duty = as_number(duty, "duty")
    if not 0 < duty < 1:
        raise ValueError(
            "duty is the share of the period in mode 0 and must lie strictly between 0 and 1, "
            f"received {duty:g}"
        )
    if min(duty, 1 - duty) < LEAST_SHARE * (1 - 1e-9):
        raise InfeasibleError(
            f"a duty of {duty!r} leaves one mode too short to time; give each at least "
            f"{LEAST_SHARE:g} of the period"
        )
    return duty


def _as_offset(offset: float, amplitude: float) -> float:
    """Return the offset as a float, after checking that it is not too large for `amplitude`.

    The oscillation would be lost in the rounding error of a huge offset.
    """
    offset = as_number(offset, "offset")
    if abs(offset) > MOST_OFFSET * amplitude:
        raise InfeasibleError(
            f"an amplitude of {amplitude:g} is lost in the rounding of an offset of {offset:g}; "
            "measure the plant's states from the operating point, and ask for offset 0"
        )
    return offset


def as_sampling_time(dt: float, period: float) -> float:
    """Return `dt` as a float, after checking that the number of samples per period is in range."""
    if isinstance(dt, bool):
        raise TypeError(f"dt must be the sampling time as a number, received {dt}")
    dt = as_positive(dt, "dt")
    if dt > period / FEWEST_SAMPLES:
        raise ValueError(
            f"dt = {dt:g} leaves fewer than {FEWEST_SAMPLES} samples in a period of {period:g}; "
            "sample faster"
        )
    if dt < period / MOST_SAMPLES * (1 - 1e-12):
        raise ValueError(
            f"dt = {dt:g} puts more than {MOST_SAMPLES:.0e} samples in a period of {period:g}, "
            "too many to check; leave dt out, since such a hold needs no correction"
        )
    return dt
