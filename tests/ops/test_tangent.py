import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.gradient import pushforward

import pmpdae

TIMES, RATES = np.array([0.5, 2.0]), np.array([1.0, 3.0])


def decays(x):
    problem = pmpdae.PDAE(f=lambda t, u: -x[0] * RATES[:, None] * u, u0=[x[1], 1])
    return pmpdae.integrate(problem, pmpdae.DormandPrince(), TIMES)


def test_the_forward_derivative_of_a_batch_is_that_of_the_closed_form():
    x, v = pt.tensor(shape=(2,)), pt.tensor(shape=(2,))
    found = pytensor.function([x, v], pushforward(decays(x), x, v))([0.7, 2], [1, -3])
    exponents = -np.outer(RATES, TIMES)[..., None]
    assert_allclose(found, np.exp(0.7 * exponents) * (exponents * [2, 1] + [-3, 0]), rtol=1e-4)


def test_a_second_derivative_is_refused():
    x = pt.tensor(shape=(2,))
    with pytest.raises(NotImplementedError, match="no second ones"):
        pytensor.grad(pytensor.grad(decays(x).sum(), x)[0], x)
