"""Would the posterior change on an exact mesh?"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

from pmpdae._bayes.density import FlatDensity
from pmpdae._bayes.posterior import model_of, posterior_of, require_same_data
from pmpdae._check.comparison import Comparison, better_posterior
from pmpdae._check.derived import WithDerived
from pmpdae._check.doubts import FEWEST_DRAWS, doubt_about_chains, doubt_about_model
from pmpdae._check.mesh_corrected import check_corrections, compared_names, corrected_in
from pmpdae._check.mesh_limit import Cloud, MeshOutcome, beyond_finest
from pmpdae._check.mesh_models import as_models, density_on, refinements_of, without_noise
from pmpdae._check.mesh_verdict import MeshCheck, judge
from pmpdae._check.refinement import Densities, spread_draws
from pmpdae._check.reweighting import SOLVED, probes
from pmpdae._graphs.arrays import require_count
from pmpdae._solver.arguments import Seed, entropy_of
from pmpdae._solver.resources import progress

_FAILS = (
    "the solve on a finer mesh fails for many draws, so look at pmpdae.solve there: a finer mesh "
    "may need a smaller step"
)
_UNLIKE = (
    "the posterior on the finest mesh is too unlike this one to be estimated, so refit on a finer "
    "mesh and check again"
)
_SAME = (
    "the finer model has the same density as the fitted one, so make sure that it uses its own mesh"
)


def _on_finer_meshes(
    fit: Densities, meshes: list[FlatDensity], refinements: list[float], rng: np.random.Generator
) -> MeshOutcome:
    """`meshes` holds the density on each, the fitted one first."""
    coarse, finest = (each(probes(fit.points)) for each in (meshes[0], meshes[-1]))
    if np.isfinite(finest).mean() <= SOLVED:
        return MeshOutcome(doubt=_FAILS)
    if np.array_equal(coarse, finest):
        return MeshOutcome(doubt=_SAME)

    better = better_posterior(fit, meshes[-1], rng)
    if not better.proven:
        return MeshOutcome(better.comparison, doubt=_UNLIKE)
    assert better.sample and better.comparison
    comparison = better.comparison
    if fit.noisy:  # what the step and its noise do is no fault of the mesh
        own = better_posterior(fit, meshes[0], rng)
        if not (own.proven and own.comparison):
            return MeshOutcome(
                doubt="the solver's noise hides the mesh's effect, so check the step"
            )
        comparison = Comparison(
            comparison.shift - own.comparison.shift,
            np.hypot(comparison.error, own.comparison.error),
            comparison.width / own.comparison.width,
        )

    densities = np.array([each(better.sample.points) for each in meshes[-3:]])
    solved = np.isfinite(densities).all(axis=0)
    weights = better.sample.weights[solved]
    if weights.sum() <= SOLVED:
        return MeshOutcome(comparison, doubt=_FAILS)
    sd = np.where(np.ptp(fit.chains, axis=(0, 1)) > 0, fit.chains.std(axis=(0, 1)), np.inf)
    cloud = Cloud(fit.untransformed(better.sample.points[solved]) / sd, weights / weights.sum())
    return beyond_finest(comparison, cloud, densities[:, solved], refinements)


def check_mesh(
    idata: xr.DataTree,
    finer: pm.Model | Sequence[pm.Model] | None = None,
    model: pm.Model | None = None,
    *,
    draws: int = 200,
    random_seed: Seed = 0,
    refinement: float | Sequence[float] | None = None,
    progressbar: bool = True,
) -> MeshCheck:
    """Estimate how far the posterior would move on an exact mesh, without sampling again.

    It serves any likelihood, and steady states too. Posterior draws are solved again on the finer
    meshes, as `check_step` does with finer steps, and the way from mesh to mesh is extrapolated.
    Two finer meshes give the order of that; with one, it is taken to be 1. A feature that none of
    the meshes resolves goes unseen.

    The outcome is also stored in `idata`, as the group `mesh_check`.

    Parameters
    ----------
    finer : pm.Model, or a list of them
        The same model, with the same unknowns and data, built on ever finer meshes. Leave it out
        for a model with `Observed(..., finer=)`, to check that its correction held.
    model : pm.Model, optional
        The one that was fitted; by default that in context.
    draws : int
        How many posterior draws to solve again.
    random_seed : int or Generator
    refinement : float, or one for each finer mesh, optional
        By how much the cells shrink from each mesh to the next. By default that is read from the
        patterns of the problems' matrices.
    progressbar : bool
        Whether a check of more than two seconds shows its progress.

    Returns
    -------
    MeshCheck
        With `.ok`, `.shift`, `.order`, `.suggested_refinement` and more. Print it for the verdict.
    """
    posterior, model = posterior_of(idata), model_of(model, "check_mesh")
    require_count("draws", draws, FEWEST_DRAWS)
    rng = np.random.default_rng(entropy_of(random_seed))
    corrected = corrected_in(model)
    if corrected and (finer is not None or refinement is not None):
        raise ValueError(
            f"{corrected[0].name} has finer meshes of its own, so call check_mesh(idata, "
            "model=model). To check against one more, add it to that Observed's finer=."
        )
    if not corrected and finer is None:
        raise ValueError(
            "check_mesh needs finer=, the same model built on a finer mesh or a list of ever finer "
            "ones, since no Observed of this model has finer meshes."
        )
    models = [] if corrected else as_models(finer)
    refinements = [] if corrected else refinements_of([model, *models], refinement)
    require_same_data(model, idata)

    with progress("Checking the mesh", None, progressbar) as advance:
        chosen = spread_draws(posterior, draws)
        fit = WithDerived(model, posterior, chosen, partial(advance, 1))
        meshes = [FlatDensity(without_noise(fit), fit.layout, fit.tick)]
        for k, each in enumerate(models):
            meshes.append(density_on(each, f"finer[{k}]", model, fit, posterior))

        if doubt := doubt_about_chains(fit.free_chains) or doubt_about_model(fit, idata, chosen):
            found = MeshOutcome(doubt=doubt)
        elif corrected:
            found = check_corrections(model, fit, posterior, rng)
        else:
            found = _on_finer_meshes(fit, meshes, refinements, rng)

    first = posterior[compared_names(model, fit)].isel(chain=0, draw=0, drop=True)
    result = judge(first, found, bool(corrected))
    idata["mesh_check"] = xr.DataTree(result._dataset)
    return result
