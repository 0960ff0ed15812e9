"""What a report is made from: the trace, and what its model can add."""

from contextlib import suppress
from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr

from pmpdae._bayes.names import SAMPLE_DIMS
from pmpdae._bayes.posterior import posterior_of, solve_named, solves_of
from pmpdae._bayes.record import Record, read_records
from pmpdae._check.check_mesh import check_mesh
from pmpdae._check.check_step import check_step
from pmpdae._check.mesh_corrected import corrected_in
from pmpdae._check.mesh_models import recipes_in
from pmpdae._check.substitution import all_solves, has_unlabelled_solve
from pmpdae._kernels.status import SolverError
from pmpdae._mesh.resolution import FEWEST_STATES, resolution_of
from pmpdae._report.draws import log_likelihood_draws, predictive_draws, prior_draws
from pmpdae._report.failures import Failures, failures_near
from pmpdae._report.information import Parameter, share_inside
from pmpdae._report.misfit import LEVEL, Misfit, examine
from pmpdae._report.replicates import Replicates, from_predictive, from_record
from pmpdae._report.summary import Summary, summarise
from pmpdae._results.fields import StoredField, stored_fields
from pmpdae._results.readings import readings_of
from pmpdae._results.trace import FORECAST, as_rows, fitted_times, group_of, holds_forecast
from pmpdae._solver.calibrate import calibrate
from pmpdae._types import Floats

