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
    Specification,
    as_specification,
    with_channels,
    with_default_offsets,
)
from psas_control.model.nonlinear_plant import AnyPlant
from psas_control.model.plant import Plant, PlantLike
from psas_control.synthesis.checks import is_proved
from psas_control.synthesis.gains.motion import OFF_AXIS
from psas_control.synthesis.regulators.tracker import Tracked, core_with, tracked_plants
from psas_control.synthesis.search import design_for
from psas_control.synthesis.select import Fault, select
from psas_control.synthesis.shapes.sector_fit import ORDERS, Fitted, SectorFit
from psas_control.synthesis.shapes.target import as_samples, own_period
from psas_control.synthesis.task import Task, as_designable, as_uncertainty, task_about

ZERO = 1e-6  # A gain at a harmonic, over that beside it.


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

    A planar oscillator in the controller keeps the rhythm. Its plane is cut into sectors, each a
    mode with its own affine input, and state feedback makes the plant follow. Sectors are added
    until the tolerance is met. The design is proved to reach that cycle from every start, on the
    nominal plant without saturation.

    Parameters
    ----------
    plant : StateSpace, TransferFunction or NonlinearIOSystem
        Stabilisable, with an independent input for each output that is followed. It may be
        unstable or non-minimum-phase. A nonlinear one needs ``regulate=True``.
    waveform : array_like, callable, Fit or LimitCycle
        One period: even samples, (output, time), without the repeated end; or a function of the
        phase in [0, 1); or the outputs of a cycle. A cubic spline joins the samples.
    period, omega, frequency : float
        Exactly one, unless the waveform is a cycle whose own period is wanted.
    output : int or str, or a list of them, optional
        Which of the plant's outputs follow; by default the first ones.
    tolerance : float, optional
        The RMS error allowed in each output, as a share of its peak-to-peak.
    max_input : float or array_like, optional
        As in `synthesize`. Corners are rounded to keep within it, even beyond the tolerance.
    dt, uncertainty, operating_point : optional
        As in `synthesize`.
    regulate : bool, optional
        True holds the waveform on a plant that differs from the model, and lets the amplitude,
        the offset and the period change while it runs.

    Returns
    -------
    Design
        With the true error as ``waveform_error``. Time 0 of its cycle is the waveform's phase 0.

    Raises
    ------
    InfeasibleError
        If the plant has too few inputs or a zero on a needed harmonic, or the tolerance is out
        of reach.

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
    The error is taken at the best shift of phase, in the worst output. An output that is to stand
    still is measured against the first one's peak-to-peak. There are at most 48 sectors. Corners
    are rounded as far as half the tolerance allows, which saves most of the input that they would
    take.

    The sampled controller reads its input from a table of up to 1,024 rows. Under `regulate`, an
    internal model holds up to 16 harmonics, and the trials allow 1 % more error than the tolerance.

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
    period = own_period(waveform) if (period, omega, frequency) == (None,) * 3 else period
    error, variants = as_uncertainty(uncertainty, model, regulate)
    options = {"max_input": max_input, "dt": dt, "regulate": regulate, "uncertainty": error}
    wanted = _as_wanted(model, waveform, output, as_period(period, omega, frequency), options)
    wanted = replace(wanted, waveform_tolerance=as_positive(tolerance, "tolerance"))
    if tolerance > policy.MOST_WAVEFORM_ERROR:
        warn(f"tolerance = {tolerance:g} lets the shape go; it is a share, so 0.005 means 0.5 %")
    task = replace(task_about(operating_point, model, wanted), variants=variants)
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


def _as_wanted(
    plant: AnyPlant, waveform: Any, output: Any, period: float, options: dict[str, Any]
) -> Specification:
    count = plant.noutputs if output is None else np.size(output)
    samples = as_samples(waveform, count, may_jump=options["max_input"] is not None)
    if output is not None and len(samples) != np.size(output):
        raise ValueError(
            f"the waveform has {len(samples)} outputs, but output names {np.size(output)}; give "
            "a row for each"
        )
    spans = np.ptp(samples, axis=1)
    middles = (samples.max(axis=1) + samples.min(axis=1)) / 2
    # An output that is to stand still has no scale of its own, and takes the first's.
    sizes = np.where(spans > 1e-12 * np.abs(middles), spans, spans[0]) / 2
    wanted = as_specification(
        plant, period, sizes, output=0 if output is None else output, **options
    )
    return replace(wanted, waveform=tuple(map(tuple, samples.tolist())))


