import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from pymc.pytensorf import rewrite_pregrad
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar
from scipy.special import softmax
from scipy.stats import multivariate_normal, norm

import pmpdae
from pmpdae._bayes.record import read_records
from tests.helpers import check_gradient, decay, decay_solution, every_scheme, value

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


def live(rate, readings):
    """The mean and error of implicit Euler on `decay`, from its closed form."""
    t = np.linspace(0, 1, 5)
    coarse, middle, fine = ((1 + rate * dt) ** (-t / dt) for dt in (0.25, 0.125, 0.0625))
    first, second = 2 * middle - coarse, 2 * fine - middle
    square = np.append(second - first, second[-1] - first[-1]) ** 2
    count = np.isfinite(readings).sum()
    left, made = np.convolve(square, [0.25, 0.5, 0.25], "valid"), (second - fine)[1:] ** 2
    error = np.sqrt(count * (left + made * np.sqrt(left / (left + made))))[:, None] * [1, 1]
    return np.sin(TIMES)[:, None] / 2 + second[1:, None] * [1, -1], error


def best_rate(readings, noise_sd=0.01, prior=(1, 0.3)):
    def cost(rate):
        misfit = np.nansum((live(rate, readings)[0] - readings) ** 2) / noise_sd**2
        return misfit + ((rate - prior[0]) / prior[1]) ** 2

    return minimize_scalar(cost, bounds=(0, 3), options={"xatol": 1e-9}).x


def by_hand(rate, readings, noise_sd=0.01, best=None):
    """The mean and error at `rate`, and the log-likelihood with the error of the best fit."""
    mean, error = live(rate, readings)
    frozen = live(best or best_rate(readings, noise_sd), readings)[1]
    sd = np.hypot(noise_sd, frozen)
    return mean, error, norm.logpdf(readings, mean, sd) - (frozen / sd) ** 2 / 2


def assert_close(found, expected):
    """As close as the search comes to the best fit."""
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def prediction(problem, scheme, times, **changes):
    with pm.Model() as model:
        observe(problem, scheme, times, observed=None, **changes)
    return value(pt.stack([model["y_mean"], model["y_error"]]))


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", "CVM", "JAX"])
def test_the_likelihood_on_every_backend(mode):
    if mode == "JAX":
        pytest.importorskip("jax")
    expected = by_hand(1.3, GAPS)[2][np.isfinite(GAPS)]
    assert_close(logp(model_of(observed=GAPS), mode=mode), expected)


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
    assert_close(logp(model), by_hand(1.3, GAPS)[2][np.isfinite(GAPS)])


@every_scheme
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
    assert_close(logp(model_of(H=0, observed=DATA[:, 0])), expected)


@pytest.mark.parametrize("shape", [(4, 1), (4,), (4, 4)])
def test_without_the_sensors_axis_the_noise_broadcasts_against_the_readings(shape):
    table, sds = np.tile(DATA[:, 0], (4, 1)), np.random.default_rng(0).uniform(1, 2, shape)
    found = logp(model_of(scheme=pmpdae.Midpoint(0.01), H=0, observed=table, noise_sd=sds))
    assert_close(found[..., 0], norm.logpdf(table, decay_solution(TIMES, 1.3)[:, 0], sds))


def test_an_undamped_oscillation_counts_as_error_at_even_steps():
    # Midpoint flips this mode's sign at each step, so all three solves agree on a wrong value.
    problem = pmpdae.PDAE([[1e7]], u0=[1.0])
    mean, error = prediction(problem, pmpdae.Midpoint(0.125), TIMES)
    assert np.all(mean > 0.99)
    assert np.all(error > 0.5)


def test_the_error_holds_where_stiffness_lowers_the_order():
    problem = pmpdae.PDAE(np.diag([1e4, 0]), f=lambda t, u: [0, u[0]], u0=[1.0, 0])
    mean, error = prediction(problem, pmpdae.ExponentialRK2(0.125), [1.0], H=1)
    assert 0.8 < abs(mean - 1e-4) / error < 1


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_data_of_another_size_can_be_set_before_or_after_compiling(mode):
    with pm.Model() as model:
        times, table = pm.Data("times", [0.1, 0.3]), pm.Data("table", np.zeros((2, 2)))
        rate = pm.Normal("rate", pm.Data("guess", 0.0), 0.3)
        observe(decay(rate), times=times, observed=table, noise_sd=pm.Data("sd", 1.0))
        before = model.compile_logp(model.observed_RVs, sum=False, mode=mode)
        first = before({"rate": 1.3})[0]
        old = {name: model[name].get_value() for name in ("times", "table", "sd", "guess")}
        pm.set_data({"times": TIMES, "table": DATA, "sd": 0.02, "guess": 1.0})
        assert_close(before({"rate": 1.3})[0], by_hand(1.3, DATA, 0.02)[2])
        assert_close(logp(model), by_hand(1.3, DATA, 0.02)[2])
        pm.set_data(old)
        np.testing.assert_array_equal(before({"rate": 1.3})[0], first)


