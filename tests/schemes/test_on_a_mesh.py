"""Where factors are sparse and kept: against the matrix exponential, and against dense factors."""

from contextlib import suppress
from unittest.mock import Mock

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import pmpdae
from pmpdae._analysis import layout
from pmpdae._kernels.linear import superlu
from pmpdae._kernels.linear.shelf import SHELF_LIMIT
from pmpdae._kernels.linking import Vector, allocating_kernel
from pmpdae._kernels.loops.ladder import Ladder, step_on_ladder
from tests.helpers import check_gradient, value
from tests.kernels.linear.driver import laplacian

SIDE = 27
N = SIDE**2
K = laplacian(SIDE, SIDE) * SIDE**2
PINS = sp.eye_array(SIDE, N, format="csr")
START = np.r_[np.zeros(SIDE), np.random.default_rng(0).uniform(size=N - SIDE)]  # a rough one
TIMES = np.array([0.013, 0.02, 0.047, 0.1])
POWER = pmpdae.interpolate([0, 0.017, 0.033, 0.071, 0.2], [1.0, 3, 0, 2, 1])
READ = np.arange(40, N, 97)


def sheet(kappa=0.3, reaction=None):
    def f(t, u):
        heating = POWER(t) * np.ones(N)
        return heating if reaction is None else heating - reaction * u**3

    return pmpdae.PDAE(kappa * pmpdae.Operator(K), PINS, f, u0=START)


def by_scipy(reaction):
    A = sp.csc_array(0.3 * K[SIDE:, SIDE:])

    def rate(t, u):
        power = np.interp(t, [0, 0.017, 0.033, 0.071, 0.2], [1.0, 3, 0, 2, 1])
        return power - reaction * u**3 - A @ u

    path = solve_ivp(rate, (0, 0.1), START[SIDE:], t_eval=TIMES, rtol=1e-10, atol=1e-12)
    return np.c_[np.zeros((TIMES.size, SIDE)), path.y.T]


@pytest.fixture(params=[SHELF_LIMIT(), 0], ids=["roomy", "full"])
def shelf(request):
    before = SHELF_LIMIT()
    SHELF_LIMIT.set(request.param)
    yield
    SHELF_LIMIT.set(before)


@pytest.mark.parametrize("reaction", [None, 40.0])
@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_tolerances_are_met(reaction, rtol, shelf):
    u = pmpdae.solve(sheet(0.3, reaction), pmpdae.Radau(rtol=rtol, atol=rtol / 10), TIMES).u
    assert_allclose(u, by_scipy(reaction or 0), atol=rtol)


@pytest.mark.parametrize("reaction", [None, 5.0])
@pytest.mark.parametrize("Scheme", [pmpdae.Radau, pmpdae.Midpoint, pmpdae.ExponentialRK2])
def test_noisy_steps_equal_those_with_a_band(Scheme, reaction, shelf, monkeypatch):
    def paths():
        scheme = Scheme(0.01, p=1)
        return pmpdae.solve(sheet(0.3, reaction), scheme, TIMES, sigma=9, random_seed=0).u.values

    sparse = paths()
    monkeypatch.setattr(layout, "WIDEST_BAND", 2 * SIDE)
    monkeypatch.setattr(layout, "_is_faster_as_general", lambda *_: False)
    assert np.isfinite(sparse).all()
    assert_allclose(sparse, paths(), rtol=0, atol=1e-11)


@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.parametrize("scheme", [pmpdae.Radau(0.01), pmpdae.Radau(rtol=1e-8)], ids=str)
def test_gradients(scheme, linear, shelf):
    kappa, reaction = pt.dscalars("kappa", "reaction")
    u = pmpdae.integrate(sheet(kappa, None if linear else reaction), scheme, TIMES)[:, READ]
    check_gradient(u, {kappa: 0.3} | ({} if linear else {reaction: 40.0}), rtol=1e-5)


def test_a_long_first_step_does_not_damp_what_grows():
    def f(t, u):
        return 1e4 * (u - u**3)

    problem = pmpdae.PDAE(1e-3 * K, f=f, u0=np.full(N, 1e-3))
    u = pmpdae.solve(problem, pmpdae.Radau(rtol=1e-2, atol=1e-4), [1.0]).u
    assert_allclose(u, 1, atol=1e-2)


def test_a_member_does_not_depend_on_those_before_it():
    reaction = pt.tensor("reaction", shape=(2, 1))
    u = pmpdae.integrate(sheet(0.3, reaction), pmpdae.Radau(rtol=1e-4), TIMES)[1]
    slope = pt.grad(u[:, READ].sum(), reaction)[1]
    first, second = (
        value(pt.concatenate([u.ravel(), slope]), {reaction: np.array([[other], [40.0]])})
        for other in (1.0, 900.0)
    )
    assert np.isfinite(first).all()
    assert_array_equal(first, second)


