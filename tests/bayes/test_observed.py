import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from scipy.stats import norm

import pmpdae
from tests.helpers import all_schemes, check_gradient, decay, decay_solution, value

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES = np.array([0.25, 0.5, 0.75, 1.0])
DATA = decay_solution(TIMES, 1.3) + 0.01 * np.random.default_rng(0).normal(size=(4, 2))
GAPS = np.where([[0, 1], [0, 0], [1, 0], [1, 1]], np.nan, DATA)
EULER = pmpdae.ImplicitEuler(0.25)
QUICK = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}


def observe(problem, scheme=EULER, times=TIMES, **changes):
    return pmpdae.Observed(
        "y", problem, scheme, times, **{"noise_sd": 0.01, "observed": DATA} | changes
    )


def model_of(**changes):
    with pm.Model() as model:
        observe(decay(pm.Normal("rate", 1, 0.3)), **changes)
    return model


def logp(model, rate=1.3, mode="FAST_COMPILE"):
    point = {model.value_vars[0].name: np.asarray(rate, pytensor.config.floatX)}
    return model.compile_logp(model.observed_RVs, sum=False, mode=mode)(point)[0]


def by_hand(rate, readings, noise_sd=0.01):
    """The mean, error and log-likelihood of implicit Euler on `decay`, from its closed form."""
    t = np.linspace(0, 1, 5)
    coarse, middle, fine = ((1 + rate * dt) ** (-t / dt) for dt in (0.25, 0.125, 0.0625))
    first, second = 2 * middle - coarse, 2 * fine - middle
    square = np.append(second - first, second[-1] - first[-1]) ** 2
    count = np.isfinite(readings).sum()
    error = np.sqrt(count * np.convolve(square, [0.25, 0.5, 0.25], "valid"))[:, None] * [1, 1]
    mean = np.sin(TIMES)[:, None] / 2 + second[1:, None] * [1, -1]
    return mean, error, norm.logpdf(readings, mean, np.hypot(noise_sd, error))


def prediction(problem, scheme, times, **changes):
    with pm.Model() as model:
        observe(problem, scheme, times, observed=None, **changes)
    return value(pt.stack([model["y_mean"], model["y_error"]]))


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", "CVM", "JAX"])
def test_the_likelihood_on_every_backend(mode):
    if mode == "JAX":
        pytest.importorskip("jax")
    expected = by_hand(1.3, GAPS)[2][np.isfinite(GAPS)]
    np.testing.assert_allclose(logp(model_of(observed=GAPS), mode=mode), expected, rtol=1e-9)


def test_single_precision():
    with pytensor.config.change_flags(floatX="float32"):
        model = model_of(observed=GAPS)
        found = logp(model)
    assert {model[name].dtype for name in ("y", "y_mean", "y_error", "y_residual")} == {"float32"}
    np.testing.assert_allclose(found, by_hand(1.3, GAPS)[2][np.isfinite(GAPS)], rtol=1e-4)


@pytest.mark.parametrize(
    "table", [np.ma.masked_invalid(GAPS), pd.DataFrame(GAPS).astype("Float64"), GAPS.tolist()]
)
def test_gaps_are_left_out_and_not_imputed(table):
    model = model_of(observed=table)
    assert [each.name for each in model.free_RVs] == ["rate"]
    assert list(model["y_index"].get_value()) == [0, 2, 3, 5]
    np.testing.assert_allclose(logp(model), by_hand(1.3, GAPS)[2][np.isfinite(GAPS)])


@all_schemes
def test_gradients_reach_the_problem_the_sensors_and_the_noise(Scheme):
    c, weight, noise_sd = pt.dscalars("c", "weight", "noise_sd")
    with pm.Model():
        H = pt.stack([[1.0, weight], [0.0, 1.0]])
        problem = pmpdae.models.fitzhugh_nagumo(c=c)
        y = observe(problem, Scheme(0.1), [0.0, 0.33, 0.9, 0.5], H=H, noise_sd=noise_sd)
    point = {c: np.array(3.0), weight: np.array(0.4), noise_sd: np.array(0.05)}
    check_gradient(pm.logp(y, DATA), point)


