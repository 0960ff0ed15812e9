"""What a report is made from: the trace, and what its model can add."""

import logging
from functools import cached_property

import pymc as pm
import xarray as xr

from pmpdae._bayes.posterior import draws_of, posterior_of, require_same_data, solves_of
from pmpdae._bayes.record import Record, read_records
from pmpdae._check.check_step import check_step
from pmpdae._report.summary import Summary, summarise
from pmpdae.plots._trace import group_of

PREDICTIVE_DRAWS = 400


class Missing(Exception):
    """A part of the report has nothing to go on. The message says why, and how to get it."""


def reason(error: Exception) -> str:
    if isinstance(error, Missing):
        return str(error)
    return f"This could not be computed. {type(error).__name__}: {str(error).strip():.400}"


class Evidence:
    """Each part is computed when first asked for, and may raise. The trace is never changed."""

    def __init__(self, idata: xr.DataTree, model: pm.Model | None) -> None:
        self.idata, self.model, self.posterior = idata, model, posterior_of(idata)

    def group(self, name: str) -> xr.Dataset:
        return group_of(self.idata, name)

    @cached_property
    def records(self) -> list[Record]:
        records = list(read_records(self.idata).values())
        if not records:
            raise Missing(
                "The trace holds no record of a solve. A pmpdae.Trajectory or pmpdae.Observed "
                "leaves one in the group constant_data."
            )
        return records

    @cached_property
    def summary(self) -> Summary:
        try:
            records = self.records
        except (Missing, ValueError, LookupError, TypeError):  # the solver's section tells
            records = []
        return summarise(self.posterior, records)

    @cached_property
    def step_check(self) -> xr.Dataset:
        if "step_check" in self.idata.children:
            return self.group("step_check")
        if self.model is None:
            raise Missing(
                "The trace holds no step check, and that needs the model. Run "
                "pmpdae.check_step(idata, model) before saving the trace, or pass model= to "
                "pmpdae.report."
            )
        if not solves_of(self.model, self.idata):
            raise Missing("The model has no Trajectory or Observed, so there is no step to check.")
        copy = self.idata.copy()
        check_step(copy, self.model)
        return copy["step_check"].to_dataset()

    @cached_property
    def predictive(self) -> xr.Dataset:
        observed = self.group("observed_data").data_vars
        if not observed:
            raise Missing("The trace holds no observed data to compare predictions with.")
        if observed.keys() & self.group("posterior_predictive").data_vars.keys():
            return self.group("posterior_predictive")
        if self.model is None:
            raise Missing(
                "The trace holds no predictive draws, and they need the model. Run "
                "pm.sample_posterior_predictive(idata, extend_inferencedata=True) before saving "
                "the trace, or pass model= to pmpdae.report."
            )
        return predictive_draws(self.idata, self.model)


def predictive_draws(idata: xr.DataTree, model: pm.Model) -> xr.Dataset:
    """A few hundred draws of the observed variables, with no graph compiled for them."""
    posterior = posterior_of(idata)
    stride = max(1, posterior.sizes["chain"] * posterior.sizes["draw"] // PREDICTIVE_DRAWS)
    # PyMC would draw afresh, from the prior, whatever the trace lacks or new data bear on.
    draws_of(model.free_RVs, posterior, model)
    require_same_data(model, idata)
    thinned = posterior.isel(draw=slice(None, None, stride))
    groups = {"posterior": thinned, "constant_data": group_of(idata, "constant_data")}
    log = logging.getLogger("pymc.sampling.forward")  # it would announce what it samples
    disabled, log.disabled = log.disabled, True
    try:
        found = pm.sample_posterior_predictive(
            xr.DataTree.from_dict(groups),
            model,
            random_seed=0,
            progressbar=False,
            compile_kwargs={"mode": "FAST_COMPILE"},
        )
    finally:
        log.disabled = disabled
    return found["posterior_predictive"].to_dataset()
