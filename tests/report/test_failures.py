"""A posterior that ends where solves fail gets the cause named."""

import numpy as np
import pymc as pm
import pytest

import pmpdae
from pmpdae._report.evidence import Evidence
from pmpdae._report.topics.sampling import convergence, failed_solves
from tests.report.traces import tree

TABLE = pmpdae.interpolate([-1, 1], [1, 1])
FEW = pmpdae.DormandPrince(max_steps=200)
# Each solves for x < 1, and fails not far above.
CASES = {
    "left a table": (lambda x, t, u: x * TABLE(u), pmpdae.Midpoint(0.01)),
    "is stiff": (lambda x, t, u: 1 - (1 + 1e6 * np.maximum(x - 1, 0)) * u, FEW),
    "oscillates fast": (lambda x, t, u: np.cos(1e5 * np.maximum(x - 1, 0) * t), FEW),
    "chatters": (lambda x, t, u: np.where(u < 1, x, -x), pmpdae.DormandPrince()),
}


def evidence(f, scheme, draws, diverging):
    with pm.Model() as model:
        x = pm.Uniform("x", 0, pm.Uniform("top", 2, 3))
        problem = pmpdae.PDAE(f=lambda t, u: f(x, t, u), u0=[0.0])
        pm.Normal("y", pmpdae.integrate(problem, scheme, [1.0]), 1, observed=[[1.0]])
    top = np.random.default_rng(1).uniform(2.4, 2.5, draws.shape)
    idata = tree(posterior={"x": draws, "top": top}, sample_stats={"diverging": diverging})
    return Evidence(idata, model)


@pytest.mark.parametrize("cause", CASES)
def test_the_cause_is_named_with_divergences_and_without(cause):
    draws = 1 - abs(np.random.default_rng(0).normal(0, 0.1, (2, 500)))
    for diverging, answer in (draws > 0.99, "No"), (draws > 9, "Not surely"):
        found = convergence(evidence(*CASES[cause], draws, diverging))
        assert found.answer == answer and cause in found.text


def test_points_stay_within_the_prior():
    """Below zero, x would take the state out of the table."""
    draws = np.random.default_rng(0).uniform(0, 0.02, (2, 500))
    table = pmpdae.interpolate([0, 9], [1, 1])
    found = evidence(lambda x, t, u: x * table(u), pmpdae.Midpoint(0.01), draws, draws > 9)
    assert convergence(found).answer == "Yes"
    assert "None of them failed" in next(failed_solves(found))
