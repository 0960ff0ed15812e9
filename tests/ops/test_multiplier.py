"""The multiplier of given states, as a tensor."""

import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pmpdae
from pmpdae._ops.states import multiplier
from pmpdae._problem.times import read_times
from tests.helpers import check_gradient, decay, decay_solution, value

TIMES = np.array([0.0, 0.7, 0.3])


def test_it_is_the_closed_form_for_each_member_and_nan_where_times_are_padded():
    rates, times = np.array([1.0, 3.0]), np.array([TIMES, [0.5, np.nan, 0.1]])
    u = np.array([decay_solution(t, rate) for t, rate in zip(times, rates, strict=True)])
    found = value(multiplier(decay(rates), read_times(times), pt.constant(u)))
    assert_allclose(
        found[..., 0], -(np.cos(times) + rates[:, None] * np.sin(times)) / 2, 1e-9, equal_nan=True
    )
    assert np.isnan(found).sum() == 1


@pytest.mark.parametrize("last_mass", [1.5, 0.0])
def test_its_gradient_reaches_everything(last_mass):
    k, mass, row, shift, u = pt.dscalar(), pt.dscalar(), pt.dvector(), pt.dscalar(), pt.dmatrix()

    def f(t, u):
        return [k * u[0] * u[2], np.where(t > 0.5, 2, 1) * u[1] ** 2, np.sin(k * t) - u[2] ** 3]

    problem = pmpdae.PDAE(
        k * pmpdae.Operator([[2, -1, 0], [-1, 2, -1], [0, -1, 2]]),
        pt.specify_shape(row, 3) if last_mass else [1.0, 2.0, 0.0],
        f,
        lambda t: np.sin(k * t),
        M=mass * pmpdae.Operator(np.diag([1, 2, last_mass])) if last_mass else np.diag([1, 2, 0]),
        u0=np.zeros(3),
        project_u0=True,
    )
    found = multiplier(problem, read_times(TIMES + shift), pt.specify_shape(u, (3, 3)))
    point = {k: 1.3, shift: 0.1, u: np.random.default_rng(0).uniform(0.5, 1, (3, 3))}
    if last_mass:
        point |= {mass: 0.8, row: np.array([1.0, 2.0, 0.5])}
    check_gradient(found, point, rtol=1e-6 if last_mass else 1e-4)
