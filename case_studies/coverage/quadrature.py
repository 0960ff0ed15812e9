"""Posteriors of many data sets at once, on a grid that closes in on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from case_studies.coverage.cases import Array
from case_studies.coverage.interpolant import grid_points, weights

# From points (point, parameter) and some of the data sets to log densities (set, point, scale).
# The last axis is a grid for a sampled noise_sd or σ, with its prior, and has length 1 if none is.
type Likelihood = Callable[[Array, slice], Array]

PROBES = slice(12)  # the sets that the grid closes in on
DEPTH = 15.0  # below its peak, a log density no longer matters
BEND = 2.0  # the largest second difference of a log density that is interpolated
PARTS = {1: 8, 2: 3}  # cells between two nodes, by the number of parameters
_NOTHING = -1e30


@dataclass(frozen=True)
class Posteriors:
    """One for each data set, constant on each cell of a common grid."""

    edges: Sequence[Array]  # for each parameter
    mass: Array  # (set, cell, cell, …)
    scales: Array | None = None  # the marginal (set, scale)

    @cached_property
    def marginals(self) -> list[Array]:
        """For each parameter, (set, cell)."""
        axes = set(range(1, self.mass.ndim))
        return [self.mass.sum(tuple(axes - {k})) for k in sorted(axes)]

    @property
    def centres(self) -> list[Array]:
        return [(each[1:] + each[:-1]) / 2 for each in self.edges]

    def moments(self) -> tuple[Array, Array]:
        """Means and standard deviations, (set, parameter)."""
        pairs = list(zip(self.marginals, self.centres, strict=True))
        mean, square = (np.transpose([mass @ x**k for mass, x in pairs]) for k in (1, 2))
        return mean, np.sqrt(np.maximum(square - mean**2, 0))

    def modes(self) -> Array:
        """(set, parameter)"""
        density = self.mass / reduce(np.multiply.outer, map(np.diff, self.edges))
        return grid_points(self.centres)[density.reshape(len(density), -1).argmax(axis=1)]

    def quantile(self, level: float) -> Array:
        """(set, parameter)"""
        found = []
        for edges, mass in zip(self.edges, self.marginals, strict=True):
            passed = np.clip((level - mass.cumsum(axis=1)) / mass + 1, 0, 1)
            found.append(edges[0] + passed @ np.diff(edges))
        return np.transpose(found)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """(draw, parameter), from the first set's."""
        mass = self.mass[0]
        cells = np.unravel_index(rng.choice(mass.size, count, p=mass.ravel()), mass.shape)
        pairs = zip(self.edges, cells, strict=True)
        return np.transpose([rng.uniform(edges[k], edges[k + 1]) for edges, k in pairs])


def _normalised(values: Array, axis: int | tuple[int, ...]) -> Array:
    """exp(values), with the peak at 1 and nothing so small that it would slow arithmetic."""
    return np.exp(np.maximum(values - values.max(axis, keepdims=True), -60))


def _joint(likelihood: Likelihood, axes: Sequence[Array], sets: slice) -> Array:
    with np.errstate(all="ignore"):
        return np.fmax(likelihood(grid_points(axes), sets), _NOTHING)


def _marginal(joint: Array, axes: Sequence[Array]) -> Array:
    """(set, node, node, …), with each set's peak at zero."""
    values = joint.max(axis=2) + np.log(_normalised(joint, 2).sum(axis=2))
    return (values - values.max(axis=1, keepdims=True)).reshape(len(joint), *map(len, axes))


def _refined(nodes: Array, values: Array) -> Array:
    """Drop the nodes far from all mass, and divide the gaps that interpolation would not bridge.

    `values` is (anything, node).
    """
    gaps, matters = np.diff(nodes), values > -DEPTH
    curvature = np.abs(np.diff(np.diff(values) / gaps) * 2 / (gaps[1:] + gaps[:-1]))
    curvature = np.where(matters, np.pad(curvature, ((0, 0), (1, 1)), "edge"), 0).max(axis=0)
    bend = np.maximum(curvature[1:], curvature[:-1]) * gaps**2
    parts = np.where(gaps > 1e-6, np.clip(np.ceil(np.sqrt(bend / BEND)), 1, 4), 1).astype(int)
    first, last = np.flatnonzero(matters.any(axis=0))[[0, -1]]
    kept = range(max(first - 1, 0), min(last + 1, gaps.size))
    pieces = [np.linspace(nodes[k], nodes[k + 1], parts[k], endpoint=False) for k in kept]
    found = np.concatenate([*pieces, [nodes[kept[-1] + 1]]])
    return found if found.size > 3 else np.linspace(found[0], found[-1], 5)


def _closed_in(likelihood: Likelihood, bounds: Array, hint: Array) -> list[Array]:
    """Nodes on each axis. `hint` is one at first, so that no narrow peak near it is missed."""
    axes = []
    for (low, high), x in zip(bounds, hint, strict=True):
        even = np.linspace(low, high, round((high - low) / 0.2) + 1)
        even[1 + np.abs(even[1:-1] - x).argmin()] = x
        axes.append(even)
    for _ in range(10):
        values = _marginal(_joint(likelihood, axes, PROBES), axes)
        rows = [np.moveaxis(values, k + 1, -1).reshape(-1, x.size) for k, x in enumerate(axes)]
        before, axes = axes, list(map(_refined, axes, rows))
        if all(np.isin(new, old).all() for new, old in zip(axes, before, strict=True)):
            break
    return axes


def _between(values: Array, nodes: Array, axis: int, parts: int) -> tuple[Array, Array]:
    """The edges of finer cells, and the log density at their centres."""
    edges = np.interp(np.arange((nodes.size - 1) * parts + 1) / parts, np.arange(nodes.size), nodes)
    values = np.moveaxis(values, axis, -1)
    smooth = values @ weights(nodes, (edges[1:] + edges[:-1]) / 2, 4).T
    # Beside a cliff the cubic swings, and must not raise a peak of its own.
    ceiling = np.repeat(np.maximum(values[..., 1:], values[..., :-1]), parts, -1) + BEND / 4
    return edges, np.moveaxis(np.minimum(smooth, ceiling), -1, axis)


def posteriors(likelihood: Likelihood, bounds: Array, hint: Array) -> Posteriors:
    """For data sets of one true value, under a prior that is uniform within `bounds`."""
    axes = _closed_in(likelihood, bounds, hint)
    joint = _joint(likelihood, axes, slice(None))
    shares = reduce(np.multiply.outer, map(np.gradient, axes)).ravel()
    scales = shares @ _normalised(joint, (1, 2))

    values, edges = np.maximum(_marginal(joint, axes), -1e4), []
    for k, nodes in enumerate(axes):
        own, values = _between(values, nodes, k + 1, PARTS[len(axes)])
        edges.append(own)
    cells = tuple(range(1, values.ndim))
    mass = _normalised(values, cells) * reduce(np.multiply.outer, map(np.diff, edges))
    return Posteriors(edges, mass / mass.sum(cells, keepdims=True), scales / scales.sum(1)[:, None])
