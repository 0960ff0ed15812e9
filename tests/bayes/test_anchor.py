import gc
import weakref

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from pymc.model.transform.optimization import freeze_dims_and_data, freeze_model
from pytensor.graph.traversal import ancestors
from scipy.optimize import minimize_scalar
from scipy.special import softmax

import pmpdae
from pmpdae._bayes import anchor as anchor_module
from pmpdae._bayes import best_fit, observed
from pmpdae._bayes.density import FlatDensity
from tests.bayes.test_observed import (
    DATA,
    EULER,
    TIMES,
    assert_close,
    best_rate,
    by_hand,
    live,
    logp,
    model_of,
    observe,
)
from tests.helpers import decay, decay_solution, value

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def anchor_of(model, name="y"):
    model.logp()
    labels = model.coords[f"{name}_anchor_entry"]
    return dict(zip(labels, value(model[f"{name}_anchor"]), strict=True))


@pytest.fixture
def searches(monkeypatch):
    """One entry for each that is made."""
    made, search = [], best_fit.best_fit
    monkeypatch.setattr(best_fit, "best_fit", lambda *x: made.append(1) or search(*x))
    return made


@pytest.mark.parametrize("kind", ["potential", "likelihood"])
def test_terms_that_are_added_later_count(kind):
    with model_of() as model:
        assert anchor_of(model) == {"rate": pytest.approx(best_rate(DATA), abs=1e-4)}
        if kind == "potential":
            pm.Potential("near", -(((model["rate"] - 1.36) / 0.005) ** 2) / 2)
        else:
            pm.Normal("direct", model["rate"], 0.005, observed=1.36)

    def cost(rate):
        misfit = np.sum((live(rate, DATA)[0] - DATA) ** 2) / 0.01**2
        return misfit + ((rate - 1) / 0.3) ** 2 + ((rate - 1.36) / 0.005) ** 2

    best = minimize_scalar(cost, bounds=(1, 2), options={"xatol": 1e-9}).x
    assert anchor_of(model) == {"rate": pytest.approx(best, abs=1e-4)}
    assert_close(logp(model), by_hand(1.3, DATA, best=best)[2])


@pytest.mark.parametrize("fixed", ["log_rate", "rate"])
def test_it_follows_do_and_leaves_the_original_alone(fixed):
    with pm.Model() as model:
        noise_sd = pm.Normal("noise_sd", 0.2, 0.01)
        observe(decay(pm.Deterministic("rate", pt.exp(pm.Normal("log_rate")))), noise_sd=noise_sd)
    before = anchor_of(model)
    done = pm.do(model, {fixed: 2.0 if fixed == "rate" else np.log(2)}, prune_vars=True)
    assert_close(logp(done, 0.2), by_hand(2.0, DATA, 0.2, best=2.0)[2])
    assert value(model["y_anchor"]) == before["log_rate"] < 0.4


def test_a_given_anchor_needs_no_search(searches):
    model = model_of(anchor={"rate": 2.5, "y_mean": 0})
    assert_close(logp(model), by_hand(1.3, DATA, best=2.5)[2])
    assert anchor_of(model) == {"rate": 2.5}
    assert not searches


def test_variables_that_are_left_out_are_fitted():
    with pm.Model("lab") as model:
        parts = pm.Flat("parts", shape=2)
        total = pm.Deterministic("total", parts.sum())
        observe(decay(total + pm.Flat("rest")), anchor={"total": 0.4})
    expected = {"lab::rest": best_rate(DATA, prior=(0, np.inf)) - 0.4, "lab::total": 0.4}
    assert anchor_of(model, "lab::y") == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("anchor", "message"),
    [
        ({"rat": 1}, r"'rat', which the model lacks.*\['rate'\]"),
        ({"rate": [1, 2]}, r"anchor\['rate'\] has shape"),
        ({"rate": np.nan}, "NaN"),
        ({"gain": 1}, "no unknown"),
        (1.3, "map names to values"),
    ],
)
def test_bad_anchors(anchor, message):
    with pm.Model() as model, pytest.raises((TypeError, ValueError), match=message):
        observe(decay(pm.Normal("rate") * pm.Data("gain", 1.0)), anchor=anchor)
    assert set(model.named_vars) == {"rate", "gain"}


def test_one_search_serves_all_readings_and_all_copies(searches):
    with pm.Model() as model:
        rate = pm.Deterministic("rate", pm.LogNormal("half") * pm.Data("two", 2.0))
        observe(decay(rate), observed=pm.Data("table", DATA))
        pmpdae.Observed("z", decay(rate), EULER, TIMES, noise_sd=0.02, observed=DATA)
    found = anchor_of(model)
    for copy in remove_value_transforms, freeze_model, freeze_dims_and_data:
        assert anchor_of(copy(model), "z") == found
    assert len(searches) == 1


def test_the_stored_anchor_follows_data_also_where_they_resize_it():
    with pm.Model(coords={"part": [0]}) as model:
        rate = pm.Normal("rate", 0, 10, dims="part").sum()
        observe(decay(rate), observed=pm.Data("table", DATA))
    function = model.compile_logp(mode="FAST_COMPILE")
    pm.set_data({"table": decay_solution(TIMES, 0.6)}, model)
    function({"rate": [1.0]})
    assert_allclose(value(model["y_anchor"]), [0.6], atol=0.005)
    model.set_dim("part", 2, [0, 1])
    assert anchor_of(model) == pytest.approx({"rate[0]": 0.3, "rate[1]": 0.3}, abs=0.02)


