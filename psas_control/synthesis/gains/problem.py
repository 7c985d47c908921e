"""A plant made ready for design: scaled, checked for controllability, and perhaps sampled."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg

from psas_control import policy
from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.errors import IllConditionedError, InfeasibleError
from psas_control.base.exponential import Exponential
from psas_control.base.linalg import homogeneous, poles_of, spectral_radius
from psas_control.base.report import show
from psas_control.evaluation.specification import Specification
from psas_control.model.plant import Plant, fed_back
from psas_control.synthesis.gains.motion import (
    LinearModel,
    Motions,
    pencil,
)
from psas_control.synthesis.gains.placement import Placement
from psas_control.synthesis.gains.poles import with_conjugates, without_slowest_two
from psas_control.synthesis.gains.scaling import (
    WEAK_COUPLING,
    ScaledPlant,
    scaled_plant,
)

NO_DECAY = 1e-5  # In units of ω. Rounding splits a double pole at zero by about √ε.
BARELY = 1e-5  # A distance from losing control of a pole, relative to its size.


@dataclass(frozen=True, eq=False)
class Problem(LinearModel):
    """The scaled plant and the other data that stay fixed while closed-loop poles are chosen.

    Attributes
    ----------
    step, A, B
        The sample time and the model in delta form, ``(x[k+1] - x[k]) / step = A x + B u``. This
        form tends to the continuous-time model as `step` tends to zero. So the same pole placement
        works with and without sampling.
    plant
        The scaled plant in continuous time. Time is in units of 1/ω throughout.
    dwells
        The time to spend in each mode.
    complement
        An orthonormal basis of the uncontrollable states that get feedforward gains.
    controllable_poles, uncontrollable_poles
        The plant's poles that feedback can move, and the poles that it cannot move.
    spared_poles
        For a single-input plant, all the controllable poles except the two that are moved to shape
        the oscillation.
    """

    specification: Specification
    plant: ScaledPlant
    step: float
    dwells: Array
    placement: Placement
    complement: Array
    controllable_poles: ComplexArray
    uncontrollable_poles: ComplexArray
    spared_poles: ComplexArray

    @property
    def order(self) -> int:
        """Return the number of poles that the gains move."""
        return len(self.controllable_poles)

    @property
    def has_one_input(self) -> bool:
        """Return whether just one input acts on the states."""
        return bool(self.B.any(axis=0).sum() == 1)

    @property
    def nearest_pole(self) -> complex:
        """Return the controllable pole nearest to jω, where ω is the specified frequency."""
        return min(self.controllable_poles, key=lambda pole: abs(pole - 1j))

    @cached_property
    def controllable(self) -> LinearModel:
        """Return the model of the controllable states.

        A sampled model is in delta form: ``(x[k+1] - x[k]) / step = A x + B u``.
        """
        return self.restricted(self.plant.basis)

    @cached_property
    def steady_states(self) -> Motions:
        """Return, for each output, a steady state and input that shift it by one unit."""
        return self._in_all_states(self.plant.controllable.equilibria(self.specification))

    @cached_property
    def sines(self) -> Motions:
        """Return the phasors ``[x, u]`` that make each output a sine at the specified frequency.

        Raise InfeasibleError if the plant has a transmission zero at that frequency.
        """
        self.plant.controllable.check_no_zero()
        return self._in_all_states(self.controllable.motions(self.undamped_pole))

    @property
    def undamped_pole(self) -> complex:
        """Return the pole of an undamped sine whose period is the sum of the two dwell times.

        For a sampled plant, the pole is that of the delta-operator model.
        """
        return self.to_delta(2j * np.pi / self.dwells.sum())

    def _in_all_states(self, motions: Motions) -> Motions:
        """Return `motions` with the state vectors expanded to cover all the plant's states.

        The given vectors cover only the controllable part.
        """
        lift = scipy.linalg.block_diag(self.plant.basis, np.eye(self.B.shape[1]))
        return Motions(lift @ motions.units, lift @ motions.idle)

    def fields(self, K: Array, d: Array) -> Array:
        """Return each mode's closed loop as a matrix that acts on ``[x, 1]``."""
        return homogeneous(fed_back(self.A, self.B, K, d))

    def moving_only(self, poles: ComplexArray) -> Self:
        """Return a copy of the problem in which feedback moves only the given `poles`.

        The plant's other controllable poles stay where they are, as if they were uncontrollable.
        """
        all_points = self.to_delta(self.controllable_poles)
        is_moved = np.isin(self.controllable_poles, poles)

        def is_kept(real: float, imag: float) -> bool:
            return not is_moved[np.abs(all_points - complex(real, imag)).argmin()]

        _, vectors, count = scipy.linalg.schur(self.controllable.A, sort=is_kept)
        if count != self.order - len(poles):
            raise np.linalg.LinAlgError  # The poles are too close together to be told apart.
        kept = self.controllable_poles[~is_moved]
        # The last Schur vectors span a left-invariant subspace: states with their own equation.
        return replace(
            self,
            placement=Placement.of(self.A, self.B, self.plant.basis @ vectors[:, count:]),
            complement=self.complement[:, :0],
            controllable_poles=poles,
            uncontrollable_poles=np.append(self.uncontrollable_poles, kept),
            spared_poles=without_slowest_two(poles),
        )

    def few_poles(self) -> Iterator[ComplexArray]:
        """Yield small subsets of the plant's poles, for designs that move only those poles.

        Each subset includes all the unstable and marginally stable poles. It also includes up to
        two stable poles that are easy to move.
        """
        model = self.plant.controllable
        own = self.controllable_poles
        poles, left = scipy.linalg.eig(model.A, left=True, right=False)
        ease = np.linalg.norm(left.conj().T @ model.B, axis=1) / np.abs(1j - poles)
        # `moving_only` compares poles exactly, so take the stored twin of each.
        poles = own[np.abs(own - poles[:, None]).argmin(axis=1)]
        lasting = own[own.real > -NO_DECAY]
        ranked = [p for p in poles[np.argsort(-ease)] if p.imag >= 0 and p.real <= -NO_DECAY]
        for count in range(3):
            for chosen in itertools.combinations(ranked[: policy.MOST_POLE_CHOICES], count):
                added = with_conjugates(chosen)
                if len(added) <= 2 <= len(lasting) + len(added) < self.order:
                    yield np.append(lasting, added)

    def barely_reached(self) -> complex | None:
        """Return a pole that does not decay and is barely controllable, or None if there is none.

        Controllability is measured by the Hautus test. The pole is in the user's units.
        """
        B = self.plant.B / np.linalg.norm(self.plant.B)
        for pole in self.controllable_poles[self.controllable_poles.real > -NO_DECAY]:
            size = max(abs(pole), 1)
            if np.linalg.svdvals(pencil(self.plant.A, B * size, pole))[-1] < BARELY * size:
                return complex(pole * self.plant.omega)
        return None

    def to_delta(self, poles: Any) -> Any:
        """Return continuous-time poles converted to poles of the sampled delta-operator model.

        A pole s becomes ``(exp(s * step) - 1) / step``, where `step` is the sample time. Without
        sampling, the poles are returned unchanged.
        """
        if not self.step:
            return poles
        rates = np.expm1(poles * self.step) / self.step
        return np.where(np.abs(rates.imag) < 1e-9 * np.abs(rates), rates.real, rates)

    def from_delta(self, poles: ComplexArray) -> ComplexArray:
        """Return poles of the sampled delta-operator model converted to continuous time.

        A pole p corresponds to the discrete-time pole ``z = 1 + p * step``, where `step` is the
        sample time. A negative real z has no continuous-time equivalent, so its magnitude is used.
        """
        if not self.step:
            return poles
        factors = 1 + poles * self.step
        angles = np.where(factors.imag == 0, 0, np.angle(factors))
        return (np.log(np.maximum(np.abs(factors), 1e-300)) + 1j * angles) / self.step


