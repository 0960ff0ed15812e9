import numpy as np
import pytensor.tensor as pt
import pytest

from pmpdae._analysis.bounds import bounds_of
from pmpdae._graphs.evaluation import interpreter

W = np.array([[1.0, -2], [0.5, 3]])


@pytest.mark.parametrize(
    "formula",
    [
        lambda u: pt.exp(-((u[0] - 2 * u[1]) ** 2)),
        lambda u: pt.sin(5 * u) * pt.cos(3 * u[::-1]) - abs(u),
        lambda u: W @ pt.tanh(W @ u) + (u * u).sum(),
        lambda u: (2 - 3 * u**4) / (1 + u**4),
        lambda u: u / pt.cosh(u) - pt.maximum(1 - u**2, 0.2),
        lambda u: pt.sigmoid(u).max() ** (2 + pt.sin(u[0])),
        lambda u: pt.stack([-(u[0] ** 2), u[1]])[0].inc(u[0] * u[1]),
    ],
)
def test_the_bounds_hold_along_the_path_and_close_in(formula):
    u, start, end = (pt.tensor(shape=(2,)) for _ in range(3))
    x = formula(u)
    value = interpreter([u], [x])
    bounds = interpreter([start, end], bounds_of([x], {u: (start, end)})[0])
    for a, b in np.random.default_rng(0).normal(size=(10, 2, 2)):
        values = np.array([value(point)[0] for point in np.linspace(a, b, 40)])
        near, far, low, high = bounds(a, b)
        np.testing.assert_allclose([near, far], values[[0, -1]], atol=1e-12)
        assert np.all((low - 1e-12 <= values) & (values <= high + 1e-12))
        _, _, low, high = bounds(a, a + 1e-6 * b)
        assert np.all(high - low < 1e-3)
