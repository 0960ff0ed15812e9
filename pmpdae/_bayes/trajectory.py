"""The randomized solution as a variable of a model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pmpdae._bayes.dims import Dims, active_model, register_dims, register_times
from pmpdae._bayes.record import register_record, register_residual
from pmpdae._bayes.shapes import with_stored_shapes
from pmpdae._graphs.arrays import Numbers, as_tensor
from pmpdae._graphs.evaluation import INTERPRETED, current_value, shape_of, unknowns
from pmpdae._ops.integrate import (
    Result,
    is_zero,
    labelled_path,
    present_steps,
    require_constraint,
    results,
)
from pmpdae._ops.perturbation import ETA_SHAPE, labelled_extrapolation
from pmpdae._problem.pdae import PDAE, parts_of
from pmpdae._problem.times import Times, read_times
from pmpdae._schemes.base import Scheme, noise_scale
from pmpdae._solver.calibrate import Calibration
from pmpdae._solver.inputs import as_sigma, grid_of, joint_batch

type Shape = tuple[int | TensorVariable, ...]


def _noise_shape(
    problem: PDAE, scheme: Scheme, times: Times, sigma: Numbers
) -> tuple[TensorVariable, Shape]:
    """σ as a checked tensor, and the shape of xi."""
    grid = grid_of(problem, scheme, times)
    if isinstance(sigma, Calibration):
        raise TypeError("sigma is a calibration. Pass its .sigma, or CalibratedSigma(name, it).")
    if not is_zero(as_tensor("sigma", sigma)):
        noise_scale(scheme)  # refuses tolerances
        if present_steps(grid) is None:
            raise ValueError(
                "Solver noise needs a fixed number of steps, but with dt it follows times that "
                "hold unknowns. Give the scheme a grid that reaches past all that they may become."
            )
    tensor = as_sigma(sigma, present_steps(grid), problem)
    batch = joint_batch(problem, times, shape_of(tensor)[:-2])
    steps = int(grid.steps.data) if isinstance(grid.steps, pt.TensorConstant) else grid.steps
    return tensor, (*batch, steps, parts_of(problem).sources)


def _latent_shapes(sigma: TensorVariable, shape: Shape, extrapolate: bool) -> dict[str, Shape]:
    if is_zero(sigma):
        return {}
    return {"xi": shape} | ({"eta": (*shape[:-2], *ETA_SHAPE)} if extrapolate else {})


def _path(
    name: str | None,
    problem: PDAE,
    scheme: Scheme,
    times: Times,
    sigma: TensorVariable,
    latents: dict[str, TensorVariable],
    extrapolate: bool,
) -> tuple[TensorVariable, TensorVariable]:
    arguments = name, problem, scheme, times, sigma, latents.get("xi")
    if extrapolate:
        return labelled_extrapolation(*arguments, latents.get("eta"))
    return labelled_path(*arguments)


def _require_matching(
    calibration: Calibration | None, sigma: TensorVariable, extrapolate: bool
) -> None:
    """The two kinds of σ* differ by orders of magnitude."""
    kinds = [getattr(each.tag, "extrapolate", extrapolate) for each in unknowns([sigma])]
    if any(
        bool(x) != bool(extrapolate)
        for x in [*kinds, getattr(calibration, "extrapolate", extrapolate)]
    ):
        raise ValueError(
            f"The trajectory has extrapolate={extrapolate}, but its σ was calibrated with "
            f"extrapolate={not extrapolate}, and so against another error. Give both the same."
        )


def _describe_sigma(
    name: str, given: TensorVariable, sigma: TensorVariable, calibration: Calibration | None
) -> dict[str, Any]:
    """The record's entries on σ. A σ that is an expression becomes a variable of its own."""
    tags = [getattr(each.tag, "sigma_star", None) for each in unknowns([sigma])]
    star = calibration.sigma if calibration else next(filter(None, tags), None)
    if (value := current_value(sigma)) is not None:
        return {"sigma_value": float(np.max(value)), "sigma_star": star}
    model = pm.modelcontext(None).root
    if not any(given is each for each in model.free_RVs + model.deterministics):
        given = pm.Deterministic(f"{name}_sigma", sigma)
    quantiles = None
    if given.ndim == 0 and len(list(ancestors([given]))) < 200:
        try:
            draws = pm.draw(given, 2000, random_seed=0, mode=INTERPRETED)
            quantiles = np.quantile(np.abs(draws), np.arange(0.005, 1, 0.01)).tolist()
        except NotImplementedError:
            pass  # an improper prior has no quantiles
    return {"sigma": given.name, "sigma_prior": quantiles, "sigma_star": star}


