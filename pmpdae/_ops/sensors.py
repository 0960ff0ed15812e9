"""What an `Observed` measures of a solution: weighted sums of the states, or any function."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.fg import FrozenFunctionGraph
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors, truncated_graph_inputs
from pytensor.tensor import TensorVariable

from pmpdae._analysis.members import member_of
from pmpdae._graphs.arrays import Numbers, as_tensor, is_symbolic
from pmpdae._graphs.evaluation import current_value, shape_of
from pmpdae._graphs.operator import Coefficients, Pattern, as_operator, from_pattern, matrix_shape
from pmpdae._graphs.precision import double_precision
from pmpdae._problem.pdae import PDAE
from pmpdae._problem.tracing import trace

type Reader = Coefficients | Callable[..., Numbers] | None  # the user's H


@dataclass(frozen=True, eq=False)
class Sensors:
    """A map from a solution to its readings, parted from the tensors that tie it to a model."""

    size: int
    tensors: tuple[Variable, ...]  # indices, a matrix, or what a function captures
    read: Callable[..., TensorVariable]  # (*tensors, u) if it is linear, or else (tensors, t, u, λ)
    is_linear: bool = True
    uses_multiplier: bool = False
    batch: tuple[int, ...] = ()  # of a function
    unread: frozenset[int] = frozenset()  # the states that it is known to leave out

    def __call__(
        self, t: TensorVariable, u: TensorVariable, multiplier: TensorVariable | None
    ) -> TensorVariable:
        """From (*batch, time), (*batch, time, state) and the like to (*batch, time, sensor)."""
        if self.is_linear:
            return self.read(*self.tensors, u)
        return self.read(self.tensors, t, u, multiplier)


def as_sensors(H: Reader, problem: PDAE) -> Sensors:
    n = problem.n
    if H is None:
        return Sensors(n, (), _all)
    if callable(H):
        return _of_function(H, problem)
    shape = matrix_shape("H", H)
    if 0 in shape:
        raise ValueError(f"H must describe at least one sensor, but has shape {shape}.")
    if len(shape) < 2:
        index = _as_indices(H, n)
        unread = _all_but(index.data % n if isinstance(index, Constant) else range(n), n)
        return Sensors(int(index.type.shape[0]), (index,), _indexed, unread=unread)
    if shape[-1] not in (None, n) or shape[-2] is None:
        raise ValueError(f"H must have shape (sensors, n) = (sensors, {n}), but has {shape}.")
    if is_symbolic(H) and not sp.issparse(getattr(H, "data", None)):
        return Sensors(shape[-2], (pt.specify_shape(as_tensor("H", H), shape),), _dense)
    matrix = as_operator("H", H)
    unread = _all_but(matrix._pattern.columns, n)
    return Sensors(shape[-2], (matrix._values,), partial(_sparse, matrix._pattern), unread=unread)


def _all_but(states: Iterable[int], n: int) -> frozenset[int]:
    return frozenset(range(n)).difference(states)


def _all(u: TensorVariable) -> TensorVariable:
    return u


def _indexed(H: TensorVariable, u: TensorVariable) -> TensorVariable:
    return u[..., H]


def _dense(H: TensorVariable, u: TensorVariable) -> TensorVariable:
    return u @ H.mT


def _sparse(pattern: Pattern, H: TensorVariable, u: TensorVariable) -> TensorVariable:
    return from_pattern(pattern, H[..., None, :]) @ u


def _as_indices(H: Coefficients, n: int) -> TensorVariable:
    given: Any = current_value(H) if isinstance(H, Variable) else H
    index = np.atleast_1d(given)
    if index.dtype == bool and index.size == n and index.any() and not isinstance(H, Variable):
        index = np.flatnonzero(index)
    if index.dtype.kind not in "iu":
        raise TypeError(
            f"H must be a matrix, or whole numbers that index the {n} states, but is {H!r:.60}. "
            "For one weighted sum of the states, pass a matrix with one row: H[None]."
        )
    if index.min() < -n or index.max() >= n:
        raise ValueError(
            f"H holds the index {index[np.abs(index + 0.5).argmax()]}, but there are {n} states. "
            f"Give indices from 0 to {n - 1}."
        )
    if isinstance(H, Variable):
        return pt.specify_shape(pt.atleast_1d(H), index.shape)
    return pt.constant(index.astype(np.int64))


def _takes_three(function: Callable[..., object]) -> bool:
    """One that has no use for the multiplier may leave it out, as f does."""
    try:
        inspect.signature(function).bind(None, None, None)
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True


def _of_function(H: Callable[..., Numbers], problem: PDAE) -> Sensors:
    t = pt.dscalar("t")
    u = pt.tensor("u", dtype="float64", shape=(problem.n,))
    multiplier = pt.tensor("multiplier", dtype="float64", shape=(problem.m,))
    arguments = [t, u, multiplier]
    graph = pt.atleast_1d(trace("H", H, *arguments[: 3 if _takes_three(H) else 2]))

    behind = set(ancestors([graph]))
    if multiplier in behind and not problem.m:
        raise ValueError(
            "H reads the multiplier, but the problem has no B. The multipliers of algebraic "
            "equations, as in a mechanism, are among the states."
        )
    if behind.isdisjoint([u, multiplier]):
        raise ValueError("H(t, u, multiplier) must depend on u or on the multiplier, but does not.")
    *batch, size = shape = _shape_of_result(graph, arguments, problem.t0)

    # As in f, member k of a batch takes row k of the result, at its own states.
    members = [pt.lscalar() for _ in batch]
    with double_precision():
        graph = member_of(pt.specify_shape(graph, shape), arguments, members)
    inputs = [*arguments, *members]
    used = [x for x in inputs if x in set(ancestors([graph]))]
    outer = truncated_graph_inputs([graph], used)
    captured = tuple(x for x in outer if x not in inputs and not isinstance(x, Constant))
    function = FrozenFunctionGraph.from_io([*inputs, *captured], [graph])
    read = partial(_at_each_time, function, shape)
    return Sensors(size, captured, read, False, multiplier in behind, tuple(batch))


def _shape_of_result(
    graph: TensorVariable, arguments: Sequence[TensorVariable], t0: float
) -> tuple[int, ...]:
    t, *vectors = arguments
    example = {t: pt.constant(np.float64(t0))}
    example |= {x: pt.constant(np.ones(x.type.shape)) for x in vectors}
    try:
        shape = shape_of(graph_replace(graph, example, strict=False))
    except (ValueError, IndexError) as error:
        raise ValueError(f"H(t, u, multiplier) cannot be evaluated at t0: {error}") from None
    if not all(shape):
        raise ValueError(
            f"H(t, u, multiplier) must give one reading or more, but has shape {shape}. Where a "
            "size is unknown, use pt.specify_shape."
        )
    return tuple(size or 0 for size in shape)


@double_precision()
def _at_each_time(
    function: FrozenFunctionGraph,
    shape: tuple[int, ...],
    captured: Sequence[Variable],
    t: TensorVariable,
    u: TensorVariable,
    multiplier: TensorVariable | None,
) -> TensorVariable:
    members = [pt.constant(each[..., None]) for each in np.indices(shape[:-1], sparse=True)]
    tables = [t, u, multiplier, *members]
    inputs = [each.type() for each in function.inputs[: len(tables)]]
    (graph,) = function.bind([*inputs, *captured])
    given = {x: table for x, table in zip(inputs, tables, strict=True) if table is not None}
    return pt.specify_shape(vectorize_graph(graph, given), (..., shape[-1]))