@pytest.mark.parametrize("scheme", [pmpdae.Radau(rtol=1e-4), pmpdae.Radau(0.01), None], ids=str)
def test_a_call_does_not_depend_on_those_before_it(scheme):
    reaction = pt.dscalar("reaction")
    if scheme:
        u = pmpdae.integrate(sheet(0.3, reaction), scheme, TIMES)
    else:
        at_rest = pmpdae.PDAE(0.3 * K, PINS, lambda t, u: 1 - reaction * u**3, u0=START)
        u = pmpdae.steady_state(at_rest)
    run = pytensor.function([reaction], [u, pt.grad(u[..., READ].sum(), reaction)], "FAST_COMPILE")

    first = run(40.0)
    assert np.isfinite(first[1])
    for other in 900.0, -1e6, np.nan:  # the last two fail
        with suppress(pmpdae.SolverError):
            run(other)
        for found, expected in zip(run(40.0), first, strict=True):
            assert_array_equal(found, expected)


# The numerators and denominators of the schemes' stability functions.
PADE = {
    pmpdae.ImplicitEuler: (Polynomial([1]), Polynomial([1, -1])),
    pmpdae.Radau: (Polynomial([1, 2 / 5, 1 / 20]), Polynomial([1, -3 / 5, 3 / 20, -1 / 60])),
}


@pytest.mark.parametrize("Scheme", PADE)
def test_pivots_that_go_bad_as_a_parameter_moves(Scheme, monkeypatch):
    """A growth rate at the scheme's real pole cancels the diagonal, and leaves a regular matrix."""
    upper = sp.triu(laplacian(12, 12), 1)
    skew = upper - upper.T + sp.kron(sp.eye_array(72), [[0, 9], [-9, 0]])
    start, growth = START[-144:], pt.dscalar("growth")
    problem = pmpdae.PDAE(skew - growth * pmpdae.Operator(sp.eye_array(144)), u0=start)
    u = pmpdae.integrate(problem, Scheme(1.0), [2.0])[0]
    run = pytensor.function([growth], [u, pt.grad(u.sum(), growth)], "FAST_COMPILE")
    monkeypatch.setattr(superlu, "splu", pivoting := Mock(wraps=superlu.splu))

    P, Q = PADE[Scheme]
    pole = min(Q.roots(), key=lambda z: abs(z.imag)).real
    frequencies, modes = np.linalg.eigh(1j * skew.toarray())
    weights = modes.conj().T @ start
    results = []
    for rate in 0.1, pole * (1 - 1e-10), pole, 0.1:
        pivoting.reset_mock()
        found, slope = run(rate)
        assert pivoting.called == (rate != 0.1)
        z = rate + 1j * frequencies
        factor = P(z) / Q(z)
        derivative = (P.deriv()(z) - factor * Q.deriv()(z)) / Q(z)
        assert_allclose(found, (modes @ (factor**2 * weights)).real, atol=1e-12)
        assert_allclose(slope, (modes @ (2 * factor * derivative * weights)).sum().real, rtol=1e-9)
        results.append(found)
    assert_array_equal(results[0], results[-1])


@allocating_kernel
def climb(stops: Vector, share: float, steps: Vector) -> int:
    """Steps for a solution whose time scale is t, or a share of that."""
    ladder = Ladder(0.0, 0, 0, 0.0)
    t, count = 0.0, 0
    for stop in stops:
        while t < stop:
            tau = step_on_ladder(ladder, share * (t + 1e-3), stop - t, stops[-1] - t)
            t = stop if tau == stop - t else t + tau
            steps[count] = tau
            count += 1
    return count


@pytest.mark.parametrize("share", [0.1, 0.5, 2.0])
@pytest.mark.parametrize("even", [True, False])
def test_the_ladder_takes_few_lengths_and_few_steps(share, even):
    stops = np.arange(1, 21) / 20 + (0 if even else np.random.default_rng(0).uniform(0, 0.03, 20))
    steps = np.empty(1000)
    steps = steps[: climb(stops, share, steps)]
    ends = np.cumsum(steps)
    assert_allclose(abs(ends[:, None] - stops).min(axis=0), 0, atol=1e-12)
    assert np.all(steps <= 1.06 * share * (ends - steps + 1e-3))
    lengths = np.unique(np.log(steps).round(9)).size
    assert lengths <= np.log2(steps.max() / steps[0]) + 1 + (0 if even else stops.size)
    assert steps.size < 2 * (np.log(1e3) / np.log1p(share) + stops.size)