def _register_table(
    name: str, table: TensorVariable, batch: Shape, dims: tuple[str, ...]
) -> TensorVariable:
    if table.ndim < len(dims):
        table = pt.broadcast_to(table, (*batch, *table.shape[-2:]))
    return pm.Deterministic(name, table, dims=dims)


class Trajectory:
    """Add the randomized solution at `times` to the model, and return it.

    The result has shape (*batch, time, state). It is non-centred: a deterministic function of
    standard normal noise, the model's variable `<name>_xi`. With constraints or algebraic
    equations, `<name>_residual` records each draw's worst relative violation of them.

    Parameters
    ----------
    name : str
    times : array or tensor of shape (time,) or (*batch, time)
        In any order, on the grid or off it. They may hold unknowns. NaN pads a member that has
        fewer, and gives NaN.
    sigma : float, array or tensor
        The noise scale: fixed, under any prior, or a `CalibratedSigma`. It broadcasts against
        xi, which is (*batch, steps, n), or (*batch, steps, r) for a problem with r shapes of noise.
        Zero gives the deterministic solution, with no latent variable. Any other σ needs fixed
        steps: see `adapt`.
    extrapolate : bool
        By default this is the paper's method, centred on the scheme's own solution, error and all.
        True centres it on the solution extrapolated from dt / 2 and dt / 4, and adds the standard
        normal factors `<name>_eta` on the shape of its estimated error. σ then stands for the error
        that remains, so calibrate it with `extrapolate=True` as well.
    dims : tuple of str, optional
        Names for time and state, after any for the batch; by default `<name>_time` and
        `<name>_state`. Those that the model lacks are added, time with its coordinates.
    calibration : result of `calibrate`, optional
        Lets plots and reports mark σ*.
    multiplier : bool
        Return the pair (u, λ), and store λ as `<name>_multiplier`, of shape (*batch, time,
        constraint). It belongs to the states, so a noisy path has its own.
    """

    def __new__(
        cls,
        name: str,
        problem: PDAE,
        scheme: Scheme,
        times: Numbers,
        *,
        sigma: Numbers,
        extrapolate: bool = False,
        dims: Dims = None,
        calibration: Calibration | None = None,
        multiplier: bool = False,
    ) -> Result:
        model = active_model("Trajectory")
        if not isinstance(name, str):
            raise TypeError(f"Trajectory takes a name first, but got {name!r}.")
        requested = read_times(times)
        scale, shape = _noise_shape(problem, scheme, requested, sigma)
        _require_matching(calibration, scale, extrapolate)
        if multiplier:
            require_constraint(problem)
        dims = register_dims(name, dims, shape[:-2], requested, "state", problem.n)
        latents = {
            key: pm.Normal(f"{name}_{key}", shape=own)
            for key, own in _latent_shapes(scale, shape, extrapolate).items()
        }
        shapes = None
        if latents:
            problem, shapes = with_stored_shapes(name, problem, dims[-1])
        u, residual = _path(
            model.name_for(name), problem, scheme, requested, scale, latents, extrapolate
        )
        found = results(problem, requested, u, multiplier)
        u, forces = found if multiplier else (found, None)
        u = _register_table(name, u, shape[:-2], dims)
        if forces is not None:
            own = register_dims(
                name, (*dims[:-1], None), shape[:-2], requested, "constraint", problem.m
            )
            forces = _register_table(f"{name}_multiplier", forces, shape[:-2], own)
        register_record(
            "Trajectory",
            name,
            problem,
            scheme,
            **register_residual(name, problem, residual),
            **register_times(name, problem, requested, dims, shape[:-2]),
            xi=getattr(latents.get("xi"), "name", None),
            shapes=shapes,
            multiplier=getattr(forces, "name", None),
            extrapolate=bool(extrapolate),
            factors=getattr(latents.get("eta"), "name", None),
            **_describe_sigma(name, sigma, scale, calibration),
        )
        return (u, forces) if multiplier else u

    @staticmethod
    def dist(
        problem: PDAE,
        scheme: Scheme,
        times: Numbers,
        *,
        sigma: Numbers,
        extrapolate: bool = False,
        multiplier: bool = False,
    ) -> Result:
        """The same random trajectory outside any model, for `pm.draw`."""
        requested = read_times(times)
        scale, shape = _noise_shape(problem, scheme, requested, sigma)
        shapes = _latent_shapes(scale, shape, extrapolate)
        latents = {key: pm.Normal.dist(shape=own) for key, own in shapes.items()}
        u, _ = _path(None, problem, scheme, requested, scale, latents, extrapolate)
        return results(problem, requested, u, multiplier)
