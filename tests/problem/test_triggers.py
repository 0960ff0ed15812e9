import numpy as np
import pytest
from numpy.testing import assert_allclose

import pmpdae


def counter(when, u0=(1.0, 0.0), **options):
    """The first state falls from 1 to −1, and the second counts."""
    event = pmpdae.Event(when=when, add=[0, 1], **options)
    return pmpdae.PDAE(f=[-0.2, 0], u0=u0, events=[event])


@pytest.mark.parametrize(
    ("when", "message"),
    [
        (lambda t, u: t == 5, "equality"),
        (lambda t, u: 1.0 * (u[0] == 0), "equality"),
        (lambda t, u: t % 4 == 0, "equality"),
        (lambda t, u: (t == 5) | (t == 7), "equality"),
        (lambda t, u: (t == 5) & (u[0] < 1), "equality"),
        (lambda t, u: t % 4, "never changes sign"),
        (lambda t, u: abs(t - 5), "never changes sign"),
        (lambda t, u: -3 * (u[0] - 0.5) ** 2, "never changes sign"),
        (lambda t, u: np.sqrt(((u - np.array([0.5, 0])) ** 2).sum()), "never changes sign"),
        (lambda t, u: [u[0], 2 - u[0]], "has 2 entries"),
        (lambda t, u: np.array([t - 1, t - 2, t - 3]), "has 3 entries"),
        (lambda t, u: u - 0.5, "has 2 entries"),
    ],
)
def test_a_when_that_cannot_cross_zero_is_refused(when, message):
    with pytest.raises(ValueError, match=message):
        counter(when)


def test_a_list_is_no_batch_even_where_there_is_one():
    with pytest.raises(ValueError, match="an Event of its own"):
        counter(lambda t, u: [u[0], 2 - u[0]], u0=[[1, 0], [0.5, 0]])


@pytest.mark.parametrize(
    ("when", "count"),
    [
        (lambda t, u: np.floor(t) == 5, 1),
        (lambda t, u: (u[1] == 0) * (0.5 - u[0]), 1),
        (lambda t, u: abs(u[0]) - 0.5, 1),
        (lambda t, u: np.maximum(-u[0], 0) ** 2, 1),
        (lambda t, u: t % 4 - 1, 3),
        (lambda t, u: np.array([0.5, -3]) - u[0], [1, 0]),
    ],
)
def test_what_only_resembles_those_fires(when, count):
    u = pmpdae.solve(counter(when, direction=1), pmpdae.DormandPrince(), [10]).u
    assert_allclose(u[..., 0, 1], count)
