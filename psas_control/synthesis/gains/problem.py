"""A plant made ready for design: scaled, checked for what the input moves, perhaps sampled."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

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
from psas_control.synthesis.gains.default_poles import without_slowest_two
from psas_control.synthesis.gains.motion import (
    Equilibria,
    Motions,
    check_independent,
    check_no_zero,
    equilibria_of,
)
from psas_control.synthesis.gains.placement import Placement
from psas_control.synthesis.gains.scaling import ScaledPlant, controllable_split, scaled_plant

NO_DECAY = 1e-5  # In units of ω. Rounding splits a double pole at zero by about √ε.
BARELY = 1e-5  # A distance from losing control of a pole, relative to its size.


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
    controllable, fixed
        Orthonormal bases of the controllable subspace and of its complement.
    controllable_poles, uncontrollable_poles
        The plant's poles in each.
    spared_poles
        With one input, the controllable poles that do not become the oscillator's.
    """

    specification: Specification
    plant: ScaledPlant
    step: float
    dwells: Array
    A: Array
    B: Array
    placement: Placement
    controllable: Array
    fixed: Array
    controllable_poles: ComplexArray
    uncontrollable_poles: ComplexArray
    spared_poles: ComplexArray

    @property
    def order(self) -> int:
        """The number of controllable states."""
        return len(self.controllable_poles)

    @property
    def has_one_input(self) -> bool:
        """Whether just one input acts on the states."""
        return bool(self.B.any(axis=0).sum() == 1)

    @cached_property
    def equilibria(self) -> Equilibria:
        found = equilibria_of(self.plant.controllable(self.controllable), self.specification)
        return found._replace(units=self._whole(found.units), idle=self._whole(found.idle))

    @cached_property
    def motions(self) -> Motions:
        """Those at the wanted frequency. Refuses a zero of the plant there."""
        plant = self.plant.controllable(self.controllable, self.A, self.B)
        check_no_zero(self.plant.controllable(self.controllable))
        return Motions(*map(self._whole, plant.motions(self.turning)))

    @property
    def turning(self) -> complex:
        """The pole of an undamped oscillation with the period of the dwell times."""
        return complex(self.to_delta(np.array([2j * np.pi / self.dwells.sum()]))[0])

    def _whole(self, motions: Any) -> Any:
        return np.vstack([self.controllable @ motions[: self.order], motions[self.order :]])

    def fields(self, K: Array, d: Array) -> Array:
        """Return each mode's closed loop as a matrix that acts on ``[x, 1]``."""
        return homogeneous(fed_back(self.A, self.B, K, d))

    def moving_only(self, poles: ComplexArray) -> Problem:
        """Return the problem whose gains see only these controllable poles, and so keep the rest."""
        all_points = self.to_delta(self.controllable_poles)
        is_moved = np.isin(self.controllable_poles, poles)

        def is_kept(real: float, imag: float) -> bool:
            return not is_moved[np.abs(all_points - complex(real, imag)).argmin()]

        _, vectors, count = scipy.linalg.schur(
            self.controllable.T @ self.A @ self.controllable, sort=is_kept
        )
        if count != self.order - len(poles):
            raise np.linalg.LinAlgError  # The poles are too close together to be told apart.
        # The last Schur vectors span a left-invariant subspace: states with their own equation.
        return replace(
            self,
            placement=Placement.of(self.A, self.B, self.controllable @ vectors[:, count:]),
            fixed=self.fixed[:, :0],
            controllable_poles=poles,
            uncontrollable_poles=np.append(
                self.uncontrollable_poles, self.controllable_poles[~is_moved]
            ),
            spared_poles=without_slowest_two(poles),
        )

    def few_poles(self) -> Iterator[ComplexArray]:
        """Yield small sets of poles to move: all that do not decay, and some that move easily."""
        A = self.controllable.T @ self.plant.A @ self.controllable
        B = self.controllable.T @ self.plant.B
        poles, left = scipy.linalg.eig(A, left=True, right=False)
        ease = np.linalg.norm(left.conj().T @ B, axis=1) / np.abs(1j - poles)
        poles = self.controllable_poles[
            np.abs(self.controllable_poles - poles[:, None]).argmin(axis=1)
        ]
        lasting = self.controllable_poles[self.controllable_poles.real > -NO_DECAY]
        ranked = [p for p in poles[np.argsort(-ease)] if p.imag >= 0 and p.real <= -NO_DECAY]
        for count in range(3):
            for chosen in itertools.combinations(ranked[: policy.MOST_POLE_CHOICES], count):
                added = np.array(
                    [*chosen, *(p.conjugate() for p in chosen if p.imag)], dtype=complex
                )
                if len(added) <= 2 and 2 <= len(lasting) + len(added) < self.order:
                    yield np.append(lasting, added)

    def barely_reached(self) -> complex | None:
        """Return a pole that has to move, and that the input hardly can, by Hautus's test."""
        A = self.plant.A
        B = self.plant.B / np.linalg.norm(self.plant.B)
        for pole in self.controllable_poles[self.controllable_poles.real > -NO_DECAY]:
            pencil = np.hstack([A - pole * np.eye(len(A)), B * max(abs(pole), 1)])
            if np.linalg.svd(pencil, compute_uv=False)[-1] < BARELY * max(abs(pole), 1):
                return complex(pole * self.plant.omega)
        return None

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
    scaled, controllable, fixed = split_plant(plant, specification, input_units, tolerance)
    step = (specification.dt or 0.0) * specification.omega
    A, B = _delta_form(scaled.A, scaled.B, step) if step else (scaled.A, scaled.B)
    controllable_poles = poles_of(controllable.T @ scaled.A @ controllable)
    return Problem(
        specification,
        scaled,
        step,
        dwells_of(specification),
        A,
        B,
        Placement.of(A, B, controllable),
        controllable,
        fixed,
        controllable_poles,
        poles_of(fixed.T @ scaled.A @ fixed),
        without_slowest_two(controllable_poles),
    )


