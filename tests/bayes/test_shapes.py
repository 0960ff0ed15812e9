"""`PDAE(..., noise=)`, from a solve to a report."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import pmpdae
from pmpdae._problem.pdae import parts_of
from tests.bayes.test_kinds import both_kinds, check_model_gradient
from tests.bayes.test_predict import fitted
from tests.check.test_check_step import trace
from tests.helpers import ADAPTIVE, SCHEMES, value

CELLS = 12
X = np.linspace(0, 1, CELLS + 1)
D = np.diff(np.eye(CELLS + 1), axis=0)
SINES = np.sin(np.pi * np.outer(X, [1, 2, 3])) * np.sqrt(2 / 3)  # of mean square 1 / 3
TIMES, EULER = [0.05, 0.1], pmpdae.ImplicitEuler(0.025)


def rod(noise, kappa=1.0, in_f=False):
    A = pmpdae.Operator(CELLS * D.T @ D) * kappa
    terms = {"f": lambda t, u: -(A @ u)} if in_f else {"A": A}
    ends, M = np.eye(CELLS + 1)[[0, -1]], np.eye(CELLS + 1) / CELLS
    return pmpdae.PDAE(**terms, B=ends, M=M, u0=X * (1 - X), noise=noise)


@pytest.mark.parametrize("in_f", [False, True])
def test_a_rods_modes_are_sines_also_for_a_batch_of_unknowns(in_f):
    with pm.Model():
        problem = rod(3, pm.LogNormal("kappa", shape=2), in_f)
    shapes = value(parts_of(problem).noise)
    assert_allclose(shapes * np.sign(shapes[1]), SINES, atol=1e-9)


@pytest.mark.parametrize("Scheme", SCHEMES + ADAPTIVE)
def test_it_is_the_papers_noise_with_those_shapes_in_place_of_xi(Scheme):
    scheme, sigma = Scheme(0.002, p=1), np.array([1.0, 2, 3])
    xi = np.random.default_rng(0).normal(size=(50, 3))
    expected = pmpdae.solve(rod(None), scheme, TIMES, sigma=1, xi=(sigma * xi) @ SINES.T).u
    problem, options = rod(sp.csr_array(SINES)), {"sigma": sigma, "xi": xi}
    assert_allclose(pmpdae.solve(problem, scheme, TIMES, **options).u, expected, atol=1e-14)
    assert_allclose(
        value(pmpdae.integrate(problem, scheme, TIMES, **options)), expected, atol=1e-14
    )


def test_a_step_adds_a_mean_square_that_is_known():
    scheme = pmpdae.Midpoint(1e-7, p=0.5)
    u = pmpdae.solve(rod(5), scheme, [1e-7], sigma=1e7, draws=2000, random_seed=0).u
    assert u.var("draw").sum() / CELLS == pytest.approx(1, rel=0.05)


@both_kinds
def test_sigma_star_does_not_mind_the_size_of_the_shapes(extrapolate):
    options = {"extrapolate": extrapolate, "draws": 100, "random_seed": 0}
    one, other = (pmpdae.calibrate(rod(x * SINES), EULER, 0.1, **options) for x in (1, 1e6))
    assert one.sigma == pytest.approx(1e6 * other.sigma, rel=1e-6)
    assert 0.5 < (one.spread / abs(one.indicator))[:, 1:-1].median() < 2


def model_with(noise, extrapolate=False):
    with pm.Model() as model:
        problem, sigma = rod(noise, pm.LogNormal("kappa", 0, 0.1)), pm.HalfNormal("sigma")
        u = pmpdae.Trajectory("u", problem, EULER, TIMES, sigma=sigma, extrapolate=extrapolate)
        pm.Normal("y", u[:, 4], 0.1, observed=[0.1, 0.1])
    return model


@both_kinds
def test_the_trace_holds_the_shapes_that_its_draws_belong_to(extrapolate, tmp_path):
    model = model_with(3, extrapolate)
    check_model_gradient(model)
    fitted(model, 3).to_netcdf(tmp_path / "trace.nc")
    idata = az.from_netcdf(tmp_path / "trace.nc")
    assert idata.posterior["u_xi"].shape[2:] == (4, 3)

    turned = idata.constant_data["u_shapes"].values[:, ::-1] * [1, -1, 1]
    again = pmpdae.predict(idata, "u", [*TIMES, 0.2], model_with(turned, extrapolate)).u
    assert_allclose(again[:, :, :2], idata.posterior["u"], atol=1e-13)
    assert_allclose(again[..., [0, -1]], 0, atol=1e-14)
    for other in 2 * turned, 2, None:
        with pytest.raises(ValueError, match="noise="):
            pmpdae.predict(idata, "u", TIMES, model_with(other, extrapolate))


def test_the_check_leaves_the_shapes_and_their_unknowns_out():
    """So little noise, on so fine a step, leaves the posterior of the amplitude at N(1, 0.1²)."""
    with pm.Model() as model:
        start, shapes = pm.Flat("amplitude") * np.ones(2), pt.stack([1, pm.Normal("tilt")])[:, None]
        problem = pmpdae.PDAE(np.eye(2), u0=start, noise=shapes)
        u = pmpdae.Trajectory("u", problem, pmpdae.Midpoint(0.05), [1.0], sigma=1e-3)
        pm.Normal("y", np.e * u[0, 0], 0.1, observed=1.0)
    rng = np.random.default_rng(0)
    draws = {"amplitude": rng.normal(1, 0.1, 400), "tilt": rng.normal(size=400)}
    check = pmpdae.check_step(trace(**draws, u_xi=rng.normal(size=(400, 20, 1))), model)
    assert (check.status, list(check.shift)) == ("ok", ["amplitude"])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rod(0), "whole number, at least 1"),
        (lambda: rod(0.1), "whole number"),
        (lambda: rod(12), "more modes than the 11 in ker B"),
        (lambda: rod(SINES.T), r"\(n, r\) = \(13, r\)"),
        (lambda: rod(0 * SINES), "sigma=0"),
        (lambda: rod(np.nan * SINES), "noise must be finite"),
        (lambda: pmpdae.PDAE(u0=[1.0, 2], noise=1), "Pass the shapes themselves"),
        (lambda: pmpdae.PDAE(np.eye(2), M=np.diag([1, 0]), u0=[1, 0], noise=2), "1 with mass"),
        (lambda: pmpdae.solve(rod(3), EULER, TIMES, sigma=X), r"\(steps, r\) = \(4, 3\)"),
        (lambda: pmpdae.solve(rod(3), EULER, TIMES, xi=np.ones((4, 13))), r"r\) = \(4, 3\)"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_trace_without_its_states_is_drawn_and_reported_with_the_model(tmp_path):
    model = model_with(3)
    idata = fitted(model, 40)
    whole = pmpdae.plots.plot_trajectory(idata, model=model)
    idata["posterior"] = idata["posterior"].to_dataset().drop_vars(["u", "u_time", "u_state"])
    slim = pmpdae.plots.plot_trajectory(idata, model=model)
    for one, other in zip(whole.axes[0].lines, slim.axes[0].lines, strict=True):
        assert_allclose(one.get_xydata(), other.get_xydata())
    plt.close("all")
    text = pmpdae.report(idata, tmp_path / "report.html", model).read_text(encoding="utf-8")
    assert "u: the posterior mean" in text
    assert "could not be computed" not in text
