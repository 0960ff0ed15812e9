"""`H` as a function."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import pmpdae
from tests.bayes.test_kinds import OWN_TIMES, check_model_gradient, logp_of
from tests.bayes.test_observed import DATA, EULER, TIMES, live, observe, prediction
from tests.helpers import decay, decay_solution, value

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:At the anchor")


@pytest.mark.parametrize("scheme", [EULER, pmpdae.DormandPrince(rtol=1e-3)], ids=str)
def test_a_linear_function_is_its_matrix(scheme):
    matrix = np.array([[2, 0.5], [0, 1], [1, -1]])
    found = prediction(decay(1.3), scheme, TIMES, H=lambda t, u, multiplier: matrix @ u)
    assert_allclose(found, prediction(decay(1.3), scheme, TIMES, H=matrix), rtol=1e-6)


def test_the_error_is_carried_by_the_slope():
    mean, error = live(1.3, DATA)
    gap = mean[:, 0] - mean[:, 1]
    found = prediction(decay(1.3), EULER, TIMES, H=lambda t, u: [np.log(u[0] - u[1]), t * u[0]])
    assert_allclose(found[0].T, [np.log(gap), TIMES * mean[:, 0]], rtol=1e-12)
    assert_allclose(found[1].T, [2 * error[:, 0] / gap, TIMES * error[:, 0]], rtol=1e-3)


def test_an_error_larger_than_the_state_leaves_its_logarithm_an_error():
    problem = pmpdae.PDAE([[12.0]], u0=[1.0])
    state, error = prediction(problem, pmpdae.ImplicitEuler(0.125), [0.375], H=0)
    assert error > state / 2 > 0
    found = prediction(problem, pmpdae.ImplicitEuler(0.125), [0.375], H=lambda t, u: np.log(u))
    assert_allclose(found, [np.log(state), error / state], rtol=0.05)


@pytest.mark.parametrize("rates", [(), (2,)])
def test_each_member_reads_its_own_states_with_its_own_unknowns(rates):
    """There are as many members as states, and their times are padded."""
    times = np.nan_to_num(OWN_TIMES)
    with pm.Model() as model:
        rate, offset = pm.Normal("rate", 1, 0.1, shape=rates), pm.Normal("offset", shape=2)
        observe(
            decay(rate),
            pmpdae.Radau(rtol=1e-10, atol=1e-10),
            OWN_TIMES,
            H=lambda t, u, multiplier: [u[0] / (2 - u[1]) + offset, np.sin(t) * u[1]],
            observed=np.ones((2, 3, 2)) + 0 * OWN_TIMES[..., None],
            noise_sd=1,
        )
    point = {"rate": np.array([0.8, 1.4]) if rates else np.array(0.8), "offset": np.array([3.0, 5])}
    u = np.array([*map(decay_solution, times, np.broadcast_to(point["rate"], 2))])
    ratio = u[..., 0] / (2 - u[..., 1]) + point["offset"][:, None]
    means = np.stack([ratio, np.sin(times) * u[..., 1]], -1)[~np.isnan(OWN_TIMES)]
    assert_allclose(logp_of(model, **point), norm.logpdf(1, means).sum(), rtol=1e-8)
    check_model_gradient(model)


def test_what_it_captures_follows_do_and_new_data():
    with pm.Model() as model:
        gain, offset = pm.Normal("gain"), pm.Data("offset", 0.0)
        observe(decay(1.3), H=lambda t, u, multiplier: gain * u + offset)
    with pm.do(model, {"gain": 3.0}) as done:
        pm.set_data({"offset": 1.0})
    assert_allclose(value(done["y_mean"]), 3 * live(1.3, DATA)[0] + 1)


@pytest.mark.parametrize(
    ("H", "message"),
    [
        (lambda t, u, multiplier: u[0] if t < 1 else u[1], r"(?s)H\(t, u, multiplier\).*pt.switch"),
        (lambda t, u, multiplier: None, "returned None"),
        (lambda t, u, multiplier: [t, 1], "must depend on u"),
        (lambda t, u, multiplier: u[:0], "one reading or more"),
        (lambda t, u, multiplier: u + multiplier.sum(), "has no B"),
        (lambda t, u, multiplier: pt.tile(u, 2), r"\(time, sensor\) = \(4, 4\)"),
        (lambda u: u, r"H\(t, u\).*argument"),
    ],
)
def test_bad_functions(H, message):
    with pm.Model() as model, pytest.raises((TypeError, ValueError), match=message):
        observe(pmpdae.PDAE(np.eye(2), u0=[1.0, 2]), H=H)
    assert not model.named_vars
