"""From a plant and a wanted oscillation to gains with a proved limit cycle."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.checks import as_period
from psas_control.base.errors import InfeasibleError, NoLimitCycleError
from psas_control.designs.design import Design, design_of
from psas_control.designs.loop import Loop
from psas_control.designs.specification import Specification, as_specification
from psas_control.model.nonlinear_plant import AnyPlant, as_any_plant
from psas_control.model.plant import Plant, PlantLike
from psas_control.synthesis.doubts import (
    warn_if_fragile,
    warn_of_doubts,
    warn_of_overshoot,
    warn_of_slow_poles,
)
from psas_control.synthesis.gains.poles import Poles, as_poles, check_fit
from psas_control.synthesis.nonlinear.corrected_gains import corrected_loop
from psas_control.synthesis.nonlinear.describing import (
    as_operating_point,
    check_at_rest,
    linear_model,
)
from psas_control.synthesis.regulation.selection import regulated_loop
from psas_control.synthesis.sturdiness import fixed_gains
from psas_control.synthesis.task import Task

UNCERTAINTY = 0.2  # Of the loop gain, under `regulate`.


def synthesize(
    plant: PlantLike | ct.NonlinearIOSystem,
    *,
    period: float | None = None,
    omega: float | None = None,
    frequency: float | None = None,
    amplitude: float,
    offset: float | None = None,
    duty: float = 0.5,
    output: int | str = 0,
    poles: Any = None,
    max_input: ArrayLike | None = None,
    dt: float | None = None,
    regulate: bool | str = False,
    uncertainty: Any = None,
    rhythm: str = "auto",
    operating_point: Any = None,
    noise: ArrayLike | None = None,
) -> Design:
    """Design switching state feedback that makes one output of a plant oscillate by itself.

    The law is ``u = K[i] @ x + d[i]`` (the opposite sign to ``ct.place``), with the mode i
    set by the side of a surface on which x lies. The design is returned only if its closed loop
    meets the specification and is proved to reach that cycle from every start. The proof is for
    the nominal plant without saturation. For a real machine give ``regulate=True``: the
    oscillation then holds under model error and loads, and its setpoints can change.

    Parameters
    ----------
    plant : StateSpace, TransferFunction or NonlinearIOSystem
        Continuous-time and stabilisable, with any number of inputs, and two or more states unless
        ``regulate=True``. A transfer function stands for its realization ``ct.ss(plant)``. On a
        nonlinear plant the design is checked by simulation, to 2 %, and nothing is proved.
    period, omega, frequency : float
        Exactly one: the period, the angular frequency (rad/s) or the frequency (Hz).
    amplitude : float
        Half the output's peak-to-peak.
    offset : float, optional
        The output's mid-range. By default the output at the operating point, or whatever results
        where the input cannot move it.
    duty : float, optional
        The share of the period spent in mode 0.
    output : int or str, optional
        Which output, by position or by name.
    poles : array_like, optional
        The oscillator's two poles; or all the closed loop's, with those two first; or one such
        row for each mode, differing only in the first two. They are continuous-time poles, also
        with `dt`. By default the poles take little effort, and those of the plant that are fast
        and damped enough stay where they are. If that is fragile, faster ones are tried.
    max_input : float or array_like, optional
        A limit on the size of the input on the cycle: one for all inputs, or one for each. The
        result is the fastest-converging design found within it. Starting up may take more.
    dt : float, optional
        Design for a controller that is sampled with a zero-order hold. The sampled loop then
        meets the specification to 2 %, checked by simulation; its global stability is not proved.
    regulate : bool or "amplitude", optional
        True holds period, amplitude and offset on a plant that differs from the model.
        ``"amplitude"`` holds the last two, and lets the period follow the plant; it needs `dt`.
    uncertainty : float, or list of plants, optional
        A relative error of loop gain, or other plants with the same states. The design is checked
        on them, and fixed gains are chosen to vary least. Under `regulate` the default is 0.2.
    rhythm : "auto", "plant" or "controller", optional
        Under `regulate`, what keeps the rhythm: the plant, under trims, which need `dt`; or a
        generator in the controller. ``"auto"`` takes the plant if it passes every trial.
    operating_point : (x0, u0), optional
        The equilibrium about which a nonlinear plant is to move; by default zero.
    noise : float or array_like, optional
        The standard deviation of each sample of the measured states: one for all, or one for each.
        The design gets the hysteresis that stops chatter, and is checked under that noise.

    Returns
    -------
    Design

    Raises
    ------
    InfeasibleError
        If no design meets the specification, with the cause and a remedy.

    Warns
    -----
    PsasWarning
        If 10 % of gain loses the cycle or moves its amplitude by half, the output is mostly
        harmonics, the given poles take thousands of periods to settle, a regulator fails under a
        load or at some period, or a sampled loop acts on an aliased resonance or misses the
        specification between its samples or from some starts.

    Examples
    --------
    >>> design = synthesize(ct.tf(1, [1, 0.4, 4]), period=2, amplitude=0.5)
    >>> design.certificate.globally_stable
    True
    """
    model, period = as_designable(plant, regulate is True), as_period(period, omega, frequency)
    error, variants = _as_uncertainty(uncertainty, model, regulate)
    wanted = as_specification(
        model,
        period,
        amplitude,
        offset,
        duty,
        output,
        max_input,
        dt,
        regulate,
        rhythm,
        error,
        noise,
    )
    task = _task_about(operating_point, model, wanted)
    fixed = None if poles is None else _as_fitting_poles(poles, task.plant, wanted)
    task = replace(task, poles=fixed, variants=variants)
    if wanted.regulate:
        return _checked(regulated_loop(task))
    if task.machine:
        return _checked(corrected_loop(task))
    found = fixed_gains(task)
    warn_of_doubts(found.loop, found.candidate, found.fragility)
    if fixed is not None:
        warn_of_slow_poles(found.candidate)
    return design_of(found.loop, found.strategy)


def _checked(loop: Loop) -> Design:
    """Measure the loop as it will run, which its trials may only have stood in for."""
    try:
        misses = loop.misses
    except NoLimitCycleError as error:
        misses = str(error)
    if misses:
        raise InfeasibleError(f"the loop fails its check: {misses}; give a smaller dt")
    warn_of_overshoot(loop)
    warn_if_fragile(loop)
    return design_of(loop)


def _task_about(given: Any, plant: AnyPlant, wanted: Specification) -> Task:
    if isinstance(plant, Plant) and given is None:
        return Task(plant, wanted)
    point = as_operating_point(given, plant)
    level = float(point.y[wanted.output])
    if not isinstance(plant, Plant):
        model = linear_model(plant, point, wanted)
        is_moved = wanted.offset is None and model.rest.y[wanted.output] != level
        return Task(model, replace(wanted, offset=level) if is_moved else wanted, machine=plant)
    check_at_rest(plant, plant, point, np.abs(np.append(point.x, point.u)))
    return Task(plant, replace(wanted, offset=level) if wanted.offset is None and level else wanted)


def _as_uncertainty(given: Any, plant: AnyPlant, regulate: Any) -> tuple[Any, tuple[AnyPlant, ...]]:
    """Return the error of gain, or else the plants."""
    if given is None:
        return (UNCERTAINTY if regulate else None), ()
    given = list(given.values()) if isinstance(given, Mapping) else given
    given = [given] if isinstance(given, ct.InputOutputSystem) else given
    if not isinstance(given, list | tuple):
        return given, ()
    variants = tuple(as_any_plant(each, f"uncertainty[{k}]") for k, each in enumerate(given))
    sizes = {(each.nstates, each.ninputs, each.noutputs) for each in variants}
    if sizes != {own := (plant.nstates, plant.ninputs, plant.noutputs)}:
        raise ValueError(
            f"uncertainty must be a number, or one or more plants with (states, inputs, outputs) = "
            f"{own}, in the coordinates of the plant; received sizes {sorted(sizes)}"
        )
    return None, variants


def as_designable(plant: Any, may_generate: bool = False) -> AnyPlant:
    """Accept one plant with enough states and signals to oscillate."""
    if isinstance(plant, list | tuple):
        raise TypeError(
            "plant must be one StateSpace or TransferFunction, received a sequence; build one "
            "from matrices with ct.ss(A, B, C, D), or for one plant per mode use realize"
        )
    model = as_any_plant(plant)
    if model.nstates < 2 and not may_generate:
        raise ValueError(
            "the plant is first-order, and state feedback needs two states to oscillate; add the "
            "actuator's dynamics or an integrator, give regulate=True, or use relay_feedback with "
            "hysteresis"
        )
    if not (model.ninputs and model.noutputs):
        raise ValueError("the plant needs an input and an output; give it B and C")
    return model


def _as_fitting_poles(poles: Any, plant: Plant, wanted: Specification) -> Poles:
    given = as_poles(poles, plant.nstates)
    for mode, share in enumerate((wanted.duty, 1 - wanted.duty)):
        check_fit(given.pairs[mode], share * wanted.period, mode)
    return given.over(wanted.omega)
