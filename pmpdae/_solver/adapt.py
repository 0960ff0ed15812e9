"""The steps that tolerances choose, frozen into a grid."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytensor.tensor as pt

from pmpdae._graphs.arrays import Numbers
from pmpdae._kernels.linking import Vector
from pmpdae._problem.pdae import PDAE
from pmpdae._problem.times import Times, read_times
from pmpdae._schemes.base import Scheme
from pmpdae._solver import paths
from pmpdae._solver.arguments import Point, at_point
from pmpdae._solver.inputs import grid_of, require_suited


def _finest(courses: list[Vector], anchors: Vector) -> Vector:
    """A grid through the anchors, whose steps are everywhere the shortest of all the courses'."""
    nodes = np.unique(np.concatenate([anchors, *courses]))
    shares = [np.diff(np.interp(nodes, each, np.arange(each.size))) for each in courses]
    count = np.append(0.0, np.max(shares, axis=0).cumsum())
    grid = [anchors]
    for first, last in pairwise(np.interp(anchors, nodes, count)):
        inner = np.linspace(first, last, max(int(np.ceil(last - first - 1e-6)), 1) + 1)[1:-1]
        grid.append(np.interp(inner, count, nodes))
    return np.unique(np.concatenate(grid))


def adapt(problem: PDAE, scheme: Scheme, times: Numbers, *, point: Point = None) -> Scheme:
    """The same scheme on the fixed grid that its tolerances choose, so that it can take noise.

    The grid ends at the last of `times`. It suits parameters near `point`; `check_step` tells
    whether it suits the posterior. For a batch, it is everywhere as fine as any member needs.

    Parameters
    ----------
    scheme : Radau or DormandPrince, with tolerances
    times : array of shape (time,) or (*batch, time)
        If they hold unknowns, add one that lies past all that they may become.
    point : dict, optional
        Values of the model's variables, by name and untransformed.
    """
    require_suited(problem, scheme)
    if not scheme.adaptive:
        raise ValueError(
            f"adapt needs a scheme with tolerances, such as Radau(rtol=1e-3), but got {scheme}."
        )
    problem, (when,) = at_point(problem, point, read_times(times).tensor)
    jobs, batch = paths.jobs_of(problem, scheme, grid_of(problem, scheme, Times(pt.constant(when))))
    last = np.nanmax(when)
    if not last > problem.t0:
        raise ValueError(f"adapt needs a time after t0 = {problem.t0:g}.")
    names = [f"batch member {list(index)}" * bool(batch) for index in np.ndindex(batch)]
    courses = [paths.Stepper(x).history(name).nodes for x, name in zip(jobs, names, strict=True)]
    shared = when[when > problem.t0] if when.ndim == 1 else np.empty(0)
    anchors = np.unique(np.array([problem.t0, *shared, last], float))
    return replace(scheme, grid=_finest(courses, anchors), rtol=None, atol=None)
