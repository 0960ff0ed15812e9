"""The arguments `point` and `random_seed`, which several functions take alike."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable

from pmpdae._graphs.evaluation import evaluate, read_point
from pmpdae._problem.checks import require_well_posed
from pmpdae._problem.pdae import PDAE, parts_of, with_tensors
from pmpdae._solver import paths
from pmpdae._types import Array

type Seed = int | np.random.Generator | np.random.RandomState | None
type Point = Mapping[str, ArrayLike] | None


def entropy_of(random_seed: Seed) -> int:
    """One number from which each draw's own stream is derived."""
    if isinstance(random_seed, np.random.RandomState):
        return int(random_seed.randint(2**31))
    try:
        return int(np.random.default_rng(random_seed).integers(2**63))
    except (TypeError, ValueError):
        raise TypeError(
            f"random_seed must be a non-negative integer or a Generator, but is {random_seed!r}."
        ) from None


def at_point(problem: PDAE, point: Point, *others: Variable) -> tuple[PDAE, list[Array]]:
    """The problem with numbers in place of the model's variables, and the values of `others`."""
    if point is not None and not hasattr(point, "items"):
        raise TypeError(f"point must map names to values, but is {point!r:.60}.")
    parts = parts_of(problem)
    tensors, count = [*parts.tensors, *others], len(parts.tensors)
    with paths.raising_failures():
        values = evaluate(tensors, read_point(tensors, point))
    for name, value in zip(("A", "M", "B", "f", "f", "u0"), values[1:7], strict=True):
        if not np.isfinite(value).all() and (name != "f" or np.isnan(value).any()):
            raise ValueError(
                f"{name} holds NaN or inf at this point. Check the values it is given."
            )
    fixed = with_tensors(problem, values[:count])
    changed = any(x.owner or x.name for x in (parts.M._values, parts.B._values))
    require_well_posed(parts_of(fixed), matrices=changed)
    return fixed, values[count:]