def as_problem(
    plant: Plant, specification: Specification, input_units: Array, tolerance: float = WEAK_COUPLING
) -> Problem:
    """Return the gain design problem for a plant and a specification.

    Raise InfeasibleError if feedback cannot make the plant oscillate. A state counts as
    uncontrollable if its coupling to the inputs is weaker than `tolerance`.
    """
    # An input that has only feedthrough cannot help.
    scaled = checked_plant(plant, specification, input_units * plant.B.any(axis=0), tolerance)
    step = (specification.dt or 0.0) * specification.omega
    A = scaled.A
    B = scaled.B
    if step:
        mean_flow = Exponential(np.hstack([A * step, np.eye(len(A))]))(1.0)[:, len(A) :]
        A = mean_flow @ A
        B = mean_flow @ B
    poles = poles_of(scaled.controllable.A)
    return Problem(
        A,
        B,
        scaled.outputs,
        specification,
        scaled,
        step,
        dwells_of(specification),
        Placement.of(A, B, scaled.basis),
        scaled.complement,
        poles,
        scaled.uncontrollable_poles,
        without_slowest_two(poles),
    )


def checked_plant(
    plant: Plant, specification: Specification, input_units: Array, tolerance: float, least: int = 2
) -> ScaledPlant:
    """Return the scaled plant, or raise InfeasibleError if it is not controllable enough.

    The plant must be stabilisable, and its inputs must affect each specified output. `least` is the
    minimum number of controllable states.
    """
    scaled = scaled_plant(plant, specification.outputs, specification.omega, input_units, tolerance)
    try:
        _check_stabilisable(scaled)
        _check_moved(scaled, tolerance, least)
    except InfeasibleError:
        # A period far from the plant's time scales hides couplings that are there.
        rate = spectral_radius(plant.A) or specification.omega
        if (
            scaled_plant(plant, specification.output, rate, input_units, tolerance).order
            > scaled.order
        ):
            raise IllConditionedError.showing("at this period the input's reach is lost") from None
        raise
    if specification.others:
        scaled.controllable.check_independent()
    return scaled


