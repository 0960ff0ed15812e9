"""The Op that reads a piecewise linear table."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise

from pmpdae._graphs.arrays import Size
from pmpdae._types import Array, Floats, Storage

OUTSIDE = (
    "Nothing is extrapolated. Extend the table, or ask for earlier times; a scheme of order 1 or 2 "
    "runs on to the first grid point at or after the last requested time."
)


def require_increasing(knots: Floats) -> None:
    if knots.size < 2:
        raise ValueError(f"interpolate needs at least two times, but got {knots.size}.")
    for k in np.flatnonzero(~(np.diff(knots) > 0))[:1]:
        raise ValueError(
            f"The times of a table must increase, but {knots[k]:g} at index {k} is followed by "
            f"{knots[k + 1]:g}. Sort them, and drop or average repeats."
        )


class Lookup(Op):
    """(knots, rows, t) → the interpolated row, its slope, and the interval, for t of any shape."""

    __props__ = ("rounding", "smooth")

    def __init__(self, rounding: float, smooth: bool = False) -> None:
        self.rounding = rounding  # relative slack at the two ends
        self.smooth = smooth  # whether a step may pass its knots

    def make_node(self, knots: TensorVariable, rows: TensorVariable, t: TensorVariable) -> Apply:
        row = pt.TensorType("float64", (*t.type.shape, rows.type.shape[1]))
        return Apply(self, [knots, rows, t], [row(), row(), t.type.clone(dtype="int64")()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Storage) -> None:
        knots, rows, t = inputs
        require_increasing(knots)
        if len(rows) != len(knots):
            raise ValueError(f"A table has {len(knots)} times, but {len(rows)} rows of values.")
        slack = self.rounding * max(abs(knots[0]), abs(knots[-1]))
        for bad in np.extract((t < knots[0] - slack) | (t > knots[-1] + slack), t)[-1:]:
            raise ValueError(
                f"t = {bad:.12g} lies outside the table, which has values from {knots[0]:.12g} "
                f"to {knots[-1]:.12g}. {OUTSIDE}"
            )
        k = np.clip(np.searchsorted(knots, t, "right") - 1, 0, knots.size - 2)
        slope = (rows[k + 1] - rows[k]) / (knots[k + 1] - knots[k])[..., None]
        outputs[0][0] = rows[k] + (t - knots[k])[..., None] * slope
        outputs[1][0], outputs[2][0] = slope, np.asarray(k)

    def infer_shape(self, node: Apply, shapes: Sequence[Sequence[Size]]) -> list[Sequence[Size]]:
        _, rows, t = shapes
        return [(*t, rows[1]), (*t, rows[1]), t]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True, False]] * 2 + [[True, False, False]]

    def pullback(
        self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]
    ) -> list[Variable]:
        (knots, rows, t), (_, slope, k) = inputs, outputs
        value_bar, slope_bar = (
            slope.zeros_like() if isinstance(bar.type, DisconnectedType) else bar
            for bar in cotangents[:2]
        )
        offset, width = (t - knots[k])[..., None], (knots[k + 1] - knots[k])[..., None]
        right = (value_bar * offset + slope_bar) / width
        left = value_bar - right
        rows_bar = rows.zeros_like()[k].inc(left)[k + 1].inc(right)
        knots_bar = knots.zeros_like()[k].inc(-(left * slope).sum(-1))
        knots_bar = knots_bar[k + 1].inc(-(right * slope).sum(-1))
        if isinstance(cotangents[0].type, DisconnectedType):
            return [knots_bar, rows_bar, DisconnectedType()()]
        return [knots_bar, rows_bar, (value_bar * slope).sum(-1)]


@_vectorize_node.register(Lookup)
def _vectorize_lookup(
    op: Lookup, node: Apply, knots: TensorVariable, rows: TensorVariable, t: TensorVariable
) -> Apply:
    if knots.ndim == 1 and rows.ndim == 2:
        return op.make_node(knots, rows, t)
    own = node.inputs[2].ndim  # the axes of t that are no batch
    knots = pt.expand_dims(knots, tuple(range(-1 - own, -1)))
    rows = pt.expand_dims(rows, tuple(range(-2 - own, -2)))
    return Blockwise(op, signature="(k),(k,c),()->(c),(c),()").make_node(knots, rows, t)
