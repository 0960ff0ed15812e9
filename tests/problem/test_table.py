import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pmpdae
from tests.helpers import check_gradient, decay, every_scheme, final, value

KNOTS, VALUES = np.array([0, 0.3, 0.5, 1.0]), np.array([0, 2, -1, 3.0])


def test_numbers_and_symbols_match_numpy():
    table, t, at = pmpdae.interpolate(KNOTS, VALUES), pt.dvector(), np.linspace(0, 1, 21)
    assert_allclose(table(at), np.interp(at, KNOTS, VALUES), atol=1e-14)
    compiled = pytensor.function([t], table(t))
    assert_allclose(compiled(at), np.interp(at, KNOTS, VALUES), atol=1e-14)
    with pytest.raises(ValueError, match="outside"):
        compiled([1.1])


def test_times_that_lose_their_order_later_give_no_number():
    data, free = pytensor.shared(KNOTS), pt.dvector()
    from_data = pytensor.function([], pmpdae.interpolate(data, VALUES)(0.4))
    from_free = pytensor.function([free], pmpdae.interpolate(free, VALUES)(0.4))
    assert_allclose([from_data(), from_free(KNOTS)], 0.5)
    data.set_value(KNOTS[[0, 2, 1, 3]])
    with pytest.raises(ValueError, match="must increase"):
        from_data()
    assert np.isnan(from_free(data.get_value()))


def test_gaps_are_bridged_in_each_column():
    frame = pd.DataFrame({"top": [0, np.nan, 4, 6, 8], "bottom": [1, 1, np.nan, 5, np.nan]})
    table = pmpdae.interpolate(frame.index, frame)
    assert_allclose(table([1, 2]), [[2, 1], [4, 3]])
    with pytest.raises(ValueError, match="from 0 to 3"):
        table(3.5)


def test_gradient_reaches_times_values_and_t():
    knots, values, t = pt.dvector(), pt.dvector(), pt.dvector()
    point = {knots: KNOTS, values: VALUES, t: np.array([0.1, 0.4, 0.45])}
    check_gradient(pmpdae.interpolate(knots, values)(t), point)


@every_scheme
def test_each_step_uses_the_slope_from_inside_itself(Scheme):
    problem = pmpdae.PDAE(np.zeros((2, 2)), [1, 1], g=pmpdae.interpolate(KNOTS, VALUES), u0=[0, 0])
    result = pmpdae.solve(problem, Scheme(0.1), [0, 0.3, 0.45, 1])
    assert_allclose(result.u[:, 0], np.interp(result.time, KNOTS, VALUES) / 2, atol=1e-12)
    assert_allclose(result.multiplier[:, 0], -np.array([2 / 0.3, 2 / 0.3, -15, 8]) / 2)


def test_tabulated_forcing():
    rain = pmpdae.interpolate(KNOTS, [0, 2, np.nan, 3])
    problem = pmpdae.PDAE([[0]], f=lambda t, u: rain(t), u0=[0])
    assert_allclose(final(problem, pmpdae.Midpoint(0.1)), 0.3 + 0.7 * 2.5)
    with pytest.raises(ValueError, match=r"t = 1.2 lies outside the table.*from 0 to 1\b"):
        final(problem, pmpdae.Midpoint(0.1), 1.2)


def test_outside_the_table_is_an_early_error_in_a_model():
    with pm.Model():
        problem = decay(g=pmpdae.interpolate(KNOTS, pm.Normal("a") * VALUES))
        with pytest.raises(ValueError, match="outside the table"):
            pmpdae.Trajectory("u", problem, pmpdae.Midpoint(0.3), [1.0], sigma=0)


def test_batch_of_tables():
    values = pt.tensor(shape=(4,))
    u = pmpdae.integrate(
        decay(g=pmpdae.interpolate(KNOTS, values)), pmpdae.ExponentialRK2(0.1), [0.7]
    )
    both = pytensor.graph.vectorize_graph(u, {values: pt.as_tensor([VALUES, -2 * VALUES])})
    assert_allclose(value(both)[1], value(u, {values: -2 * VALUES}))


@pytest.mark.parametrize(
    "times, values, message",
    [
        ([0, 1, 1], [1, 2, 3], "must increase"),
        ([0], [1], "at least two"),
        ([0, 1], [1, 2, 3], "one row for each"),
        ([0, 1], [1, np.inf], "finite"),
        ([0, 1], [np.nan, np.nan], "too many NaN"),
        (pd.date_range("2020", periods=2), [1, 2], "dates"),
    ],
)
def test_bad_input(times, values, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pmpdae.interpolate(times, values)