def dwells_of(specification: Specification) -> Array:
    """Return the dwell time of each mode, multiplied by the specified angular frequency.

    If the specification has a sample time, each dwell time is rounded to whole samples, because a
    sampled loop can switch only at a sample.
    """
    period = specification.period
    duty = specification.duty
    dt = specification.dt
    if dt is None:
        return 2 * np.pi * np.array([duty, 1 - duty])
    counts = specification.sample_counts
    total = sum(counts)
    if abs(total * dt / period - 1) > specification.tolerance:
        raise InfeasibleError(
            f"the period is {period / dt:.4g} samples, but the loop locks to a whole number of "
            f"them, which misses by more than {specification.tolerance:.0%}; ask for period = "
            f"{total * dt:.9g}, use dt = {period / total:.9g}, or sample faster"
        )
    if not min(counts):
        raise InfeasibleError(
            f"a duty of {duty:g} leaves one mode less than half a sample",
            "sample faster, or move the duty towards 0.5",
        )
    return np.array(counts) * dt * specification.omega


def _check_stabilisable(plant: ScaledPlant) -> None:
    rounding = 1e-14 * max(np.abs(plant.A).max(), 1.0)
    poles = plant.uncontrollable_poles
    lasting = poles[poles.real >= -rounding]
    if lasting.size:
        # A pole at the origin should be named as 0, not as its rounding error.
        for part in lasting.real, lasting.imag:
            part[np.abs(part) <= rounding] = 0
        names = " and ".join(map(show, (lasting * plant.omega).tolist()))
        raise InfeasibleError(
            f"the plant is not stabilisable: its pole at {names} does not decay, and is "
            "uncontrollable to working precision",
            "add an input that reaches it, or take that state out of the model (ct.minreal)",
        )


def _check_moved(plant: ScaledPlant, tolerance: float, least: int) -> None:
    """Raise InfeasibleError if the inputs have no effect on the first specified output.

    Also raise it if the number of controllable states is below `least`.
    """
    c, D = np.split(plant.outputs[0], [len(plant.A)])
    seen = np.abs(c @ plant.basis).max(initial=0)
    if seen <= tolerance * np.abs(c).max() and not D.any():
        raise InfeasibleError(
            "the input cannot move the output: its transfer function is zero",
            "choose another with output=, or check B and C",
        )
    if plant.order < least:
        raise InfeasibleError(
            "the input moves fewer than two states, and an oscillation needs two",
            "add the actuator's dynamics or an integrator to the plant, give regulate=True, or use "
            "relay_feedback with hysteresis",
        )
