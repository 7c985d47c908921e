"""A plant in units in which its numbers are near 1, and its controllable part."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import slycot

from psas_control.base.arrays import Array, BoolArray, ComplexArray
from psas_control.base.linalg import (
    balancing,
    homogeneous,
    poles_of,
    reachable,
    rescaled,
    spectral_radius,
)
from psas_control.controllers.discrete import LARGEST
from psas_control.engine.tolerances import TINY
from psas_control.evaluation.specification import Specification, phasors
from psas_control.model.plant import Plant
from psas_control.synthesis.gains.motion import OFF_AXIS, LinearModel, shifted, state_response

# A pole that the input barely reaches is first left alone: a weaker coupling counts as none.
WEAK_COUPLING = 1e-9
# If that fails, such a pole is moved, unless its coupling is as weak as this.
WEAKEST_COUPLING = 1e-13


@dataclass(frozen=True, eq=False)
class ScaledPlant(LinearModel):
    """A plant in scaled units, in which the specified period is 2π.

    Each input is scaled so that equal magnitudes count as equal control effort.

    Attributes
    ----------
    outputs
        A row ``[C, D]`` for each specified output. The outputs stay in the user's units. These rows
        ignore the states that no input can reach.
    whole_c
        The first output's row of C, including the states that no input can reach.
    state_units, input_units
        The factors that convert the scaled states and inputs to the user's units.
    basis, complement
        Orthonormal bases of the controllable subspace and of its complement.
    """

    whole_c: Array
    omega: float
    state_units: Array
    input_units: Array
    basis: Array
    complement: Array

    @property
    def order(self) -> int:
        """Return the number of controllable states."""
        return self.basis.shape[1]

    @cached_property
    def controllable(self) -> LinearModel:
        """Return the model of the controllable states."""
        return self.restricted(self.basis)

    @property
    def uncontrollable_poles(self) -> ComplexArray:
        return poles_of(self.restricted(self.complement).A)


def scaled_plant(
    plant: Plant,
    output: int | list[int],
    omega: float,
    input_units: Array,
    tolerance: float = WEAK_COUPLING,
    *,
    rounded: bool = True,
) -> ScaledPlant:
    """Return the plant with its time, inputs and states scaled for numerical design.

    The unit of time is ``1 / omega``. Each state is divided by the size of its response to the
    inputs. If `rounded` is true, these divisors are powers of two, so scaling adds no rounding
    error. If `rounded` is false, the result does not depend on the user's units. A state counts as
    uncontrollable if its coupling to the inputs is weaker than `tolerance`.
    """
    A = plant.A / omega
    B = plant.B * input_units / omega
    # A rough balancing comes first, so that the states' responses can be computed accurately.
    rough = balancing(homogeneous(np.column_stack([np.abs(A) + np.eye(len(A)), np.abs(B).sum(1)])))
    units = rough[:-1] / rough[-1]
    # The states to which no path leads from an input are zero on any cycle.
    is_wired = reachable(A) @ B.any(axis=1)
    units *= _reach(rescaled(A, units), B / units[:, None], is_wired)
    if rounded:
        units = np.exp2(np.round(np.log2(units)))
    A = rescaled(A, units)
    B /= units[:, None]
    C, D = np.atleast_2d(plant.C[output] * units, plant.D[output] * input_units)
    outputs = np.hstack([C * is_wired, D])
    return ScaledPlant(
        A, B, outputs, C[0], omega, units, input_units, *controllable_split(A, B, tolerance)
    )


def input_weights(plant: Plant, specification: Specification) -> Array:
    """Return, for each input, the magnitude that counts as one unit of control effort.

    With input limits, these magnitudes are proportional to the limits. Without limits they are 1,
    unless there are several outputs and just as many inputs. In that case each input is scaled by
    its effect on the outputs, so that the user's units do not matter.
    """
    if specification.input_limits is not None:
        widths = np.ptp(specification.input_limits / 2, axis=1)
        is_limited = widths < LARGEST / 4
        widths[~is_limited] = widths[is_limited].max(initial=TINY)
        return np.maximum(widths / widths.max(), 1e-30)
    rows = specification.outputs
    if 1 < len(rows) == plant.ninputs:
        states = state_response(plant.A, plant.B, specification.omega * (1j + OFF_AXIS))
        gains = plant.C[rows] @ states + plant.D[rows]
        effects = np.abs(gains / phasors(specification)[:, None]).max(axis=0)
        if effects.all():
            return effects.min() / effects
    return np.ones(plant.ninputs)


def resolvents(A: Array) -> ComplexArray:
    """Return ``sqrt(|s|) (s I - A)⁻¹`` at several complex frequencies s, from slow to fast.

    These matrices show how strongly each state responds, over all the time scales of `A`.
    """
    # A power of two keeps the points the same where rounding changes the poles.
    top = np.ceil(np.log2(max(spectral_radius(A), 1.0)) + 0.7)
    points = np.exp2(np.linspace(-1.1, top, max(len(A), 4))) * np.exp(1.2j)
    weights = np.sqrt(np.abs(points))[:, None, None]
    return weights * np.linalg.inv(-shifted(A, points))


def _reach(A: Array, B: Array, is_wired: BoolArray) -> Array:
    """Estimate how strongly each state responds to the inputs.

    States that no input reaches (False in `is_wired`) get the smallest of the other estimates.
    """
    responses = np.abs(resolvents(A)) @ np.abs(B)
    sizes = np.sqrt((responses**2).sum(axis=(0, 2)))
    sizes[~is_wired] = sizes[is_wired].min() if is_wired.any() else 1.0
    return sizes


def unit_columns(matrix: Array) -> Array:
    """Return the nonzero columns of a matrix, each scaled to unit length."""
    sizes = np.linalg.norm(matrix, axis=0)
    return matrix[:, sizes > 0] / sizes[sizes > 0]


def controllable_split(A: Array, B: Array, tolerance: float) -> list[Array]:
    """Return orthonormal bases of the controllable subspace and of its complement."""
    B = unit_columns(B)
    order = 0
    if B.size:
        _, _, order, _, _, basis, _ = slycot.ab01nd(*B.shape, A.copy(), B, jobz="I", tol=tolerance)
    if order in (0, len(A)):
        basis = np.eye(len(A))
    return np.hsplit(basis, [order])
