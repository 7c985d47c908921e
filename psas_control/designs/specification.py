"""What is asked of an oscillation."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.checks import as_array, as_index, as_number, as_positive, as_vector
from psas_control.base.errors import InfeasibleError
from psas_control.model.nonlinear_plant import AnyPlant

FEWEST_SAMPLES, MOST_SAMPLES = 4, 1e6
LEAST_SHARE = 1e-5  # Of the period, in either mode.
MOST_OFFSET = 1e8  # In amplitudes.
SIMULATED = 0.02  # The relative error allowed where a design is checked by simulation.
RHYTHMS = ("auto", "plant", "controller")


@dataclass(frozen=True)
class Specification:
    """The wanted oscillation of one output, in plain numbers.

    Attributes
    ----------
    period, amplitude : float
        The amplitude is half the output's peak-to-peak.
    offset : float or None
        The output's mid-range; None where the plant cannot set it.
    duty : float
        The share of the period spent in mode 0.
    output : int
    max_input : tuple of float, or None
        A limit on the size of each input.
    dt : float or None
        The sampling time, if the figures are asked of the sampled loop.
    regulate, rhythm
        As given to `synthesize`.
    uncertainty : float or None
        The relative error of loop gain on which the design is checked.
    noise : tuple of float, or None
        The standard deviation of each measured state.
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

    @property
    def omega(self) -> float:
        return 2 * math.pi / self.period

    @property
    def sample_counts(self) -> tuple[int, int]:
        """The whole samples to spend in each mode; alike for either order of the modes."""
        if self.dt is None:
            raise ValueError("a specification without dt has no samples")
        total = round(self.period / self.dt)
        shorter = min(round(min(self.duty, 1 - self.duty) * total + 1e-9), total // 2)
        return (shorter, total - shorter) if self.duty <= 0.5 else (total - shorter, shorter)

    @property
    def tolerance(self) -> float:
        """The relative error within which a design must meet the figures."""
        return SIMULATED if self.dt or self.regulate else 5e-7


def as_specification(
    plant: AnyPlant,
    period: float,
    amplitude: float,
    offset: float | None = None,
    duty: float = 0.5,
    output: int | str = 0,
    max_input: ArrayLike | None = None,
    dt: float | None = None,
    regulate: bool | str = False,
    rhythm: str = "auto",
    uncertainty: float | None = None,
    noise: ArrayLike | None = None,
) -> Specification:
    """Check a request against the plant that it is made of."""
    period, amplitude = as_positive(period, "period"), as_positive(amplitude, "amplitude")
    return Specification(
        period,
        amplitude,
        None if offset is None else _as_offset(offset, amplitude),
        as_duty(duty),
        as_index(output, "output", plant.output_labels),
        None if max_input is None else _as_limits(max_input, plant.ninputs),
        None if dt is None else _as_sampling_time(dt, period),
        *_as_regulation(regulate, rhythm),
        None if uncertainty is None else _as_uncertainty(uncertainty),
        None if noise is None else _as_noise(noise, plant),
    )


def as_record(wanted: Specification) -> dict[str, Any]:
    """Leave out the regulation's entries where they are not used."""
    unused = {"regulate": False, "rhythm": "auto", "uncertainty": None, "noise": None}
    return {k: v for k, v in asdict(wanted).items() if k not in unused or v != unused[k]}


def _as_regulation(regulate: Any, rhythm: Any) -> tuple[bool | str, str]:
    regulate = bool(regulate) if isinstance(regulate, bool | np.bool_) else regulate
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
    name = "noise (one standard deviation, or one per state)"
    sizes = as_vector(noise, name, plant.nstates, fill=True)
    if (sizes < 0).any():
        raise ValueError(f"noise must be zero or positive, received {sizes.tolist()}")
    return tuple(sizes.tolist())


def as_duty(duty: float) -> float:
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
    offset = as_number(offset, "offset")
    if abs(offset) > MOST_OFFSET * amplitude:
        raise InfeasibleError(
            f"an amplitude of {amplitude:g} is lost in the rounding of an offset of {offset:g}; "
            "measure the plant's states from the operating point, and ask for offset 0"
        )
    return offset


def _as_limits(max_input: ArrayLike, ninputs: int) -> tuple[float, ...]:
    name = "max_input (one limit, or one per input)"
    given = as_array(max_input, name)
    if given.shape[-1:] == (2,) and (given[..., 0] <= 0).all() and (given[..., 1] > 0).all():
        raise ValueError(
            f"max_input must be positive, received {given.tolist()}; it limits the input's size, "
            "so of a range (lower, upper) give the smaller magnitude"
        )
    limits = as_vector(given, name, ninputs, fill=True)
    if np.any(limits <= 0):
        raise ValueError(
            f"max_input must be positive, received {limits.tolist()}; it limits the input's size"
        )
    return tuple(limits.tolist())


def _as_sampling_time(dt: float, period: float) -> float:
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
