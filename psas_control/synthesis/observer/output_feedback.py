"""From a state-feedback design to one that measures only outputs."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.checks import as_array
from psas_control.base.errors import InfeasibleError
from psas_control.base.linalg import poles_of
from psas_control.base.report import show
from psas_control.controllers.estimator import Estimator, Measured, as_measured
from psas_control.evaluation.reports.design import Design, loop_of
from psas_control.model.plant import Plant
from psas_control.synthesis.gains.poles import as_complex, paired
from psas_control.synthesis.observer.observer_gain import Dual
from psas_control.synthesis.search import design_for
from psas_control.synthesis.task import Task

ROUNDING = 1e-10  # The rounding that is allowed in a matrix of correlations.


def output_feedback(
    design: Design,
    *,
    measured: Measured = None,
    poles: ArrayLike | None = None,
    process_noise: ArrayLike | None = None,
    sensor_noise: ArrayLike | None = None,
) -> Design:
    """Return the design with an observer added, so that only outputs need be measured.

    The gains and the switching rule act on the estimated state. On the nominal plant the estimation
    error decays in every mode, so the loop keeps its cycle.

    To tune the observer, give either `poles` or both `process_noise` and `sensor_noise`. The
    default observer is a Kalman filter that assumes strong noise at the plant's inputs. This filter
    preserves much of the state feedback's robustness. Its gain margin either reaches 50 % or is no
    worse than the margin of a plain Kalman filter.

    A design made with ``regulate`` is tested again under model errors and loads. Its gains may then
    change, and so may the source of its timing (see ``rhythm`` in `synthesize`).

    Parameters
    ----------
    design : Design
    measured : list of int or str, optional
        Which of the plant's outputs are measured; all by default.
    poles : array_like, optional
        The observer's poles, one for each state. They may repeat.
    process_noise : array_like, optional
        The intensity of white noise on the plant's inputs, as in ``ct.lqe``. Give one variance for
        all inputs, a variance for each input, or a covariance matrix. If the array's size matches
        the number of states and differs from the number of inputs, the noise acts on the states.
    sensor_noise : array_like, optional
        The intensity of white noise on the measurements, given in the same way. Samples with
        standard deviation σ have intensity ``σ² dt``. A design with ``dt`` that would chatter under
        this noise gets hysteresis.

    Returns
    -------
    Design
        Its controller is an `ObserverController` or a `RegulatedController` from y to u. The state
        of its system consists of the plant's states and then their estimates.

    Raises
    ------
    InfeasibleError
        If the plant is not detectable from the measurements, or if the poles cannot be placed.

    See Also
    --------
    ObserverController : Use an observer gain of your own.
    sampled_response, export_c : Run the result.

    Notes
    -----
    By default, eight Kalman filters and ``ct.lqe(plant, 1, 1)`` are compared, and the observer with
    the largest gain margin is chosen. All margins of 50 % or more count as equal. Each observer
    pole p adds a Floquet multiplier ``exp(p * period)``. When the design runs on another plant, the
    measured outputs are found by name, or else by position.

    When sampled, the observer is a predictor on the exact zero-order-hold model, with the poles
    ``exp(p * dt)``. If sampling is too slow to tell those poles apart, a discrete Kalman gain is
    used. With `dt` and a hundred lightly damped states, the checks can take tens of seconds.

    References
    ----------
    The manual: ``docs/digital.md``.

    Examples
    --------
    >>> plant = ct.ss([[0, 1], [-4, -0.4]], [[0], [1]], [[1, 0]], 0)
    >>> design = psas.synthesize(plant, period=2, amplitude=0.5)
    >>> observed = psas.output_feedback(design, poles=[-8, -9])
    >>> observed.controller.L.shape, observed.certificate.globally_stable
    ((2, 1), True)
    """
    remedy = (
        "get one from synthesize or realize, or build an ObserverController from your own gains"
    )
    loop = loop_of(design, remedy)
    plant, *others = loop.goal.model.linear_parts
    if others:
        raise ValueError("an observer needs one plant for all modes; this design has one for each")
    rows = as_measured(measured, plant)
    dual = Dual.of(plant, rows, 2 * np.pi / design.period)
    sample_noise = None
    gains: Iterable[Array]
    if process_noise is None and sensor_noise is None:
        if poles is None:
            gains = _default_gains(dual, plant, rows)
        else:
            gains = [dual.placed_gain(_as_poles(poles))]
    elif poles is not None or process_noise is None or sensor_noise is None:
        raise TypeError("give either poles=, or both process_noise= and sensor_noise=")
    else:
        on_states = _as_covariance(process_noise, "process_noise", plant.ninputs, plant.nstates)
        if len(on_states) == plant.ninputs:  # The noise enters at the inputs.
            on_states = plant.B @ on_states @ plant.B.T
        on_sensors = _as_covariance(sensor_noise, "sensor_noise", len(rows))
        if np.linalg.eigvalsh(_correlation(on_sensors))[0] <= ROUNDING:
            raise ValueError("sensor_noise must be positive definite; give every sensor some noise")
        gains = [dual.kalman_gain(on_states, on_sensors)]
        if loop.specification.dt is not None:
            sample_noise = np.sqrt(np.diag(on_sensors) / loop.specification.dt)

    observers = (Estimator(plant, L, rows) for L in gains if _decay(plant, rows, L) > 0)
    task = Task(**vars(loop.goal), observers=observers, sensor_noise=sample_noise, present=loop)
    return design_for(task)


def _default_gains(dual: Dual, plant: Plant, rows: list[int]) -> Iterator[Array]:
    """Yield the default Kalman gains, and last the gain of ``ct.lqe(plant, 1, 1)``.

    The last gain is left out if its observer is 100 times slower than every other observer.
    """
    decays = []
    for L in dual.default_gains(plant.B):
        decays.append(_decay(plant, rows, L))
        yield L
    with suppress(InfeasibleError):
        plain = dual.kalman_gain(plant.B @ plant.B.T, np.eye(len(rows)))
        if _decay(plant, rows, plain) > max(min(decays, default=0.0) / 100, 0):
            yield plain


def _decay(plant: Plant, rows: list[int], L: Array) -> float:
    """Return the rate at which the slowest error of the estimate decays."""
    return float(-poles_of(plant.A - L @ plant.C[rows]).real.max())


def _as_poles(poles: ArrayLike) -> ComplexArray:
    """Return the observer's poles, checked to be stable, with conjugates side by side."""
    given = as_complex(poles).ravel()
    if (given.real >= 0).any():
        raise ValueError(
            f"the observer's poles must be stable, received {show(given[given.real >= 0])}; give "
            "continuous-time poles with negative real parts, also for a sampled loop"
        )
    return np.array(paired(given), dtype=np.complex128)


