import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pmpdae
from tests.helpers import all_references, decay, final, paper_schemes, reference


@paper_schemes
@all_references
def test_reference_sigma(Scheme, name):
    problem, entry = reference(name)
    end = entry["dt"] * entry["steps"]
    fit = pmpdae.calibrate(problem, Scheme(entry["dt"]), end, random_seed=0)
    assert_allclose(fit.sigma, entry["schemes"][Scheme.__name__]["sigma_star"], rtol=0.05)


def test_logp_is_minus_the_bhattacharyya_distance():
    fit = pmpdae.calibrate(decay(), pmpdae.ImplicitEuler(0.1), 1, draws=8000, random_seed=0)
    k, sigmas = np.arange(1, 11), fit.sigma * np.array([0.1, 0.9, 1, 1.1, 10])
    error, unit = 1.1**-k - 1.05 ** (-2 * k), 0.1**3 / 2 * np.cumsum(1.1 ** (-2 * k))
    ratio = sigmas[:, None] ** 2 * unit / error**2
    expected = -2 * np.log((ratio + 1 / ratio + 2) / 4).sum(axis=1) / 4
    assert_allclose(fit.logp(sigmas), expected, rtol=0.03, atol=0.03)
    assert fit.logp(sigmas).argmax() == 2
    assert_allclose(fit.indicator[:, 0], error)
    assert_allclose(fit.spread[:, 0], fit.sigma * np.sqrt(unit), rtol=0.04)


def test_pinned_nodes_are_left_out_and_units_do_not_matter():
    def sigma(unit):
        pinned = pmpdae.PDAE(np.eye(2), [0, 1], g=lambda t: unit * pt.cos(t), u0=[unit, unit])
        return pmpdae.calibrate(pinned, pmpdae.Midpoint(0.1), 1, draws=50, random_seed=0).sigma

    assert_allclose([sigma(1e-9) * 1e9, sigma(1e9) * 1e-9], sigma(1.0), rtol=1e-4)


@pytest.mark.parametrize(
    "problem, scheme",
    [(decay(0.0), pmpdae.ImplicitEuler(0.1)), (decay(g=None), pmpdae.ExponentialEuler(0.1))],
)
def test_exact_solver(problem, scheme):
    with pytest.raises(ValueError, match="already exact"):
        pmpdae.calibrate(problem, scheme, 1, random_seed=0)


def test_ensemble_that_blows_up():
    problem, scheme = pmpdae.PDAE([[0]], f=lambda t, u: u**2, u0=[1.12]), pmpdae.ImplicitEuler(0.1)
    assert np.isfinite(final(problem, scheme, 0.5))
    with pytest.raises(pmpdae.SolverError, match=r"ensemble blows up.*draw"):
        pmpdae.calibrate(problem, scheme, 0.5, random_seed=0)


@pytest.mark.parametrize(
    "changes, message",
    [({"t_end": 0}, "after t0"), ({"t_end": [1, 2]}, "one number"), ({"draws": 1}, "at least 2")],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        pmpdae.calibrate(decay(), pmpdae.Midpoint(0.1), **{"t_end": 1} | changes)


def test_an_exponential_scheme_is_exact_on_a_linear_problem():
    A = 2500 * (2 * np.eye(50) - np.eye(50, k=1) - np.eye(50, k=-1))
    problem = pmpdae.PDAE(A, u0=abs(np.arange(50) - 25) < 10)
    with pytest.raises(ValueError, match="already exact"):
        pmpdae.calibrate(problem, pmpdae.ExponentialEuler(0.01), 0.5)


def test_an_ensemble_without_end_is_refused_at_once():
    with pytest.raises(ValueError, match="draws must be at most"):
        pmpdae.calibrate(pmpdae.PDAE([[1.0]], u0=[1]), pmpdae.Midpoint(0.1), 1, draws=10**12)
