"""From a plant and a periodic shape to a controller whose cycle follows it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control import policy
from psas_control.base.arrays import Array
from psas_control.base.checks import as_period, as_positive, frozen
from psas_control.base.errors import InfeasibleError, warn
from psas_control.base.report import show
from psas_control.controllers.regulated import RegulatedController
from psas_control.controllers.shape import Sectors
from psas_control.evaluation.evaluate import Criterion, evaluate
from psas_control.evaluation.metrics import ranges_of
from psas_control.evaluation.reports.design import Design, loop_of
from psas_control.evaluation.specification import (
    as_specification,
    with_channels,
    with_default_offsets,
)
from psas_control.model.plant import Plant, PlantLike
from psas_control.synthesis.checks import is_proved
from psas_control.synthesis.gains.motion import OFF_AXIS
from psas_control.synthesis.regulators.tracker import Tracker, core_with, plain_trackers
from psas_control.synthesis.search import design_for
from psas_control.synthesis.select import Fault, select
from psas_control.synthesis.shapes.sector_fit import ORDERS, Fitted, SectorFit
from psas_control.synthesis.shapes.target import as_samples, own_period
from psas_control.synthesis.task import Task, as_designable, as_uncertainty, task_about

ZERO = 1e-6  # A gain at a harmonic counts as zero below this share of the gain beside it.


def synthesize_waveform(
    plant: PlantLike | ct.NonlinearIOSystem,
    waveform: Any,
    *,
    period: float | None = None,
    omega: float | None = None,
    frequency: float | None = None,
    output: int | str | Sequence[int | str] | None = None,
    tolerance: float = 0.005,
    max_input: ArrayLike | None = None,
    dt: float | None = None,
    regulate: bool = False,
    uncertainty: Any = None,
    operating_point: Any = None,
) -> Design:
    """Design a controller whose limit cycle follows a given periodic shape.

    A two-state oscillator in the controller sets the timing. Its phase plane is cut into sectors,
    and each sector is a mode with its own affine feedforward input. State feedback makes the plant
    track the waveform. Sectors are added until the tolerance is met. The design is proved to reach
    its cycle from every start, on the nominal plant without saturation.

    Parameters
    ----------
    plant : StateSpace, TransferFunction or NonlinearIOSystem
        The plant must be stabilisable, with an independent input for each output that tracks the
        waveform. It may be unstable or non-minimum-phase. A nonlinear plant needs
        ``regulate=True``.
    waveform : array_like, callable, Fit or LimitCycle
        One period of the waveform. An array holds evenly spaced samples and has one row per output.
        Do not repeat the first sample at the end. A cubic spline joins the samples. A callable is a
        function of the phase in [0, 1). For a fit or a limit cycle, the cycle's outputs are used.
    period, omega, frequency : float
        Give exactly one of these. If the waveform is a cycle, omit all three to use its period.
    output : int or str, or a list of them, optional
        The plant outputs that track the waveform. By default the first outputs are used.
    tolerance : float, optional
        The RMS error allowed in each output, as a fraction of its peak-to-peak.
    max_input : float or array_like, optional
        As in `synthesize`. The waveform's corners are rounded to respect this limit, even if the
        error then exceeds `tolerance`.
    dt, uncertainty, operating_point : optional
        As in `synthesize`.
    regulate : bool, optional
        If True, the controller maintains the waveform on a plant that differs from the model. The
        amplitude, the offset and the period can then be changed while the controller runs.

    Returns
    -------
    Design
        Its ``waveform_error`` is the error actually achieved. Time 0 of its cycle is the waveform's
        phase 0.

    Raises
    ------
    InfeasibleError
        If the plant has too few inputs, if it has a zero at a harmonic that the waveform needs, or
        if the tolerance cannot be met.

    Warns
    -----
    PsasWarning
        If `max_input` forces an error above the tolerance.

    See Also
    --------
    synthesize : Nearly sinusoidal outputs, with no generator.
    identify : Turn a recording into a waveform.

    Notes
    -----
    The error is measured after the best phase shift, and the worst output's error is reported. If
    an output's waveform is constant, its error is relative to the first output's peak-to-peak.
    There are at most 48 sectors. Up to half the tolerance is spent on rounding the waveform's
    corners. This saves most of the input effort that sharp corners would need.

    The sampled controller looks up the feedforward input in a table of up to 1,024 rows. With
    `regulate`, the controller has an internal model of up to 16 harmonics, and the tests on other
    plants allow 1 % more error than the tolerance.

    References
    ----------
    The manual: ``docs/shapes.md``, and Theorem D in ``docs/theory.md``.

    Examples
    --------
    >>> sawtooth = lambda phase: min(phase / 0.8, (1 - phase) / 0.2)
    >>> design = psas.synthesize_waveform(ct.tf(1, [1, 0.4, 4]), sawtooth, period=5)
    >>> design.waveform_error < 0.005, design.certificate.globally_stable
    (True, True)
    """
    model = as_designable(plant, may_generate=True)
    if regulate not in (False, True):
        raise ValueError(f"regulate must be False or True, received {regulate!r:.60}")
    if not (regulate or isinstance(model, Plant)):
        raise ValueError("a waveform on a nonlinear plant needs a regulator; give regulate=True")
    if period is None and omega is None and frequency is None:
        period = own_period(waveform)
    error, variants = as_uncertainty(uncertainty, model, regulate)
    period = as_period(period, omega, frequency)
    count = model.noutputs if output is None else np.size(output)
    samples = as_samples(waveform, count, may_jump=max_input is not None)
    if output is None:
        output = 0
    elif len(samples) != count:
        raise ValueError(
            f"the waveform has {len(samples)} outputs, but output names {count}; "
            "give a row for each"
        )
    specification = as_specification(
        model,
        period,
        _amplitudes(samples),
        output=output,
        max_input=max_input,
        dt=dt,
        regulate=regulate,
        uncertainty=error,
    )
    specification = replace(
        specification,
        waveform=tuple(map(tuple, samples.tolist())),
        waveform_tolerance=as_positive(tolerance, "tolerance"),
    )
    if tolerance > policy.MOST_WAVEFORM_ERROR:
        warn(f"tolerance = {tolerance:g} lets the shape go; it is a share, so 0.005 means 0.5 %")
    task = replace(task_about(operating_point, model, specification), variants=variants)
    with np.errstate(all="ignore"):
        task = _following(task)
    design = design_for(task)
    if task.specification.allowance:
        error = loop_of(design).metrics.waveform_error
        warn(
            f"within max_input the waveform is followed to {100 * error:.2g} "
            f"%, not {100 * tolerance:g} %; raise the limit, lengthen the period, or accept that"
        )
    return design


def _amplitudes(samples: Array) -> Array:
    """Return half of each output's peak-to-peak range in `samples`.

    A constant output has no range of its own, so it gets the first output's value.
    """
    spans = np.ptp(samples, axis=1)
    middles = ranges_of(samples).mean(axis=1)
    return np.where(spans > 1e-12 * np.abs(middles), spans, spans[0]) / 2


def _following(task: Task) -> Task:
    """Design the feedforward input that produces the waveform, and return the task with it.

    If no regulator is wanted, the returned task also holds the finished loop, as `present`.
    """
    task = _with_offsets(task)
    specification = task.specification
    tracker = _stable_tracker(task)
    fit = _sector_fit(tracker)

    def attempts() -> Iterator[Task]:
        for share, spare in policy.WAVEFORM_ATTEMPTS:
            sectors, is_rounded = _sectors(tracker, fit, share, spare)
            fitted = replace(task, sectors=sectors, plant=task.model)
            loop = fitted.loop(_controller(replace(tracker, task=fitted)))
            if loop.outcome.cycle is None:
                raise InfeasibleError(
                    f"the loop fails its check: {loop.outcome}", "reduce the model"
                )
            excess = loop.metrics.waveform_error - specification.waveform_tolerance
            if is_rounded and excess > 0:
                # With an observer, the sampled loop's error differs a little.
                allowance = excess + 0.02 * loop.metrics.waveform_error
                fitted = replace(fitted, specification=replace(specification, allowance=allowance))
                loop = fitted.loop(loop.controller)
            yield replace(fitted, present=loop)

    def follows(attempt: Any) -> Iterator[Fault]:
        # A regulator is allowed more error only on other plants.
        strict = replace(attempt.specification, regulate=False)
        for miss in attempt.present.metrics.misses(strict):
            if miss.name != "period":
                yield Fault(miss.verb, size=miss.error)

    remedy = "sample faster" if specification.dt else "round its corners"
    found = select(attempts(), [follows]).winner(
        lambda fault: InfeasibleError(f"the loop {fault}", f"{remedy}, or raise the tolerance")
    )
    select([found.present], [is_proved]).winner(
        lambda fault: InfeasibleError(f"no reliable design was found: {fault}", "reduce the model")
    )
    return replace(
        found, plant=task.plant, present=None if specification.regulate else found.present
    )


def _with_offsets(task: Task) -> Task:
    """Return the task with each output's offset set to the mid-range of its waveform.

    An output is skipped if the input cannot set its offset. Offsets are stored separately from the
    shape, so that changing the amplitude setpoint does not change them.
    """
    channels = [channel._replace(offset=None) for channel in task.specification.channels]
    task = replace(task, specification=with_channels(task.specification, channels))
    middles = ranges_of(np.array(task.specification.waveform)).mean(axis=1).tolist()
    pairs = zip(middles, next(plain_trackers(task)).equilibria.is_settable, strict=True)
    levels = [middle if is_settable else None for middle, is_settable in pairs]
    return replace(task, specification=with_default_offsets(task.specification, levels))


def _stable_tracker(task: Task) -> Tracker:
    """Return the first LQR tracking design that is stable both with and without sampling.

    Several sample times and LQR weights are tried. Raise InfeasibleError if none is stable.
    """
    plants = [task.model]
    if not task.specification.regulate:
        plants += task.uncertain_plants(task.model).values()

    def is_stable(tracker: Tracker) -> Iterator[Fault]:
        try:
            controller = _controller(tracker)
        except ValueError:
            yield Fault("the Riccati equation has no solution in floating point")
            return
        for plant, dt in product(plants, {None, tracker.step, task.specification.dt}):
            scenario = replace(task.scenario_on(plant), dt=dt)
            outcome = evaluate(controller, scenario, Criterion.STABLE)
            if not outcome:
                yield Fault(outcome)

    candidates = (
        replace(tracker, weights=weights)
        for tracker in plain_trackers(task)
        for weights in policy.TRACKER_WEIGHTS
    )
    return select(candidates, [is_stable]).winner(
        lambda _: InfeasibleError(
            "no feedback was found that keeps the loop stable",
            "sample faster, or reduce the uncertainty or the model",
        )
    )


def _controller(tracker: Tracker) -> RegulatedController:
    """Return the controller for the tracking design `tracker`, with its period fixed.

    The period cannot be a setpoint: the design has no internal model, and its precomputed
    feedforward input is right only at the specified period.
    """
    period = tracker.specification.period
    regulation = replace(tracker.regulation(), period_range=(period, period))
    return RegulatedController(tracker.task.model, regulation)


def _sector_fit(tracker: Tracker) -> SectorFit:
    """Return the problem of fitting a piecewise affine feedforward input to the waveform.

    The fit uses the plant in closed loop with the state feedback of `tracker`. Raise
    InfeasibleError if the waveform needs a harmonic at which the plant has a zero.
    """
    specification = tracker.specification
    model = tracker.plant.controllable
    K = tracker.feedback()
    centres = model.outputs @ tracker.equilibrium + tracker.task.model.rest.y[specification.outputs]
    spans = np.array([[2 * channel.amplitude] for channel in specification.channels])
    shape = (np.array(specification.waveform) - centres[:, None]) / spans
    _, inputs, outputs = model.response(1j * ORDERS, K)
    fit = SectorFit(core_with(policy.WAVEFORM_POLE), shape, outputs / spans, inputs)

    *_, beside = model.response(1j * ORDERS + OFF_AXIS, K)
    left, gains, _ = np.linalg.svd(fit.to_outputs, full_matrices=False)
    is_zero = gains < ZERO * np.linalg.svdvals(beside / spans)
    needs = np.abs(left.conj().mT @ fit.wanted[..., None])[..., 0] * is_zero
    if needs.max() > specification.waveform_tolerance / 2:
        order = needs.max(axis=1).argmax()
        if order == 0:
            raise InfeasibleError(
                "the plant has a zero at frequency 0, so the input cannot set the waveform's "
                "mean; subtract the mean, or choose another output"
            )
        raise InfeasibleError(
            f"the plant has a zero on harmonic {order} of the waveform, at "
            f"{order * specification.omega:.4g} rad per unit of time; change the period, or take "
            "that harmonic out"
        )
    return fit


def _sectors(tracker: Tracker, fit: SectorFit, share: float, spare: float) -> tuple[Sectors, bool]:
    """Return the simplest feedforward that follows the waveform, and whether limits blunted it.

    The fit aims for the fraction `share` of the tolerance. The flag is True if the input limits
    forced it to accept a larger error. `spare` is a safety margin on those limits.
    """
    specification = tracker.specification
    aim = share * specification.waveform_tolerance
    limits = None if specification.max_input is None else _limits(tracker, fit, spare)
    found, goal = _fewest(fit, aim, limits)
    if found.error > max(policy.MOST_WAVEFORM_ERROR, aim) and limits is not None:
        if (tracker.spare_input * [-1, 1] <= 0).any():
            offsets = np.array([channel.offset for channel in specification.channels])
            raise InfeasibleError(
                f"the input that holds the waveform's offset, {show(offsets)}, lies outside "
                "max_input; check that its units are the plant's, raise the limit, or shift it"
            )
        raise InfeasibleError(
            f"within max_input the waveform is missed by {100 * found.error:.0f} % of its "
            "peak-to-peak; raise the limit, or ask for a smaller or slower motion"
        )
    is_rounded = goal > aim
    if found.error > specification.waveform_tolerance and not is_rounded:
        raise InfeasibleError(
            f"{policy.MOST_SECTORS} modes follow the waveform to {100 * found.error:.2g} % at "
            "best, as it has jumps, noise or very sharp corners; smooth it, raise the tolerance, "
            "or give max_input to have it rounded"
        )
    # The controller scales the generator, and each constant, by the first output's amplitude.
    terms = found.terms * tracker.plant.input_units[:, None] / specification.amplitude
    sectors = Sectors(fit.core, frozen(tracker.gains().K), frozen(found.edges), frozen(terms))
    return sectors, is_rounded


def _limits(tracker: Tracker, fit: SectorFit, spare: float) -> Array:
    """Return the scaled input limits for fitting the feedforward, tightened by a reserve.

    The reserve is the fraction `spare` of each input's swing. It is needed because the fit enforces
    the limits only at some phases, and the input may be a little larger in between.
    """
    specification = tracker.specification
    limits = tracker.spare_input
    inputs = fit.to_inputs @ fit.objective(specification.waveform_tolerance).best[..., None]
    swings = np.ptp(np.fft.irfft(inputs[..., 0], axis=0, norm="forward"), axis=0)
    if specification.regulate:
        spare += 0.015
    return limits + np.outer(spare * np.minimum(swings, np.ptp(limits, axis=1)) / 2, [1, -1])


def _fewest(fit: SectorFit, aim: float, limits: Array | None) -> tuple[Fitted, float]:
    """Return the fit with the fewest pieces that meets an RMS error target, and that target.

    The target is `aim`, relaxed if the input `limits` make it too hard. If no fit meets it, the
    most accurate fit is returned.
    """
    objective = guide = fit.objective(aim)
    best = None
    if limits is not None or fit.error(objective.best) > aim:
        best = fit.fitted(np.pi * np.linspace(0, 2, policy.MOST_SECTORS + 1), objective, limits)
        if limits is None or best.error > policy.MOST_WAVEFORM_ERROR:
            return best, aim
        aim = max(aim, policy.BEYOND_BEST * best.error)
        guide = fit.objective(aim)._replace(best=fit.drive(best.edges, best.terms))
    for edges in fit.by_count(guide):
        found = fit.fitted(edges, objective, limits)
        if found.error <= aim:
            return found, aim
        if best is None or found.error < best.error:
            best = found
    assert best is not None
    return best, aim
