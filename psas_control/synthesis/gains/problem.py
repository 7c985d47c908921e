"""A plant made ready for design: scaled, checked for what the input moves, perhaps sampled."""

from dataclasses import dataclass

import numpy as np

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.errors import IllConditionedError, InfeasibleError
from psas_control.base.exponential import Exponential
from psas_control.base.linalg import homogeneous, spectral_radius
from psas_control.base.report import show
from psas_control.designs.specification import Specification
from psas_control.model.closed_loop import fed_back
from psas_control.model.plant import Plant
from psas_control.synthesis.gains.default_poles import without_slowest_two
from psas_control.synthesis.gains.placement import Placement
from psas_control.synthesis.gains.scaling import ScaledPlant, controllable_split, scaled_plant


@dataclass(frozen=True, eq=False)
class Problem:
    """What stays the same while poles are tried. Time is in units of 1/ω.

    Attributes
    ----------
    step, A, B
        A sampled plant is kept in delta form, ``(x[k+1] - x[k]) / step = A x + B u``, which tends
        to the continuous one as the step does to zero; so one placement serves both.
    dwells
        The time to spend in each mode.
    movable, fixed
        Orthonormal bases of the controllable subspace and of its complement.
    movable_poles, fixed_poles
        The plant's poles in each.
    spared_poles
        With one input, the movable poles that do not become the oscillator's.
    """

    specification: Specification
    plant: ScaledPlant
    step: float
    dwells: Array
    A: Array
    B: Array
    placement: Placement
    movable: Array
    fixed: Array
    movable_poles: ComplexArray
    fixed_poles: ComplexArray
    spared_poles: ComplexArray

    @property
    def order(self) -> int:
        """The number of controllable states."""
        return len(self.movable_poles)

    @property
    def has_one_input(self) -> bool:
        """Whether just one input acts on the states."""
        return bool(self.B.any(axis=0).sum() == 1)

    def fields(self, K: Array, d: Array) -> Array:
        """Return each mode's closed loop as a matrix that acts on ``[x, 1]``."""
        return homogeneous(fed_back(self.A, self.B, K, d))

    def to_delta(self, poles: ComplexArray) -> ComplexArray:
        if not self.step:
            return poles
        rates = np.expm1(poles * self.step) / self.step
        return np.where(np.abs(rates.imag) < 1e-9 * np.abs(rates), rates.real, rates)

    def from_delta(self, poles: ComplexArray) -> ComplexArray:
        """Invert `to_delta`. A negative real factor has no continuous twin, and loses its sign."""
        if not self.step:
            return poles
        factors = 1 + poles * self.step
        angles = np.where(factors.imag == 0, 0, np.angle(factors))
        return (np.log(np.maximum(np.abs(factors), 1e-300)) + 1j * angles) / self.step


def as_problem(
    plant: Plant, specification: Specification, input_units: Array, tolerance: float
) -> Problem:
    """Refuse a plant that cannot oscillate. A weaker coupling than `tolerance` counts as none."""
    scaled = scaled_plant(plant, specification.output, specification.omega, input_units)
    movable, fixed = controllable_split(scaled.A, scaled.B, tolerance)
    fixed_poles = np.linalg.eigvals(fixed.T @ scaled.A @ fixed).astype(complex)
    cause = _unstabilisable(fixed_poles, scaled) or _unmoved(scaled, movable, tolerance)
    if cause:
        # A period far from the plant's time scales hides couplings that are there.
        rate = spectral_radius(plant.A) or specification.omega
        own = scaled_plant(plant, specification.output, rate, input_units)
        if controllable_split(own.A, own.B, tolerance)[0].shape[1] > movable.shape[1]:
            raise IllConditionedError.showing("at this period the input's reach is lost")
        raise InfeasibleError(cause)
    step = (specification.dt or 0.0) * specification.omega
    A, B = _delta_form(scaled.A, scaled.B, step) if step else (scaled.A, scaled.B)
    movable_poles = np.linalg.eigvals(movable.T @ scaled.A @ movable).astype(complex)
    return Problem(
        specification,
        scaled,
        step,
        _dwells(specification),
        A,
        B,
        Placement.of(A, B, movable),
        movable,
        fixed,
        movable_poles,
        fixed_poles,
        without_slowest_two(movable_poles),
    )


def _dwells(wanted: Specification) -> Array:
    """Return the time in each mode. A sampled loop locks to whole samples, so aim for that."""
    if wanted.dt is None:
        return 2 * np.pi * np.array([wanted.duty, 1 - wanted.duty])
    counts = wanted.sample_counts
    total = sum(counts)
    if abs(total * wanted.dt / wanted.period - 1) > wanted.tolerance:
        raise InfeasibleError(
            f"the period is {wanted.period / wanted.dt:.4g} samples, but the loop locks to a whole "
            f"number of them, which misses by more than {wanted.tolerance:.0%}; ask for period = "
            f"{total * wanted.dt:.9g}, use dt = {wanted.period / total:.9g}, or sample faster"
        )
    if not min(counts):
        raise InfeasibleError(
            f"a duty of {wanted.duty:g} leaves one mode less than half a sample; sample faster, "
            "or move the duty towards 0.5"
        )
    return np.array(counts) * wanted.dt * wanted.omega


def _unstabilisable(fixed_poles: ComplexArray, plant: ScaledPlant) -> str | None:
    rounding = 1e-14 * max(np.abs(plant.A).max(), 1.0)
    lasting = fixed_poles[fixed_poles.real >= -rounding]
    if not len(lasting):
        return None
    # A pole at the origin should be named as 0, not as its rounding error.
    real, imag = (np.where(np.abs(x) > rounding, x, 0) for x in (lasting.real, lasting.imag))
    names = " and ".join(map(show, ((real + 1j * imag) * plant.omega).tolist()))
    return (
        f"the plant is not stabilisable: its pole at {names} does not decay, and is "
        "uncontrollable to working precision; add an input that reaches it, or take that "
        "state out of the model (ct.minreal)"
    )


def _unmoved(plant: ScaledPlant, movable: Array, tolerance: float) -> str | None:
    seen = np.abs(plant.c @ movable).max(initial=0)
    if seen <= tolerance * np.abs(plant.c).max() and not plant.D.any():
        return (
            "the input cannot move the output: its transfer function is zero; choose another "
            "with output=, or check B and C"
        )
    if movable.shape[1] < 2:
        return (
            "the input moves fewer than two states, and an oscillation needs two; add the "
            "actuator's dynamics or an integrator to the plant, or use relay_feedback with "
            "hysteresis"
        )
    return None


def _delta_form(A: Array, B: Array, step: float) -> tuple[Array, Array]:
    mean_flow = Exponential(np.hstack([A * step, np.eye(len(A))]))(1.0)[:, len(A) :]
    return mean_flow @ A, mean_flow @ B
