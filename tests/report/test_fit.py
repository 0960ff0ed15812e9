"""The card on the fit, from a real `Observed` with its model and without."""

import numpy as np
import pymc as pm
import pytest

import pmpdae
from pmpdae._report.evidence import Evidence
from pmpdae._report.topics.fit import fit
from tests.helpers import decay, decay_solution
from tests.report.traces import prior_as_posterior

TIMES = np.random.default_rng(0).permutation(np.linspace(0.02, 2, 100))


def errors(memory):
    root = np.linalg.cholesky(np.exp(-np.abs(TIMES - TIMES[:, None]) / memory))
    return 0.05 * root @ np.random.default_rng(1).normal(size=(TIMES.size, 2))


@pytest.mark.parametrize(
    ("noise", "memory", "answer", "words"),
    [
        (errors(1e-4), None, "Yes", "no larger"),
        (errors(0.2), None, "No", "give Observed a correlation_time"),
        (errors(0.2), 0.2, "Yes", "no larger"),
        (errors(1e-4) * [1, 3], None, "No", "y[east] are"),
        (0.07 * np.sin(30 * TIMES)[:, None], 0.1, "Not fully", "process is probably missing"),
    ],
)
def test_the_verdict_needs_no_model(noise, memory, answer, words):
    readings = decay_solution(TIMES) + noise
    readings[::7, 0] = np.nan
    with pm.Model(coords={"sensor": ["west", "east"]}) as model:
        pmpdae.Observed(
            "y",
            decay(pm.LogNormal("rate", 0, 1e-4)),
            pmpdae.Midpoint(0.05),
            TIMES,
            noise_sd=pm.LogNormal("noise_sd", np.log(0.05), 0.02),
            correlation_time=memory,
            observed=readings,
            dims=(None, "sensor"),
        )
    idata = prior_as_posterior(model, draws=60)
    for given in None, model:
        found = fit(Evidence(idata, given))
        assert found.answer == answer and words in found.text
