"""Traces to report on, and a reader of reports."""

import html
import re
from functools import cache

import numpy as np
import pymc as pm
import xarray as xr

import pmpdae

QUICK = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
SCHEME = pmpdae.ImplicitEuler(dt=0.025)
HOSTILE = ["a$b_", "$\\frac{$", "<img src=x onerror=document.title='hacked'>", "{{ 7 * 7 }}温度"]
LABELS = ["<b>κ</b>", "</table><script>document.title='hacked'</script>"]


def tree(**groups):
    """A trace from arrays of shape (chain, draw, ...)."""
    datasets = {
        group: xr.Dataset(
            {
                name: (["chain", "draw", *(f"{name}_{k}" for k in range(x.ndim - 2))], x)
                for name, x in arrays.items()
            }
        )
        for group, arrays in groups.items()
    }
    return xr.DataTree.from_dict(datasets)


def prior_as_posterior(model, chains=2, draws=300):
    """Independent draws in the layout of a fit: perfect chains, and data that taught nothing."""
    prior = pm.sample_prior_predictive(chains * draws, model=model, random_seed=1, **QUICK)
    groups = {name: prior[name].to_dataset() for name in prior.children if prior[name].data_vars}
    for source, target in ("prior", "posterior"), ("prior_predictive", "posterior_predictive"):
        if source in groups:
            one = groups.pop(source).isel(chain=0, drop=True).drop_vars("draw")
            parts = [one.isel(draw=slice(k * draws, (k + 1) * draws)) for k in range(chains)]
            groups[target] = xr.concat(parts, "chain").assign_coords(
                chain=range(chains), draw=range(draws)
            )
    return xr.DataTree.from_dict(groups)


@cache
def _awkward():
    readings = np.array([[0.3, np.nan], [0.4, -0.4], [np.nan, -0.3]])
    with pm.Model(coords={"<i>rod": LABELS}) as model:
        kappa = pm.LogNormal(HOSTILE[0], 0, 0.2, dims="<i>rod")
        sigma = pm.LogNormal(HOSTILE[1], 2, 0.5)
        pm.Normal(HOSTILE[2])
        with pm.Model("sub"):
            times = pm.Data("t", [0.1, 0.0, 0.05, 0.05])
            problem, dims = pmpdae.models.heat(8, kappa), ("<i>rod", None, None)
            pmpdae.Trajectory("u", problem, SCHEME, times, sigma=sigma, dims=dims)
        problem, times = pmpdae.models.heat(8, kappa[0]), [0.075, 0.025, 0.05]
        pmpdae.Observed(
            HOSTILE[3], problem, SCHEME, times, H=[1, 6], noise_sd=0.1, observed=readings
        )
    idata = prior_as_posterior(model)
    energy = np.random.default_rng(0).normal(size=(2, 300))
    idata["sample_stats"] = tree(stats={"energy": energy, "diverging": energy > 9})["stats"]
    return idata


def awkward():
    """Two solves, a batch, a nested model, unsorted times in pm.Data, gaps and hostile names."""
    return _awkward().copy(deep=True)


def section(path, name):
    """The text of one part of a report."""
    found = re.search(rf'id="{name}">(.*?)</(section|header)>', path.read_text("utf-8"), re.S)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", found[1])).split())