def _as_covariance(noise: ArrayLike, name: str, *sizes: int) -> Array:
    """Return `noise` as a covariance matrix. It may be a number, a diagonal or a full matrix.

    `sizes` lists the allowed numbers of rows. A single number gives a matrix with ``sizes[0]``
    rows.
    """
    given = as_array(noise, name)
    matrix = np.squeeze(given)
    if matrix.ndim == 0:
        matrix = np.full(sizes[0], matrix)
    if matrix.ndim == 1:
        matrix = np.diag(matrix)
    if matrix.shape not in [(size, size) for size in sizes]:
        raise ValueError(
            f"{name} must be one number, or a vector or a square matrix of size "
            f"{' or '.join(map(str, sizes))}; received shape {given.shape}"
        )
    correlation = _correlation(matrix)
    asymmetry = np.abs(correlation - correlation.T).max()
    if asymmetry > ROUNDING or np.linalg.eigvalsh(correlation)[0] < -ROUNDING:
        raise ValueError(f"{name} is a covariance; give a symmetric, positive semidefinite one")
    return matrix


def _correlation(covariance: Array) -> Array:
    """Return the matrix of correlations, which does not depend on the signals' units."""
    spreads = np.sqrt(np.abs(np.diag(covariance)))
    spreads[spreads == 0] = 1
    return covariance / np.outer(spreads, spreads)
