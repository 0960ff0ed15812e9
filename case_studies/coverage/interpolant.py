"""Functions of the parameters, solved for on a grid that all data sets share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from case_studies.coverage.cases import Array
from case_studies.coverage.scenarios import NARROW, VAGUE


def weights(nodes: Array, x: Array, width: int) -> Array:
    """The matrix (x, node) of Lagrange's interpolation through the `width` nearest nodes.

    A solve may fail or explode somewhere under a vague prior, and that must not spread.
    """
    width = min(width, nodes.size)
    first = np.clip(np.searchsorted(nodes, x) - width // 2, 0, nodes.size - width)
    near = first[:, None] + np.arange(width)
    gaps, other = nodes[near][:, :, None] - nodes[near][:, None], ~np.eye(width, dtype=bool)
    ratios = (x[:, None] - nodes[near])[:, None] / np.where(other, gaps, 1)
    matrix = np.zeros((x.size, nodes.size))
    np.put_along_axis(matrix, near, ratios.prod(axis=2, where=other), axis=1)
    return matrix


def axes_of(size: int, inner: int, outer: int) -> list[Array]:
    """`inner` nodes across the narrow prior, and `outer` on the vague one's rest."""
    narrow = np.linspace(*NARROW, inner)
    below = np.linspace(VAGUE[0], NARROW[0], -(-outer // 4), endpoint=False)
    above = np.linspace(VAGUE[1], NARROW[1], outer - below.size, endpoint=False)[::-1]
    return [np.concatenate([below, narrow, above]), *[narrow] * (size - 1)]


def grid_points(axes: Sequence[Array]) -> Array:
    return np.array(list(product(*axes)))


@dataclass(frozen=True)
class Interpolant:
    """It is NaN near a node where the function failed."""

    axes: Sequence[Array]
    values: Array  # (node, …), with zeros where it failed
    failed: NDArray[np.bool_]
    width: int

    @classmethod
    def of(
        cls, function: Callable[[Array], Array], axes: Sequence[Array], width: int = 6
    ) -> "Interpolant":
        values = np.array([function(x) for x in grid_points(axes)])
        failed = ~(np.abs(values.reshape(len(values), -1)).max(axis=1) < 1e30)
        values[failed] = 0
        return cls(axes, values, failed, width)

    def __call__(self, points: Array) -> Array:
        matrix = np.ones((len(points), 1))
        for nodes, x in zip(self.axes, points.T, strict=True):
            matrix = matrix[:, :, None] * weights(nodes, x, self.width)[:, None]
            matrix = matrix.reshape(len(points), -1)
        used = matrix.any(axis=0)
        result = np.tensordot(matrix[:, used], self.values[used], 1)
        result[matrix[:, self.failed].any(axis=1)] = np.nan
        return result

    def map(self, function: Callable[[Array], Array]) -> "Interpolant":
        return Interpolant(self.axes, function(self.values), self.failed, self.width)
