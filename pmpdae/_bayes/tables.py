"""The table of readings, and the tables that go with it."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import Numbers, as_array, as_tensor, is_symbolic, require_positive
from pmpdae._graphs.evaluation import current_value, shape_of
from pmpdae._types import Floats, Mask


def as_readings(
    observed: Numbers, times: int, sensors: int
) -> tuple[Floats | TensorVariable, tuple[int, ...]]:
    """An array with NaN in its gaps, or a tensor, and its shape (..., time, sensor)."""
    if isinstance(observed, Variable):
        readings, present = observed, current_value(observed)
        if present is None or not np.isfinite(present).all():
            raise ValueError(
                "observed must be numbers or pm.Data, with no NaN in the latter, but is "
                f"{observed}. Pass a table with gaps as an array."
            )
    else:
        readings = present = as_array("observed", _with_nan(observed), gaps=True)
        if np.isnan(present).all():
            raise ValueError("observed holds no reading: it is empty, or NaN throughout.")
    if sensors == 1 and present.shape[-1:] == (times,) and present.shape[-2:] != (times, 1):
        readings, present = readings[..., None], present[..., None]
    if present.shape[-2:] != (times, sensors):
        raise ValueError(
            f"observed must have shape (time, sensor) = ({times}, {sensors}) after any batch "
            f"dimensions, but has shape {present.shape}. Put NaN where a sensor was not read."
        )
    return readings, present.shape


def _with_nan(table: Any) -> Any:
    """pandas has a missing value of its own."""
    numeric = hasattr(table, "select_dtypes") and table.select_dtypes("number").shape == table.shape
    if numeric or getattr(getattr(table, "dtype", None), "na_value", None) is not None:
        return table.astype(float)
    return table


def like_readings(name: str, given: Numbers, observed: Numbers | None, ndim: int) -> Numbers:
    """With the sensor's axis added, if `observed` came without it and so did `given`."""
    if observed is None or (own := np.ndim(observed)) == ndim:
        return given
    table = as_tensor(name, given) if is_symbolic(given) else as_array(name, given, gaps=True)
    return table[..., None] if 0 < table.ndim <= own else given


def as_positive_table(
    name: str, given: Numbers, shape: tuple[int, ...], gaps: Mask | None
) -> TensorVariable:
    """`noise_sd` or `correlation_time`, checked against the readings' shape."""
    if gaps is not None and not is_symbolic(given):
        given = as_array(name, given, gaps=True)
        if given.shape == gaps.shape:  # a gap needs none
            given[gaps & np.isnan(given)] = 1.0
    tensor = as_tensor(name, given)
    own = shape_of(tensor)
    pairs = zip(own[::-1], shape[::-1], strict=False)
    if len(own) > len(shape) or any(size not in (None, 1, full) for size, full in pairs):
        raise ValueError(
            f"{name} must broadcast to the readings' shape (..., time, sensor) = {shape}, but "
            f"has shape {own}. For one value at each time, use {name}[:, None]."
        )
    needed = gaps is not None and own == gaps.shape
    require_positive(name, tensor[~gaps] if needed else tensor)  # type: ignore[operator]
    return pt.specify_broadcastable(tensor, *(k for k, size in enumerate(own) if size == 1))
