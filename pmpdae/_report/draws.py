"""Draws that only the model can give. No graph is compiled for them: they are few."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pymc as pm
import xarray as xr

from pmpdae._bayes.posterior import draws_of, posterior_of, require_same_data
from pmpdae._bayes.record import read_records
from pmpdae._graphs.evaluation import INTERPRETED
from pmpdae._ops.label import find_solves
from pmpdae._report.replicates import DRAWS
from pmpdae._report.summary import LARGE, solver_variables
from pmpdae._results.fields import stored_fields
from pmpdae._results.trace import group_of, thinned

PRIOR_DRAWS = 1000
_QUICK = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}


@contextmanager
def _unannounced() -> Iterator[None]:
    log = logging.getLogger("pymc.sampling.forward")
    disabled, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = disabled


def _fitted(idata: xr.DataTree, model: pm.Model, posterior: xr.Dataset) -> xr.DataTree:
    # PyMC would draw afresh, from the prior, whatever the trace lacks or new data bear on.
    draws_of(model.free_RVs, posterior, model)
    require_same_data(model, idata)
    groups = {"posterior": posterior, "constant_data": group_of(idata, "constant_data")}
    return xr.DataTree.from_dict(groups)


def predictive_draws(idata: xr.DataTree, model: pm.Model) -> xr.Dataset:
    """A few hundred draws of the observed variables."""
    few = _fitted(idata, model, thinned(posterior_of(idata), DRAWS))
    with _unannounced():
        found = pm.sample_posterior_predictive(few, model, random_seed=0, **_QUICK)
    return found["posterior_predictive"].to_dataset()


def log_likelihood_draws(idata: xr.DataTree, model: pm.Model, like: xr.Dataset) -> xr.Dataset:
    """At the posterior draws that `like` was made from."""
    chosen = posterior_of(idata).sel(chain=like["chain"].values, draw=like["draw"].values)
    few = _fitted(idata, model, chosen)
    return pm.compute_log_likelihood(few, model=model, extend_inferencedata=False, **_QUICK)


def prior_draws(idata: xr.DataTree, model: pm.Model) -> xr.Dataset:
    """Of the fields and the small variables that need no solve and have a proper prior."""
    fields = stored_fields(idata)
    posterior, own = posterior_of(idata), solver_variables(list(read_records(idata).values()))
    variables = [
        x
        for x in (*model.free_RVs, *model.deterministics)
        if x.name in posterior
        and x.name not in own
        and (x.name in fields or posterior[x.name][0, 0].size <= LARGE)
        and not find_solves([x])
    ]

    def is_proper(variable: object) -> bool:
        try:
            pm.draw(variable, random_seed=0, mode=INTERPRETED)
        except NotImplementedError:
            return False
        return True

    variables = [*filter(is_proper, variables)]
    values = pm.draw(variables, PRIOR_DRAWS, random_seed=0, mode=INTERPRETED) if variables else []
    like = posterior[[x.name for x in variables]].drop_vars(["chain", "draw"], errors="ignore")
    draws = {
        x.name: (posterior[x.name].dims, np.asarray(value)[None])
        for x, value in zip(variables, values, strict=True)
    }
    return xr.Dataset(draws, {**like.coords, "chain": [0], "draw": np.arange(PRIOR_DRAWS)})


def complete(idata: xr.DataTree, model: pm.Model) -> None:
    """Add what a report needs, beside the step check, to answer its questions with no model."""
    predictive = predictive_draws(idata, model)
    idata["posterior_predictive"] = xr.DataTree(predictive)
    idata["log_likelihood"] = xr.DataTree(log_likelihood_draws(idata, model, predictive))
    idata["prior"] = xr.DataTree(prior_draws(idata, model))
