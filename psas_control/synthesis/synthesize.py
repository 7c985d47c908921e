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

    The law is ``u = K[i] @ x + d[i]`` (the opposite sign to ``ct.place``). The mode i depends on
    which side of a switching surface the state x is on. The design is returned only if its closed
    loop meets the specification and is proved to reach its limit cycle from every initial state.
    The proof is for the nominal plant without saturation. For a real machine give
    ``regulate=True``: the oscillation then holds under model error and loads, and its setpoints can
    change.

    Parameters
    ----------
    plant : StateSpace, TransferFunction or NonlinearIOSystem
        The plant must be continuous-time and stabilisable. It may have any number of inputs. It
        needs at least two states unless ``regulate=True``. A transfer function stands for its
        realization ``ct.ss(plant)``. On a nonlinear plant the design is checked by simulation, to
        2 %, and nothing is proved.
    period, omega, frequency : float
        Exactly one: the period, the angular frequency (rad/s) or the frequency (Hz).
    amplitude : float, or one for each output
        Half the output's peak-to-peak.
    offset : float, or one for each output, optional
        The output's mid-range. The default is the output's value at the operating point. If the
        input cannot shift the offset, the default is to leave the offset free.
    duty : float, optional
        The fraction of the period spent in mode 0.
    output : int or str, or a list of them, optional
        The output that is to oscillate, by position or by name. A list may name at most as many
        outputs as the plant has inputs.
    poles : array_like, optional
        Give the two poles that shape the oscillation (the oscillator's poles), or give all the
        closed-loop poles with those two first. You may also give one such list for each mode. The
        lists may differ only in their first two poles. All poles are in continuous time, even with
        `dt`. The default poles need little control effort, and plant poles that are fast and damped
        enough stay where they are. If that design is sensitive to an error in loop gain, faster
        poles are tried.
    max_input : float or array_like, optional
        A limit on the input during the cycle, either a magnitude or a pair (lower, upper). Give one
        limit for all inputs, or a limit for each input. The result is the fastest-converging design
        found within the limits. The input may exceed them during start-up.
    dt : float, optional
        Design for a controller that is sampled with a zero-order hold. The sampled loop then
        meets the specification to 2 %, checked by simulation; its global stability is not proved.
    regulate : bool or "amplitude", optional
        True maintains the period, amplitude and offset on a plant that differs from the model.
        ``"amplitude"`` maintains only the amplitude and offset, and needs `dt`. The period then
        varies with the plant.
    uncertainty : float, or list of plants, optional
        A relative error of loop gain, or other plants with the same states. The design is checked
        against this uncertainty. Fixed gains are chosen so that the cycle varies least. Under
        `regulate` the default is 0.2.
    rhythm : "auto", "plant" or "controller", optional
        Under `regulate`, what sets the timing. With ``"plant"``, the plant oscillates under
        switching feedback that is corrected once a cycle; this needs `dt`. With ``"controller"``,
        the plant tracks a signal generator. ``"auto"`` chooses ``"plant"`` if that design passes
        every test with model errors, loads and other periods.
    operating_point : (x0, u0), optional
        The equilibrium about which a nonlinear plant is to move; by default zero.
    noise : float or array_like, optional
        The standard deviation of the noise on each sample of the measured states. Give one value
        for all states, or a value for each state. The design gets the hysteresis that stops
        chatter, and is checked under that noise.
    lags : array_like, optional
        The phase lag of each output's fundamental behind the first output's fundamental, in cycles.
        The first output's lag is 0 and may be left out. By default all outputs are in phase.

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
        regulator fails under a load or at some period. A sampled loop also gives a warning if it
        acts on an aliased resonance, or if it misses the specification between samples or from some
        initial states.

    See Also
    --------
    output_feedback : Run the design on measured outputs.
    robustness : Try it on other plants.
    synthesize_waveform, synthesize_on_off : Other shapes, and inputs with two levels.

    Notes
    -----
    **Default poles.** A plant pole stays if it is uncontrollable, or if it decays faster than ω/4
    with a damping above about 0.05. Any other pole is moved left until it meets those bounds. An
    unstable pole is first mirrored in the imaginary axis. With several inputs, the oscillation is
    driven by the combination of inputs that moves the output most. A single input is used instead
    if it needs a lower peak. The inputs are weighted equally in their own units, unless `max_input`
    gives their sizes.

    If rounding error spoils that design, three fallbacks are tried. The first forms the oscillator
    from the two plant poles that need the least gain. The second uses one input at a time. The
    third moves as few poles as possible. It can leave the loop slow, so check the largest Floquet
    multiplier.

    If the design is sensitive to gain error and there is no `max_input`, other poles are tried. The
    oscillator may get two real poles. The remaining poles may be made faster or taken from an LQR.
    These changes may distort the output by up to 25 %. Designs that need at most 4 times the
    default design's peak input are preferred. No design may need more than 25 times that peak.

    **Limits.** The search under `max_input` covers decay rates from 0.003 ω to 2 ω, and down to
    5e-5 ω near a resonance. If the plant has two inputs, two positive numbers in `max_input` are
    read as one limit for each input. Each mode must last at least 1e-5 of the period. The shorter
    mode gets the higher level of the switched input.

    **Sampling.** A period may have 4 to 1e6 samples. The surface lies midway between two samples.
    The surface is shifted if a shift rules out unwanted cycles. The search for such cycles covers
    dwell times up to six samples longer or shorter in each mode. If the plant is fast compared with
    `dt`, the same gains may have no cycle without sampling. ``design.cycle`` then raises
    `NoLimitCycleError`.

    **Regulation.** If you give `poles`, or a `duty` other than 0.5, the plant must set the timing
    (see `rhythm`). A nonlinear plant without `dt` is run at 400 samples a period. Under `noise`,
    the hysteresis is 3.5 standard deviations of the switching signal.

    **Several outputs.** Three pairs of oscillator poles are tried, the fastest first. A pair is
    preferred if each input's swing is at most 1.25 times the swing that pure sine outputs would
    need. If no pair meets this bound, the first pair that works is used.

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