@pytest.mark.parametrize(
    ("H", "matrix"),
    [
        (1, [[0, 1]]),
        ([-1, 0, 0], [[0, 1], [1, 0], [1, 0]]),
        ([False, True], [[0, 1]]),
        ([[2, 0.5]], [[2, 0.5]]),
        (sp.coo_array([[0, 0], [3, 1]]), [[0, 0], [3, 1]]),
        (pmpdae.Operator([[1, 2]]), [[1, 2]]),
        (pytensor.shared(np.array([1])), [[0, 1]]),
        (pytensor.shared(np.array([[1.0, 3]])), [[1, 3]]),
    ],
)
def test_every_kind_of_sensor(H, matrix):
    mean, _ = prediction(decay(1.3), EULER, TIMES, H=H)
    np.testing.assert_allclose(mean, by_hand(1.3, DATA)[0] @ np.transpose(matrix), atol=1e-12)


def test_one_sensor_takes_a_vector():
    expected = by_hand(1.3, DATA * [1, np.nan])[2][:, :1]
    np.testing.assert_allclose(logp(model_of(H=0, observed=DATA[:, 0])), expected)


def test_an_undamped_oscillation_counts_as_error_at_even_steps():
    # Midpoint flips this mode's sign at each step, so all three solves agree on a wrong value.
    problem = pmpdae.PDAE([[1e7]], u0=[1.0])
    mean, error = prediction(problem, pmpdae.Midpoint(0.125), TIMES)
    assert np.all(mean > 0.99)
    assert np.all(error > 0.5)


def test_the_error_holds_where_stiffness_lowers_the_order():
    problem = pmpdae.PDAE(np.diag([1e4, 0]), f=lambda t, u: [0, u[0]], u0=[1.0, 0])
    mean, error = prediction(problem, pmpdae.ExponentialRK2(0.125), [1.0], H=1)
    assert 0.9 < abs(mean - 1e-4) / error < 1.1


def test_data_of_another_size_can_be_set():
    with pm.Model() as model:
        times, table = pm.Data("times", [0.1, 0.3]), pm.Data("table", np.zeros((2, 2)))
        observe(decay(pm.Normal("rate")), times=times, observed=table, noise_sd=pm.Data("sd", 1.0))
        pm.set_data({"times": TIMES, "table": DATA, "sd": 0.02})
    np.testing.assert_allclose(logp(model), by_hand(1.3, DATA, 0.02)[2])


def test_gaps_fix_the_number_of_times():
    with pm.Model() as model:
        observe(decay(pm.Normal("rate")), times=pm.Data("times", TIMES), observed=GAPS)
        pm.set_data({"times": np.linspace(0, 1, 6)})
    with pytest.raises(ValueError, match="y has gaps"):
        logp(model)


@pytest.mark.parametrize("shared", [False, True])
def test_a_batch_in_a_nested_model(shared):
    table, rates = np.stack([DATA, GAPS]), [1.3, 1.3 if shared else 0.8]
    with pm.Model() as model, pm.Model("lab"):
        rate = pm.Normal("rate", shape=() if shared else 2)
        observe(decay(rate), observed=table, dims=("run", "hour", None))
    assert model.named_vars_to_dims["lab::y_mean"] == ("run", "hour", "lab::y_sensor")
    expected = np.array([by_hand(each, table)[2][k] for k, each in enumerate(rates)])
    np.testing.assert_allclose(logp(model, 1.3 if shared else rates), expected[np.isfinite(table)])