def split_plant(
    plant: Plant, specification: Specification, input_units: Array, tolerance: float, least: int = 2
) -> tuple[ScaledPlant, Array, Array]:
    """Return the scaled plant, and bases of the states that the input moves and of the others."""
    scaled = scaled_plant(plant, specification.outputs, specification.omega, input_units)
    controllable, fixed = controllable_split(scaled.A, scaled.B, tolerance)
    uncontrollable_poles = poles_of(fixed.T @ scaled.A @ fixed)
    refusal = _unstabilisable(uncontrollable_poles, scaled) or _unmoved(
        scaled, controllable, tolerance, least
    )
    if refusal:
        # A period far from the plant's time scales hides couplings that are there.
        rate = spectral_radius(plant.A) or specification.omega
        own = scaled_plant(plant, specification.output, rate, input_units)
        if controllable_split(own.A, own.B, tolerance)[0].shape[1] > controllable.shape[1]:
            raise IllConditionedError.showing("at this period the input's reach is lost")
        raise refusal
    if specification.others:
        check_independent(scaled.controllable(controllable))
    return scaled, controllable, fixed


def dwells_of(wanted: Specification) -> Array:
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
            f"a duty of {wanted.duty:g} leaves one mode less than half a sample",
            "sample faster, or move the duty towards 0.5",
        )
    return np.array(counts) * wanted.dt * wanted.omega


def _unstabilisable(
    uncontrollable_poles: ComplexArray, plant: ScaledPlant
) -> InfeasibleError | None:
    rounding = 1e-14 * max(np.abs(plant.A).max(), 1.0)
    lasting = uncontrollable_poles[uncontrollable_poles.real >= -rounding]
    if not len(lasting):
        return None
    # A pole at the origin should be named as 0, not as its rounding error.
    real, imag = (np.where(np.abs(x) > rounding, x, 0) for x in (lasting.real, lasting.imag))
    names = " and ".join(map(show, ((real + 1j * imag) * plant.omega).tolist()))
    return InfeasibleError(
        f"the plant is not stabilisable: its pole at {names} does not decay, and is "
        "uncontrollable to working precision",
        "add an input that reaches it, or take that state out of the model (ct.minreal)",
    )


def _unmoved(
    plant: ScaledPlant, controllable: Array, tolerance: float, least: int
) -> InfeasibleError | None:
    seen = np.abs(plant.c @ controllable).max(initial=0)
    if seen <= tolerance * np.abs(plant.c).max() and not plant.D.any():
        return InfeasibleError(
            "the input cannot move the output: its transfer function is zero",
            "choose another with output=, or check B and C",
        )
    if controllable.shape[1] < least:
        return InfeasibleError(
            "the input moves fewer than two states, and an oscillation needs two",
            "add the actuator's dynamics or an integrator to the plant, give regulate=True, or use "
            "relay_feedback with hysteresis",
        )
    return None


def _delta_form(A: Array, B: Array, step: float) -> tuple[Array, Array]:
    mean_flow = Exponential(np.hstack([A * step, np.eye(len(A))]))(1.0)[:, len(A) :]
    return mean_flow @ A, mean_flow @ B
