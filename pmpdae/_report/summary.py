"""ArviZ's summary, at a cost and a length that do not grow with the number of latent variables."""

from dataclasses import dataclass

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from pmpdae._bayes.names import entry_name
from pmpdae._bayes.record import Record
from pmpdae._results.fields import StoredField
from pmpdae._results.paths import spread_over
from pmpdae._types import Floats, Ints

CI_PROB = 0.9
LARGE = 100  # an array with more entries is screened, and only some get ArviZ's diagnostics
SCREENED = 15  # that many of the worst, and as many evenly spread


@dataclass(frozen=True)
class Summary:
    """`table` has ArviZ's columns for each diagnosed entry, and these beside them:

    `name`, `variable`, its `place` among its `entries`, whether it is `latent` (the solver's
    noise, a field or a large array), and whether the entry is `constant` or not `finite`.
    """

    table: pd.DataFrame
    draws: Floats  # (chain, draw, row of the table)


def as_chains(draws: Floats) -> Floats:
    """The halves of a single chain stand in for two."""
    if len(draws) > 1:
        return draws
    return draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1, *draws.shape[2:])


def _suspects(draws: Floats) -> Ints:
    """The entries whose half chains differ most in mean or variance, and an even spread."""
    half = draws.shape[1] // 2
    parts = [part for chain in draws for part in (chain[:half], chain[half:])]
    means, variances = (np.array([f(part, axis=0) for part in parts]) for f in (np.mean, np.var))
    spread = np.where(np.ptp(draws, axis=(0, 1)) == 0, np.inf, variances.mean(axis=0))
    score = means.var(axis=0) / spread + variances.var(axis=0) / (2 * spread**2)
    worst = np.argsort(score)[-SCREENED:]  # NaN sorts last
    return np.union1d(worst, spread_over(draws.shape[2], SCREENED))


def solver_variables(records: list[Record]) -> set[str | None]:
    """The names of what the solves put into the posterior, but for their σ and their noise."""
    # A sampled noise_sd is a parameter; a table of them, computed from the solution, is not.
    tables = {r.noise_sd for r in records if r.noise_sd == f"{r.name}_noise_sd"}
    times = {name for r in records for name in (f"{r.name}_times", r.event_times)}
    return (
        {x for r in records for x in (r.name, r.mean, r.error, r.residual, r.multiplier)}
        | tables
        | times
    )


@np.errstate(all="ignore")  # constant entries divide zero by zero
def summarise(posterior: xr.Dataset, records: list[Record], fields: list[StoredField]) -> Summary:
    latent = {name for record in records for name in (record.xi, record.factors)}
    for field in fields:  # with the steps on the way to it, such as its logarithm
        shape = posterior[field.name].shape
        steps = [x for x in field.coefficients if x in posterior and posterior[x].shape == shape]
        latent |= {field.name, *steps}
    solved = solver_variables(records)
    rows, columns = [], []
    for name, variable in sorted(posterior.data_vars.items(), key=lambda item: str(item[0])):
        if name in solved or variable.dtype.kind not in "biuf" or not variable.size:
            continue
        variable = variable.transpose("chain", "draw", ...)
        flat = variable.values.reshape(*variable.shape[:2], -1).astype(float, copy=False)
        size = flat.shape[2]
        places = _suspects(flat) if size > LARGE else range(size)
        columns.append(flat[..., places])
        for place in places:
            index = zip(variable.dims[2:], np.unravel_index(place, variable.shape[2:]), strict=True)
            label = entry_name(str(name), variable, dict(index))
            rows.append((label, name, place, size, name in latent or size > LARGE))
    if not rows:
        raise ValueError("The trace has no draws of any parameter.")

    draws = np.concatenate(columns, axis=2)
    data = xr.Dataset({"x": (("chain", "draw", "entry"), draws)}, {"entry": range(len(rows))})
    table = arviz_stats.summary(
        data, sample_dims=["chain", "draw"], ci_prob=CI_PROB, ci_kind="eti", round_to="none"
    ).reset_index(drop=True)
    if len(draws) == 1 and draws.shape[1] >= 8:
        table["r_hat"] = array_stats.rhat(as_chains(draws), chain_axis=0, draw_axis=1)
    table = pd.DataFrame(rows, columns=["name", "variable", "place", "entries", "latent"]).join(
        table
    )
    table["finite"] = np.isfinite(draws).all(axis=(0, 1))
    table["constant"] = np.ptp(draws, axis=(0, 1)) <= 1e-13 * np.abs(draws).max(axis=(0, 1))
    table["constant"] &= table["finite"]
    table.loc[table["constant"], ["ess_bulk", "ess_tail", "r_hat"]] = np.nan
    table.loc[table["constant"], ["sd", "mcse_mean"]] = 0.0
    return Summary(table, draws)
