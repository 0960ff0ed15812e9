import numpy as np
import pytest

from pmpdae._mesh.correction import correction
from pmpdae._mesh.differences import slopes_by_differences
from pmpdae._mesh.order import observed_order, remaining_share


@pytest.mark.parametrize("order", [0.5, 4 / 3, 2, 4])
@pytest.mark.parametrize("refinements", [(2, 2), (1.5, 3), (4, 1.25)])
def test_a_power_law_gives_its_order_and_its_limit(order, refinements):
    values = 7 + np.cumprod([1, *refinements]) ** -float(order)
    before, last = np.abs(np.diff(values))
    found = observed_order(before, last, refinements)
    assert found == pytest.approx(order, rel=1e-4)
    assert values[2] - last * remaining_share(found, refinements) == pytest.approx(7, abs=1e-4)


def test_changes_that_grow_or_vanish():
    assert observed_order(1.0, 3.0, (2, 2)) < 0.1
    assert observed_order(0.0, 1.0, (2, 2)) < 0.1
    assert observed_order(0.0, 0.0, (2, 2)) > 10


def ladder(errors):
    exact, slope = np.array([1.0, 2, 3]), np.array([[1.0, 0, -1]])
    return exact, slope, [exact + each for each in errors], [slope + 2 * each for each in errors]


@pytest.mark.parametrize("order", [1, 4 / 3, 2])
def test_a_regular_error_is_removed_with_its_slope(order):
    errors = [np.array([0.3, -0.1, 0.2]) / 2 ** (order * k) for k in range(3)]
    exact, slope, readings, slopes = ladder(errors)
    found = correction(readings, slopes, np.ones(3), [2, 2])
    np.testing.assert_allclose(readings[0] + found.offset, exact, atol=1e-5)
    np.testing.assert_allclose(slopes[0] + found.slopes, slope, atol=1e-5)
    assert np.abs(found.rough).max() < 1e-5 and found.order.item() == pytest.approx(order, 1e-4)


def test_an_irregular_sensor_gets_the_allowance_whatever_the_units():
    errors = [np.array([0.3, 0.3, rough]) / 4**k for k, rough in enumerate([0.1, -0.1, 0.2])]
    exact, _, readings, slopes = ladder(errors)
    found = correction(readings, slopes, np.ones(3), [2, 2])
    assert abs(readings[0] + found.offset - exact)[2] < found.rough[2] > 3 * found.rough[0]

    units = np.array([1e6, 1, 1e-3])
    scaled = correction([x * units for x in readings], slopes, units, [2, 2], repeats=9)
    np.testing.assert_allclose(scaled.offset / units, found.offset)
    np.testing.assert_allclose(scaled.rough / units, 3 * found.rough)


def test_differences_find_their_steps():
    """One unknown is touchy, one dull and under noise, one at its domain's edge, and one held."""

    def readings(x):
        edge = x[2] if x[2] <= 1 else np.nan
        return np.array([[np.exp(300 * x[0]), 1 + 1e-3 * x[1] + 1e-6 * np.sin(1e9 * x[1]), edge]])

    origin = np.array([0.0, 0, 1, 5])
    slopes = slopes_by_differences(readings, origin, readings(origin), np.array([1.0, 1, 1, 0]))
    np.testing.assert_allclose(slopes[0], np.diag([300, 1e-3, 1, 0])[:, :3], rtol=0.03)
