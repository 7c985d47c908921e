"""An ellipsoid that every run enters and never leaves, as a frame in which it is the unit ball."""

import numpy as np
import scipy.linalg

from psas_control.base.arrays import Array
from psas_control.base.linalg import affine_map
from psas_control.proof.lyapunov.balls import (
    Balls,
    as_balls,
    inverse,
    is_positive_definite,
    middles,
    product,
    rounded,
)
from psas_control.proof.lyapunov.flow import BallLoop, Flow
from psas_control.proof.lyapunov.sdp import minimise, symmetric

# Each pass starts from the ellipsoid of the last, which resolves an axis 100 times as short.
PASSES = 3
SLACK = 1e-4  # The margin in a guess's inequalities, so that they survive the exact check.


def is_absorbing(flow: Flow, decay: float) -> bool:
    """Return whether this mode is proved to draw every run into the ellipsoid ``flow.frame``.

    Runs outside the ellipsoid must approach it at least at the exponential rate `decay`.
    """
    signs = as_balls(np.diag(np.append(np.ones(len(flow.field) - 1), -1)))
    return is_positive_definite(-(flow.field + flow.field.T + 2 * decay * signs))


def gramian_frame(loop: BallLoop, mode: int, decay: float, passes: int = PASSES) -> Balls:
    """Guess an invariant ellipsoid from one mode's Gramian, and return it as a matrix.

    The matrix maps the unit ball to the ellipsoid. The guess suits two modes that share one state
    matrix. `decay` is the rate that `is_absorbing` will check.
    """
    first = loop.equilibrium(0)
    second = loop.equilibrium(1)
    size = len(first) - 1
    # Start from a ball that is centred between the equilibria.
    frame = as_balls(np.eye(size + 1) * np.abs(rounded(first - second)).max())
    frame[:, -1] = middles(as_balls(0.5) * (first + second))
    for _ in range(passes):
        field = _fields_in(frame, loop)[mode]
        A = field[:-1, :-1] / decay + np.eye(size)
        push = field[:-1, -1] / decay
        noise = (1 + SLACK) * np.outer(push, push) / 2 + SLACK * np.eye(size)
        gramian = scipy.linalg.solve_continuous_lyapunov(A, -noise)
        frame = _reshaped(frame, gramian, centre=0 * push)
    return frame


def common_frame(loop: BallLoop, decay: float) -> Balls:
    """Guess an ellipsoid that is invariant under both modes, and return it as a matrix.

    The matrix maps the unit ball to the ellipsoid. The modes may have no such ellipsoid, so the
    guess must be checked with `is_absorbing`.
    """
    frame = gramian_frame(loop, 0, decay, passes=1)
    for _ in range(PASSES - 1):
        fields = _fields_in(frame, loop)[:, :-1] / decay
        shape, centre = _smallest_ellipsoid(fields, loop.seconds_left())
        frame = _reshaped(frame, shape, centre)
    return frame


def _smallest_ellipsoid(fields: Array, seconds: float) -> tuple[Array, Array]:
    """Return the shape matrix and centre of the smallest ellipsoid that all modes flow into.

    Size is measured by the trace of the shape matrix. `fields` contains the modes' vector fields,
    scaled to a decay rate of 1. `seconds` is the solver's time limit.
    """
    size = fields.shape[1]

    def inequalities(unknowns: Array) -> list[Array]:
        centre = unknowns[:size]
        shape = symmetric(unknowns[size:], size)
        matrices = [shape]
        for field in fields:
            spread = field[:, :-1] @ shape + shape
            push = field @ np.append(centre, 1)
            top = spread + spread.T + SLACK * np.eye(size)
            matrices.append(-np.block([[top, push[:, None]], [push, SLACK - 2]]))
        return matrices

    trace = np.append(np.zeros(size), np.eye(size)[np.tril_indices(size)])
    found = minimise(trace, inequalities, seconds)
    return symmetric(found[size:], size), found[:size]


def _fields_in(frame: Balls, loop: BallLoop) -> Array:
    """Return both modes' vector fields, as floats, in the coordinates y with ``x = frame @ y``."""
    into_frame = inverse(frame)
    return np.array([rounded(product(into_frame, field, frame)) for field in loop.fields])


def _reshaped(frame: Balls, shape: Array, centre: Array) -> Balls:
    """Return the matrix that maps the unit ball to the ellipsoid with this `shape` and `centre`.

    `shape` and `centre` are given in the coordinates y with ``x = frame @ y``. The result maps to
    the system's own coordinates x.
    """
    squares, axes = np.linalg.eigh(shape)
    axes = axes * np.sqrt(np.maximum(squares, 1e-14 * np.abs(squares).max()))
    change = affine_map(np.column_stack([axes, centre]))
    return middles(product(frame, as_balls(change)))
