"""Would the posterior change with exact time stepping?"""

import math
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

from pmpdae._bayes.posterior import model_of, posterior_of, require_same_data
from pmpdae._check.anchors import remark_on_anchors
from pmpdae._check.comparison import better_posterior
from pmpdae._check.convergence import NEGLIGIBLE, find_reference, sufficient_factor
from pmpdae._check.doubts import FEWEST_DRAWS, doubt_about_chains, doubt_about_model
from pmpdae._check.refinement import Densities, Draws, spread_draws
from pmpdae._check.reweighting import PROBES, probes
from pmpdae._check.substitution import all_solves, has_unlabelled_solve
from pmpdae._check.verdict import Outcome, StepCheck, judge
from pmpdae._graphs.arrays import require_count
from pmpdae._ops.label import Solve
from pmpdae._solver.arguments import Seed, entropy_of
from pmpdae._solver.resources import progress


def _estimate(densities: Densities, solves: list[Solve], rng: np.random.Generator) -> Outcome:
    spaced = probes(densities.points)
    if (reference := find_reference(densities, spaced)) is None:
        return Outcome(
            doubt="the solution fails or still changes at Radau's tightest tolerances, so look at "
            "pmpdae.solve with Radau() for some draws"
        )

    better = better_posterior(densities, densities.at(reference.cheap), rng)
    sample, comparison = better
    doubt = None
    if sample and sample.sound:
        if comparison and comparison.status == "ok":
            return Outcome(comparison)
        spaced = sample.points[rng.choice(len(sample.points), PROBES, False, sample.weights)]
    elif sample and better.proven:
        spaced = probes(sample.points)
    else:
        doubt = "the posterior with exact time stepping is too unlike this one to be estimated"
    nominal = min(each.scheme.order for each in solves)
    factor, order, stalled = sufficient_factor(densities, reference, spaced, nominal)
    powers = [each.scheme.p or order for each in solves if each.xi.type.shape[-2] != 0]
    if powers and comparison and sample and sample.sound:
        # Noise weighs the data differently, and so moves a mean by about the spread that it adds.
        # That falls as dt^p, or no faster than the solver's error if σ is calibrated again.
        added = math.sqrt(max(comparison.width.max() ** 2 - 1, 0.0))
        factor = max(factor, (added / (1.5 * NEGLIGIBLE)) ** (1 / min(*powers, order)))
    return Outcome(comparison, max(factor, 2), doubt, stalled)


def _outcome(
    model: pm.Model,
    idata: xr.DataTree,
    densities: Densities,
    chosen: Draws,
    solves: list[Solve],
    rng: np.random.Generator,
) -> Outcome:
    doubt = doubt_about_chains(densities.chains) or doubt_about_model(densities, idata, chosen)
    found = Outcome(doubt=doubt) if doubt else _estimate(densities, solves, rng)
    is_fine = not found.doubt and found.comparison and found.comparison.status == "ok"
    if is_fine or not np.isfinite(densities.chains).all():
        return found
    return found._replace(remark=remark_on_anchors(model, posterior_of(idata), densities.tick))


def check_step(
    idata: xr.DataTree,
    model: pm.Model | None = None,
    *,
    draws: int = 200,
    random_seed: Seed = 0,
    progressbar: bool = True,
) -> StepCheck:
    """Estimate how far the posterior would move with exact time stepping, without sampling again.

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
    progressbar : bool
        Whether a check of more than two seconds shows its progress.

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

    evaluations = 2 * draws + 4 * PROBES  # if the step is fine
    with progress("Checking the step", evaluations, progressbar) as advance:
        chosen = spread_draws(posterior, draws)
        densities = Densities(model, posterior, chosen, partial(advance, 1))
        solves = densities.solves or all_solves(graphs)
        found = _outcome(model, idata, densities, chosen, solves, rng)

    first = posterior[[each.name for each in densities.parameters]].isel(chain=0, draw=0, drop=True)
    result = judge(first, solves, found)
    idata["step_check"] = xr.DataTree(result._dataset)
    return result
