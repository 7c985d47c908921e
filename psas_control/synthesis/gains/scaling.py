"""A plant in units in which its numbers are near 1, and the part of it that the input moves."""

from dataclasses import dataclass

import numpy as np
import slycot

from psas_control.base.arrays import Array, BoolArray, ComplexArray
from psas_control.base.linalg import balancing, homogeneous, reachable, rescaled, spectral_radius
from psas_control.model.plant import Plant
from psas_control.synthesis.gains.motion import ControllablePart


@dataclass(frozen=True, eq=False)
class ScaledPlant:
    """``x' = A x + B u`` and one output ``y = c x + D u``, with a wanted period of 2π.

    The user's states and inputs are these times `state_units` and `input_units`. The output
    keeps its unit. Effort is the plain size of the scaled inputs. `c` leaves out the states to
    which no path leads from an input, and `whole_c` does not. `outputs` has a row ``[c, D]`` for
    each of the wanted outputs, of which that is the first.
    """

    A: Array
    B: Array
    c: Array
    whole_c: Array
    D: Array
    omega: float
    state_units: Array
    input_units: Array
    outputs: Array

    def controllable(
        self, basis: Array, A: Array | None = None, B: Array | None = None
    ) -> ControllablePart:
        """Return the part in a subspace; with `A` and `B`, for those in place of its own."""
        C, D = np.hsplit(self.outputs, [len(self.A)])
        A = self.A if A is None else A
        B = self.B if B is None else B
        return ControllablePart(basis.T @ A @ basis, basis.T @ B, np.hstack([C @ basis, D]))


def scaled_plant(
    plant: Plant, output: int | list[int], omega: float, input_units: Array, *, rounded: bool = True
) -> ScaledPlant:
    """Measure time in 1/ω, and each state by how far the inputs can move it.

    Units that are `rounded` to powers of two cost no digit. Others do not depend on the user's.
    """
    A = plant.A / omega
    B = plant.B * input_units / omega
    rough = balancing(homogeneous(np.column_stack([np.abs(A) + np.eye(len(A)), np.abs(B).sum(1)])))
    units = rough[:-1] / rough[-1]
    # The states to which no path leads from an input are zero on any cycle.
    is_wired = (reachable(A) @ B.any(axis=1)).astype(bool)
    units = units * _reach(rescaled(A, units), B / units[:, None], is_wired)
    units = np.exp2(np.round(np.log2(units))) if rounded else units
    C, D = np.atleast_2d(plant.C[output] * units, plant.D[output] * input_units)
    A = rescaled(A, units)
    B = B / units[:, None]
    outputs = np.hstack([C * is_wired, D])
    return ScaledPlant(A, B, C[0] * is_wired, C[0], D[0], omega, units, input_units, outputs)


def resolvents(A: Array) -> ComplexArray:
    """Return ``(s - A)⁻¹`` at points that span the plant's rates, weighted as in a Gramian."""
    # A power of two keeps the points the same where rounding changes the poles.
    top = np.ceil(np.log2(max(spectral_radius(A), 1.0)) + 0.7)
    points = np.exp2(np.linspace(-1.1, top, max(len(A), 4))) * np.exp(1.2j)
    weights = np.sqrt(np.abs(points))[:, None, None]
    return weights * np.linalg.inv(points[:, None, None] * np.eye(len(A)) - A)


def _reach(A: Array, B: Array, is_wired: BoolArray) -> Array:
    """Return each state's response, as if no terms cancelled."""
    sizes = np.sqrt(((np.abs(resolvents(A)) @ np.abs(B)) ** 2).sum(axis=(0, 2)))
    sizes[~is_wired] = sizes[is_wired].min() if is_wired.any() else 1.0
    return sizes


def controllable_split(A: Array, B: Array, tolerance: float) -> tuple[Array, Array]:
    """Return orthonormal bases of the controllable subspace and of its complement."""
    strengths = np.linalg.norm(B, axis=0)
    if not strengths.any():
        return np.zeros((len(A), 0)), np.eye(len(A))
    B = B[:, strengths > 0] / strengths[strengths > 0]
    _, _, order, _, _, basis, _ = slycot.ab01nd(*B.shape, A.copy(), B, jobz="I", tol=tolerance)
    if order == len(A):
        basis = np.eye(order)
    return basis[:, :order], basis[:, order:]
