"""The times of readings or events: read once from what the user gave, and passed on as a value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import Numbers, as_tensor, is_single, with_inert_padding
from pmpdae._graphs.evaluation import current_value, fold, probe, shape_of
from pmpdae._types import Array


@dataclass(frozen=True, eq=False)
class Times:
    """Times of shape (*batch, time), with NaN for padding."""

    tensor: TensorVariable  # single precision stays, since it decides what is on the grid
    source: Variable | None = None  # the user's own variable, which may be a `pm.Data`

    @cached_property
    def double(self) -> TensorVariable:
        return fold(self.tensor.astype("float64"))

    @property
    def rounding(self) -> float:
        """The relative precision in which they were given."""
        return float(np.finfo(self.tensor.dtype).eps)

    @cached_property
    def shape(self) -> tuple[int | None, ...]:
        return shape_of(self.tensor)

    @cached_property
    def _drawn(self) -> Array | None:
        found = probe([self.tensor])
        return None if found is None else np.asarray(found[0])

    @property
    def typical(self) -> Array:
        """Their values; or, if they hold unknowns, those at a draw from the priors."""
        if self._drawn is None:
            raise ValueError(
                "times may depend on a model's variables and data, but on no free input."
            )
        return self._drawn

    def like(self, tensor: TensorVariable) -> "Times":
        """Other times, computed from these and so of the same precision."""
        return Times(fold(tensor.astype(self.tensor.dtype)))

    def unpadded(self, t0: float) -> "Times":
        """With each member's last time in place of NaN, which would spoil the gradients."""
        if self._drawn is not None and not np.isnan(self._drawn).any():
            return self
        t = self.tensor
        last = pt.switch(pt.isnan(t), np.array(t0, t.dtype), t).max(axis=-1, keepdims=True)
        return self.like(pt.switch(pt.isnan(t), disconnected_grad(last), t))

    def pad(self, table: TensorVariable) -> TensorVariable:
        """A table (*batch, time, anything), with NaN where the times have it."""
        padding = fold(pt.isnan(self.tensor)[..., None])
        present = current_value(padding)
        if present is not None and not present.any():
            return table
        return pt.switch(padding, np.array(np.nan, table.dtype), table)


def read_times(times: Numbers, name: str = "times", *, empty: bool = False) -> Times:
    """With `empty`, there need be no time at all."""
    tensor = with_inert_padding(pt.atleast_1d(as_tensor(name, times, gaps=True)))
    if not empty and shape_of(tensor)[-1] == 0:
        raise ValueError(f"{name} must be a non-empty vector, but has shape {shape_of(tensor)}.")
    present = current_value(tensor)
    if not empty and present is not None and present.size and np.isnan(present).all():
        raise ValueError(f"{name} must be finite, but holds nothing but NaN.")
    tensor = fold(tensor.astype("float32" if is_single(times) else "float64"))
    return Times(tensor, times if isinstance(times, Variable) else None)
