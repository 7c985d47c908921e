import numpy as np
import pytest
from scipy.optimize import fsolve

import psas_control as psas
from psas_control.cycles.continuation import End, Steps, follow
from psas_control.cycles.cycle import cycle_near, orbit_of
from psas_control.cycles.shooting import Shooting
from psas_control.cycles.solver import Equations, Failure, solve
from tests.plants import paper_system


class Plain(Equations):
    def __init__(self, residual, jacobian, is_rough=False):
        self.residual, self.jacobian, self.has_rough_jacobian = residual, jacobian, is_rough

    def moved(self, point, step):
        return point + step, np.abs(step).max()

    def is_closed(self, point, residual):
        return np.abs(residual).max() < 1e-12


def contraction(x):
    return 0.4 * np.cos(x[::-1] + np.array([0, 1])) - x


def test_a_rough_jacobian_is_learnt():
    found = solve(Plain(contraction, lambda x: -np.eye(2), True), np.zeros(2))
    assert found == pytest.approx(fsolve(contraction, [0, 0], xtol=1e-13), abs=1e-12)


@pytest.mark.parametrize(
    "residual, jacobian, failure",
    [
        (lambda x: x + 1, lambda x: np.zeros((1, 1)), Failure.SINGULAR),
        (np.arctan, lambda x: np.diag(1 / (1 + x**2)), Failure.STRAYED),
        (lambda x: np.log(-x), np.diag, Failure.STRAYED),
        (np.exp, lambda x: np.diag(np.exp(x)) * 10, Failure.UNCONVERGED),
    ],
)
def test_the_solver_says_why_it_failed(residual, jacobian, failure):
    assert solve(Plain(residual, jacobian), np.array([2.0])) is failure


def test_the_shooting_jacobian_is_the_slope_of_its_residual():
    orbit = orbit_of(psas.find_limit_cycle(paper_system()))
    equations, step = Shooting(orbit), np.array([1e-6, -2e-6])
    change = equations.residual(equations.moved(orbit, step)[0]) - equations.residual(orbit)
    assert change == pytest.approx(equations.jacobian(orbit) @ step, rel=1e-4)


def test_a_guess_on_a_continuum_is_not_isolated():
    centre = psas.switching_system([([[0, 1], [-1, 0]], [0, 0])] * 2, ([1, 0], 0))
    found = cycle_near(centre, (0, 1), [[0, -1], [0, 1]], [np.pi, np.pi])
    assert found is Failure.NOT_ISOLATED and not found


@pytest.mark.parametrize(
    "edge, most, end", [(2, 99, End.ARRIVED), (0.7, 99, End.LOST), (2, 3, End.STALLED)]
)
def test_a_parameter_is_followed_to_its_end(edge, most, end):
    steps = Steps(first=0.1, longest=0.2, shortest=1e-6, share=0, most=most)
    points, found = follow(lambda last, value: value if value < edge else None, 0, (0, 1), steps)
    assert found is end
    assert end is End.STALLED or points[-1] == pytest.approx(min(edge, 1), abs=4e-6)
