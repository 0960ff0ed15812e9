"""An `Observed`'s readings on a coarse mesh, corrected by finer ones at its anchor."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pmpdae._bayes.anchor import Anchor, Evaluate
from pmpdae._bayes.sensing import read
from pmpdae._graphs.arrays import Size
from pmpdae._kernels.linking import Vector
from pmpdae._kernels.status import SolverError
from pmpdae._mesh.correction import SHAPES, correction
from pmpdae._mesh.differences import slopes_by_differences
from pmpdae._mesh.resolution import refinement, resolution_of
from pmpdae._ops.estimate import estimate
from pmpdae._ops.sensors import Reader, as_sensors
from pmpdae._problem.pdae import PDAE
from pmpdae._problem.times import Times
from pmpdae._schemes.base import Scheme
from pmpdae._solver.inputs import joint_batch
from pmpdae._types import Floats, Ints, Mask

type Finer = Sequence[tuple[PDAE, Reader]]

# What is frozen is one stack of tables in the shape of the readings. These are its layers.
OFFSET, ROUGH, ORDER, SHARE = range(4)
SHAPE_LAYERS = slice(4, 4 + SHAPES)
SLOPE_LAYERS = slice(4 + SHAPES, None)


def read_finer(finer: Finer, problem: PDAE) -> tuple[Finer, list[float]]:
    """The pairs (problem, H), and by how much the cells shrink towards each."""
    pairs: list[Any] = list(finer) if isinstance(finer, list | tuple) else [finer]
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
        if fine.t0 != coarse.t0:
            raise ValueError(
                f"The problem of finer[{k}] starts at t0 = {fine.t0:g}, and the one before it at "
                f"{coarse.t0:g}. Let the problems differ in their meshes alone."
            )
    resolutions = [resolution_of(each) for each in problems] if pairs else []
    return pairs, [refinement(*each) for each in pairwise(resolutions)]


def finer_readings(
    pairs: Finer, scheme: Scheme, times: Times, table: tuple[int, ...], shape: Sequence[Size]
) -> list[TensorVariable]:
    """The predicted readings on each mesh, in this `shape`, which is at present that of `table`."""
    found = []
    for k, (problem, H) in enumerate(pairs):
        try:
            sensors = as_sensors(H, problem)
        except (TypeError, ValueError) as error:
            raise type(error)(f"In finer[{k}]: {error}") from None
        mean = read(problem, times, sensors, estimate(problem, scheme, times).mean)
        own = (*joint_batch(problem, times, sensors.batch), table[-2], sensors.size)
        sizes = zip(own[-2::-1], table[-2::-1], strict=False)
        fits = len(own) <= len(table) and all(size in (1, full) for size, full in sizes)
        if not fits or sensors.size != table[-1]:
            raise ValueError(
                f"finer[{k}] gives readings of shape {own}, and the first mesh {table}. Give each "
                "mesh the same batch, and an H of its own for the same sensors."
            )
        found.append(pt.broadcast_to(mean, shape))
    return found


def _require_same_unknowns(readings: list[TensorVariable], variables: list[TensorVariable]) -> None:
    """A finer mesh that lacked one would correct all of its effect away."""
    for k, table in enumerate(readings[1:]):
        behind = set(ancestors([table]))
        for missing in (x for x in variables if x not in behind):
            raise ValueError(
                f"finer[{k}] does not depend on {missing.name}, and the first mesh does. Build "
                "every problem and H from the same variables."
            )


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
        It broadcasts against them.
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
        shape: Sequence[Size],
    ) -> None:
        model = pm.modelcontext(None)
        self.name = anchor.name
        self.readings = readings
        self.variables = anchor.variables
        self._refinements = refinements
        self._gaps = gaps
        behind = set(ancestors(readings[:1]))
        _require_same_unknowns(readings, [x for x in self.variables if x in behind])
        self._moving = [x in behind and x.dtype.startswith("float") for x in self.variables]
        transforms = model.root.rvs_to_transforms
        self._positive = [isinstance(transforms.get(x), LogTransform) for x in self.variables]

        sizes = [pt.as_tensor(x, allow_xtensor_conversion=True).size for x in self.variables]
        tensors = [pt.broadcast_to(noise_sd, shape), *readings, *sizes]
        layers = SLOPE_LAYERS.start + anchor.values.shape[0]
        self.stack = anchor.frozen(tensors, (layers, *shape), self._compute)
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
        present = np.ones(sd.shape, bool) if self._gaps is None else ~self._gaps
        self._require_solved(tables[:, present])

        positive = np.repeat(np.array(self._positive, bool), sizes)
        origin = position.copy()
        origin[positive] = np.log(np.maximum(position[positive], np.finfo(float).tiny))

        def scaled_readings(coordinates: Vector) -> Floats:
            point = coordinates.copy()
            point[positive] = np.exp(coordinates[positive])
            return np.array(evaluate(point)[1 : 1 + count])[:, present] / sd[present]

        scales = np.where(positive, 1.0, _scales(origin, sizes))
        scales *= np.repeat(np.array(self._moving, bool), sizes)
        slopes = slopes_by_differences(
            scaled_readings, origin, tables[:, present] / sd[present], scales
        )
        self._require_solved(slopes)

        repeats = np.broadcast_to(present.sum(axis=-2, keepdims=True), present.shape)[present]
        found = correction(
            list(tables[:, present]),
            list(slopes * sd[present]),
            sd[present],
            self._refinements,
            repeats,
        )
        stack = np.zeros((SLOPE_LAYERS.start + position.size, *present.shape))
        stack[OFFSET, present] = found.offset - origin @ found.slopes
        stack[ROUGH, present] = found.rough
        stack[SHAPE_LAYERS, present] = found.shapes
        stack[SLOPE_LAYERS, present] = found.slopes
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