def _following(task: Task) -> Task:
    """Return the task with sectors that make its waveform, checked on the linear model.

    Unless it asks for regulation, the loop with those sectors is its present one.
    """
    task = _with_offsets(task)
    plant, weights = _stabilised(task)
    wanted = task.specification
    K = _controller(plant, weights).K[0, :, : task.model.nstates]
    centres = plant.controllable.outputs @ plant.equilibria.units @ plant.offsets
    centres += task.model.rest.y[wanted.outputs]
    fit = _problem(plant, K, np.array(wanted.waveform) - centres[:, None])

    def attempts() -> Iterator[Task]:
        for share, spare in policy.WAVEFORM_ATTEMPTS:
            sectors, is_rounded = _sectors(plant, fit, K, share, spare)
            fitted = replace(task, sectors=sectors, plant=task.model)
            loop = fitted.loop(_controller(replace(plant, task=fitted), weights))
            if loop.outcome.cycle is None:
                raise InfeasibleError(
                    f"the loop fails its check: {loop.outcome}", "reduce the model"
                )
            excess = loop.metrics.waveform_error - wanted.waveform_tolerance
            if is_rounded and excess > 0:
                # With an observer, the sampled loop's error differs a little.
                allowance = excess + 0.02 * loop.metrics.waveform_error
                fitted = replace(fitted, specification=replace(wanted, allowance=allowance))
                loop = fitted.loop(loop.controller)
            yield replace(fitted, present=loop)

    def follows(attempt: Any) -> Iterator[Fault]:
        # A regulator is allowed more error only on other plants.
        strict = replace(attempt.specification, regulate=False)
        for miss in attempt.present.metrics.misses(strict):
            if miss.name != "period":
                yield Fault(miss.verb, size=miss.error)

    remedy = "sample faster" if wanted.dt else "round its corners"
    found = select(attempts(), [follows]).winner(
        lambda fault: InfeasibleError(f"the loop {fault}", f"{remedy}, or raise the tolerance")
    )
    select([found.present], [is_proved]).winner(
        lambda fault: InfeasibleError(f"no reliable design was found: {fault}", "reduce the model")
    )
    return replace(found, plant=task.plant, present=None if wanted.regulate else found.present)


def _with_offsets(task: Task) -> Task:
    """Keep the offsets apart from the shape, so that a setpoint of amplitude leaves them alone."""
    channels = [channel._replace(offset=None) for channel in task.specification.channels]
    task = replace(task, specification=with_channels(task.specification, channels))
    middles = ranges_of(np.array(task.specification.waveform)).mean(axis=1).tolist()
    pairs = zip(middles, next(tracked_plants(task)).equilibria.is_settable, strict=True)
    levels = [middle if is_settable else None for middle, is_settable in pairs]
    return replace(task, specification=with_default_offsets(task.specification, levels))


def _stabilised(task: Task) -> tuple[Tracked, tuple[float, float]]:
    """Return the first weights whose feedback is stable, with and without sampling."""
    plants = [task.model]
    if not task.specification.regulate:
        plants += task.uncertain_plants(task.model).values()

    def is_stable(candidate: tuple[Tracked, tuple[float, float]]) -> Iterator[Fault]:
        try:
            controller = _controller(*candidate)
        except ValueError:
            yield Fault("the Riccati equation has no solution in floating point")
            return
        for plant, dt in product(plants, {None, candidate[0].step, task.specification.dt}):
            scenario = replace(task.scenario_on(plant), dt=dt)
            if not (outcome := evaluate(controller, scenario, Criterion.STABLE)):
                yield Fault(outcome)

    candidates = (
        (plant, weights) for plant in tracked_plants(task) for weights in policy.TRACKER_WEIGHTS
    )
    return select(candidates, [is_stable]).winner(
        lambda _: InfeasibleError(
            "no feedback was found that keeps the loop stable",
            "sample faster, or reduce the uncertainty or the model",
        )
    )


def _controller(plant: Tracked, weights: tuple[float, float]) -> RegulatedController:
    """Without an internal model, the table of inputs suits one period alone."""
    regulation = plant.regulation(plant.resonators(()), weights, np.ones(2))
    period = plant.task.specification.period
    return RegulatedController(plant.task.model, replace(regulation, period_range=(period, period)))