FEWEST_DRAWS = 40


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
        self._stars: dict[str, float | None] = {}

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
        return summarise(self.posterior, self.solves, self.fields)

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
    def is_stationary(self) -> bool:
        """Whether the model is known to solve for steady states alone."""
        if self.model is None or self.solves or not recipes_in(self.model):
            return False
        graphs = [*self.model.basic_RVs, *self.model.potentials]
        return not (all_solves(graphs) or has_unlabelled_solve(graphs))

    @cached_property
    def has_mesh(self) -> bool:
        """An older record does not say, and then its number of states must tell."""
        if "mesh_check" in self.idata.children or self.fields:
            return True
        if any(each.finer for each in self.solves):
            return True
        if self.model is not None:
            return any(resolution_of(x.template).is_mesh for x in recipes_in(self.model))
        return any(x.n >= FEWEST_STATES if x.mesh is None else x.mesh for x in self.solves)

    @cached_property
    def mesh_check(self) -> xr.Dataset:
        if "mesh_check" in self.idata.children:
            return self.group("mesh_check")
        if self.model is not None and corrected_in(self.model):
            copy = self.idata.copy()
            check_mesh(copy, model=self.model)
            return copy["mesh_check"].to_dataset()
        if any(each.finer for each in self.solves):
            raise Missing(
                "Finer meshes have corrected the fit, but the trace holds no check that this held. "
                "Run pmpdae.check_mesh(idata, model=model) before saving the trace, or pass model= "
                "to pmpdae.report."
            )
        raise Missing(
            "The problem looks like one on a mesh, whose error the step check cannot see. Build "
            "the model on one or two finer meshes, and run pmpdae.check_mesh(idata, finer, model) "
            "before the report."
        )

    @cached_property
    def failures(self) -> Failures:
        if self.model is None:
            raise Missing(
                "A failed solve is a rejected proposal, which a trace does not keep. To look for "
                "them and their cause, pass model= to pmpdae.report."
            )
        return failures_near(self.idata, self.model)

    @cached_property
    def solves(self) -> list[Record]:
        """The records, or none if they cannot be read: the solver's sections tell why."""
        try:
            return self.records
        except (Missing, ValueError, LookupError, TypeError):
            return []

    @cached_property
    def prior(self) -> xr.Dataset:
        if self.model is None or self.group("prior").data_vars:
            return self.group("prior")
        return prior_draws(self.idata, self.model)

    @cached_property
    def fields(self) -> list[StoredField]:
        return [x for x in stored_fields(self.idata).values() if x.name in self.posterior]

    @cached_property
    def field_shares(self) -> dict[str, Floats]:
        """For the fields with a known prior, its share inside the posterior's 90 % interval."""
        shares = {}
        for name in (each.name for each in self.fields):
            if name in self.prior and self.prior[name].shape[2:] == self.posterior[name].shape[2:]:
                share = share_inside(as_rows(self.prior[name]), as_rows(self.posterior[name]))
                shares[name] = share.reshape(self.posterior[name].shape[2:])
        return shares

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The entries that vary, with the free ones of the smallest variables first.

        A field is a picture, and stands for its coefficients.
        """
        table, draws = self.summary.table, self.summary.draws
        own = {record.sigma for record in self.solves}
        own |= {name for field in self.fields for name in (field.name, *field.coefficients)}
        usable = table["finite"] & ~(
            table["latent"] | table["constant"] | table["variable"].isin(own)
        )
        free = None if self.model is None else {x.name for x in self.model.free_RVs}
        found = []
        for k, row in table[usable].sort_values("entries", kind="stable").iterrows():
            name, prior = row["variable"], None
            if name in self.prior and self.prior[name].shape[2:] == self.posterior[name].shape[2:]:
                prior = as_rows(self.prior[name])[:, row["place"]]
                prior = prior if np.isfinite(prior).all() and prior.size > 1 else None
            is_free = free is None or name in free
            found.append(Parameter(row["name"], name, is_free, draws[..., k].ravel(), prior))
        return sorted(found, key=lambda each: not each.free)

    def sigma_star(self, record: Record) -> float | None:
        """As recorded, or else calibrated now at the posterior's median."""
        if record.name not in self._stars:
            self._stars[record.name] = record.sigma_star or self._calibrated(record)
        return self._stars[record.name]

    def _calibrated(self, record: Record) -> float | None:
        if self.model is None or record.sigma not in self.posterior:
            return None
        noise = {record.xi, record.factors}
        names = {x.name for x in self.model.free_RVs} & set(self.posterior) - noise
        point = {name: self.posterior[name].median(SAMPLE_DIMS).values for name in names}
        try:
            solve = solve_named(record.name, self.model, self.idata)
            end = np.nanmax(fitted_times(self.idata, record))
            return calibrate(
                solve.problem,
                solve.scheme,
                end,
                point=point,
                draws=100,
                extrapolate=record.extrapolate,
                random_seed=0,
                progressbar=False,
            ).sigma
        except (ValueError, SolverError, StopIteration):  # as for a scheme that is exact here
            return None

    def _replicates(self) -> list[Replicates]:
        observed = self.group("observed_data").data_vars.keys()
        if not observed:
            raise Missing("The trace holds no observed data to compare predictions with.")
        if any(holds_forecast(self.idata, record) for record in self.solves):
            raise Missing(FORECAST)
        drawn = [each for each in self.solves if (each.mean or each.name) in self.posterior]
        layouts = {x.name: x for each in drawn for x in readings_of(self.idata, each, self.model)}

        # Stored predictive draws come last, since they may be a forecast under other forcing.
        if self.model is not None:
            predictive, density = predictive_draws(self.idata, self.model), xr.Dataset()
            with suppress(NotImplementedError):  # a likelihood with no density
                density = log_likelihood_draws(self.idata, self.model, predictive)
        else:
            own = [each for each in drawn if each.kind == "Observed" and each.name in layouts]
            found = [*filter(None, (from_record(self.idata, x, layouts[x.name]) for x in own))]
            if len(found) == len(observed):
                return found
            predictive, density = self.group("posterior_predictive"), self.group("log_likelihood")
        if not observed & predictive.data_vars.keys():
            raise Missing(
                "The trace holds no predictive draws, and they need the model. Run "
                "pm.sample_posterior_predictive(idata, extend_inferencedata=True) before saving "
                "the trace, or pass model= to pmpdae.report."
            )
        times = {each.time_dim: fitted_times(self.idata, each) for each in drawn}
        shared = {dim: x.reshape(-1, x.shape[-1])[0] for dim, x in times.items() if is_shared(x)}
        return list(from_predictive(self.idata, predictive, density, drawn, layouts, shared))

    @cached_property
    def misfits(self) -> list[Misfit]:
        every = self._replicates()
        for each in every:
            if not np.isfinite(each.draws).all():
                raise Missing(
                    f"Predictive draws of {each.readings.name} hold NaN or inf: their solve failed."
                )
            if len(each.draws) < FEWEST_DRAWS:
                raise Missing(f"It takes {FEWEST_DRAWS} predictive draws to judge the fit.")
        return [examine(each, LEVEL / len(every)) for each in every]


def is_shared(times: Floats) -> bool:
    """Whether all members of a batch have the same times."""
    return bool((times == times.reshape(-1, times.shape[-1])[0]).all())
