"""The shapes of a `Trajectory`'s noise, as data: its draws of xi mean nothing without them."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile import SharedVariable

from pmpdae._bayes.dims import store
from pmpdae._bayes.record import Record
from pmpdae._graphs.evaluation import current_value, is_fixed
from pmpdae._kernels.linking import Matrix
from pmpdae._problem.pdae import PDAE, parts_of, with_parts

SAME = 1e-6  # the relative distance between modes that were computed on different machines


def with_stored_shapes(name: str, problem: PDAE, state_dim: str) -> tuple[PDAE, str | None]:
    """The problem on the model's data `<name>_shapes`, and their name.

    Shapes that follow from the model's own data or unknowns are in the trace already.
    """
    model, parts = pm.modelcontext(None), parts_of(problem)
    if parts.noise is None or not is_fixed(parts.noise):
        return problem, None
    dim = model.name_for(f"{name}_shape")
    model.add_coord(dim, np.arange(parts.sources))
    stored = store(f"{name}_shapes", parts.noise, (state_dim, dim))
    shapes = pt.specify_shape(model[stored], (parts.n, parts.sources))
    return with_parts(problem, replace(parts, noise=shapes)), stored


def _is_same_noise(one: Matrix, other: Matrix) -> bool:
    """Whether their covariances Φ Φᵀ agree, as for modes with other signs, or turned."""
    if one.shape != other.shape:
        return False
    left, _, right = np.linalg.svd(one.T @ other)
    return bool(np.linalg.norm(one @ left @ right - other) <= SAME * np.linalg.norm(other))


def take_fitted_shapes(record: Record, idata: xr.DataTree, model: pm.Model) -> None:
    """Give the model the trace's shapes in place of its own. That leaves its posterior as it is."""
    if record.shapes is None or record.shapes not in idata["constant_data"]:
        return
    fitted = idata["constant_data"].dataset[record.shapes].values
    data = model.named_vars.get(record.shapes)
    if data is None:
        raise ValueError(
            f"The trace's {record.name} has its noise in {fitted.shape[1]} shapes, but the "
            "model's has none. Give its problem noise= as it was fitted."
        )
    own = current_value(data)
    if isinstance(data, SharedVariable) and _is_same_noise(own, fitted):
        data.set_value(fitted)
    elif not np.array_equal(own, fitted):
        raise ValueError(
            f"The trace's {record.name} has other shapes of noise than the model's. Build its "
            f"problem with noise=idata.constant_data['{record.shapes}'].values."
        )
