"""What is measured of a state, and the table of readings."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import Numbers, as_array, as_tensor, is_symbolic, require_positive
from pmpdae._graphs.evaluation import current_value, shape_of
from pmpdae._graphs.operator import (
    Coefficients,
    Operator,
    Pattern,
    as_operator,
    from_pattern,
    matrix_shape,
)
from pmpdae._types import Floats, Mask


class Sensors(NamedTuple):
    """The map u ↦ H u from (..., time, state) to (..., time, sensor)."""

    size: int
    H: TensorVariable  # indices, a matrix, or the entries of a sparse one
    read: Callable[[TensorVariable, TensorVariable], TensorVariable]

    def __call__(self, u: TensorVariable) -> TensorVariable:
        return self.read(self.H, u)


def _all(H: TensorVariable, u: TensorVariable) -> TensorVariable:
    return u


def _indexed(H: TensorVariable, u: TensorVariable) -> TensorVariable:
    return u[..., H]


def _dense(H: TensorVariable, u: TensorVariable) -> TensorVariable:
    return u @ H.mT


def _sparse(pattern: Pattern, H: TensorVariable, u: TensorVariable) -> TensorVariable:
    return from_pattern(pattern, H[..., None, :]) @ u


def as_sensors(H: Coefficients | None, n: int) -> Sensors:
    if H is None:
        return Sensors(n, pt.constant(np.empty(0)), _all)
    shape = matrix_shape("H", H)
    if 0 in shape:
        raise ValueError(f"H must describe at least one sensor, but has shape {shape}.")
    if len(shape) < 2:
        index = _as_indices(H, n)
        return Sensors(int(index.type.shape[0]), index, _indexed)
    if shape[-1] not in (None, n) or shape[-2] is None:
        raise ValueError(f"H must have shape (sensors, n) = (sensors, {n}), but has {shape}.")
    if is_symbolic(H) and not sp.issparse(getattr(H, "data", None)):
        return Sensors(shape[-2], pt.specify_shape(as_tensor("H", H), shape), _dense)
    matrix: Operator = as_operator("H", H)
    return Sensors(shape[-2], matrix._values, partial(_sparse, matrix._pattern))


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