@pytest.mark.parametrize(
    ("rtol", "unknown_noise", "count"), [(1e-8, False, 0), (1e-8, True, 0), (1e-2, True, 1)]
)
def test_tolerances_may_spare_the_search(searches, rtol, unknown_noise, count):
    with pm.Model() as model:
        observe(
            decay(pm.LogNormal("rate", 1, 1)),
            pmpdae.DormandPrince(rtol=rtol, atol=rtol),
            noise_sd=pm.HalfNormal("sd", 100) if unknown_noise else 0.01,
        )
    assert np.isnan(anchor_of(model)["rate"]) == (count == 0)
    assert len(searches) == count


def test_the_work_is_bounded_where_nothing_fits(monkeypatch):
    counted, build = [], FlatDensity.__init__
    monkeypatch.setattr(
        FlatDensity, "__init__", lambda *x: build(*x[:3], lambda: counted.append(1))
    )
    with pm.Model() as model:
        rates = pt.exp(pm.Normal("x", 0, 3, shape=12).cumsum())
        problem = pmpdae.PDAE(pmpdae.Operator.weighted(np.eye(12), rates), u0=np.ones(12))
        observe(problem, H=np.ones((1, 12)), observed=[11, 1, 9, 0], noise_sd=1e-4)
    with pytest.warns(UserWarning, match=r"times the noise.*anchor="):
        model.logp()
    assert 33 < len(counted) < 33 + 5 * 145


def spring(**options):
    times = np.arange(1.0, 13)
    with pm.Model() as model:
        frequency = pm.Flat("frequency")
        problem = pmpdae.PDAE(f=lambda t, u: [u[1], -(frequency**2) * u[0]], u0=[1.0, 0.0])
        options |= {"H": 0, "noise_sd": 0.02, "observed": np.cos(0.5 * times)}
        observe(problem, pmpdae.Midpoint(0.25), times, **options)
    return model


def drawn(model):
    grid = np.linspace(0.3, 0.7, 201)
    density = model.compile_logp(mode="FAST_COMPILE")
    weights = softmax([density({"frequency": x}) for x in grid])
    rng = np.random.default_rng(0)
    draws = rng.choice(grid, (2, 200), p=weights) + rng.uniform(-1e-4, 1e-4, (2, 200))
    return az.from_dict({"posterior": {"frequency": draws}})


def test_the_step_check_names_a_better_anchor_and_not_a_step():
    model = spring(anchor={"frequency": 3.5})
    check = pmpdae.check_step(drawn(model), model)
    assert (check.status, check.suggested_dt) == ("unreliable", 0.25)
    assert "refit with anchor={'frequency': 0.5" in check.verdict
    assert "dt =" not in check.verdict
    again = spring(anchor=check.suggested_anchor)
    assert pmpdae.check_step(drawn(again), again).suggested_anchor is None


def test_a_compiled_function_keeps_its_model_and_nothing_else_does():
    with pm.Model() as model:
        table = pm.Data("table", DATA + 0.01)
        observe(decay(pm.Normal("rate", 1, 0.3)), observed=table)
    density = model.logp(model.observed_RVs, sum=False)
    function = model.compile_fn(density, mode="NUMBA")
    assert any(hasattr(each.tag, "lends") for each in ancestors(density))
    references = [weakref.ref(model), weakref.ref(model["rate"])]
    del model, density
    gc.collect()
    table.set_value(DATA)
    assert_close(function({"rate": 1.3})[0], by_hand(1.3, DATA)[2])
    del function
    gc.collect()
    assert [each() for each in references] == [None, None]


def test_a_frozen_tensor_is_taken_at_the_refitted_anchor(monkeypatch):
    """The readings are corrected by gain × rate, at the anchor."""
    build = observed.readings_rv

    def corrected(law, allowance, rough, weight, anchor: anchor_module.Anchor):
        tensor = pm.modelcontext(None)["gain"] * anchor.position
        shift = anchor.frozen([tensor], (1, 1), lambda evaluate, x: evaluate(x)[0])
        pm.Deterministic("shift", shift[0, 0])
        return build(
            law._replace(mean=law.mean + shift * [1, -1]), allowance, rough, weight, anchor
        )

    monkeypatch.setattr(observed, "readings_rv", corrected)
    with pm.Model() as model:
        pm.Data("gain", 0.01)
        observe(decay(pm.Normal("rate", 1, 0.3)))
    function = model.compile_logp(model["y"], sum=False, mode="FAST_COMPILE")
    for gain in 0.01, 0.02:
        pm.set_data({"gain": gain}, model)
        best = best_rate(DATA - gain * best_rate(DATA) * np.array([1, -1]))
        expected = by_hand(1.3, DATA - gain * best * np.array([1, -1]), best=best)[2]
        assert_allclose(function({"rate": 1.3})[0], expected, atol=1e-3)
        assert_allclose(value(model["shift"]), gain * best, rtol=1e-4)
