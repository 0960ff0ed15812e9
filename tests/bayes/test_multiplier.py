"""The multiplier as data. In `decay` it is −(rate sin t + cos t) / 2, whatever the states are."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.traversal import applys_between
from scipy.special import softmax
from scipy.stats import norm

import pmpdae
from pmpdae._bayes.record import read_records
from pmpdae._ops.integrate_op import Integrate
from pmpdae._results.readings import readings_of
from tests.bayes.test_kinds import OWN_TIMES, both_kinds, check_model_gradient
from tests.bayes.test_predict import fitted
from tests.check.test_check_step import trace
from tests.helpers import ADAPTIVE, SCHEMES, check_gradient, decay, value

TIMES = np.array([0.25, 0.5, 0.75, 1.0])


def leaking(rate):
    """u₀ is pinned at 0 and u₁ leaks into it, so λ = rate u₁ = rate exp(−rate t)."""
    return pmpdae.PDAE(pmpdae.Operator([[1, -1], [-1, 1]]) * rate, [1, 0], u0=[0.0, 1.0])


@pytest.mark.parametrize("Scheme", SCHEMES + ADAPTIVE)
def test_every_scheme_gives_that_of_its_own_states(Scheme):
    rate = pt.dscalar("rate")
    u, multiplier = pmpdae.integrate(leaking(rate), Scheme(0.125), TIMES, multiplier=True)
    assert_allclose(value(multiplier, {rate: 1.5}), 1.5 * value(u, {rate: 1.5})[:, 1:])
    check_gradient(multiplier, {rate: np.array(1.5)})


@both_kinds
def test_a_noisy_path_has_its_own_also_at_padded_times(extrapolate):
    read = ~np.isnan(OWN_TIMES)
    with pm.Model() as model:
        problem, options = leaking(pm.LogNormal("rate")), {"extrapolate": extrapolate}
        _, multiplier = pmpdae.Trajectory(
            "u", problem, pmpdae.Midpoint(0.25), OWN_TIMES, sigma=3, multiplier=True, **options
        )
        pm.Normal("flux", multiplier[..., 0][read], 0.1, observed=np.ones(5))
    check_model_gradient(model)
    idata = fitted(model, 3)
    draws = idata.posterior
    assert draws["u_multiplier"].dims[-2:] == ("u_time", "u_constraint")
    expected = (draws["rate"] * draws["u"].isel(u_state=1)).values
    assert_allclose(draws["u_multiplier"].values[..., 0][..., read], expected[..., read])
    assert np.isnan(draws["u_multiplier"].values[..., 0][..., ~read]).all()

    (flux,) = readings_of(idata, read_records(idata)["u"], model)
    assert_allclose(flux.time, OWN_TIMES[read])
    assert not flux.direct
    plt.close(pmpdae.plots.plot_trajectory(idata, show="multiplier"))


def flux_model(scheme, H=lambda t, u, multiplier: multiplier):
    with pm.Model() as model:
        data = 1.5 * np.exp(-1.5 * TIMES)
        problem = leaking(pm.Normal("rate", 1.5, 0.3))
        pmpdae.Observed("y", problem, scheme, TIMES, H=H, noise_sd=0.01, observed=data)
    return model


def test_its_error_is_carried_and_it_is_computed_only_if_used():
    models = [flux_model(pmpdae.ImplicitEuler(0.25), H) for H in (lambda t, u, m: m, [1])]
    flux, state = (value(pt.stack([x["y_mean"], x["y_error"]]), {x["rate"]: 1.5}) for x in models)
    assert_allclose(flux, 1.5 * state, rtol=1e-8)

    def solves(H):
        graph = flux_model(pmpdae.Radau(), H)["y_mean"]
        return sum(isinstance(x.op, Integrate) for x in applys_between([], [graph]))

    assert solves(lambda t, u, m: m) == solves(lambda t, u, m: u[1]) + 1


def test_the_check_follows_it():
    rates = np.linspace(1, 2.5, 3001)[:, None]
    data = 1.5 * np.exp(-1.5 * TIMES)
    fit, exact = (
        softmax(norm.logpdf(data, rates * u, 0.002).sum(axis=1))
        for u in ((1 + rates / 32) ** (-32 * TIMES), np.exp(-rates * TIMES))
    )
    with pm.Model() as model:
        problem, scheme = leaking(pm.Flat("rate")), pmpdae.ImplicitEuler(1 / 32)
        _, multiplier = pmpdae.integrate(problem, scheme, TIMES, multiplier=True)
        pm.Normal("y", multiplier[:, 0], 0.002, observed=data)
    draws = np.random.default_rng(0).choice(rates[:, 0], 1000, p=fit)
    shift = (exact - fit) @ rates[:, 0] / draws.std()
    assert pmpdae.check_step(trace(rate=draws), model).shift["rate"] == pytest.approx(shift, 0.1)


def test_predictions_plots_and_reports_show_the_function(tmp_path):
    model = flux_model(pmpdae.Radau(), lambda t, u, multiplier: t + np.log(multiplier[0]))
    idata = fitted(model, 40)
    rate = idata.posterior["rate"].values[..., None]
    found = pmpdae.predict(idata, "y", [0.1, 2.0], model).readings.sel(sensor=0)
    assert_allclose(found, np.log(rate) + (1 - rate) * [0.1, 2.0], atol=1e-5)

    figure = pmpdae.plots.plot_trajectory(idata, model=model, paths=0)
    t, mean = max((x.get_data() for x in figure.axes[0].lines), key=lambda x: len(x[0]))
    assert_allclose(mean, (np.log(rate) + (1 - rate) * t).mean((0, 1)), atol=1e-5)
    plt.close(figure)
    text = pmpdae.report(idata, tmp_path / "report.html", model).read_text(encoding="utf-8")
    assert "could not be computed" not in text


def test_without_a_constraint_there_is_none():
    free = pmpdae.PDAE([[1.0]], u0=[1.0])
    with pm.Model() as model, pytest.raises(ValueError, match="has no B"):
        pmpdae.Trajectory("u", free, pmpdae.Midpoint(0.25), TIMES, sigma=1, multiplier=True)
    assert not model.named_vars
    with pytest.raises(ValueError, match="has no B"):
        pmpdae.integrate(free, pmpdae.Radau(), TIMES, multiplier=True)
    pair = pmpdae.Trajectory.dist(decay(), pmpdae.Midpoint(0.25), TIMES, sigma=1, multiplier=True)
    assert_allclose(value(pair[1])[:, 0], -(np.sin(TIMES) + np.cos(TIMES)) / 2)
