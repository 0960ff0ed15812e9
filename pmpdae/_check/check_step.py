"""Would the posterior change if the solver were exact?"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from arviz_stats.base import array_stats

from pmpdae._bayes.posterior import draws_of, model_of, posterior_of, require_same_data
from pmpdae._check import reweighting
from pmpdae._check.convergence import NEGLIGIBLE, distance, find_reference, sufficient_factor
from pmpdae._check.refinement import Densities, Draws
from pmpdae._check.reweighting import Sample
from pmpdae._check.solvers import Solver
from pmpdae._check.substitution import all_solves, has_unlabelled_solve
from pmpdae._check.verdict import Comparison, Outcome, StepCheck, judge
from pmpdae._graphs.arrays import require_count
from pmpdae._kernels.linking import Stack, Vector
from pmpdae._ops.label import Solve
from pmpdae._solver.arguments import Seed, entropy_of

FEWEST_DRAWS = 40
PROBES = 12  # points at which two densities are compared
BEYOND_DOUBT = 2.0  # a shift that even a rough estimate proves
_OTHER_STEPS = {"accepted", "nstep_in", "p_jump"}  # statistics of samplers beside NUTS


def _candidates(densities: Densities, solver: Solver, rng: np.random.Generator) -> Iterator[Sample]:
    """Ever costlier attempts at the exact solver's posterior."""
    exact, draws = densities.at(solver), densities.points
    few = slice(None, None, len(draws) // PROBES)
    movable = densities.continuous.all()
    if not movable or distance(exact(draws[few]), densities.fitted[few]) < 1.2:
        yield reweighting.weighted(draws, exact(draws) - densities.fitted, paired=True)
    if not movable:
        return
    # For a few parameters, differences cost less than building the gradient.
    slope = densities.slope(solver) if draws.shape[1] > 3 else None
    yield from reweighting.relocated(exact, slope, draws, rng)
    if slope and draws.shape[1] <= 2000:  # a covariance must fit
        points = reweighting.moved(slope, draws)
        if not densities.noisy:  # or else the draws' own density is unknown
            yield reweighting.weighted(points, exact(points) - densities.fitted, paired=True)
        yield Sample(points, np.full(len(points), 1 / len(points)), np.inf, True, rough=True)


def _best(candidates: Iterator[Sample]) -> Sample | None:
    tried = []
    for sample in candidates:
        if sample.sound and sample.efficiency > 0.6:
            return sample
        tried.append(sample)
    return max(tried, key=lambda each: (each.sound, each.efficiency), default=None)


def _compare(densities: Densities, sample: Sample, chains: Stack) -> Comparison:
    """`chains` holds all draws of the untransformed parameters, as (chain, draw, entry)."""
    ess = array_stats.ess(chains, chain_axis=0, draw_axis=1, method="mean")
    fit = chains.reshape(-1, chains.shape[2])
    there, weights = densities.untransformed(sample.points), sample.weights
    # Paired draws share their Monte Carlo error, which then drops out.
    here = densities.untransformed(densities.points) if sample.paired else fit
    sd = np.where(np.ptp(fit, axis=0) > 0, fit.std(axis=0), np.inf)
    mean, count = weights @ there, len(weights)
    deviation = np.abs(there - mean)
    if sample.paired:
        changes = (weights - 1 / count)[:, None] ** 2
        variance = (changes * deviation**2).sum(axis=0) * np.maximum(1, count / ess) / sd**2
    else:
        variance = weights**2 @ deviation**2 / sd**2 + 1 / ess
    # Mean deviations, since a heavy tail makes the ratio of standard deviations erratic.
    ours, theirs = np.abs(here - here.mean(axis=0)).mean(axis=0), weights @ deviation
    width = np.divide(ours, theirs, out=np.ones_like(ours), where=np.isfinite(sd) & (theirs > 0))
    if sample.rough:
        width[:] = np.nan
    return Comparison((mean - here.mean(axis=0)) / sd, np.sqrt(variance), width)


def _doubt_about_chains(fit: Stack) -> str | None:
    """`fit` is (chain, draw, entry)."""
    if fit.shape[0] * fit.shape[1] < FEWEST_DRAWS or fit.shape[1] < 4:
        return f"the trace has fewer than {FEWEST_DRAWS} draws, so sample for longer"
    if not np.isfinite(fit).all():
        return "the trace holds NaN or inf"
    if not (varies := np.ptp(fit, axis=(0, 1)) > 0).any():
        return "the chains never moved, so mend the sampling first"
    halves = np.concatenate(np.split(fit[:, : fit.shape[1] // 2 * 2, varies], 2, axis=1))
    with np.errstate(all="ignore"):
        worst = array_stats.rhat(halves, chain_axis=0, draw_axis=1, method="z_scale").max()
    if worst > 1.2:
        return f"the chains have not converged (R-hat {worst:.2f}), so sample for longer"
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


def _doubt_about_model(densities: Densities, idata: xr.DataTree, chosen: Draws) -> str | None:
    if densities.hidden:
        return (
            "a solve has gone through vectorize_graph and cannot be repeated, so give the problem "
            "its batch dimension itself"
        )
    recorded = _recorded_density(idata, chosen)
    if recorded is not None and densities.continuous.all():
        # Numbers in a model that was built again are stored nowhere, but they leave this trace.
        rounding = 1e-5 if pytensor.config.floatX == "float32" else 1e-12
        off = min(distance(x, densities.whole) for x in (recorded, -recorded))  # NumPyro negates it
        if off > 0.05 + rounding * np.abs(recorded).max():
            return (
                "the model's log density differs from the one that was sampled, so put back any "
                "data or priors that have changed since"
            )
    return None


def _estimate(
    densities: Densities, fit: Stack, solves: list[Solve], rng: np.random.Generator
) -> Outcome:
    spaced = densities.points[:: len(densities.points) // PROBES]
    if (reference := find_reference(densities, spaced)) is None:
        return Outcome(
            doubt="the solution fails or still changes at Radau's tightest tolerances, so look at "
            "pmpdae.solve with Radau() for some draws"
        )

    sample = _best(_candidates(densities, reference.cheap, rng))
    comparison = _compare(densities, sample, fit) if sample else None
    doubt = None
    if sample and sample.sound:
        if comparison and comparison.status == "ok":
            return Outcome(comparison)
        spaced = sample.points[rng.choice(len(sample.points), PROBES, False, sample.weights)]
    elif sample and sample.rough and comparison and np.abs(comparison.shift).max() > BEYOND_DOUBT:
        spaced = sample.points[:: len(sample.points) // PROBES]
    else:
        doubt = "an exact solver's posterior is too unlike this one to be estimated from its draws"
    nominal = min(each.scheme.order for each in solves)
    factor, order, stalled = sufficient_factor(densities, reference, spaced, nominal)
    powers = [each.scheme.p or order for each in solves if each.xi.type.shape[-2] != 0]
    if powers and comparison and sample and sample.sound:
        # Noise weighs the data differently, and so moves a mean by about the spread that it adds.
        # That falls as dt^p, or no faster than the solver's error if σ is calibrated again.
        added = math.sqrt(max(comparison.width.max() ** 2 - 1, 0.0))
        factor = max(factor, (added / (1.5 * NEGLIGIBLE)) ** (1 / min(*powers, order)))
    return Outcome(comparison, max(factor, 2), doubt, stalled)


def check_step(
    idata: xr.DataTree, model: pm.Model | None = None, *, draws: int = 200, random_seed: Seed = 0
) -> StepCheck:
    """Estimate how far the posterior would move if the solver were exact, without sampling again.

    It serves any model with a `Trajectory`, an `Observed`, `integrate` or `extrapolate`, whatever
    the likelihood. Posterior draws are solved again without noise, as accurately as an independent
    adaptive solve confirms, and reweighted. If that posterior lies too far off for weights, it is
    sought out first. One that lies in another mode altogether goes unseen.

    The outcome is also stored in `idata`, as the group `step_check`.

    Parameters
    ----------
    draws : int
        How many posterior draws to solve again.
    random_seed : int or Generator

    Returns
    -------
    StepCheck
        With `.ok`, `.shift`, `.suggested_scheme` and more. Print it for the verdict.
    """
    posterior, model = posterior_of(idata), model_of(model, "check_step")
    require_count("draws", draws, FEWEST_DRAWS)
    rng = np.random.default_rng(entropy_of(random_seed))
    graphs = [*model.deterministics, *model.logp(sum=False)]
    if not (all_solves(graphs) or has_unlabelled_solve(graphs)):
        raise ValueError("The model has no Trajectory or Observed, so there is no step to check.")
    require_same_data(model, idata)

    samples = posterior.sizes["chain"], posterior.sizes["draw"]
    total = math.prod(samples)
    chosen = np.unravel_index(np.linspace(0, total - 1, min(draws, total)).astype(int), samples)
    densities = Densities(model, posterior, chosen)
    values = draws_of(densities.parameters, posterior, model)
    fit = np.concatenate([each.reshape(*samples, -1) for each in values], axis=2).astype(float)
    solves = densities.solves or all_solves(graphs)
    doubt = _doubt_about_chains(fit) or _doubt_about_model(densities, idata, chosen)
    found = Outcome(doubt=doubt) if doubt else _estimate(densities, fit, solves, rng)

    first = posterior[[each.name for each in densities.parameters]].isel(chain=0, draw=0, drop=True)
    result = judge(first, solves, found)
    idata["step_check"] = xr.DataTree(result._dataset)
    return result
