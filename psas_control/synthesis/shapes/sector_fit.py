"""Sectors of a generator's plane, and an affine input on each, that make a given waveform.

Signals are Fourier series over the generator's angle. Outputs are divided by their peak-to-peaks,
and inputs are scaled. The *drive* is the feedforward that is added to a stabilising feedback.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.optimize import least_squares, nnls
from scipy.special import softmax

from psas_control import policy
from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.errors import InfeasibleError
from psas_control.controllers.shape import Core

ORDERS = np.arange(129)  # The harmonics that are fitted.
POWERS = np.where(ORDERS > 0, 2.0, 1.0)  # What each adds to a mean square.
EFFORTS = np.where(ORDERS > 1, 1.0, 1e-3)  # Input is saved on the corners, not on the swing.
NARROWEST = 0.03  # The least angle of a sector, in radians.
RADIAL = 0.03  # The weight on a drive's constant, which is all of it at the generator's origin.
CHECKS = np.linspace(0, 1, 9)  # The places in a sector at which its input is limited.


class Objective(NamedTuple):
    """The cost that a feedforward input should minimise: tracking error plus input effort.

    `price` is the weight on effort. `best` holds the Fourier coefficients of the ideal input, and
    `weights` says how much a departure from them costs.
    """

    weights: ComplexArray
    best: ComplexArray
    price: float


class Fitted(NamedTuple):
    """A piecewise affine feedforward input that has been fitted to a waveform.

    The period is split into phase intervals, called sectors, at the angles `edges`. `terms` holds
    the affine coefficients in each sector. `error` is the RMS error that remains in the output.
    """

    edges: Array
    terms: Array  # (sector, input, 3)
    error: float


@dataclass(frozen=True, eq=False)
class SectorFit:
    """The problem of fitting a feedforward input so that the outputs follow `samples`.

    The period is split into phase intervals, called sectors. In each sector, the feedforward is an
    affine function of the two states of the oscillator `core`. `to_outputs` and `to_inputs` are the
    frequency responses from the feedforward to the plant's outputs and inputs. Both arrays have
    shape (harmonic, signal, input).
    """

    core: Core
    samples: Array
    to_outputs: ComplexArray
    to_inputs: ComplexArray

    @cached_property
    def wanted(self) -> ComplexArray:
        """Return the target waveform's Fourier coefficients, with shape (harmonic, output)."""
        return np.fft.rfft(self.samples, norm="forward").T[ORDERS]

    def squared_errors(self, drive: ComplexArray) -> Array:
        """Return each harmonic's contribution to the mean square error of each output.

        `drive` holds the Fourier coefficients of the feedforward input. The result has shape
        (harmonic, output).
        """
        outputs = (self.to_outputs @ drive[..., None])[..., 0]
        return POWERS[:, None] * np.abs(outputs - self.wanted) ** 2

    def error(self, drive: ComplexArray) -> float:
        """Return the largest RMS tracking error of any output, under the feedforward `drive`.

        `drive` holds Fourier coefficients. Harmonics of the waveform that are too high to be fitted
        count as error too.
        """
        beyond = (self.samples**2).mean(axis=1) - POWERS @ np.abs(self.wanted) ** 2
        return float(
            np.sqrt((self.squared_errors(drive).sum(axis=0) + np.maximum(beyond, 0)).max())
        )

    def objective(self, error: float) -> Objective:
        """Return a cost that saves as much input effort as the allowed RMS `error` permits.

        Part of `error` is held back, because approximating the input by affine pieces adds more
        error.
        """
        gain = np.linalg.norm(self.to_outputs[1:3]) / np.linalg.norm(self.to_inputs[1:3])
        low = np.log(1e-7 * gain)
        high = np.log(1e3 * gain)
        least = self.error(self._objective_at(np.exp(low)).best)
        for _ in range(12):  # Bisect on the log of the price.
            middle = (low + high) / 2
            drive = self._objective_at(np.exp(middle)).best
            is_near = self.error(drive) <= least + policy.CORNER_ERROR * max(
                error - least, least / 10
            )
            keeps_fundamental = (
                self.squared_errors(drive)[:2].sum() <= (policy.FUNDAMENTAL_ERROR * error) ** 2
            )
            if is_near and keeps_fundamental:
                low = middle
            else:
                high = middle
        return self._objective_at(np.exp(low))

    def by_count(self, guide: Objective) -> Iterator[Array]:
        """Yield arrays of phase angles that split the period into more and more intervals.

        The feedforward input is affine within each interval. The boundaries are placed to minimise
        the cost `guide`.
        """
        edges: Array = np.array([0, np.pi, 2 * np.pi])
        while len(edges) <= policy.MOST_SECTORS + 1:
            yield edges
            # Halve the sectors that gain most from it, and then move all the edges.
            for _ in range(1 + len(edges) // 12):
                middles = (edges[:-1] + edges[1:])[np.diff(edges) > 2.2 * NARROWEST] / 2
                splits = (np.union1d(edges, [middle]) for middle in middles)
                edges = min(splits, key=lambda each: np.linalg.norm(self._residual(each, guide)))
            edges = self._optimised_edges(edges, guide)

    def fitted(self, edges: Array, objective: Objective, limits: Array | None) -> Fitted:
        """Return the piecewise affine feedforward input that minimises `objective`.

        The pieces meet at the phase angles `edges`. If `limits` is given, the plant's inputs are
        kept within those limits.
        """
        matrix, goal = self._equations(edges, objective)
        basis, triangle = scipy.linalg.qr(matrix, mode="economic")
        nearest = basis.T @ goal
        if limits is not None:
            rows = self._input_rows(edges) @ np.linalg.inv(triangle)
            rows = np.array([-rows, rows])
            bounds = np.broadcast_to((limits * [-1, 1]).T[:, None], rows.shape[:-1])
            is_finite = np.isfinite(bounds)
            nearest = _nearest_within(nearest, rows[is_finite], bounds[is_finite])
        unknowns = scipy.linalg.solve_triangular(triangle, nearest).reshape(-1, len(edges) - 1, 3)
        terms = unknowns.transpose(1, 0, 2)
        return Fitted(edges, terms, self.error(self.drive(edges, terms)))

    def drive(self, edges: Array, terms: Array) -> ComplexArray:
        """Return the Fourier coefficients of a piecewise affine feedforward input.

        The pieces meet at the phase angles `edges`, and `terms` holds each piece's coefficients.
        The result has shape (harmonic, input).
        """
        return np.einsum("ksj,sij->ki", self._sector_harmonics(edges), terms)

    def _objective_at(self, price: float) -> Objective:
        """Return the least-squares cost of tracking error plus input effort weighted by `price`."""
        efforts = price * np.sqrt(EFFORTS)[:, None, None] * self.to_inputs
        basis, weights = np.linalg.qr(np.hstack([self.to_outputs, efforts]))
        goals = basis[:, : len(self.samples)].conj().mT @ self.wanted[..., None]
        return Objective(weights, (np.linalg.pinv(weights) @ goals)[..., 0], price)

    @cached_property
    def _resolvents(self) -> Any:
        """Return ``inv(A - jk I)`` for each harmonic k.

        A is the state matrix of the oscillator that generates the timing.
        """
        return np.linalg.inv(self.core.fields[0, :, :2] - 1j * ORDERS[:, None, None] * np.eye(2))

    def _sector_harmonics(self, edges: Array) -> ComplexArray:
        """Return the Fourier coefficients of the signals from which the feedforward is built.

        Each interval between `edges` has three such signals: the generator's two states and a
        constant. They are zero outside that interval.
        """
        phasors = np.exp(-1j * np.outer(ORDERS, edges))
        ones = np.vstack([np.diff(edges), np.diff(phasors[1:]) / (-1j * ORDERS[1:, None])])[
            ..., None
        ]
        forcing = self.core.fields[(edges[:-1] >= np.pi).astype(int), :, 2]
        changes = np.diff(phasors[..., None] * self.core.at(edges), axis=1) - ones * forcing
        return np.dstack([changes @ self._resolvents.mT, ones]) / (2 * np.pi)

    def _equations(self, edges: Array, objective: Objective) -> tuple[Array, Array]:
        """Return the matrix and right side of the least-squares problem for the feedforward input.

        That input is affine in each interval between the phase angles `edges`. The unknowns are its
        coefficients, ordered as (input, interval, 3).
        """
        weights = np.sqrt(POWERS)[:, None, None] * objective.weights
        ninputs = objective.best.shape[1]
        rows = np.einsum("kab,ksj->kabsj", weights, self._sector_harmonics(edges))
        rows = rows.reshape(len(ORDERS) * ninputs, -1)
        goal = (weights @ objective.best[..., None]).ravel()
        sizes = np.outer(np.sqrt(np.diff(edges) / (2 * np.pi)), [1e-3, 1e-3, 1]).ravel()
        radial = np.diag(np.tile(RADIAL * objective.price * sizes, ninputs))
        matrix = np.vstack([rows.real, rows.imag, radial])
        return matrix, np.concatenate([goal.real, goal.imag, np.zeros(len(radial))])

    def _residual(self, edges: Array, objective: Objective) -> Array:
        """Return the least-squares residual of the best piecewise affine feedforward input.

        The pieces meet at the phase angles `edges`. Input limits are ignored.
        """
        matrix, goal = self._equations(edges, objective)
        terms = scipy.linalg.lstsq(matrix, goal, lapack_driver="gelsy", check_finite=False)[0]
        return matrix @ terms - goal

    def _optimised_edges(self, edges: Array, objective: Objective) -> Array:
        """Move the boundaries `edges` between the feedforward's pieces to improve the fit.

        The boundaries at the phases 0, π and 2π stay fixed.
        """
        count = int(np.searchsorted(edges, np.pi))

        def edges_of(logs: Array) -> Array:
            first, second = (
                np.cumsum(NARROWEST + (np.pi - NARROWEST * len(half)) * softmax(half))[:-1]
                for half in np.split(logs, [count])
            )
            return np.concatenate([[0], first, [np.pi], np.pi + second, [2 * np.pi]])

        size = np.linalg.norm(self._residual(edges, objective))
        start = np.log(np.maximum(np.diff(edges) - NARROWEST, NARROWEST / 10))

        def residual(logs: Array) -> Array:
            """Return the fit's residual for the interval widths whose logarithms are `logs`.

            A penalty on the distance from the initial widths is appended, to keep the steps small.
            """
            return np.append(self._residual(edges_of(logs), objective) / size, (logs - start) / 30)

        return edges_of(least_squares(residual, start, ftol=1e-2, max_nfev=12).x)

    def _input_rows(self, edges: Array) -> Array:
        """Return the linear map from the feedforward's coefficients to the plant's inputs.

        The fit uses it to enforce the input limits at a few phases between each pair of `edges`.
        """
        angles = (edges[:-1, None] + np.diff(edges)[:, None] * CHECKS).ravel()
        identity = np.eye(self.to_inputs.shape[1])
        # The feedback is continuous, so its series converges where the drive's own would ring.
        phasors = POWERS * np.exp(1j * np.outer(angles, ORDERS))
        fed_back = np.einsum(
            "kab,ksj->kabsj", self.to_inputs - identity, self._sector_harmonics(edges)
        )
        rows = np.tensordot(phasors, fed_back, 1).real
        sectors = np.eye(len(edges) - 1).repeat(len(CHECKS), axis=0)
        points = np.column_stack([self.core.at(angles), np.ones(len(angles))])
        rows += np.einsum("ab,ts,tj->tabsj", identity, sectors, points)
        return rows.reshape(len(angles), len(identity), -1)


def _nearest_within(point: Array, rows: Array, bounds: Any) -> Array:
    """Return the x nearest to `point` with ``rows @ x <= bounds``.

    The method is Lawson and Hanson's least-distance programming.
    """
    sizes = np.linalg.norm(rows, axis=1)
    dual = np.vstack([-rows.T, rows @ point - bounds]) / sizes
    if not len(rows) or (dual[-1] <= 0).all():
        return point
    last = np.eye(len(dual))[-1]
    residual = dual @ nnls(dual, last, maxiter=30 * len(rows))[0] - last
    if np.linalg.norm(residual) < 1e-7:
        raise InfeasibleError(
            "no periodic input lies within max_input, since the plant needs a mean outside it; "
            "widen the limits"
        )
    return point - residual[:-1] / residual[-1]
