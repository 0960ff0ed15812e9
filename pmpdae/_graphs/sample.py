"""Typical values of everything in a graph, from which its shapes and its structure are read."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort, walk

from pmpdae._graphs.evaluation import is_random, probe, runner, unknowns
from pmpdae._types import Array


class Unknowable(Exception):
    """A graph cannot be evaluated, since an input has neither a value nor a shape."""


class Sample:
    """Variables are drawn from their priors. Other inputs are near 1, if their shape is known."""

    def __init__(self, given: Mapping[Variable, ArrayLike], seed: int = 0) -> None:
        self.values: dict[Variable, Array] = {x: np.asarray(v) for x, v in given.items()}
        self._seed, self._rng = seed, np.random.default_rng(seed)

    def __getitem__(self, x: Variable) -> Array:
        if x not in self.values:
            known = self._nearest_known(x)
            for free in unknowns([x], known):
                self.values[free] = self._invent(free)
                known.append(free)
            for node in toposort([x], blockers=known):
                self._run(node)
        return self._known(x)

    def _nearest_known(self, x: Variable) -> list[Variable]:
        """Where a walk up from x can stop. Handing it all values would cost their number."""

        def parents(y: Variable) -> list[Variable]:
            return y.owner.inputs if y.owner and y not in self.values else []

        return [each for each in walk([x], parents) if each in self.values]

    def _run(self, node: Apply) -> None:
        try:
            with np.errstate(all="ignore"):
                results = runner(node)([self._known(each) for each in node.inputs])
        except (ValueError, IndexError, AssertionError) as error:
            raise Unknowable(str(error)) from error
        self.values.update(zip(node.outputs, results, strict=True))

    def _known(self, x: Variable) -> Array:
        if x in self.values:
            return self.values[x]
        return x.data if isinstance(x, Constant) else x.get_value(borrow=True)

    def _invent(self, x: Variable) -> Array:
        if is_random(x) and (drawn := probe([x], self._seed + len(self.values))) is not None:
            return drawn[0]
        if None in x.type.shape:
            raise Unknowable(f"{x} has the unknown shape {x.type.shape}")
        return np.asarray(self._rng.uniform(0.5, 1.5, x.type.shape), x.type.dtype)
