"""Newton's method alone, on the equation of one implicit Euler step."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import fsolve

import pmpdae
from pmpdae._kernels.linear.vectors import assign
from pmpdae._kernels.linking import Vector, allocating_kernel
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.nonlinear.newton import growth_of, newton
from pmpdae._kernels.nonlinear.stages import new_stages
from pmpdae._kernels.status import NO_ROOT, OK
from tests.kernels.runs import run_of


@allocating_kernel
def _solve(run: Run, h: float, X: Vector) -> int:
    stages = new_stages(run.problem, 1, True)
    stages.weights[0] = 1.0
    stages.h = h
    assign(1.0, run.member.u0, stages.start)
    return newton(stages, run.member.u0, X)


def solve(problem, h):
    X = np.zeros(problem.n + problem.m)
    return _solve(run_of(problem, pmpdae.ImplicitEuler(h), [h]), h, X), X


def test_states_and_multiplier_are_scipys():
    A, M, B = np.array([[2, -1], [0.5, 1]]), np.array([[2, 0.3], [0.3, 1]]), np.array([1, 2])
    u0, h = np.array([2.0, -1]), 0.7

    def equations(x):
        u, nu = x[:2], x[2]
        return [*(M @ (u - u0) + h * (A @ u + u**3) + B * nu), B @ u]

    status, X = solve(pmpdae.PDAE(A, B, lambda t, u: -(u**3), u0=u0, M=M), h)
    assert status == OK
    assert_allclose(X, fsolve(equations, [1, 1, 0], xtol=1e-13), 1e-10)


@pytest.mark.parametrize("h", [0.5, 1.0, 10.0, 1e4])
def test_of_two_roots_it_takes_the_one_that_the_flow_reaches(h):
    status, X = solve(pmpdae.PDAE(f=lambda t, u: u * (1 - u), u0=[0.01]), h)
    assert status == OK
    assert_allclose(X, np.roots([h, 1 - h, -0.01]).max(), 1e-12)


def test_it_does_not_leap_over_a_pole():
    status, X = solve(pmpdae.PDAE(f=lambda t, u: -u / (0.01 + u), u0=[1.0]), 5.0)
    assert status == OK
    assert_allclose(X, np.roots([1, 4.01, -0.01]).max(), 1e-12)


def test_an_equation_without_a_root_is_named():
    status, _ = solve(pmpdae.PDAE(f=lambda t, u: u * (1 + u), u0=[1.0]), 1.0)
    assert status == NO_ROOT


@pytest.mark.parametrize(("rate", "growth"), [(5.0, 5.0), (0.5, 0.0), (-30.0, 0.0)])
def test_only_a_mode_that_outgrows_the_step_shows_in_the_iterates(rate, growth):
    iterates = [np.array([(1 - rate) ** -k]) for k in (1, 2, 3)]
    assert growth_of(*iterates) == pytest.approx(growth)
