"""Grids, tolerances, events, moving times and algebra. Draws are exact, by quadrature."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats
from scipy.special import softmax

import pmpdae
from tests.check.test_check_step import TIMES, euler, falling, trace

RATES = np.linspace(1.0, 2.2, 2401)
PADDED = np.array([[0.3, 0.6, 0.9], [0.45, np.nan, np.nan]])


def plain(rate, scheme):
    return pmpdae.integrate(falling(rate), scheme, TIMES)[:, 0]


def dosed(rate, scheme):
    problem = pmpdae.PDAE(f=lambda t, u: -rate * u, u0=[1.0], events=[pmpdae.Event([0.4], [1.0])])
    return pmpdae.integrate(problem, scheme, TIMES)[:, 0]


def switched(rate, scheme):
    problem = pmpdae.PDAE(f=lambda t, u: np.where(u > 0.5, -rate * u, 0.1 - u), u0=[1.0])
    return pmpdae.integrate(problem, scheme, TIMES)[:, 0]


def switched_exactly(k):
    later = TIMES - np.log(2) / k
    return np.where(later < 0, np.exp(-k * TIMES), 0.1 + 0.4 * np.exp(-later))


def algebraic(rate, scheme):
    problem = pmpdae.PDAE(
        f=lambda t, u: [-rate * u[0], u[1] - u[0] ** 2], M=np.diag([1.0, 0]), u0=[1, 1]
    )
    return pmpdae.integrate(problem, scheme, TIMES)[:, 1]


def padded(rate, scheme):
    return pmpdae.integrate(falling(rate), scheme, PADDED)[..., 0][~np.isnan(PADDED)]


def from_rest(rate, scheme):
    rest = pmpdae.steady_state(pmpdae.PDAE(f=lambda t, u: 1.5 - rate * u, u0=[0.0]))
    return pmpdae.integrate(falling(rate, rest[0]), scheme, TIMES)[:, 0]


KINDS = {  # the readings, their closed form in a column of rates, and a coarse scheme
    "grid": (
        plain,
        lambda k: np.exp(-k * TIMES),
        pmpdae.ImplicitEuler(grid=[0, 0.1, 0.25, 0.5, 0.75, 1]),
    ),
    "dose": (
        dosed,
        lambda k: np.exp(-k * TIMES) + (TIMES > 0.4) * np.exp(-k * (TIMES - 0.4)),
        pmpdae.ImplicitEuler(0.125),
    ),
    "threshold": (switched, switched_exactly, pmpdae.ImplicitEuler(0.125)),
    "singular M": (algebraic, lambda k: np.exp(-2 * k * TIMES), pmpdae.ImplicitEuler(0.125)),
    "padded times": (
        padded,
        lambda k: np.exp(-k * PADDED[~np.isnan(PADDED)]),
        pmpdae.ImplicitEuler(0.125),
    ),
    "unknown times": (
        lambda rate, scheme: pmpdae.integrate(falling(1.0), scheme, rate * TIMES)[:, 0],
        lambda k: np.exp(-k * TIMES),
        pmpdae.ImplicitEuler(0.125),
    ),
    "steady state": (
        from_rest,
        lambda k: 1.5 / k * np.exp(-k * TIMES),
        pmpdae.ImplicitEuler(0.125),
    ),
}


def checked(read, exact, scheme, sd=0.005, rates=RATES):
    """The check of exact draws from the fit, their true shift, and the trace."""
    y = exact(1.5)
    with pm.Model() as model:
        rate = pm.Flat("rate")
        u = read(rate, scheme)
        pm.Normal("y", u, sd, observed=y)
    solve = pytensor.function([rate], u, "FAST_COMPILE")
    fit, best = (
        softmax(stats.norm.logpdf(y, each, sd).sum(axis=1))
        for each in (np.array([solve(each) for each in rates]), exact(rates[:, None]))
    )
    shift = (best - fit) @ rates / np.sqrt(fit @ (rates - fit @ rates) ** 2)
    idata = trace(rate=np.random.default_rng(0).choice(rates, 2000, p=fit))
    return pmpdae.check_step(idata, model, draws=60), shift, idata


@pytest.mark.parametrize("kind", KINDS)
def test_a_bias_is_measured_and_the_suggested_scheme_removes_it(kind):
    read, exact, scheme = KINDS[kind]
    check, shift, _ = checked(read, exact, scheme)
    assert check.status == "biased"
    assert check.shift["rate"] == pytest.approx(shift, rel=0.1)
    assert np.isnan(check.suggested_rtol)
    again, shift, _ = checked(read, exact, check.suggested_scheme)
    assert again.status == "ok"
    assert abs(shift) < 0.2
    assert again.suggested_dt == check.suggested_dt


def test_tolerances(tmp_path):
    def swing(rate, scheme):
        problem = pmpdae.PDAE(f=lambda t, u: [rate * u[1], -rate * u[0]], u0=[0, 1])
        return pmpdae.integrate(problem, scheme, 40 * TIMES)[:, 0]

    rest = swing, lambda k: np.sin(40 * k * TIMES)
    rates = np.linspace(1.497, 1.503, 2401)
    check, shift, idata = checked(*rest, pmpdae.Radau(rtol=1e-2), 0.001, rates)
    assert check.verdict.startswith("The tolerances are too loose")
    assert check.shift["rate"] == pytest.approx(shift, rel=0.1)
    assert f"rtol = {check.suggested_rtol:g} in place of 0.01" in check.verdict
    assert np.isnan(check.suggested_dt)
    idata.to_netcdf(tmp_path / "trace.nc")
    stored = az.from_netcdf(tmp_path / "trace.nc")["step_check"].attrs
    assert stored["suggested_rtol"] == check.suggested_rtol == check.suggested_scheme.rtol

    again, shift, _ = checked(*rest, check.suggested_scheme, 0.001, rates)
    assert again.verdict.startswith("The tolerances are fine")
    assert abs(shift) < 0.2


def test_a_steady_state_alone_has_no_step():
    with pm.Model(), pytest.raises(ValueError, match="no step to check"):
        rate = pm.LogNormal("rate")
        rest = pmpdae.steady_state(pmpdae.PDAE(f=lambda t, u: 1 - rate * u, u0=[0.0]))
        pm.Normal("y", rest, 0.1, observed=euler(1.5, 0)[:1])
        pmpdae.check_step(trace(rate=np.ones(100)))
