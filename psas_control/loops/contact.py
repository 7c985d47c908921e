"""Static friction and backlash: contacts that hold for a while, and then let go."""

from __future__ import annotations

import numpy as np

from psas_control.base.checks import as_index, as_number, as_positive, distinct_labels
from psas_control.base.linalg import spectral_radius
from psas_control.engine.tolerances import cleaned
from psas_control.loops.error_signal import ErrorSignal
from psas_control.model.plant import PlantLike, as_plant
from psas_control.model.systems.hybrid import HybridSystem, hybrid_system
from psas_control.model.systems.mode import Mode
from psas_control.model.systems.transition import Transition

LEAST_KICK = 1e-9  # A kick of this share of the usual velocities frees a stuck contact.


def friction_feedback(
    plant: PlantLike,
    kinetic: float,
    static: float | None = None,
    *,
    speed: float = 0,
    input: int | str = 0,
    output: int | str = 0,
) -> HybridSystem:
    """Return the hybrid system of a plant with dry friction at one contact.

    While the contact slips, kinetic friction opposes the motion. While it sticks, static friction
    holds it.

    Parameters
    ----------
    plant : StateSpace or TransferFunction
    kinetic : float
        The friction force while the contact slips.
    static : float, optional
        The force needed to make a stuck contact slip. It defaults to `kinetic`.
    speed : float, optional
        The speed of the surface that the plant rubs on, such as a belt.
    input, output : int or str, optional
        Which input is the force at the contact, and which output is the velocity there.

    Returns
    -------
    HybridSystem
        The system has the plant's signals. The contact sticks in mode 0, slips forwards in mode 1,
        and slips backwards in mode 2.

    Examples
    --------
    >>> block = ct.ss([[0, 1], [-225, 0]], [0, 0.25], [0, 1], 0)
    >>> belt = psas.friction_feedback(block, 10, 16, speed=0.02)
    >>> round(psas.find_limit_cycle(belt, [0, 0.02]).period, 6)
    0.902426
    """
    plant = as_plant(plant)
    kinetic = as_positive(kinetic, "kinetic", or_zero=True)
    static = kinetic if static is None else as_positive(static, "static", or_zero=True)
    if static < kinetic:
        raise ValueError(f"static = {static:g} is below kinetic = {kinetic:g}; swap them")
    row = as_index(output, "output", plant.output_labels)
    speed = as_number(speed, "speed")
    push = plant.B[:, as_index(input, "input", plant.input_labels)]
    velocity = plant.C[row]
    # The acceleration of the contact under a unit force.
    mobility = float(cleaned(velocity @ push, np.abs(velocity) @ np.abs(push)))
    if plant.D.any() or not mobility > 0:
        raise ValueError(
            "the plant must lead from a force to the velocity where it acts, in the same direction "
            "and without feedthrough; choose those with input= and output="
        )
    # ``R @ x + r`` is the state after the impulse that brings the contact to the surface's speed.
    R = np.eye(len(push)) - np.outer(push, velocity) / mobility
    r = push * speed / mobility
    # The stuck field reads the state with its velocity put right, so that rounding cannot creep.
    given = plant.A @ R, plant.B, plant.A @ r
    A, B, b = (cleaned(R @ each, (np.abs(R) + np.eye(len(R))) @ np.abs(each)) for each in given)
    modes = [
        Mode(A, b, B=B, C=plant.C),
        *(Mode(plant.A, force * push, B=plant.B, C=plant.C) for force in (-kinetic, kinetic)),
    ]
    # While the contact sticks, friction must hold the force ``load @ [x, v] + bias``.
    free_load = velocity @ np.hstack([plant.A, plant.B]) / mobility
    on_states = free_load[: len(R)]
    on_inputs = free_load[len(R) :]
    load = np.append(on_states @ R, on_inputs)
    bias = on_states @ r
    usual_velocity = abs(speed) + static * mobility / (spectral_radius(plant.A) or np.inf)
    least = LEAST_KICK * usual_velocity
    transitions = []
    for mode, sign in ((1, 1), (2, -1)):
        transitions += [
            # It starts out slipping, is kicked loose, is pulled loose, or comes to stick.
            Transition(None, mode, guard=(sign * velocity, sign * speed)),
            Transition(0, mode, guard=(sign * velocity, sign * speed + least)),
            Transition(0, mode, guard=(sign * load, static - sign * bias), reset=(R, r)),
            Transition(mode, 0, guard=(-sign * velocity, -sign * speed)),
        ]
    return hybrid_system(modes, transitions, **plant.labels)  # type: ignore[arg-type]


def backlash_loop(error: ErrorSignal, width: float) -> HybridSystem:
    """Return the feedback loop in which the error drives the plant through a backlash.

    `width` is the backlash's total play. The loop's last state is the backlash's output. That
    output is constant in mode 0, rises in mode 1 and falls in mode 2.
    """
    if error.is_input:
        raise ValueError("a backlash takes only a constant reference; give it as a number")
    plant = error.plant
    n = error.plant.nstates
    A = np.pad(np.hstack([plant.A, plant.B]), [(0, 1), (0, 0)])
    B = np.pad(plant.B, [(0, 1), (0, 0)])
    C = np.pad(plant.C, [(0, 0), (0, 1)])
    K = np.eye(1, n + 1, n)
    # This map gives the last state the error's value, or its rate.
    following = np.eye(n + 1) - K.T @ (K + C)
    free = Mode(A, 0, B=B, C=C, K=K)
    pushed = Mode(following @ A, 0, B=following @ B, C=C, K=K)
    falling = C @ np.hstack([A, B])  # The rate at which the error falls.
    transitions = []
    for mode, sign in ((1, 1), (2, -1)):
        touching = following, K[0] * (error.level - sign * width / 2)
        guard = -sign * (C + K), width / 2 - sign * error.level
        transitions += [
            Transition(0, mode, guard=guard, reset=touching),
            Transition(mode, 0, guard=(sign * falling, 0), reset=touching),
        ]
    labels = plant.labels | {"states": distinct_labels(plant.state_labels, ["backlash"])}
    return hybrid_system([free, pushed, pushed], transitions, **labels)  # type: ignore[arg-type]
