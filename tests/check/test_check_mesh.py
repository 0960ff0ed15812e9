"""The traces are exact draws, and the true shifts are known from closed forms."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmpdae
from tests.mesh import rods
from tests.mesh.rods import KAPPAS, TIMES, at_rest, cooling, moments, posterior, rod, sensors

DATA = at_rest(1.0, None)
LIKELIHOODS = {
    "normal": (
        lambda u, sd: pm.Normal("y", u, sd, observed=DATA),
        lambda u, sd: stats.norm.logpdf(DATA, u, sd),
    ),
    "poisson": (
        lambda u, sd: pm.Poisson("y", u / sd**2, observed=(DATA / sd**2).round()),
        lambda u, sd: stats.poisson.logpmf((DATA / sd**2).round(), u / sd**2),
    ),
    "potential": (
        lambda u, sd: pm.Potential("y", -np.log(np.cosh((u - DATA) / sd / 4)) * 16),
        lambda u, sd: -np.log(np.cosh((u - DATA) / sd / 4)) * 16,
    ),
}


def stationary(cells, sd=0.003, likelihood="normal", prior_sd=1.0):
    with pm.Model() as model:
        u = pmpdae.steady_state(rod(pm.LogNormal("kappa", 0, prior_sd), cells, heated=True))
        LIKELIHOODS[likelihood][0](u[sensors(cells)], sd)
    return model


def exact_fit(log_likelihood, cells):
    """Draws, and the shift that an exact mesh would bring."""
    fit = posterior(log_likelihood(cells))
    (mean, sd), (exact, _) = moments(fit), moments(posterior(log_likelihood(None)))
    return rods.trace(fit), (exact - mean) / sd


def stationary_fit(cells, sd=0.003, likelihood="normal"):
    return exact_fit(lambda k: LIKELIHOODS[likelihood][1](at_rest(KAPPAS, k), sd), cells)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_a_coarse_mesh_gets_its_shift_its_order_and_a_mesh_that_passes(likelihood):
    idata, shift = stationary_fit(8, likelihood=likelihood)
    coarse, *finer = (stationary(k, likelihood=likelihood) for k in (8, 16, 32))
    check = pmpdae.check_mesh(idata, finer, coarse)
    assert check.status == "biased" and not check.ok and shift < -4
    assert check.shift["kappa"] == pytest.approx(shift, rel=0.05)
    # Far from its data, the potential grows more slowly than a square, and so shows a lower order.
    assert (1.5 if likelihood == "potential" else 1.9) < check.order < 2.1
    assert "an exact mesh would move kappa down" in check.verdict
    cells = 4 * round(2 * check.suggested_refinement)
    assert 0.05 < abs(stationary_fit(cells, likelihood=likelihood)[1]) < 0.2


def test_a_fine_mesh_passes_and_the_trace_keeps_that(tmp_path):
    idata, shift = stationary_fit(64)
    finer = [stationary(96), stationary(256)]
    with stationary(64):
        check = pmpdae.check_mesh(idata, finer)
    assert check.status == "ok" and check.suggested_refinement == 1
    assert check.shift["kappa"] == pytest.approx(shift, rel=0.2)
    assert check.order == pytest.approx(2, abs=0.05)
    idata.to_netcdf(tmp_path / "trace.nc", engine="h5netcdf")
    stored = xr.open_datatree(tmp_path / "trace.nc")["mesh_check"]
    assert stored.attrs["verdict"] == repr(check) and stored["kappa"] == check.shift["kappa"]


def test_one_finer_mesh_says_what_it_assumes_and_a_slightly_finer_one_hides_nothing():
    idata, shift = stationary_fit(16)
    for cells in 20, 32:
        check = pmpdae.check_mesh(idata, stationary(cells), stationary(16))
        assert check.status == "biased" and np.isnan(check.order) and "assumes" in check.verdict
        overstated = 1 + 16 / cells  # a second-order error, taken for one of the first order
        assert check.shift["kappa"] == pytest.approx(overstated * shift, rel=0.3)


@pytest.mark.parametrize("modes", [None, 3])
def test_the_step_and_its_noise_are_not_blamed_on_the_mesh(modes):
    data, scheme = cooling(1.0, None), pmpdae.ImplicitEuler(0.025)

    def model(cells):
        with pm.Model() as built:
            problem = rod(pm.LogNormal("kappa"), cells, noise=modes)
            u = pmpdae.Trajectory("u", problem, scheme, TIMES, sigma=1e-6)
            pm.Normal("y", u[:, sensors(cells)], 0.01, observed=data)
        return built

    def log_likelihood(cells):
        decay = (1 + 0.025 * rods.eigenvalue(cells) * KAPPAS[:, None]) ** (-TIMES / 0.025)
        return stats.norm.logpdf(data, decay[..., None] * np.sin(np.pi * rods.PLACES), 0.01)

    xi = np.random.default_rng(1).normal(size=(2000, 8, modes or 33))
    idata = rods.trace(posterior(log_likelihood(32)), u_xi=xi)
    check = pmpdae.check_mesh(idata, [model(64), model(128)], model(32))
    assert check.status == "ok" and set(check.shift) == {"kappa"}
    assert check.shift["kappa"] == pytest.approx(exact_fit(log_likelihood, 32)[1], abs=0.02)


def by_formula(error, sd=0.003):
    """A model with no problem of ours in it."""
    with pm.Model() as model:
        pm.Normal("y", DATA / pm.LogNormal("kappa") * (1 + error), sd, observed=DATA)
    return model


def formula_fit(error):
    return rods.trace(
        posterior(stats.norm.logpdf(DATA, DATA / KAPPAS[:, None] * (1 + error), 0.003))
    )


def test_it_never_passes_what_it_could_not_see():
    def check(first, *finer):
        models = [by_formula(each) for each in finer]
        return pmpdae.check_mesh(formula_fit(first), models, by_formula(first), refinement=2)

    assert check(16e-5, 4e-5, 1e-5).ok
    for errors, cause in [
        ((0.0, 0.0), "uses its own mesh"),
        ((0.0, np.nan), "fails"),
        ((0.0, -1.5e-4, 1e-4), "does not settle"),
    ]:
        found = check(*errors)
        assert found.status == "unreliable" and cause in found.verdict
    few = formula_fit(0.0).isel(draw=slice(10))
    assert not pmpdae.check_mesh(few, by_formula(1e-6), by_formula(0.0), refinement=2).ok


def test_a_combination_that_moves_is_seen_though_no_coefficient_does():
    def model(error):
        with pm.Model() as built:
            total = pm.Deterministic("total", pm.Normal("z", shape=2).sum())
            pm.Normal("y", total + error, 0.01, observed=0.0)
        return built

    covariance = np.linalg.inv(np.eye(2) + 1e4)
    z = np.random.default_rng(0).multivariate_normal(
        covariance @ [-320, -320], covariance, (2, 1000)
    )
    idata = az.from_dict({"posterior": {"z": z, "total": z.sum(axis=-1)}})
    check = pmpdae.check_mesh(idata, [model(0.008), model(0.002)], model(0.032), refinement=2)
    assert check.status == "biased" and np.abs(check.shift["z"]).max() < 0.15
    assert check.shift["total"] == pytest.approx(3.2, rel=0.05)


def test_models_that_do_not_match_are_refused():
    idata, model = stationary_fit(8)[0], stationary(8)

    def changed(change):
        with stationary(16) as finer:
            change()
        return finer

    def named(name, **shape):
        with pm.Model() as finer:
            u = pmpdae.steady_state(rod(pm.LogNormal(name, **shape).mean(), 16, heated=True))
            pm.Normal("y", u[sensors(16)], 0.003, observed=DATA)
        return finer

    for finer, message in [
        (None, "needs finer="),
        (stationary(8), "no finer"),
        ([stationary(32), stationary(16)], r"finer\[1\] has 17 states"),
        (named("k"), "lacks the unknown 'kappa'"),
        (named("kappa", shape=16), r"shape \(\) in the fit, and \(16,\).*HSGP"),
        (changed(lambda: pm.Normal("offset")), "has the unknown 'offset'"),
        (changed(lambda: pm.Normal("z", observed=1.0)), "readings 'z'"),
        (stationary(16, prior_sd=2.0), "prior of 'kappa'"),
        (by_formula(0.0), "Pass refinement="),
    ]:
        with pytest.raises(ValueError, match=message):
            pmpdae.check_mesh(idata, finer, model)
    with pytest.raises(ValueError, match="factor above 1"):
        pmpdae.check_mesh(idata, stationary(16), model, refinement=0.5)
    with pytest.raises(TypeError, match="function from a mesh"):
        pmpdae.check_mesh(idata, rod(1.0, 16), model)
    assert "mesh_check" not in idata.children