def test_jax_follows_new_data():
    pytest.importorskip("jax")
    model = model_of(observed=None)
    with model:
        table = pm.Data("table", DATA + 0.02)
        pmpdae.Observed("z", decay(model["rate"]), EULER, TIMES, noise_sd=0.01, observed=table)
        function = model.compile_logp(model["z"], sum=False, mode="JAX")
        pm.set_data({"table": DATA})
    assert_close(function({"rate": 1.3, "y": DATA})[0], by_hand(1.3, DATA)[2])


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
    best = [best_rate(table, prior=(0, 1))] * 2
    if not shared:
        best = [best_rate(each, prior=(0, 1)) for each in table]
    expected = np.array([by_hand(rates[k], table, best=best[k])[2][k] for k in range(2)])
    assert_close(logp(model, 1.3 if shared else rates), expected[np.isfinite(table)])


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
    assert_close(logp(pm.observe(model, {"y": DATA})), expected)


def exact_moments():
    rates = np.linspace(1, 1.6, 301)
    best = best_rate(GAPS)
    density = np.exp([np.nansum(by_hand(each, GAPS, best=best)[2]) for each in rates])
    density *= norm.pdf(rates, 1, 0.3)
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
    assert_close(idata.constant_data["y_anchor"].sel(y_anchor_entry="rate"), best_rate(GAPS))

    first = posterior.isel(chain=0, draw=0)
    mean, error, pointwise = by_hand(first["rate"].item(), GAPS)
    np.testing.assert_allclose([first["y_mean"], first["y_error"]], [mean, error], rtol=1e-8)
    np.testing.assert_allclose(states["u"][0, 0], mean, rtol=1e-8)
    assert_close(few["log_likelihood"]["y"][0, 0], pointwise[np.isfinite(GAPS)])
    assert az.loo(few, pointwise=True).elpd_i.dims == ("y_reading",)
    found = replicas["posterior_predictive"]["y"].mean(("chain", "draw"))
    np.testing.assert_allclose(found, GAPS[np.isfinite(GAPS)], atol=0.03)


def test_smc():
    with model_of(observed=GAPS):
        idata = pm.sample_smc(500, chains=1, cores=1, random_seed=0, progressbar=False)
    mean, sd = exact_moments()
    assert abs(idata["posterior"]["rate"].mean() - mean) < 0.25 * sd


def dense_heat(prior, noise_sd=0.01):
    """Every state read, at a step whose error changes fast with κ. The truth is log κ = 0."""
    times, fine = np.linspace(0.025, 0.1, 4), pmpdae.ExponentialRK2(1e-4)
    truth = pmpdae.solve(pmpdae.models.heat(40), fine, times).u.values
    data = np.random.default_rng(0).normal(truth, 0.01)
    with pm.Model() as model:
        problem = pmpdae.models.heat(40, pt.exp(prior()))
        noise_sd = noise_sd or pt.exp(pm.Flat("log_sd", initval=-2))
        observe(problem, pmpdae.Midpoint(0.0125), times, observed=data, noise_sd=noise_sd)
    return model


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Normal("x", 0, 0.5),
        lambda: pm.Normal("x", 3, 3),
        lambda: pm.Flat("x"),
        lambda: pmd.Normal("x", 1, 1).values,
    ],
)
def test_the_allowance_does_not_pull_the_parameters(prior):
    model = dense_heat(prior)
    x = np.linspace(-0.2, 0.2, 41)
    function = model.compile_logp(mode="FAST_COMPILE")
    weights = softmax([function({"x": each}) for each in x])
    mean = weights @ x
    sd = (weights @ (x - mean) ** 2) ** 0.5
    assert abs(mean) < sd < 0.03


def test_a_sampled_noise_does_not_come_out_low():
    function = dense_heat(lambda: pm.Normal("x"), None).compile_logp(mode="FAST_COMPILE")
    found = minimize_scalar(lambda s: -function({"x": 0.0, "log_sd": s}), bounds=(-6, -3))
    assert 0.0085 < np.exp(found.x) < 0.012


def test_the_gradient_is_that_of_the_density():
    with pm.Model() as model:
        rate, sd, memory = (pm.LogNormal(name) for name in ("rate", "sd", "memory"))
        observe(
            decay(rate), observed=GAPS, noise_sd=lambda y: sd * (1 + y**2), correlation_time=memory
        )
    point = dict(zip(model.value_vars, map(np.array, (0.3, -4.0, -0.5)), strict=True))
    check_gradient(rewrite_pregrad(model.logp()), point)


def correlation_of(times, memory):
    return np.exp(-np.abs(times[:, None] - times) / memory)


