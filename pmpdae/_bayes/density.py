"""A log density as a function of one flat vector, for optimisers and importance weights."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable

from pmpdae._kernels.linking import Matrix, Vector
from pmpdae._ops.lean import lean_interpreter
from pmpdae._ops.rejection import rejecting
from pmpdae._types import Array

type Slope = Callable[[Vector], tuple[float, Vector]]  # a log density, and its gradient

OUT_OF_DOMAIN = (ValueError, MemoryError, np.linalg.LinAlgError)  # where a density counts as zero
_DIFFERENCE = 0.02  # of a coordinate's scale: wide, since a solver's error is rough


class Layout:
    """The places of a graph's inputs in a *point*: a vector that holds them side by side.

    Parameters
    ----------
    example : dict
        A value for each input, which tells its shape.

    Attributes
    ----------
    inputs : list of variables
    continuous : boolean array of shape (size,)
    """

    def __init__(self, example: Mapping[Variable, Array]) -> None:
        self.inputs = list(example)
        self._shapes = [np.shape(each) for each in example.values()]
        sizes = [np.size(each) for each in example.values()]
        self._ends = np.cumsum(sizes, dtype=int)
        self.continuous = np.repeat(np.array([_is_real(x) for x in self.inputs], bool), sizes)

    def join(self, values: Sequence[Array]) -> Vector:
        return np.concatenate([np.empty(0), *map(np.ravel, values)])

    def split(self, point: Vector) -> list[Array]:
        parts = np.split(point, self._ends)[:-1]
        return [
            part.reshape(shape).astype(x.dtype)
            for x, shape, part in zip(self.inputs, self._shapes, parts, strict=True)
        ]

    def function(self, outputs: Sequence[Variable]) -> Callable[[Vector], list[Array]]:
        """From a point to the values of `outputs`."""
        run = lean_interpreter(self.inputs, outputs)
        return lambda point: run(*self.split(point))


def _is_real(variable: Variable) -> bool:
    return bool(variable.dtype.startswith("float"))


class FlatDensity:
    """A log density over points. It is −∞ where a solve fails or a parameter leaves its domain.

    Parameters
    ----------
    graph : scalar tensor
        Of the layout's inputs.
    tick : function
        It is called after each evaluation, to count them or to show progress.
    """

    def __init__(
        self, graph: Variable, layout: Layout, tick: Callable[[], None] = lambda: None
    ) -> None:
        self.graph = rejecting(graph)
        self.layout = layout
        self._tick = tick

    @cached_property
    def _value(self) -> Callable[[Vector], list[Array]]:
        return self.layout.function([self.graph])

    def at(self, point: Vector) -> float:
        function = self._value
        try:
            return float(np.fmax(function(point)[0], -np.inf))
        except OUT_OF_DOMAIN:
            return -np.inf
        finally:
            self._tick()

    def __call__(self, points: Matrix) -> Vector:
        return np.array([self.at(each) for each in points])

    @cached_property
    def slope(self) -> Slope | None:
        """With the gradient, which is zero in discrete entries. None if the graph has none."""
        real = [x for x in self.layout.inputs if _is_real(x)]
        try:
            gradients = pytensor.grad(self.graph, real, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            return None
        tensors = [pt.as_tensor(x, allow_xtensor_conversion=True) for x in gradients]
        function = self.layout.function([self.graph, *tensors])

        def value_and_gradient(point: Vector) -> tuple[float, Vector]:
            gradient = np.zeros_like(point)
            try:
                value, *parts = function(point)
            except OUT_OF_DOMAIN:
                return -np.inf, gradient
            finally:
                self._tick()
            gradient[self.layout.continuous] = self.layout.join(parts)
            if not np.isfinite(gradient).all():
                return -np.inf, np.zeros_like(point)
            return float(np.fmax(value, -np.inf)), gradient

        return value_and_gradient

    def slope_by_differences(self, scale: Vector) -> Slope:
        """For a few entries this costs less than building the gradient. `scale` is their spread."""
        moving = np.flatnonzero(self.layout.continuous)

        def value_and_gradient(point: Vector) -> tuple[float, Vector]:
            gradient = np.zeros_like(point)
            for k in moving:
                step = np.zeros_like(point)
                step[k] = _DIFFERENCE * scale[k]
                gradient[k] = (self.at(point + step) - self.at(point - step)) / (2 * step[k])
            return self.at(point), np.where(np.isfinite(gradient), gradient, 0.0)

        return value_and_gradient
