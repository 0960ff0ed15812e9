"""A Gaussian likelihood that carries the solver's error."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pmpdae._bayes.dims import active_model, register_dims, register_times
from pmpdae._bayes.record import register_record
from pmpdae._bayes.sensors import Sensors, as_noise_sd, as_readings, as_sensors
from pmpdae._ops.extrapolate import labelled_richardson
from pmpdae._problem.arrays import sizes
from pmpdae._problem.evaluation import current_value, fold, shape_of
from pmpdae._problem.pdae import PDAE
from pmpdae._schemes.base import Scheme
from pmpdae._solver.inputs import grid_of


def _predicted_readings(
    name: str, problem: PDAE, scheme: Scheme, times: Any, sensors: Sensors
) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
    """H mean, the square of its solver error, and the constraint residual.

    The estimate at one time can vanish while the error does not: where it changes sign, and at
    every other step of an undamped oscillation. So its square is averaged with those one step
    before and after, as far as the grid goes.
    """
    grid = grid_of(problem, scheme, times)
    t, dt, first, last = grid.times, np.float64(scheme.dt), grid.points[0], grid.points[-1]
    window = fold(pt.concatenate([pt.maximum(t - dt, first), t, pt.minimum(t + dt, last)]))
    mean, error, residual = labelled_richardson(name, problem, scheme, window)
    count, square = sizes(t)[0], sensors(error) ** 2
    before, now, after = (square[..., k * count : (k + 1) * count, :] for k in range(3))
    return sensors(mean[..., count : 2 * count, :]), (before + 2 * now + after) / 4, residual


def _batch_of(mean: TensorVariable, problem: PDAE, table: tuple[int, ...]) -> tuple[int, ...]:
    """The batch of the readings, which may repeat the problem's."""
    own = problem._batch if mean.ndim == len(problem._batch) + 2 else shape_of(mean)[:-2]
    given = table[:-2] if table else own
    pairs = zip(own[::-1], given[::-1], strict=False)
    if len(own) > len(given) or any(size not in (1, full) for size, full in pairs):
        raise ValueError(
            f"The problem is a batch of shape {own}, so observed needs those dimensions before "
            f"time and sensor, but has shape {table}."
        )
    return given  # type: ignore[return-value]


def _without_gaps(name: str, readings: Any, *tables: TensorVariable) -> list[Any]:
    """The dimension of the readings that exist, their values, and each table's entries there."""
    model, places = pm.modelcontext(None), np.flatnonzero(~np.isnan(readings))
    dim = f"{model.name_for(name)}_reading"
    model.add_coord(dim, np.arange(places.size))
    pm.Data(f"{name}_index", places, dims=dim)
    unchanged = CheckAndRaise(
        ValueError, f"{name} has gaps, which fix its number of times. For others, use predict."
    )
    flat = [unchanged(each, pt.eq(each.size, readings.size)).ravel()[places] for each in tables]
    return [dim, readings.ravel()[places], *flat]


def Observed(
    name: str,
    problem: PDAE,
    scheme: Scheme,
    times: Any,
    *,
    H: Any = None,
    noise_sd: Any,
    observed: Any,
    dims: Any = None,
) -> TensorVariable:
    """Add readings of H u to the model, with the solver's error beside the sensors' noise.

    Each reading is Normal(mean, noise_sd² + error²), with no latent variables. The problem is
    solved with dt, dt / 2 and dt / 4, and extrapolated from each pair. The finer result gives the
    mean. The error is the distance between the two, times the root of the number of readings: a
    solver's error does not average out over readings as noise does.

    The trace gets `<name>_mean` and `<name>_error`, of shape (*batch, time, sensor), and with
    constraints `<name>_residual`.

    Parameters
    ----------
    times : array or pm.Data of shape (time,)
        In any order, on the grid or off it.
    H : matrix of shape (sensor, n), or integers of shape (sensor,), optional
        The sensors, as weights of the states or as their indices. By default all states are read.
    noise_sd : float, array or tensor
        It broadcasts against `observed`.
    observed : array or pm.Data of shape (*batch, time, sensor), or None
        In an array, NaN marks a sensor that was not read at that time. The variable is then the
        vector of the other readings, and `<name>_index` holds their places in the flattened
        table. None leaves it unobserved, to simulate data or for `pm.observe`.
    dims : tuple of str, optional
        Names for time and sensor, after any for the batch; by default `<name>_time` and
        `<name>_sensor`.

    Returns
    -------
    TensorVariable
        The observed variable.
    """
    model, real = active_model("Observed"), pytensor.config.floatX
    if not isinstance(name, str):
        raise TypeError(f"Observed takes a name first, but got {name!r}.")
    exact = grid_of(problem, scheme, times).times
    if (present := current_value(exact)) is None:
        raise ValueError("times must be numbers or pm.Data, but depend on an unknown.")
    sensors, count = as_sensors(H, problem.n)
    readings, table = (None, ()) if observed is None else as_readings(observed, present.size, count)
    mean, square, residual = _predicted_readings(
        model.name_for(name), problem, scheme, times, sensors
    )
    batch = _batch_of(mean, problem, table)
    noise = as_noise_sd(noise_sd, (*batch, present.size, count), readings)

    dims = register_dims(name, dims, batch, times, "sensor", count)
    shape = (*batch, *sizes(exact), count)
    gaps = int(np.isnan(readings).sum()) if isinstance(readings, np.ndarray) else 0
    # An error e that N readings share has covariance e eᵀ, and N diag(e²) is no less in any
    # direction. So bounded, it keeps the readings independent, as pointwise likelihoods need.
    variance = square * fold(pt.as_tensor(math.prod(shape) - gaps).astype("float64"))
    # As in pm.Normal, a noise_sd that a sampler proposes must be positive.
    sd = pt.sign(noise) * pt.sqrt(noise**2 + variance)
    mean, error, sd = (
        pt.broadcast_to(each, shape).astype(real) for each in (mean, pt.sqrt(variance), sd)
    )
    mean = pm.Deterministic(f"{name}_mean", mean, dims=dims)
    error = pm.Deterministic(f"{name}_error", error, dims=dims)
    if problem.m:
        residual = pm.Deterministic(f"{name}_residual", residual.max().astype(real))
    register_record(
        "Observed",
        name,
        problem,
        scheme,
        time_dim=dims[-2],
        times_variable=register_times(name, times, dims[-2]),
        residual=residual.name if problem.m else None,
        mean=mean.name,
        error=error.name,
    )
    if gaps:
        dims, readings, mean, sd = _without_gaps(name, readings, mean, sd)
        shape = readings.shape
    return pm.Normal(name, mean, sd, observed=readings, dims=dims, shape=shape)
