"""From a plant and a specified oscillation to gains with a proved limit cycle."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import control as ct
from numpy.typing import ArrayLike

from psas_control.base.checks import as_period
from psas_control.evaluation.reports.design import Design
from psas_control.evaluation.specification import as_specification
from psas_control.model.plant import PlantLike
from psas_control.synthesis.gains.poles import as_poles, check_fit
from psas_control.synthesis.search import design_for
from psas_control.synthesis.task import as_designable, as_uncertainty, task_about


def synthesize(
    plant: PlantLike | ct.NonlinearIOSystem,
    *,
    period: float | None = None,
    omega: float | None = None,
    frequency: float | None = None,
    amplitude: ArrayLike,
    offset: ArrayLike | None = None,
    duty: float = 0.5,
    output: int | str | Sequence[int | str] = 0,
    poles: Any = None,
    max_input: ArrayLike | None = None,
    dt: float | None = None,
    regulate: bool | str = False,
    uncertainty: Any = None,
    rhythm: str = "auto",
    operating_point: Any = None,
    noise: ArrayLike | None = None,
    lags: ArrayLike | None = None,
) -> Design:
    """Design switching state feedback that makes outputs of a plant oscillate by themselves.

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
    amplitude : float, or one for each output
        Half the output's peak-to-peak.
    offset : float, or one for each output, optional
        The output's mid-range. By default the output at the operating point, or whatever results
        where the input cannot move it.
    duty : float, optional
        The fraction of the period spent in mode 0.
    output : int or str, or a list of them, optional
        Which output, by position or by name; or several, up to one for each input.
    poles : array_like, optional
        The two poles that shape the oscillation (the oscillator's poles); or all the closed
        loop's poles, with those two first; or one such row for each mode, differing only in the
        first two. They are continuous-time poles, also with `dt`. By default the poles take little
        effort, and plant poles that are fast and damped enough stay where they are. If that design
        is sensitive to an error in loop gain, faster poles are tried.
    max_input : float or array_like, optional
        A limit on the size of the input on the cycle: one for all inputs, or one for each. Or a
        pair (lower, upper), for all or for each. The result is the fastest-converging design found
        within it. Starting up may take more.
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
        Under `regulate`, what sets the timing. With ``"plant"``, the plant oscillates under
        switching feedback that is corrected once a cycle; this needs `dt`. With ``"controller"``,
        the plant tracks a signal generator. ``"auto"`` takes ``"plant"`` if that design passes
        every test with model errors, loads and other periods.
    operating_point : (x0, u0), optional
        The equilibrium about which a nonlinear plant is to move; by default zero.
    noise : float or array_like, optional
        The standard deviation of each sample of the measured states: one for all, or one for each.
        The design gets the hysteresis that stops chatter, and is checked under that noise.
    lags : array_like, optional
        For several outputs: how far each one's fundamental is behind the first's, in cycles.
        The first's own 0 may be left out. By default all are in phase.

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
        If a 10 % error in loop gain destroys the cycle or changes its amplitude by half; if the
        output is mostly harmonics; if the given poles take thousands of periods to settle; or if a
        regulator fails under a load or at some period. For a sampled loop, also if it acts on an
        aliased resonance, or misses the specification between its samples or from some starts.

    See Also
    --------
    output_feedback : Run the design on measured outputs.
    robustness : Try it on other plants.
    synthesize_waveform, synthesize_on_off : Other shapes, and inputs with two levels.

    Notes
    -----
    **Default poles.** A plant pole stays if it is uncontrollable, or if it decays faster than ω/4
    with a damping above about 0.05. Otherwise it moves left to that bound, and an unstable one is
    mirrored first. With several inputs, the oscillator gets the mix that moves the output most, or
    one input alone if that has the lower peak. Inputs weigh alike in their own units, unless
    `max_input` gives their sizes.

    If rounding spoils that design, three others are tried. The oscillator takes the two poles that
    need least gain; each input works alone; or only the poles that do not decay are moved. The last
    can leave a slow loop, so look at the largest multiplier.

    If the design is fragile and there is no `max_input`, the other poles are made faster or taken
    from an LQR, or the oscillator gets a real pair. That may distort the output by up to 25 %.
    Designs within 4 times the default's peak input come first, and none takes over 25 times.

    **Limits.** The search under `max_input` covers decay rates from 0.003 ω to 2 ω, and down to
    5e-5 ω near a resonance. For two inputs, two positive numbers are a limit each. Each mode needs
    a duty of 1e-5 or more. The shorter mode pushes the input up.

    **Sampling.** A period may have 4 to 1e6 samples. The surface lies midway between two samples.
    It is shifted if that keeps out rival cycles, which are sought up to six samples either way in
    each mode. On a plant that is fast beside `dt`, the same gains may have no cycle without
    sampling. ``design.cycle`` then raises `NoLimitCycleError`.

    **Regulation.** `poles` and a `duty` other than 0.5 need the plant to set the timing. A
    nonlinear plant without `dt` is run at 400 samples a period. Under `noise`, the hysteresis is
    3.5 standard deviations of the switching signal.

    **Several outputs.** Three pairs of oscillator poles are tried, the fastest first. The first
    that keeps each input within 1.25 times its pure sine's swing is taken, or else the first that
    works.

    References
    ----------
    The manual: ``docs/synthesis.md``, ``docs/regulation.md`` and ``docs/theory.md``.

    Hanke and Stursberg, "On the Design of Limit Cycles of Planar Switching Affine Systems",
    arXiv:2303.16505.

    Examples
    --------
    >>> design = psas.synthesize(ct.tf(1, [1, 0.4, 4]), period=2, amplitude=0.5)
    >>> design.certificate.globally_stable
    True
    """
    model = as_designable(plant, may_generate=regulate is True)
    period = as_period(period, omega, frequency)
    gain_error, variants = as_uncertainty(uncertainty, model, regulate)
    specification = as_specification(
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
        gain_error,
        noise,
        lags,
    )
    task = task_about(operating_point, model, specification)
    if poles is not None:
        given = as_poles(poles, task.model.nstates)
        for mode, share in enumerate((specification.duty, 1 - specification.duty)):
            check_fit(given.pairs[mode], share * specification.period, mode)
        poles = given.over(specification.omega)  # The search works in units of ω.
    return design_for(replace(task, poles=poles, variants=variants))
