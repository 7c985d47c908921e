"""From a plant and a wanted oscillation to gains with a proved limit cycle."""

from typing import Any

from numpy.typing import ArrayLike

from psas_control.base.checks import as_period
from psas_control.designs.design import Design, design_of
from psas_control.designs.specification import Specification, as_specification
from psas_control.model.plant import Plant, PlantLike, as_plant
from psas_control.synthesis.checking import first_to_pass
from psas_control.synthesis.doubts import warn_of_doubts, warn_of_slow_poles
from psas_control.synthesis.gains.poles import Poles, as_poles, check_fit
from psas_control.synthesis.strategies import solved


def synthesize(
    plant: PlantLike,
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
) -> Design:
    """Design switching state feedback that makes one output of a plant oscillate by itself.

    The law is ``u = K[i] @ x + d[i]`` (the opposite sign to ``ct.place``), with the mode i
    set by the side of a surface on which x lies. The design is returned only if its closed loop
    meets the specification and is proved to reach that cycle from every start. The proof is for
    the nominal plant without saturation.

    Parameters
    ----------
    plant : StateSpace or TransferFunction
        Continuous-time and stabilisable, with two or more states and any number of inputs. A
        transfer function stands for its realization ``ct.ss(plant)``.
    period, omega, frequency : float
        Exactly one: the period, the angular frequency (rad/s) or the frequency (Hz).
    amplitude : float
        Half the output's peak-to-peak.
    offset : float, optional
        The output's mid-range. By default 0, or whatever results where the output is zero in every
        steady state.
    duty : float, optional
        The share of the period spent in mode 0.
    output : int or str, optional
        Which output, by position or by name.
    poles : array_like, optional
        The oscillator's two poles; or all the closed loop's, with those two first; or one such
        row for each mode, differing only in the first two. They are continuous-time poles, also
        with `dt`. By default the poles take little effort, and those of the plant that are fast
        and damped enough stay where they are.
    max_input : float or array_like, optional
        A limit on the size of the input on the cycle: one for all inputs, or one for each. The
        result is the fastest-converging design found within it. Starting up may take more.
    dt : float, optional
        Design for a controller that is sampled with a zero-order hold. The sampled loop then
        meets the specification to 2 %, checked by simulation; its global stability is not proved.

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
        If the output is mostly harmonics, the cycle hangs on a very exact model, the given poles
        take thousands of periods to settle, or a sampled loop acts on an aliased resonance or
        misses the specification between its samples or from some starts.

    Examples
    --------
    >>> design = synthesize(ct.tf(1, [1, 0.4, 4]), period=2, amplitude=0.5)
    >>> design.certificate.globally_stable
    True
    """
    model = as_designable(plant)
    period = as_period(period, omega, frequency)
    wanted = as_specification(model, period, amplitude, offset, duty, output, max_input, dt)
    fixed = None if poles is None else _as_fitting_poles(poles, model, wanted)
    (loop, candidate), strategy = solved(
        lambda search: first_to_pass(search.by_preference(), model), model, wanted, fixed
    )
    warn_of_doubts(loop, candidate)
    if fixed is not None:
        warn_of_slow_poles(candidate)
    return design_of(loop, strategy)


def as_designable(plant: PlantLike) -> Plant:
    """Accept one plant with enough states and signals to oscillate."""
    if isinstance(plant, list | tuple):
        raise TypeError(
            "plant must be one StateSpace or TransferFunction, received a sequence; build one "
            "from matrices with ct.ss(A, B, C, D), or for one plant per mode use realize"
        )
    model = as_plant(plant)
    if model.nstates < 2:
        raise ValueError(
            "the plant is first-order, and state feedback needs two states to oscillate; add the "
            "actuator's dynamics or an integrator, or use relay_feedback with hysteresis"
        )
    if not (model.ninputs and model.noutputs):
        raise ValueError("the plant needs an input and an output; give it B and C")
    return model


def _as_fitting_poles(poles: Any, plant: Plant, wanted: Specification) -> Poles:
    given = as_poles(poles, plant.nstates)
    for mode, share in enumerate((wanted.duty, 1 - wanted.duty)):
        check_fit(given.pairs[mode], share * wanted.period, mode)
    return given.over(wanted.omega)
