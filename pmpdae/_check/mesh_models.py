"""The same model on finer meshes: matched with the one that was fitted, or refused."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from pmpdae._bayes.density import FlatDensity, Layout
from pmpdae._bayes.names import SAMPLE_DIMS
from pmpdae._check.refinement import Densities, spread_draws
from pmpdae._check.solvers import Finer
from pmpdae._graphs.evaluation import evaluate, probe, shape_of, unknowns
from pmpdae._kernels.linking import Vector
from pmpdae._mesh.resolution import Resolution, refinement, resolution_of
from pmpdae._ops.label import Recipe, find_recipes

_SAME_UNKNOWNS = (
    "The unknowns must not depend on the mesh: give a field by coefficients that every mesh "
    "shares, as pm.gp.HSGP does, or by its values on the coarsest mesh, interpolated to the others."
)


class _Remembering(FlatDensity):
    """A check comes back to the same points, and on a fine mesh each is dear."""

    @cached_property
    def _known(self) -> dict[bytes, float]:
        return {}

    def at(self, point: Vector) -> float:
        if (key := point.tobytes()) not in self._known:
            self._known[key] = super().at(point)
        return self._known[key]


def as_models(finer: object) -> list[pm.Model]:
    models = list(finer) if isinstance(finer, list | tuple) else [finer]
    if not models or not all(isinstance(each, pm.Model) for each in models):
        raise TypeError(
            "finer must be the same pm.Model built on a finer mesh, or a list of ever finer ones, "
            f"but is {finer!r:.60}. Write a function from a mesh to the model, and call it again."
        )
    return models


def recipes_in(model: pm.Model) -> list[Recipe]:
    """Of the problems that its density rests on."""
    return find_recipes([*model.basic_RVs, *model.potentials])


def _refinement(coarse: list[Resolution], fine: list[Resolution], which: str) -> float:
    """The least of any problem that has a mesh."""
    if not coarse or len(coarse) != len(fine):
        raise ValueError(
            f"check_mesh cannot tell how much finer {which} is: it finds {len(fine)} problems "
            f"there, and {len(coarse)} in the model before. Pass refinement=, the factor by which "
            "the cells shrink."
        )
    pairs = list(zip(coarse, fine, strict=True))
    meshed = [(old, new) for old, new in pairs if old.is_mesh or old.states != new.states] or pairs
    for old, new in meshed:
        if new.states <= old.states:
            raise ValueError(
                f"A problem in {which} has {new.states:,} states, and {old.states:,} in the model "
                "before, so it is no finer. Refine every mesh, and list the models from coarse to "
                "fine. If that problem has no mesh, pass refinement=."
            )
    return min(refinement(old, new) for old, new in meshed)


def refinements_of(models: list[pm.Model], given: float | Sequence[float] | None) -> list[float]:
    """From each model to the next."""
    count = len(models) - 1
    if given is None:
        meshes = [[resolution_of(x.template) for x in recipes_in(each)] for each in models]
        return [_refinement(*pair, f"finer[{k}]") for k, pair in enumerate(pairwise(meshes))]
    factors = np.asarray(given, float)
    if factors.shape not in ((), (count,)) or not ((factors > 1) & np.isfinite(factors)).all():
        raise ValueError(
            "refinement must be the factor above 1 by which the cells shrink, or one for each of "
            f"the {count} finer meshes, but is {given!r:.60}."
        )
    return [float(each) for each in np.broadcast_to(factors, count)]


def _require_same_readings(model: pm.Model, finer: pm.Model, which: str) -> None:
    ours, theirs = (
        {x.name: evaluate([each.rvs_to_values[x]])[0] for x in each.observed_RVs}
        for each in (model, finer)
    )
    for name in ours.keys() | theirs.keys():
        if not (name in ours and name in theirs and np.array_equal(ours[name], theirs[name])):
            raise ValueError(
                f"The readings '{name}' in {which} are not those that were fitted. Build every "
                "model from the same data, and simulate them once, outside it."
            )


def _one_draw(finer: pm.Model, parameters: xr.Dataset, which: str) -> xr.Dataset:
    """A posterior for the finer model. The solver's noise differs in shape, and is drawn anew."""
    free = {x.name: x for x in finer.free_RVs}
    for name, draw in parameters.items():
        if name not in free:
            raise ValueError(f"{which} lacks the unknown '{name}'. {_SAME_UNKNOWNS}")
        if (
            shape := shape_of(pt.as_tensor(free[name], allow_xtensor_conversion=True))
        ) != draw.shape[2:]:
            raise ValueError(
                f"'{name}' has the shape {draw.shape[2:]} in the fit, and {shape} in {which}. "
                + _SAME_UNKNOWNS
            )
    others = [x for name, x in free.items() if name not in parameters]
    drawn = {
        x.name: xr.DataArray(value, dims=[f"{x.name}_{k}" for k in range(np.ndim(value))])
        for x, value in zip(others, probe(others) or [], strict=True)
    }
    return parameters.assign({name: x.expand_dims(SAMPLE_DIMS) for name, x in drawn.items()})


def _priors(model: pm.Model, names: list[str], layout: Layout, point: Vector) -> Vector:
    terms = [each.sum() for each in model.logp([model[name] for name in names], sum=False)]
    usable = [
        x if not (find_recipes([x]) or unknowns([x], layout.inputs)) else pt.zeros(())
        for x in terms
    ]
    return np.array(layout.function(usable)(point))


def without_noise(densities: Densities) -> Variable:
    """Their log density, as a graph."""
    return densities.at(Finer(1)).graph if densities.noisy else pt.add(*densities.terms)


def density_on(
    finer: pm.Model, which: str, model: pm.Model, fit: Densities, posterior: xr.Dataset
) -> FlatDensity:
    """That of a finer model, over the points of the fit. `which` names it in errors."""
    _require_same_readings(model, finer, which)
    names = [x.name for x in fit.parameters]
    parameters = posterior[names].isel(chain=[0], draw=[0]).transpose(*SAMPLE_DIMS, ...)
    draw = _one_draw(finer, parameters, which)
    own = Densities(finer, draw, spread_draws(draw, 1), fit.tick)
    for extra in {x.name for x in own.parameters} - set(names):
        raise ValueError(
            f"{which} has the unknown '{extra}', which the fit lacks. {_SAME_UNKNOWNS}"
        )

    point = fit.points[0]
    inputs = [finer.rvs_to_values[finer[name]] for name in names]
    layout = Layout(dict(zip(inputs, fit.layout.split(point), strict=True)))
    priors = _priors(model, names, fit.layout, point), _priors(finer, names, layout, point)
    for name in np.array(names)[~np.isclose(*priors, rtol=1e-6, atol=1e-6)]:
        raise ValueError(
            f"The prior of '{name}' in {which} is not the one that was fitted. Let the models "
            "differ in their meshes alone."
        )
    return _Remembering(without_noise(own), layout, fit.tick)
