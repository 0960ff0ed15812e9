import numpy as np
import pytensor.tensor as pt
import pytest

import pmpdae
from tests.helpers import check_gradient, decay, decay_solution, every_scheme, paper_schemes, value


@every_scheme
def test_on_the_grid_it_is_richardsons_formula(Scheme):
    problem, times = pmpdae.models.fitzhugh_nagumo(), [1.0, 0.0, 0.5, 0.5]
    coarse, fine = (pmpdae.solve(problem, Scheme(dt), times).u.values for dt in (0.1, 0.05))
    mean, error = map(value, pmpdae.extrapolate(problem, Scheme(0.1), times))
    np.testing.assert_allclose(error, (fine - coarse) / (2**Scheme.order - 1), atol=1e-12)
    np.testing.assert_allclose(mean, fine + error, atol=1e-12)


@paper_schemes
@pytest.mark.parametrize("times", [[0.5, 1.0], [0.317, 0.731, 0.999]], ids=["on", "off"])
def test_it_gains_an_order_on_the_grid_and_off_it(Scheme, times):
    # With the decay in f, the exponential schemes are not exact.
    problem = decay(0.5, f=lambda t, u: -1.5 * u)
    misses = []
    for dt in 1 / 16, 1 / 64:
        mean, error = map(value, pmpdae.extrapolate(problem, Scheme(dt), times))
        np.testing.assert_allclose(mean.sum(axis=1), np.sin(times), atol=1e-12)
        misses.append(np.abs(mean - decay_solution(times, 2.0)).max())
        assert misses[-1] < np.abs(error).max()
    assert np.log2(misses[0] / misses[1]) / 2 > Scheme.order + 0.8


@every_scheme
def test_gradients_of_both_results(Scheme):
    c = pt.dscalar("c")
    mean, error = pmpdae.extrapolate(pmpdae.models.fitzhugh_nagumo(c=c), Scheme(0.1), [0.33, 1.0])
    check_gradient(pt.stack([mean, 100 * error]), {c: np.array(3.0)})


def test_a_batch_equals_a_loop():
    rates, scheme = np.array([0.5, 2.0]), pmpdae.Midpoint(0.25)
    batch = value(pt.stack(pmpdae.extrapolate(decay(rates), scheme, [0.6, 1.0]), axis=1))
    loop = [value(pt.stack(pmpdae.extrapolate(decay(each), scheme, [0.6, 1.0]))) for each in rates]
    np.testing.assert_allclose(batch, loop, atol=1e-14)


@pytest.mark.parametrize(("rtol", "atol"), [(1e-13, 1e-4), (1e-13, 1e-20), (2e-13, 1e-20)])
def test_the_tightest_rtol_still_has_an_error(rtol, atol):
    times = np.array([3.0, 10.0])
    problem = pmpdae.PDAE(f=lambda t, u: [u[1], -u[0]], u0=[0.0, 1.0])
    scheme = pmpdae.DormandPrince(rtol=rtol, atol=atol)
    miss = pmpdae.solve(problem, scheme, times).u.values - np.c_[np.sin(times), np.cos(times)]
    error = value(pmpdae.extrapolate(problem, scheme, times)[1])
    assert 0.5 < np.linalg.norm(error) / np.linalg.norm(miss) < 100
