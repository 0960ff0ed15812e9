"""The times at which a function of time may hide a narrow feature.

No sampling of a pulse is sure to hit it. But a formula makes a narrow pulse from parts that vary
slowly: exp(−((t − c) / w)²) peaks where t − c vanishes, and sin(t)¹⁰⁰⁰ where the sine turns. So the
landmarks are the zeros and turning points of each part of the formula, and its tables' knots.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FrozenFunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pmpdae._graphs.evaluation import interpreter
from pmpdae._graphs.lookup import Lookup
from pmpdae._kernels.linking import Matrix, Vector
from pmpdae._types import Array, Floats, Storage

# As shares of the span. The early ones serve formulas in log t.
_SAMPLES = np.union1d(np.linspace(0, 1, 1025), np.geomspace(1e-12, 1e-3, 40))
_ZOOMS = 1e-4, 3e-6  # the distances from each landmark at which further rounds sample
_APART = 1e-10
MOST_ENTRIES = 2000  # of a larger array, so many are followed
_AT_ONCE = 128  # times, which bounds the memory for a field

type Sampler = Callable[..., list[Floats]]
_ZERO = pt.constant(np.zeros(1))


@cache
def _sampler(graph: FrozenFunctionGraph) -> Sampler:
    """(times, *captured) → each part's values over time, and the levels that matter for it."""
    t, *captured = inputs = [each.type() for each in graph.inputs]
    moving, levels = {t}, []
    for node in toposort(graph.bind(inputs)):
        if not moving.isdisjoint(node.inputs):
            moving.update(node.outputs)
            x = node.outputs[0]
            if isinstance(x.type, pt.TensorType) and x.dtype.startswith("float"):
                levels.append((x, _ZERO))
            if isinstance(node.op, Lookup) and node.op.smooth:
                levels.append((node.inputs[2], node.inputs[0]))
    times = pt.dvector()
    parts = vectorize_graph([x + t.zeros_like() for x, _ in levels], {t: times})
    return interpreter([times, *captured], [*parts, *(each for _, each in levels)])


def _crossings(t: Vector, x: Matrix, levels: Vector) -> Vector:
    below = np.searchsorted(levels, x)
    passed = np.abs(np.diff(below, axis=0))
    rows, columns = np.nonzero(passed)
    counts = passed[rows, columns]
    rows, columns = rows.repeat(counts), columns.repeat(counts)
    rank = np.arange(rows.size) - (counts.cumsum() - counts).repeat(counts)
    level = levels[np.minimum(below[rows, columns], below[rows + 1, columns]) + rank]
    left, right = x[rows, columns], x[rows + 1, columns]
    crossed = x.min(axis=0)[columns] < level  # and not just left, as where a tail underflows
    return (t[rows] + np.diff(t)[rows] * (level - left) / (right - left))[crossed]


def _turns(t: Vector, x: Matrix) -> Vector:
    """The vertices of parabolas. Changes that may be rounding are taken for none."""
    change = np.diff(x, axis=0)
    slope = change / np.diff(t)[:, None]
    clear = np.abs(change) > 1e-13 * np.abs(x[1:])
    sign = np.sign(slope)
    sign[:-1] = np.where(sign[:-1], sign[:-1], sign[1:])  # a peak midway between two samples
    turning = (sign[:-1] * sign[1:] < 0) & (clear[:-1] | clear[1:])
    rows, columns = np.nonzero(turning)
    middles, left, right = (t[:-1] + t[1:]) / 2, slope[rows, columns], slope[rows + 1, columns]
    return middles[rows] + np.diff(middles)[rows] * left / (left - right)


def _thinned(x: Floats) -> Matrix:
    flat = x.reshape(len(x), -1)
    return flat[:, :: max(1, -(-flat.shape[1] // MOST_ENTRIES))]


def _found(sampler: Sampler, t: Vector, captured: Sequence[Array]) -> Iterator[Vector]:
    for start in range(0, t.size - 1, _AT_ONCE):
        some = t[start : start + _AT_ONCE + 3]  # a turn needs its neighbours
        values = sampler(some, *captured)
        for x, levels in zip(values, values[len(values) // 2 :], strict=False):
            yield from (_crossings(some, _thinned(x), levels), _turns(some, _thinned(x)))


def _distinct(t: Vector, first: float, last: float) -> Vector:
    gap = max(_APART * (last - first), 1e-14 * abs(last))
    t = np.sort(t[(t > first + gap) & (t < last - gap)])
    return t[np.diff(t, prepend=-np.inf) > gap]


def landmarks(
    graph: FrozenFunctionGraph, first: float, last: float, captured: Sequence[Array]
) -> Vector:
    """Those between the two times, in order."""
    if not graph.outputs or not first < last < np.inf:
        return np.empty(0)
    span, sampler = last - first, _sampler(graph)
    t = np.unique(np.minimum(first + span * _SAMPLES, last))
    for zoom in *_ZOOMS, 0:
        with np.errstate(all="ignore"):
            found = np.concatenate([[], *_found(sampler, t, captured)])
        found = _distinct(found, first, last)
        if not found.size:
            break
        near = np.concatenate([t, found - zoom * span, found, found + zoom * span])
        t = np.concatenate([[first], _distinct(near, first, last), [last]])
    return found


class Landmarks(Op):
    """(the first time, the last, *what the function captures) → its landmarks"""

    __props__ = ("graph",)

    def __init__(self, graph: FrozenFunctionGraph) -> None:
        self.graph = graph

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Storage) -> None:
        outputs[0][0] = landmarks(self.graph, float(inputs[0]), float(inputs[1]), inputs[2:])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False] for _ in node.inputs]

    def pullback(self, inputs: list[Variable], *_: list[Variable]) -> list[TensorVariable]:
        return [DisconnectedType()() for _ in inputs]
