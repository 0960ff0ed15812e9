"""Reasons why a trace cannot be checked. Each is a clause that ends in its remedy."""

from contextlib import suppress

import numpy as np
import pytensor
import xarray as xr
from arviz_stats.base import array_stats

from pmpdae._bayes.posterior import posterior_of
from pmpdae._check.modes import REMEDY, separate_modes
from pmpdae._check.refinement import Densities, Draws
from pmpdae._check.reweighting import distance
from pmpdae._kernels.linking import Stack, Vector

FEWEST_DRAWS = 40
WORST_R_HAT = 1.2  # up to which the draws still tell where the posterior lies
_OTHER_STEPS = {"accepted", "nstep_in", "p_jump"}  # statistics of samplers beside NUTS


def doubt_about_chains(fit: Stack) -> str | None:
    """`fit` is (chain, draw, entry)."""
    if fit.shape[0] * fit.shape[1] < FEWEST_DRAWS or fit.shape[1] < 4:
        return f"the trace has fewer than {FEWEST_DRAWS} draws, so sample for longer"
    if not np.isfinite(fit).all():
        return "the trace holds NaN or inf"
    if not (varies := np.ptp(fit, axis=(0, 1)) > 0).any():
        return "the chains never moved, so mend the sampling first"
    halves = np.concatenate(np.split(fit[:, : fit.shape[1] // 2 * 2, varies], 2, axis=1))
    with np.errstate(all="ignore"):
        r_hat = array_stats.rhat(halves, chain_axis=0, draw_axis=1, method="z_scale")
    if any(separate_modes(fit[..., k]) for k in np.flatnonzero(varies)[r_hat > WORST_R_HAT]):
        return f"the chains sit in different modes, so {REMEDY}"
    if r_hat.max() > WORST_R_HAT:
        return f"the chains have not converged (R-hat {r_hat.max():.2f}), so sample for longer"
    return None


def _recorded_density(idata: xr.DataTree, chosen: Draws) -> Vector | None:
    """The log density that a Hamiltonian sampler saw at these draws, if it moved all variables."""
    stats, posterior = idata.children.get("sample_stats"), posterior_of(idata)
    if stats is None or "diverging" not in stats or _OTHER_STEPS & set(stats.data_vars):
        return None
    for name in "lp", "logp":
        if name in stats and stats[name].dims == ("chain", "draw"):
            with suppress(KeyError, ValueError):
                kept = stats[name].sel(chain=posterior.chain, draw=posterior.draw)
                return np.asarray(kept)[chosen]
    return None


def doubt_about_model(densities: Densities, idata: xr.DataTree, chosen: Draws) -> str | None:
    if densities.hidden:
        return (
            "a solve has gone through vectorize_graph and cannot be repeated, so give the problem "
            "its batch dimension itself"
        )
    recorded = _recorded_density(idata, chosen)
    if recorded is not None and densities.layout.continuous.all():
        # Numbers in a model that was built again are stored nowhere, but they leave this trace.
        rounding = 1e-5 if pytensor.config.floatX == "float32" else 1e-12
        off = min(distance(x, densities.whole) for x in (recorded, -recorded))  # NumPyro negates it
        if off > 0.05 + rounding * np.abs(recorded).max():
            return (
                "the model's log density differs from the one that was sampled, so put back any "
                "data or priors that have changed since"
            )
    return None
