"""A Gaussian likelihood that carries the solver's error."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pmpdae._bayes.anchor import Anchor
from pmpdae._bayes.dims import (
    Dims,
    active_model,
    register_dims,
    register_times,
    store,
)
from pmpdae._bayes.finer import Finer, Meshes, finer_readings, read_finer
from pmpdae._bayes.freezing import find_at_home
from pmpdae._bayes.innovations import Innovations, correlated
from pmpdae._bayes.readings import readings_rv
from pmpdae._bayes.record import register_record, register_residual
from pmpdae._bayes.sensing import predicted_readings
from pmpdae._bayes.tables import as_positive_table, as_readings, like_readings
from pmpdae._graphs.arrays import Numbers, sizes
from pmpdae._graphs.evaluation import current_value, fold, is_fixed, shape_of
from pmpdae._ops.sensors import Reader, as_sensors
from pmpdae._problem.pdae import PDAE
from pmpdae._problem.times import Times, read_times
from pmpdae._schemes.base import Scheme
from pmpdae._solver.arguments import Point
from pmpdae._solver.inputs import grid_of, joint_batch
from pmpdae._types import Floats, Mask

type Table = Numbers  # broadcasts against (*batch, time, sensor)


def _batch_of(
    mean: TensorVariable, problem: PDAE, times: Times, table: tuple[int, ...]
) -> tuple[int, ...]:
    """The batch of the readings, which may repeat the problem's."""
    own = joint_batch(problem, times)
    if mean.ndim > len(own) + 2 or 1 in own:  # the sensors may be a batch
        own = joint_batch(problem, times, shape_of(mean)[:-2])
    given = table[:-2] if table else own
    pairs = zip(own[::-1], given[::-1], strict=False)
    if len(own) > len(given) or any(size not in (1, full) for size, full in pairs):
        raise ValueError(
            f"The problem and its times are a batch of shape {own}, so observed needs those "
            f"dimensions before time and sensor, but has shape {table}."
        )
    return given


def _gaps(readings: object, times: Floats, table: tuple[int, ...]) -> Mask | None:
    """Where nothing was read, if anywhere."""
    padding = np.broadcast_to(np.isnan(times)[..., None], table)
    gaps = np.isnan(readings) if isinstance(readings, np.ndarray) else np.zeros(table, bool)
    if readings is None:
        gaps = np.array(padding)
    for place in np.argwhere(padding & ~gaps)[:1]:
        raise ValueError(
            f"observed has a reading at index {place.tolist()}, whose time is NaN. Pass it as an "
            "array with NaN wherever the times are padded."
        )
    return gaps if gaps.any() else None


def _picker(
    name: str, shape: Sequence[int | TensorVariable], gaps: Mask | None
) -> Callable[[TensorVariable], TensorVariable]:
    """From a table to its entries for the readings: all of it, or with gaps a vector."""
    if gaps is None:
        return lambda table: fold(pt.broadcast_to(table, shape))
    unchanged = CheckAndRaise(
        ValueError, f"{name} has gaps, which fix its number of times. For others, use predict."
    )
    places = pt.constant(np.flatnonzero(~gaps))
    places = fold(unchanged(places, pt.eq(math.prod(shape), gaps.size)))
    return lambda table: fold(pt.broadcast_to(table, shape).ravel()[places])


def _require_distinct(times: Floats, read: Mask) -> None:
    table = np.sort(np.where(read, times[..., None], np.nan), axis=-2)
    if (again := np.diff(table, axis=-2) == 0).any():
        raise ValueError(
            f"A sensor is read twice at t = {table[..., 1:, :][again][0]:g}, and with "
            "correlation_time both errors would have to be equal. Average the two readings, or "
            "make the second a sensor of its own."
        )


