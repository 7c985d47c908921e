"""From a plant whose input has two levels to the surface that gives it a specified cycle."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from psas_control import policy
from psas_control.base.arrays import Array
from psas_control.base.checks import as_array, as_index, as_number, as_period, as_positive
from psas_control.base.errors import InfeasibleError, warn
from psas_control.controllers.controller import SwitchingController
from psas_control.cycles.cycle import cycle_near
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.reports.design import Design, design_of
from psas_control.evaluation.scenario import Goal
from psas_control.evaluation.specification import Specification, as_duty, as_specification
from psas_control.model.plant import Plant, PlantLike, as_one_plant, plants_by_level
from psas_control.proof.certify import certify
from psas_control.synthesis.checks import meets_specification
from psas_control.synthesis.gains.problem import dwells_of
from psas_control.synthesis.select import Fault, Selection, select
from psas_control.synthesis.shapes.thresholds import OnOffOrbit, Threshold
from psas_control.synthesis.shapes.timing import Levels
from psas_control.synthesis.warnings import warn_if_fragile, warn_of_rival


def synthesize_on_off(
    plant: PlantLike | Sequence[PlantLike],
    levels: ArrayLike,
    *,
    period: float | None = None,
    omega: float | None = None,
    frequency: float | None = None,
    amplitude: float | None = None,
    offset: float | None = None,
    mean: float | None = None,
    duty: float | None = None,
    output: int | str = 0,
    dt: float | None = None,
) -> Design:
    """Design a switching rule that gives a proved limit cycle with a two-level input.

    The controller has no gains. It consists of a switching surface with hysteresis. Two properties
    of the cycle can be chosen. The first is either the period or the ripple's amplitude. The second
    is the offset, the mean or the duty.

    Parameters
    ----------
    plant : StateSpace or TransferFunction, or a list with one for each level
        Stable, and of any order. A list must hold state-space models with the same states. For dead
        time, multiply the plant by ``ct.tf(*ct.pade(delay, order))``.
    levels : array_like, (2,) or (2, input)
        The input in mode 0 and in mode 1.
    period, omega, frequency : float, optional
    amplitude : float, optional
        Instead of the period: the ripple, as half the output's peak-to-peak.
    offset : float, optional
        The output's mid-range.
    mean : float, optional
        Instead of the offset: the output's mean over time.
    duty : float, optional
        Instead of the offset or mean: the fraction of the period at ``levels[0]``; by default 0.5.
    output : int or str, optional
        Which output, by position or by name.
    dt : float, optional
        Design for a sampled controller. The time at each level is then rounded to whole samples.
        This rounding limits the accuracy of the offset.

    Returns
    -------
    Design

    Raises
    ------
    InfeasibleError
        If the plant is not stable, if the levels cannot produce the requested cycle, or if no
        switching surface sustains that cycle.

    See Also
    --------
    relay_feedback : Analyse a given relay, with a true dead time.
    pwm_feedback : Switch on a clock instead.

    Notes
    -----
    If two periods give the requested ripple, the shorter period is used. If two duties give the
    requested mean, the duty with the smaller state vector is used. A surface is preferred if the
    largest Floquet multiplier is 0.8 or less. A suitable surface may not exist if a dwell time is
    longer than half the period of the plant's ringing.

    If each level has its own plant, you cannot add an observer or a delay to the design. With `dt`,
    a warning is given if the offset's error exceeds 1 % of the difference between the steady
    outputs at the two levels.

    References
    ----------
    The manual: ``docs/shapes.md``, and Theorems A and B in ``docs/theory.md``.

    Examples
    --------
    >>> oven = ct.tf(200, [600, 1])
    >>> design = psas.synthesize_on_off(oven, [1, 0], amplitude=2, offset=150)
    >>> round(design.period, 1), design.certificate.globally_stable
    (64.0, True)
    """
    plants = plants_by_level(plant)
    inputs = _as_levels(levels, plants)
    index = as_index(output, "output", plants[0].output_labels)
    _one_of({"period": period, "omega": omega, "frequency": frequency, "amplitude": amplitude})
    places = {"offset": offset, "mean": mean, "duty": duty}
    place = _one_of(places, default="duty")
    with np.errstate(all="ignore"):
        model = Levels.of(plants, inputs, index)
        if place == "duty":
            share = as_duty(0.5 if duty is None else duty)
            duty_at = lambda period: share  # noqa: E731
        else:
            duty_at = model.duty_for(as_number(places[place], place), place)  # type: ignore[arg-type]
        if amplitude is None:
            period = as_period(period, omega, frequency)
        else:
            amplitude = as_positive(amplitude, "amplitude")
            period = model.period_for(amplitude, duty_at)
        duty = duty_at(period)
        if np.isnan(duty):
            raise InfeasibleError(f"no duty gives that {place} at this period; change one of them")
        ripple = amplitude or float(np.ptp(model.orbit(period, duty)[1]) / 2)
        if not ripple > 0:
            raise InfeasibleError("the levels do not move the output; choose another with output=")
        specification = replace(
            as_specification(plants[0], period, ripple, offset, duty, index, dt=dt),
            levels=tuple(map(tuple, inputs.tolist())),
            mean=None if mean is None else as_number(mean, "mean"),
            derived=("period" if amplitude else "amplitude", *({"duty"} - {place})),
        )
        switched = as_one_plant(plants)
        loop = _proved_loop(
            Goal(switched, switched, _in_whole_samples(model, specification)), model
        )
    warn_of_rival(loop)
    warn_if_fragile(loop, "shorten the period, or keep the offset further from the levels")
    return design_of(loop)


def _as_levels(levels: ArrayLike, plants: Sequence[Plant]) -> Array:
    """Return the input levels with one row per mode, checked against the two plants."""
    first, second = plants
    if first.B.shape != second.B.shape or first.noutputs != second.noutputs:
        raise ValueError("the two plants must have the same states, inputs and outputs")
    given = as_array(levels, "levels")
    if given.shape[:1] != (2,) or given.size != 2 * first.ninputs:
        raise ValueError(
            f"levels must be the plant's {first.ninputs} inputs in each of two modes, "
            f"received shape {given.shape}"
        )
    if first is second and np.array_equal(*given):
        raise ValueError("the two levels are the same; give two that differ, or a plant for each")
    return given.reshape(2, -1)


def _one_of(options: dict[str, float | None], default: str = "") -> str:
    """Return the name of the only entry in `options` that is not None.

    If all are None, return `default`. Raise TypeError if several are given, or if none is given and
    there is no default.
    """
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1 or not (given or default):
        raise TypeError(
            f"two levels leave room for only one of {'=, '.join(options)}=; "
            f"received {' and '.join(given) or 'none'}"
        )
    return given[0] if given else default


def _in_whole_samples(model: Levels, specification: Specification) -> Specification:
    """Return the specification, adjusted for dwell times that are whole numbers of samples.

    Rounding the dwell times shifts the output's offset, so the tolerance is widened by that shift.
    A period that was derived from the amplitude is first rounded to whole samples.
    """
    if specification.dt is None:
        return specification
    if "period" in specification.derived:
        specification = replace(
            specification, period=specification.dt * round(specification.period / specification.dt)
        )
    dwells = dwells_of(specification) / specification.omega
    level = specification.offset if specification.mean is None else specification.mean
    if level is None:
        return specification
    timing = dwells.sum(), dwells[0] / dwells.sum()
    found = model.orbit(*timing)[1].mean() if specification.mean is None else model.mean(*timing)
    span = abs(model.averaged_output(1) - model.averaged_output(0))
    if abs(found - level) > max(
        policy.COARSE_OFFSET * span, specification.tolerance * specification.amplitude
    ):
        warn(f"whole samples put the output at {found:.4g}, not {level:g}; sample faster")
    return replace(specification, allowance=float(abs(found - level) / specification.amplitude))


def _proved_loop(goal: Goal, model: Levels) -> Loop:
    """Return an on/off closed loop that is proved stable and meets the specification.

    Switching surfaces are tried in order of preference, and the first that passes is used. Raise
    InfeasibleError if none passes.
    """
    specification = goal.specification
    orbit = OnOffOrbit(model, dwells_of(specification) / specification.omega, specification.dt)
    starts = orbit.starts[:, :-1] * model.units

    def closed(threshold: Threshold) -> Loop:
        loop = Loop.of(goal, _controller(goal, model, threshold))
        cycle = cycle_near(loop.system, (0, 1), starts, orbit.dwells)
        if not cycle:
            raise InfeasibleError("the loop does not follow the intended cycle")
        return replace(loop, guess=cycle)

    def with_lyapunov_proof(loop: Loop) -> Loop:
        return replace(loop, proof=certify(loop.system, cycle=loop.cycle, search=False))

    def has_proof(loop: Loop) -> Iterator[Fault]:
        if not (loop.proof or loop.structural_proof):
            yield Fault("no proof covers it")

    def has_enough(selection: Selection) -> bool:
        return sum(each.progress > 0 for each in selection) >= policy.MOST_SURFACE_SEARCHES

    search = partial(select, checks=[has_proof, meets_specification], until=has_enough)
    selection = search(orbit.by_preference()[: policy.MOST_SURFACES], build=closed)
    if selection.least_cost and not has_enough(selection):
        # A Lyapunov proof is slow, so it is tried on a few surfaces, spread over the list.
        unproved = [v.candidate for v in selection if v.progress == 0 and v.candidate.unsampled]
        spread = unproved[:: len(unproved) // policy.MOST_SURFACE_SEARCHES + 1]
        search(spread, build=with_lyapunov_proof, selection=selection)
    if not selection or selection.best.progress < 1:
        raise _no_surface(model, orbit)
    remedy = "sample faster" if specification.dt else "shorten the period, or ask for more ripple"
    return selection.winner(lambda fault: InfeasibleError(str(fault), remedy))


def _no_surface(model: Levels, orbit: OnOffOrbit) -> InfeasibleError:
    """Return the error to raise when no switching surface is proved to sustain `orbit`.

    The message gives the likely cause.
    """
    slowest = max(model.poles, key=np.real)
    cause = "the plant all but settles, or turns back,"
    if abs(slowest.imag) * orbit.dwells.max() > np.pi:
        half_turn = np.pi / abs(slowest.imag)
        cause = f"the plant rings through more than half a turn, which takes {half_turn:.4g},"
    return InfeasibleError(
        f"no surface is proved to hold that cycle: {cause} in a dwell time of "
        f"{orbit.dwells.max():.4g}; shorten the period, or ask for less ripple"
    )


def _controller(goal: Goal, model: Levels, threshold: Threshold) -> SwitchingController:
    """Return the on/off controller that switches on the surface and hysteresis in `threshold`.

    Its gains are zero, so each mode applies one constant input level.
    """
    plant = goal.model
    normal = threshold.normal / model.units
    size = scipy.linalg.norm(normal)
    return SwitchingController(
        np.zeros((2, plant.ninputs, plant.nstates)),
        np.array(goal.specification.levels),
        (normal / size, threshold.offset / size),
        hysteresis=threshold.hysteresis / size,
        inputs=plant.state_labels,
        outputs=plant.input_labels,
    )
