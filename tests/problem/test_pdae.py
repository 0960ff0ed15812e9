"""What `PDAE` accepts, and what it says about the rest."""

import math
import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import pmpdae
from tests.helpers import decay, every_scheme, final, value


@every_scheme
@pytest.mark.parametrize("g", [2, [2], np.array([2]), lambda t: 2, lambda t: [2 + 0 * t]])
def test_forms_of_g(Scheme, g):
    u = final(decay(A=np.zeros((2, 2), int), g=g, f=lambda t, u: [1, 0], u0=[2, 0]), Scheme(0.1))
    assert_allclose(u, [2.5, -0.5])


@every_scheme
def test_projection_of_u0_is_orthogonal_in_the_mass(Scheme):
    problem = decay(M=np.diag([1, 3]), u0=[2, 2], project_u0=True)
    assert_allclose(final(problem, Scheme(0.1), 0), [-1, 1])


@every_scheme
def test_every_state_prescribed(Scheme):
    problem = decay(B=np.eye(2), g=lambda t: [1 + t, t**2 - 1])
    assert_allclose(final(problem, Scheme(0.1), sigma=1, random_seed=0), [2, 0], atol=1e-12)


def test_u0_is_judged_relative_to_the_scale_of_each_row():
    for scale in 1e-8, 1e8:
        assert decay(B=[scale, scale], u0=[0.1 + 0.2, -0.3]).m == 1
        with pytest.raises(ValueError, match="residual"):
            decay(B=[scale, scale], u0=[1, -1.0001])
    assert decay(g=pt.sin, u0=[0, 0], t0=np.pi).t0 == np.pi  # sin π is zero, to rounding


def test_inconsistent_symbolic_u0_is_never_accepted():
    with pm.Model():
        a, b = pm.Normal("a"), pm.Flat("b")
        assert decay(u0=[b, -b]).n == 2
        with pytest.raises(ValueError, match=r"prior draw of.*project_u0"):
            decay(u0=[a, -b])
    free = pt.dvector("free")
    u = pmpdae.integrate(decay(u0=free), pmpdae.Midpoint(0.1), [1])
    with pytest.raises(ValueError, match="project_u0"):
        value(u, {free: [1, 1]})
    with pytest.raises(ValueError, match="residual is 2"):
        final(decay(u0=free), pmpdae.Midpoint(0.1), point={"free": [1, 1]})


def test_pickles_twice_after_use():
    problem, scheme = decay(f=lambda t, u: -(u**3)), pmpdae.Midpoint(0.1)
    expected = final(problem, scheme)
    for _ in range(2):
        problem, scheme = pickle.loads(pickle.dumps((problem, scheme)))
        assert_allclose(final(problem, scheme), expected, rtol=0)


def test_constant_pressure_mode_is_named():
    n = 3000
    divergence = sp.eye_array(n) - sp.eye_array(n, k=1) - sp.eye_array(n, k=1 - n)
    B = sp.hstack([divergence, divergence.T])
    with pytest.raises(ValueError, match=r"rows 0, 1, .*3000 in all.*constant pressure"):
        pmpdae.PDAE(sp.eye_array(2 * n), B, u0=np.zeros(2 * n))
    assert pmpdae.PDAE(sp.eye_array(2 * n), B.tocsr()[1:], u0=np.zeros(2 * n)).m == n - 1


THREE = {"A": np.eye(3), "u0": np.zeros(3), "g": None}


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"A": np.ones((2, 3))}, r"A must be a square matrix.*\(2, 3\)"),
        ({"A": [[1, 0], [0, np.inf]]}, "A must be finite.*inf at index 1, 1"),
        ({"A": [[1, 0], [0]]}, "A is not a rectangular"),
        ({"M": np.eye(3)}, r"M must have shape \(2, 2\)"),
        ({"B": [1, 1, 1]}, r"B must have shape \(1, 2\)"),
        ({"B": None}, "g is given without B"),
        ({"u0": [1, 2, 3]}, r"u0 must have one entry for each state.*\(3,\)"),
        ({"u0": [[1], [-1]]}, "u0 must have one entry for each state"),
        ({"u0": [np.nan, 0]}, "u0 must be finite"),
        ({"u0": "ab"}, "u0 must hold real numbers"),
        ({"u0": [1, -0.5]}, "residual is 0.5 in row 0.*project_u0"),
        ({"t0": np.datetime64("2020")}, "t0 holds dates"),
        ({"g": lambda t: [t, t]}, r"g\(t\) must have one entry for each row of B"),
        ({"g": lambda t: math.sin(t)}, r"g\(t\).*\n.*pt.sin"),
        ({"f": lambda t, u: [u[0]] * 3}, r"f\(t, u\) must have one entry for each state"),
        ({"f": lambda t, u: u[5]}, r"f\(t, u\)"),
        ({"f": lambda t, u: u if t < 1 else -u}, r"(?s)f\(t, u\).*pt.switch"),
        ({"f": lambda t, u: math.sin(t) * u}, r"(?s)f\(t, u\).*pt.sin"),
        ({"f": lambda t, u: np.float64(t) * u}, r"(?s)pmpdae.interpolate"),
        ({"f": lambda t, u: np.nan * u}, "f.*NaN"),
        ({"f": lambda u: u}, r"f\(t, u\)"),
        ({"f": lambda t, u: None}, "returned None"),
        ({"M": np.ones((2, 2))}, "u0 does not satisfy the algebraic equation"),
        ({**THREE, "B": [[1, 0, 0], [0, 1, 0], [1e-9, 0, 0]]}, "rows 0, 2 are linearly dependent"),
        ({**THREE, "B": [[1, 0, 0], [0, 0, 0]]}, "zero, and so dependent: 1"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        decay(**changes)


def test_a_large_state_does_not_excuse_the_residual_of_a_small_one():
    with pytest.raises(ValueError, match=r"residual is -0\.0005"):
        pmpdae.PDAE(np.eye(2), [0, 1], g=5e-4, u0=[101325, 0])
    assert pmpdae.PDAE(np.eye(2), [0, 1], u0=np.sin([1, np.pi])).m == 1