def _describe(
    name: str, key: str, given: object, tensor: TensorVariable, dims: tuple[str, ...] | None = None
) -> dict[str, Any]:
    """The record's entry on `noise_sd` or `correlation_time`, which the trace must then hold."""
    model = pm.modelcontext(None).root
    if model.named_vars.get(getattr(given, "name", None)) is given:
        return {key: given.name}
    if is_fixed(tensor) and np.ptp(value := current_value(tensor)) == 0:
        return {f"{key}_value": float(value.flat[0])}
    return {key: store(f"{name}_{key}", tensor, dims)}


def Observed(
    name: str,
    problem: PDAE,
    scheme: Scheme,
    times: Numbers,
    *,
    H: Reader = None,
    noise_sd: Table | Callable[[TensorVariable], Table],
    observed: Table | None,
    correlation_time: Table | None = None,
    dims: Dims = None,
    anchor: Point = None,
    finer: Finer = (),
) -> TensorVariable:
    """Add readings of the solution to the model, with the solver's error beside the sensors' noise.

    Each reading is normal around the mean, with the variance noise_sd² + error², and the step
    adds no variable. The problem is solved with dt, dt / 2 and dt / 4, and extrapolated from each
    pair. The finer result gives the mean. The error is the distance between the two, times the
    root of the number of readings: a solver's error does not average out as noise does. With
    tolerances, the mean is the scheme's own solve, and one tighter solve gives the error.

    The likelihood takes the error at one point, the anchor, so that it cannot pull the parameters
    to where it is small. That is the model's best fit. It is sought when the log density is first
    needed, and again whenever the data have changed, unless tolerances make the error negligible.

    The trace gets `<name>_mean` and `<name>_error`, of shape (*batch, time, sensor), the data
    `<name>_anchor`, and with constraints or algebraic equations `<name>_residual`.

    Parameters
    ----------
    times : array or tensor of shape (time,) or (*batch, time)
        In any order, on the grid or off it. They may hold unknowns. NaN pads a member that has
        fewer, here and in `observed`.
    H : matrix of shape (sensor, n), integers of shape (sensor,), or function, optional
        The sensors, as weights of the states or as their indices. By default all states are read.
        A function `H(t, u, multiplier)` gives the readings at one time. It is written as f is, and
        may hold unknowns. The multiplier is computed only if it is used.
    noise_sd : float, array, tensor or function
        It broadcasts against `observed`. A function gets the predicted readings, of shape
        (*batch, time, sensor): `lambda y: sd * y` is a proportional error.
    observed : array or pm.Data of shape (*batch, time, sensor), or None
        A single sensor needs no axis. In an array, NaN marks a sensor that was not read at that
        time. The variable is then the vector of the other readings, and `<name>_index` holds their
        places in the flattened table. None leaves it unobserved, to simulate or for `pm.observe`.
    correlation_time : float, array or tensor, optional
        Each sensor's errors then have the correlation exp(−Δt / correlation_time), and the
        log-likelihood of a reading is that given the sensor's earlier ones. It broadcasts against
        `observed`, to give each sensor its own.
    dims : tuple of str, optional
        Names for time and sensor, after any for the batch; by default `<name>_time` and
        `<name>_sensor`.
    anchor : dict, optional
        Values near the posterior, by name and untransformed. Variables left out are fitted.
    finer : list of pairs (problem, H), optional
        The same problem and sensors on ever finer meshes; two are much better than one. They are
        solved around the anchor alone, and take the readings to an exact mesh's by a term that is
        linear in the unknowns. For what even they leave, the model gets the two standard normal
        factors `<name>_mesh_eta`, and `<name>_error` grows. `check_mesh` tells whether that held.

    Returns
    -------
    TensorVariable
        The observed variable.
    """
    model, real = active_model("Observed"), pytensor.config.floatX
    if not isinstance(name, str):
        raise TypeError(f"Observed takes a name first, but got {name!r}.")
    requested = read_times(times)
    grid_of(problem, scheme, requested)
    full_name = model.name_for(name)
    present, filled = requested.typical, requested.unpadded(problem.t0)
    sensors, length = as_sensors(H, problem), present.shape[-1]
    pairs, refinements = read_finer(finer, problem)
    readings, table = (
        (None, ()) if observed is None else as_readings(observed, length, sensors.size)
    )
    (mean, shapes, residual), weight = predicted_readings(
        full_name, problem, scheme, filled, sensors
    )
    batch = _batch_of(mean, problem, requested, table)
    table, shape = (*batch, length, sensors.size), (*batch, sizes(filled.tensor)[-1], sensors.size)
    mean = pt.broadcast_to(mean, shape)
    gaps = _gaps(readings, present, table)

    pick = _picker(name, shape, gaps)
    if not callable(noise_sd):
        noise_sd = like_readings("noise_sd", noise_sd, observed, len(table))
    links = []
    if correlation_time is not None:
        correlation_time = like_readings("correlation_time", correlation_time, observed, len(table))
        memory = as_positive_table("correlation_time", correlation_time, table, gaps)
        _require_distinct(present, np.ones(table, bool) if gaps is None else ~gaps)
        series = np.arange(math.prod(batch) * sensors.size).reshape(*batch, 1, sensors.size)
        links = [pick(x) for x in (filled.double[..., None], pt.constant(series), memory)]

    def noise_around(mean: TensorVariable) -> tuple[TensorVariable, Innovations]:
        given = noise_sd(mean) if callable(noise_sd) else noise_sd
        noise = as_positive_table("noise_sd", given, table, gaps)
        centre, sd = pick(mean), pick(noise)
        return noise, correlated(centre, sd, *links) if links else Innovations(centre, sd)

    # An error e that N readings share has covariance e eᵀ, and N diag(e²) is no less in any
    # direction. So bounded, it keeps the likelihood pointwise.
    count = fold(
        pt.as_tensor(math.prod(shape) if gaps is None else (~gaps).sum()).astype("float64")
    )
    error = pt.broadcast_to(pt.sqrt(count * pt.add(*(each**2 for each in shapes))), shape)
    noise, law = noise_around(mean)
    allowance = count * pt.add(*(law.new_part(pick(each)) ** 2 for each in shapes))

    behind = [law.mean, allowance, noise] if pairs else [law.mean, allowance]
    frozen_at = Anchor(
        name, behind, anchor, find_at_home, adaptive=scheme.adaptive, states=problem.n
    )
    rough = pt.constant(np.float64(0))
    entries: dict[str, Any] = {}
    if pairs:
        tables = [mean, *finer_readings(pairs, scheme, filled, table, shape)]
        meshes = Meshes(name, frozen_at, tables, noise, refinements, gaps, shape)
        mean, left = meshes.corrected()
        noise, law = noise_around(mean)
        rough = law.new_part(pick(left)) ** 2
        error = pt.sqrt(error**2 + left**2)
        frozen_at.meshes = meshes
        entries = {"finer": [each.n for each, _ in pairs], "factors": meshes.factors.name}

    dims = register_dims(name, dims, batch, requested, "sensor", sensors.size)
    entries |= {
        key: pm.Deterministic(f"{name}_{key}", requested.pad(x.astype(real)), dims=dims).name
        for key, x in (("mean", mean), ("error", error))
    }
    entries |= register_times(name, problem, requested, dims, batch)
    entries |= frozen_at.register()
    entries |= register_residual(name, problem, residual)
    if callable(noise_sd):
        entries |= _describe(name, "noise_sd", noise_sd, pt.broadcast_to(noise, shape), dims)
    else:
        entries |= _describe(name, "noise_sd", noise_sd, noise)
    if correlation_time is not None:
        entries |= _describe(name, "correlation_time", correlation_time, memory)
    register_record("Observed", name, problem, scheme, **entries)
    if gaps is not None:
        dims, readings = (f"{full_name}_reading",), None if readings is None else readings[~gaps]
        model.add_coord(dims[0], np.arange((~gaps).sum()))
        pm.Data(f"{name}_index", np.flatnonzero(~gaps), dims=dims)
    variable = readings_rv(law, allowance, rough, weight, frozen_at)
    return model.register_rv(variable, name, observed=readings, dims=dims)