def _problem(plant: Tracked, K: Array, samples: Array) -> SectorFit:
    """Refuse a waveform that needs a harmonic at which the plant has a zero."""
    A, B, outputs = plant.controllable
    units = plant.scaled
    wanted = plant.task.specification
    K = K * units.state_units / units.input_units[:, None] @ plant.basis
    spans = np.array([[2 * channel.amplitude] for channel in wanted.channels])

    def responses(points: Any) -> tuple[Any, Any]:
        states = np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A - B @ K, B[None])
        inputs = K @ states + np.eye(len(K))
        return outputs / spans @ np.hstack([states, inputs]), inputs

    fit = SectorFit(core_with(policy.WAVEFORM_POLE), samples / spans, *responses(1j * ORDERS))
    beside = np.linalg.svd(responses(1j * ORDERS + OFF_AXIS)[0], compute_uv=False)
    left, gains, _ = np.linalg.svd(fit.to_outputs, full_matrices=False)
    needs = np.abs(left.conj().mT @ fit.wanted[..., None])[..., 0] * (gains < ZERO * beside)
    if needs.max() > wanted.waveform_tolerance / 2:
        if (order := int(needs.max(axis=1).argmax())) == 0:
            raise InfeasibleError(
                "the plant has a zero at frequency 0, so the input cannot set the waveform's "
                "mean; subtract the mean, or choose another output"
            )
        raise InfeasibleError(
            f"the plant has a zero on harmonic {order} of the waveform, at "
            f"{order * wanted.omega:.4g} rad per unit of time; change the period, or take that "
            "harmonic out"
        )
    return fit


def _sectors(
    plant: Tracked, fit: SectorFit, K: Array, share: float, spare: float
) -> tuple[Sectors, bool]:
    """Return the fewest that will do, and whether the limit keeps them from the tolerance."""
    wanted = plant.task.specification
    aim = share * wanted.waveform_tolerance
    found, goal = _fewest(
        fit, aim, None if wanted.max_input is None else _limits(plant, fit, spare)
    )
    if found.error > max(policy.MOST_WAVEFORM_ERROR, aim) and wanted.max_input is not None:
        if (plant.spare_input * [-1, 1] <= 0).any():
            offsets = np.array([channel.offset for channel in wanted.channels])
            raise InfeasibleError(
                f"the input that holds the waveform's offset, {show(offsets)}, lies outside "
                "max_input; check that its units are the plant's, raise the limit, or shift it"
            )
        raise InfeasibleError(
            f"within max_input the waveform is missed by {100 * found.error:.0f} % of its "
            "peak-to-peak; raise the limit, or ask for a smaller or slower motion"
        )
    is_rounded = goal > aim
    if found.error > wanted.waveform_tolerance and not is_rounded:
        raise InfeasibleError(
            f"{policy.MOST_SECTORS} modes follow the waveform to {100 * found.error:.2g} % at "
            "best, as it has jumps, noise or very sharp corners; smooth it, raise the tolerance, "
            "or give max_input to have it rounded"
        )
    # The controller scales the generator, and each constant, by the first output's amplitude.
    terms = found.terms * plant.scaled.input_units[:, None] / wanted.amplitude
    return Sectors(fit.core, frozen(K.copy()), frozen(found.edges), frozen(terms)), is_rounded


def _limits(plant: Tracked, fit: SectorFit, spare: float) -> Array:
    """Keep a little input spare, for what lies between the places at which it is limited."""
    limits = plant.spare_input
    inputs = (
        fit.to_inputs @ fit.objective(plant.task.specification.waveform_tolerance).best[..., None]
    )
    swings = np.ptp(np.fft.irfft(inputs[..., 0], axis=0, norm="forward"), axis=0)
    spare += 0.015 * bool(plant.task.specification.regulate)
    return limits + np.outer(spare * np.minimum(swings, np.ptp(limits, axis=1)) / 2, [1, -1])


def _fewest(fit: SectorFit, aim: float, limits: Array | None) -> tuple[Fitted, float]:
    """Return the first fit that reaches the aim, or what the limits allow; and that goal."""
    objective = guide = fit.objective(aim)
    best = None
    if limits is not None or fit.error(objective.best) > aim:
        best = fit.fitted(np.pi * np.linspace(0, 2, policy.MOST_SECTORS + 1), objective, limits)
        if limits is None or best.error > policy.MOST_WAVEFORM_ERROR:
            return best, aim
        aim = max(aim, policy.BEYOND_BEST * best.error)
        guide = fit.objective(aim)._replace(best=fit.drive(best.edges, best.terms))
    for edges in fit.by_count(guide):
        if (found := fit.fitted(edges, objective, limits)).error <= aim:
            return found, aim
        best = found if best is None or found.error < best.error else best
    assert best is not None
    return best, aim