def test_simulate_with_do_and_fit_with_observe():
    model = model_of(observed=None)
    with pm.do(model, {"rate": 1.3}):
        prior = pm.sample_prior_predictive(
            400, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    mean, error, expected = by_hand(1.3, DATA)
    z = (prior["prior"]["y"].values - mean) / np.hypot(0.01, error)
    assert abs(z.mean()) < 0.07
    assert abs(z.std() - 1) < 0.05
    np.testing.assert_allclose(logp(pm.observe(model, {"y": DATA})), expected)


def exact_moments():
    rates = np.linspace(1, 1.6, 301)
    density = np.exp([np.nansum(by_hand(each, GAPS)[2]) for each in rates]) * norm.pdf(
        rates, 1, 0.3
    )
    mean = np.average(rates, weights=density)
    return mean, np.average((rates - mean) ** 2, weights=density) ** 0.5


def test_from_sampling_to_loo_and_prediction():
    with model_of(observed=GAPS):
        idata = pm.sample(chains=2, cores=1, random_seed=0, progressbar=False)
        few = idata.sel(draw=slice(0, 149))
        pm.compute_log_likelihood(few, **QUICK)
        replicas = pm.sample_posterior_predictive(few, random_seed=0, **QUICK)
        states = pmpdae.predict(idata.sel(draw=[0]), "y", TIMES)
    posterior, (mean, sd) = idata["posterior"], exact_moments()
    assert abs(posterior["rate"].mean() - mean) < 0.15 * sd
    assert abs(posterior["rate"].std() / sd - 1) < 0.1
    assert posterior["y_residual"].max() < 1e-10

    first = posterior.isel(chain=0, draw=0)
    mean, error, pointwise = by_hand(first["rate"].item(), GAPS)
    np.testing.assert_allclose([first["y_mean"], first["y_error"]], [mean, error], rtol=1e-8)
    np.testing.assert_allclose(states["u"][0, 0], mean, rtol=1e-8)
    np.testing.assert_allclose(few["log_likelihood"]["y"][0, 0], pointwise[np.isfinite(GAPS)])
    assert az.loo(few, pointwise=True).elpd_i.dims == ("y_reading",)
    found = replicas["posterior_predictive"]["y"].mean(("chain", "draw"))
    np.testing.assert_allclose(found, GAPS[np.isfinite(GAPS)], atol=0.03)


def test_smc():
    with model_of(observed=GAPS):
        idata = pm.sample_smc(500, chains=1, cores=1, random_seed=0, progressbar=False)
    mean, sd = exact_moments()
    assert abs(idata["posterior"]["rate"].mean() - mean) < 0.25 * sd


def test_a_failed_solve_or_a_negative_noise_is_rejected():
    with pm.Model() as blown:
        problem = pmpdae.PDAE([[0]], f=lambda t, u: u**2, u0=[pm.Normal("start")])
        observe(problem, observed=DATA[:, 0])
    with pm.Model() as negative:
        observe(decay(), noise_sd=pm.Normal("noise_sd"))
    assert logp(blown, 5.0).sum() == logp(negative, -0.1).sum() == -np.inf


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observed": DATA.T}, r"\(time, sensor\) = \(4, 2\).*\(2, 4\)"),
        ({"observed": DATA * np.nan}, "no reading"),
        ({"observed": DATA * np.inf}, "observed must be finite"),
        ({"H": [0, 2]}, "index 2, but there are 2 states"),
        ({"H": [0.5, 0.5]}, "matrix with one row"),
        ({"H": np.ones((2, 3))}, r"H must have shape \(sensors, n\)"),
        ({"H": []}, "at least one sensor"),
        ({"noise_sd": 0}, "noise_sd must be positive"),
        ({"noise_sd": np.ones(4)}, r"noise_sd\[:, None\]"),
        ({"problem": decay(np.ones(3))}, r"batch of shape \(3,\)"),
        ({"times": TIMES - 1}, "before t0"),
    ],
)
def test_bad_input(changes, message):
    with pm.Model() as model, pytest.raises((TypeError, ValueError), match=message):
        observe(**{"problem": decay()} | changes)
    assert not model.named_vars
