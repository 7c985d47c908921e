"""A controller that runs every `dt`: its constants, and the python-control system around them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_array, as_positive
from psas_control.digital.hold import Hold, sampled_gain
from psas_control.digital.law import NO_MODE, Law, command, observe
from psas_control.model.systems.linearization import PiecewiseAffine
from psas_control.model.systems.partition import Partition, outside_regions

if TYPE_CHECKING:
    from psas_control.model.controllers.controller import Controller
    from psas_control.model.plant import Plant

LARGEST = float(np.finfo(float).max)

# What hysteresis remembers, as a state for which python-control's default of zero means nothing.
SIDE = "side"


class SampledController(PiecewiseAffine):
    """A discrete-time controller; see `SwitchingController.sample`."""

    def __init__(self, controller: Controller, law: Law, dt: float, name: str | None) -> None:
        self._law = law
        super().__init__(
            self._update,
            self._output,
            inputs=controller.input_labels,
            outputs=controller.output_labels,
            states=controller.state_labels + ([SIDE] if controller.hysteresis else []),
            name=name,
            dt=dt,
        )

    def _decide(self, state: ArrayLike, measurement: ArrayLike) -> tuple[Array, int, Array]:
        """Return the estimate, the mode and the plant's input."""
        estimate, side = np.split(np.zeros(self.nstates) + np.ravel(state), [len(self._law.A)])
        x = estimate if len(estimate) else self._measured(measurement)
        last, u = int(side[0] > 0) if side.any() else NO_MODE, np.zeros(self.noutputs)
        mode = command(self._law, x, last, u)
        if mode == NO_MODE:
            raise outside_regions(x, self.name)
        return estimate, mode, u

    def _measured(self, measurement: ArrayLike) -> Array:
        return np.zeros(self.ninputs) + np.ravel(measurement)

    def _output(self, t: float, state: ArrayLike, measurement: ArrayLike, params: Any) -> Array:
        return self._decide(state, measurement)[2]

    def _update(self, t: float, state: ArrayLike, measurement: ArrayLike, params: Any) -> Array:
        estimate, mode, u = self._decide(state, measurement)
        following = np.full(self.nstates, 2.0 * mode - 1)
        # In python-control a plant's output answers to the input of the same sample.
        observe(self._law, estimate, self._measured(measurement), u, u, following)
        return following

    def _matrices_at(self, x: Array, u: Array) -> tuple[ArrayLike, ...]:
        """There is no gain where the control is limited."""
        law, n = self._law, len(self._law.A)
        _, mode, control = self._decide(x, u)
        K = law.K[mode] * ((law.lower < control) & (control < law.upper))[:, None]
        A, B = np.zeros((self.nstates, self.nstates)), np.zeros((self.nstates, self.ninputs))
        C, D = np.zeros((self.noutputs, self.nstates)), np.zeros((self.noutputs, self.ninputs))
        if n:
            A[:n, :n] = np.eye(n) + law.A - law.L @ law.C + (law.B - law.L @ law.D) @ K
            B[:n], C[:, :n] = law.L, K
        return A, B, C, D if n else K


def as_sample_time(dt: Any) -> float:
    """Accept a time between samples; python-control's ``dt=True`` leaves it open."""
    if dt is None or isinstance(dt, bool):
        raise TypeError(f"dt must be the time between samples, received {dt}")
    return as_positive(dt, "dt")


def as_input_limits(input_limit: ArrayLike | None, ninputs: int) -> tuple[Array, Array]:
    """Accept one magnitude, one for each input, or a row (lower, upper) for each input."""
    given = np.array(np.inf if input_limit is None else input_limit, dtype=object)
    given[given == np.inf], given[given == -np.inf] = LARGEST, -LARGEST
    limits = as_array(given.tolist(), "input_limit")
    if limits.size in (1, ninputs) and limits.size == max(limits.shape, default=1):
        upper = np.full(ninputs, limits.ravel())
        lower = -upper
    elif np.atleast_2d(limits).shape == (ninputs, 2):
        lower, upper = np.atleast_2d(limits).T.copy()
    else:
        raise ValueError(
            f"input_limit must be one number, one for each of the {ninputs} inputs, or a row "
            f"(lower, upper) for each; received shape {limits.shape}"
        )
    if not (lower < upper).all():
        raise ValueError(
            "input_limit must be positive, or rows (lower, upper) with lower < upper; "
            f"received {limits.tolist()}"
        )
    return lower, upper


def switching_tables(partition: Partition) -> dict[str, Any]:
    """Return the entries of a `Law` that choose the mode."""
    if partition.surface is not None:
        normal, offset = partition.surface
        thresholds = offset + partition.hysteresis * np.array([-1.0, 0, 1])
        return {"normal": normal, "thresholds": thresholds}
    rows = np.vstack(partition.guards)
    faces = np.cumsum([0, *map(len, partition.guards)])
    return {"H": rows[:, :-1], "h": 0.0 - rows[:, -1], "faces": faces}


def observer_tables(model: Plant, C: Array, D: Array, L: Array, dt: float) -> dict[str, Any]:
    """Return the entries of a `Law` that estimate the state, exactly for a held input."""
    transition, forced = Hold(model.A, model.B).matrices(dt)
    gain = sampled_gain(model.A, C, L, dt)
    return {"A": transition - np.eye(model.nstates), "B": forced, "C": C, "D": D, "L": gain}


def law_from(**tables: Any) -> Law:
    """Fill in what is unused, and give each array the one type that the step is compiled for."""
    unused = dict.fromkeys("HABCDL", np.zeros((0, 0))) | dict.fromkeys(
        ("normal", "thresholds", "h", "faces"), np.zeros(0)
    )
    return Law(
        **{
            key: np.array(table, dtype=np.int64 if key == "faces" else float, order="C")
            for key, table in (unused | tables).items()
        }
    )