@pytest.mark.parametrize("gaps", [False, True])
def test_correlated_errors_have_the_multivariate_normal_density(gaps):
    rng = np.random.default_rng(1)
    times, memories, rates = rng.uniform(0, 1, 12), np.array([0.4, 0.05]), np.array([1.3, 0.7])
    means = np.array([decay_solution(times, each) for each in rates])
    sds = 0.02 + 0.05 * np.abs(means)
    table = np.where(gaps & (rng.random(means.shape) < 0.3), np.nan, rng.normal(means, sds))
    with pm.Model() as model:
        observe(
            decay(pm.Normal("rate", shape=2)),
            pmpdae.Midpoint(1e-3),
            times if gaps else pm.Data("times", times),
            observed=table,
            noise_sd=lambda y: 0.02 + 0.05 * abs(y),
            correlation_time=pm.Normal("memory", 0.2, 0.05, shape=2),
        )
    function = model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")
    expected = 0
    for member, sensor in np.ndindex(2, 2):
        y, mean, sd = (each[member, :, sensor] for each in (table, means, sds))
        read = ~np.isnan(y)
        covariance = np.outer(sd[read], sd[read]) * correlation_of(times[read], memories[sensor])
        expected += multivariate_normal.logpdf(y[read], mean[read], covariance)
    assert abs(function({"rate": rates, "memory": memories}) - expected) < 1e-6
    assert function({"rate": rates, "memory": -memories}) == -np.inf


def test_draws_have_the_correlation():
    times = np.array([0.9, 0.1, 0.5, 0.6])
    with pm.Model():
        y = observe(
            decay(), pmpdae.Midpoint(0.01), times, observed=None, correlation_time=[0.5, 0.1]
        )
    errors = (pm.draw(y, 2000, random_seed=0) - decay_solution(times)) / 0.01
    expected = block_diag(correlation_of(times, 0.5), correlation_of(times, 0.1))
    errors = errors.mT.reshape(2000, -1)
    np.testing.assert_allclose(errors.T @ errors / 2000, expected, atol=0.1)


def test_the_trace_can_name_the_noise():
    with pm.Model():
        sd = pm.HalfNormal("sd")
        given = {
            "a": {"noise_sd": 0.1},
            "b": {"noise_sd": sd, "correlation_time": 2},
            "c": {"noise_sd": lambda y: sd * (1 + y**2), "correlation_time": 2 * sd},
            "d": {"noise_sd": [0.1, 0.2]},
        }
        for name, options in given.items():
            pmpdae.Observed(name, decay(), EULER, TIMES, observed=DATA, **options)
        trace = pm.sample_prior_predictive(1, random_seed=0, compile_kwargs=QUICK["compile_kwargs"])
    a, b, c, d = (read_records(trace)[name] for name in given)
    prior = trace["prior"].isel(chain=0, draw=0)
    assert (a.noise_sd, a.noise_sd_value, a.correlation_time_value) == (None, 0.1, None)
    assert (b.noise_sd, b.correlation_time, b.correlation_time_value) == ("sd", None, 2)
    np.testing.assert_allclose(prior[c.noise_sd], prior["sd"] * (1 + prior["c_mean"] ** 2))
    assert prior[c.correlation_time] == 2 * prior["sd"]
    assert trace["constant_data"][d.noise_sd].values.tolist() == [0.1, 0.2]


def test_a_model_survives_pickling():
    model = cloudpickle.loads(cloudpickle.dumps(model_of(observed=GAPS)))
    assert_close(logp(model), by_hand(1.3, GAPS)[2][np.isfinite(GAPS)])
    again = cloudpickle.loads(cloudpickle.dumps(model))
    np.testing.assert_array_equal(logp(again), logp(model))


def test_a_search_that_finds_nothing_says_so():
    with pm.Model() as model:
        problem = pmpdae.PDAE([[0]], f=lambda t, u: u**2, u0=[pm.Normal("start", 50)])
        observe(problem, observed=DATA[:, 0])
    with pytest.warns(UserWarning, match="no allowance.*initval"):
        assert np.isfinite(logp(model, 0.1)).all()


def test_a_failed_solve_or_a_negative_noise_is_rejected():
    with pm.Model() as blown:
        problem = pmpdae.PDAE([[0]], f=lambda t, u: u**2, u0=[pm.Normal("start")])
        observe(problem, observed=DATA[:, 0])
    with pm.Model() as negative:
        observe(decay(), noise_sd=pm.Normal("noise_sd"))
    with pytest.warns(UserWarning, match="At the anchor"):  # no start fits these data
        assert logp(blown, 5.0).sum() == -np.inf
    assert logp(negative, -0.1).sum() == -np.inf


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
        ({"noise_sd": lambda y: y}, "noise_sd must be positive"),
        ({"correlation_time": -1}, "correlation_time must be positive"),
        ({"correlation_time": np.ones(4)}, r"correlation_time\[:, None\]"),
        ({"correlation_time": 1, "times": [0.5, 0.25, 1, 0.5]}, "read twice at t = 0.5"),
        ({"problem": decay(np.ones(3))}, r"batch of shape \(3,\)"),
        ({"times": TIMES - 1}, "before t0"),
    ],
)
def test_bad_input(changes, message):
    with pm.Model() as model, pytest.raises((TypeError, ValueError), match=message):
        observe(**{"problem": decay()} | changes)
    assert not model.named_vars
