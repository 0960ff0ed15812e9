"""Did the correction by finer meshes hold over the whole posterior?"""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pmpdae._bayes.density import FlatDensity
from pmpdae._bayes.finer import OFFSET, ORDER, ROUGH, SHAPE_LAYERS, SHARE, SLOPE_LAYERS, Meshes
from pmpdae._bayes.names import SAMPLE_DIMS
from pmpdae._bayes.readings import anchor_of
from pmpdae._bayes.snapshot import data_behind
from pmpdae._check.comparison import Comparison, better_posterior
from pmpdae._check.derived import WithDerived
from pmpdae._check.mesh_limit import PASSES, Cloud, MeshOutcome, beyond_correction
from pmpdae._check.mesh_models import recipes_in
from pmpdae._check.refinement import Densities
from pmpdae._graphs.evaluation import evaluate
from pmpdae._mesh.correction import DOUBTED_SHARE, extrapolated
from pmpdae._mesh.order import FASTEST_ORDER
from pmpdae._mesh.resolution import resolution_of
from pmpdae._types import Floats

_DID_NOT_HOLD = (
    "the correction did not hold over the posterior, which the finer meshes would move too far to "
    "be estimated, so sample on the next finer mesh"
)


def corrected_in(model: pm.Model) -> list[Meshes]:
    anchors = [anchor_of(each) for each in model.observed_RVs]
    return [each.meshes for each in anchors if each and each.meshes]


def compared_names(model: pm.Model, fit: WithDerived) -> list[str]:
    """All but the factors of the allowance, which an exact mesh is free of."""
    factors = {each.factors.name for each in corrected_in(model)}
    return [x.name for x in (*fit.parameters, *fit.derived) if x.name not in factors]


def _stack_in(fit: Densities, meshes: Meshes) -> TensorVariable:
    return next(x for x in ancestors(fit.terms) if x.owner and x.owner.op is meshes.stack.owner.op)


def _density_with(
    fit: Densities, corrected: list[Meshes], change: Callable[[Meshes, Floats], TensorVariable]
) -> FlatDensity:
    """With something else in the place of each frozen stack."""
    stacks = {_stack_in(fit, each): each for each in corrected}
    new = {x: x.type.filter_variable(change(each, evaluate([x])[0])) for x, each in stacks.items()}
    return FlatDensity(pt.add(*graph_replace(fit.terms, new)), fit.layout, fit.tick)


def _live(model: pm.Model) -> Callable[[Meshes, Floats], TensorVariable]:
    """The correction is made anew at every point."""

    def change(meshes: Meshes, stack: Floats) -> TensorVariable:
        # `model` may be a copy, as after pm.do.
        inputs = [*meshes.variables, *data_behind(meshes.readings, meshes.variables)]
        own = {
            x: x.type.filter_variable(model[x.name]) for x in inputs if x.name in model.named_vars
        }
        own = {old: new for old, new in own.items() if old is not new}
        readings = model.replace_rvs_by_values(graph_replace(meshes.readings, own, strict=False))
        stack[SLOPE_LAYERS] = 0
        limit = extrapolated(readings[-2], readings[-1], stack[SHARE])
        return pt.constant(stack)[OFFSET].set(limit - readings[0])

    return change


def _without_allowance(meshes: Meshes, stack: Floats) -> TensorVariable:
    stack[ROUGH] = stack[SHAPE_LAYERS] = 0
    return pt.constant(stack)


def _uncorrected(model: pm.Model, corrected: list[Meshes]) -> str | None:
    names = {each.name for each in corrected}
    for recipe in recipes_in(model):
        if recipe.name not in names and (found := resolution_of(recipe.template)).is_mesh:
            return (
                f"{recipe.name or 'a problem'} has a mesh of {found.states:,} states and no finer "
                "ones, so give every Observed on a mesh its finer="
            )
    return None


def _extrapolation(corrected: list[Meshes], posterior: xr.Dataset, draws: Floats) -> Floats:
    """How far it has moved each entry of the draws, in its standard deviations.

    The first shape is a share of what extrapolation added, so to leave that out is to move the
    prior of the first factor.
    """
    factors = [posterior[x.factors.name].transpose(*SAMPLE_DIMS, ...) for x in corrected]
    log_ratio = np.sum([x.values[..., 0].ravel() for x in factors], axis=0) / DOUBTED_SHARE
    sd = np.where(np.ptp(draws, axis=0) > 0, draws.std(axis=0), np.inf)
    return Cloud(draws / sd, np.full(len(draws), 1 / len(draws))).response(log_ratio)[0]


def check_corrections(
    model: pm.Model, fit: WithDerived, posterior: xr.Dataset, rng: np.random.Generator
) -> MeshOutcome:
    corrected = corrected_in(model)
    if doubt := _uncorrected(model, corrected):
        return MeshOutcome(doubt=doubt)
    orders = [evaluate([_stack_in(fit, each)])[0][ORDER].flat[0] for each in corrected]
    order = float(max(orders, key=lambda each: np.nan_to_num(abs(each - FASTEST_ORDER))))

    live = better_posterior(fit, _density_with(fit, corrected, _live(model)), rng)
    if not (live.proven and live.comparison):
        return MeshOutcome(order=order, doubt=_DID_NOT_HOLD)
    shift, error, width = live.comparison.shift, live.comparison.error, live.comparison.width
    if live.comparison.status in PASSES:  # what the allowance costs shows on the first mesh alone
        bare = better_posterior(fit, _density_with(fit, corrected, _without_allowance), rng)
        width = width * (bare.comparison.width if bare.proven and bare.comparison else np.nan)

    names = compared_names(model, fit)
    variables = [*fit.parameters, *fit.derived]
    sizes = [posterior[x.name].isel(chain=0, draw=0).size for x in variables]
    own = np.repeat([x.name in names for x in variables], sizes)
    draws = fit.chains.reshape(-1, own.size)[:, own]
    comparison = Comparison(shift[own], error[own], width[own])
    return beyond_correction(comparison, _extrapolation(corrected, posterior, draws), order)
