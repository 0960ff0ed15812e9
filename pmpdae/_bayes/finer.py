"""An `Observed`'s readings on a coarse mesh, corrected by finer ones at its anchor."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pmpdae._bayes.anchor import Anchor, Evaluate
from pmpdae._kernels.linking import Vector
from pmpdae._kernels.status import SolverError
from pmpdae._mesh.correction import SHAPES, correction
from pmpdae._mesh.differences import slopes_by_differences
from pmpdae._mesh.resolution import refinement, resolution_of
from pmpdae._problem.pdae import PDAE
from pmpdae._types import Floats, Ints, Mask

# What is frozen is one stack of tables in the shape of the readings. These are its layers.
OFFSET, ROUGH, ORDER, SHARE = range(4)
SHAPE_LAYERS = slice(4, 4 + SHAPES)
SLOPE_LAYERS = slice(4 + SHAPES, None)


def read_finer[H](
    finer: Sequence[tuple[PDAE, H]], problem: PDAE
) -> tuple[list[tuple[PDAE, H]], list[float]]:
    """The pairs (problem, H), and by how much the cells shrink towards each."""
    pairs = list(finer) if isinstance(finer, list | tuple) else [finer]
    for pair in pairs:
        if not (isinstance(pair, list | tuple) and len(pair) == 2 and isinstance(pair[0], PDAE)):
            raise TypeError(
                "finer must be a list of pairs (problem, H), one for each finer mesh, as in "
                f"finer=[(fine_problem, fine_H)], but holds {pair!r:.60}."
            )
    problems = [problem, *(each for each, _ in pairs)]
    for k, (coarse, fine) in enumerate(pairwise(problems)):
        if fine.n <= coarse.n:
            raise ValueError(
                f"The problem of finer[{k}] has {fine.n:,} states, and the one before it "
                f"{coarse.n:,}. List the meshes from coarse to fine."
            )
    resolutions = [resolution_of(each) for each in problems] if pairs else []
    return pairs, [refinement(*each) for each in pairwise(resolutions)]


def _scales(position: Vector, sizes: Ints) -> Vector:
    """A rough size for each entry. One that happens to be near zero takes that of its variable."""
    parts = np.split(position, np.cumsum(sizes)[:-1])
    typical = [np.sqrt(np.mean(each**2)) if each.any() else 1.0 for each in parts]
    return np.maximum(np.abs(position), np.repeat(typical[: len(sizes)], sizes))


class Corrected(NamedTuple):
    """Tables in the shape of the readings."""

    mean: TensorVariable
    rough: TensorVariable  # the standard deviation of what is left in each reading by itself


class Meshes:
    """The meshes of one `Observed`.

    Parameters
    ----------
    readings : list of tensors
        The predicted table on each, from the coarsest.
    noise_sd : tensor
        In the same shape.
    gaps : mask or None
        Where nothing was read.

    Attributes
    ----------
    stack : tensor
        What is frozen at the anchor.
    factors : tensor
        The standard normal variables that multiply the shapes of the remaining error.
    """

    def __init__(
        self,
        name: str,
        anchor: Anchor,
        readings: list[TensorVariable],
        noise_sd: TensorVariable,
        refinements: list[float],
        gaps: Mask | None,
        shape: Sequence[int | TensorVariable],
    ) -> None:
        model = pm.modelcontext(None)
        self.name = anchor.name
        self.readings = readings
        self.variables = anchor.variables
        self._refinements = refinements
        self._gaps = gaps
        behind = set(ancestors(readings))
        self._moving = [x in behind and x.dtype.startswith("float") for x in self.variables]
        transforms = model.root.rvs_to_transforms
        self._positive = [isinstance(transforms.get(x), LogTransform) for x in self.variables]

        sizes = [pt.as_tensor(x, allow_xtensor_conversion=True).size for x in self.variables]
        layers = SLOPE_LAYERS.start + anchor.values.shape[0]
        self.stack = anchor.frozen([noise_sd, *readings, *sizes], (layers, *shape), self._compute)
        self.factors = pm.Normal(f"{name}_mesh_eta", shape=SHAPES)

    def corrected(self) -> Corrected:
        coordinates = [pt.constant(np.empty(0))]
        for variable, positive in zip(self.variables, self._positive, strict=True):
            x = pt.as_tensor(variable, allow_xtensor_conversion=True).ravel().astype("float64")
            coordinates.append(pt.log(pt.maximum(x, np.finfo(float).tiny)) if positive else x)
        weights = pt.concatenate([self.factors.astype("float64"), *coordinates])
        linear = pt.tensordot(weights, self.stack[SHAPE_LAYERS.start :], 1)
        return Corrected(self.readings[0] + self.stack[OFFSET] + linear, self.stack[ROUGH])

    def _compute(self, evaluate: Evaluate, position: Vector) -> Floats:
        count = len(self.readings)
        sd, *rest = evaluate(position)
        tables, sizes = np.array(rest[:count]), np.array(rest[count:], int)
        read = np.ones(sd.shape, bool) if self._gaps is None else ~self._gaps
        self._require_solved(tables[:, read])

        positive = np.repeat(np.array(self._positive, bool), sizes)
        origin = position.copy()
        origin[positive] = np.log(np.maximum(position[positive], np.finfo(float).tiny))

        def scaled_readings(coordinates: Vector) -> Floats:
            point = coordinates.copy()
            point[positive] = np.exp(coordinates[positive])
            return np.array(evaluate(point)[1 : 1 + count])[:, read] / sd[read]

        scales = np.where(positive, 1.0, _scales(origin, sizes))
        scales *= np.repeat(np.array(self._moving, bool), sizes)
        slopes = slopes_by_differences(scaled_readings, origin, tables[:, read] / sd[read], scales)
        self._require_solved(slopes)

        repeats = np.broadcast_to(read.sum(axis=-2, keepdims=True), read.shape)[read]
        found = correction(
            list(tables[:, read]), list(slopes * sd[read]), sd[read], self._refinements, repeats
        )
        stack = np.zeros((SLOPE_LAYERS.start + position.size, *read.shape))
        stack[OFFSET, read] = found.offset - origin @ found.slopes
        stack[ROUGH, read] = found.rough
        stack[SHAPE_LAYERS, read] = found.shapes
        stack[SLOPE_LAYERS, read] = found.slopes
        stack[ORDER] = found.order.item()
        stack[SHARE] = found.share.item()
        return stack

    def _require_solved(self, by_mesh: Floats) -> None:
        for k, values in enumerate(by_mesh):
            if not np.isfinite(values).all():
                mesh = f"finer[{k - 1}]" if k else "the first mesh"
                raise SolverError(
                    f"{self.name} cannot be corrected: the solve on {mesh} fails at the anchor, or "
                    "beside it. Look at pmpdae.solve there; a finer mesh may need a smaller step."
                )
