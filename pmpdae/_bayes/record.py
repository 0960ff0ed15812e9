"""What a trace remembers of its solves, so that it can be reported on without the model.

PyMC stores a model's data and their coordinates in every trace. So each solve registers one
`pm.Data`, `<name>_solver`, whose only coordinate label is a `Record` as JSON.
"""

import json
from dataclasses import asdict, dataclass, field, fields
from importlib.metadata import version
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.tensor import TensorVariable

from pmpdae._mesh.resolution import resolution_of
from pmpdae._problem.pdae import PDAE, parts_of
from pmpdae._schemes.base import Scheme, mean_step

FORMAT = 1
_SUFFIX = "_solver_record"
_LIBRARIES = ("pmpdae", "pymc", "pytensor", "arviz", "numba", "numpy", "scipy")


@dataclass(frozen=True)
class Record:
    """One `Trajectory` or `Observed`. Names are those in the trace; a new field needs a default."""

    kind: Literal["Trajectory", "Observed"]
    name: str
    scheme: str
    dt: float | None  # the mean step of a grid; None with tolerances
    p: float
    order: int
    t0: float
    n: int
    m: int
    time_dim: str
    # If the times are not the labels of `time_dim`. It is (time,) or (*batch, time), with NaN as
    # padding, and lies in the posterior if it holds unknowns. So does `event_times`.
    times_variable: str | None = None
    residual: str | None = None  # each draw's worst, relative, of B u = g and algebraic equations
    xi: str | None = None
    sigma: str | None = None  # if it is sampled
    sigma_value: float | None = None  # if it is fixed; the largest, if it is an array
    sigma_prior: list[float] | None = None  # quantiles at 0.5 %, 1.5 %, … 99.5 %
    sigma_star: float | None = None
    mean: str | None = None  # of an `Observed`: H mean and its solver error, (time, sensor)
    error: str | None = None
    fitted_times: str | None = None  # times that are data, as the posterior remembers them
    # Each is a variable that broadcasts against `mean`, or else one fixed value.
    noise_sd: str | None = None
    noise_sd_value: float | None = None
    correlation_time: str | None = None
    correlation_time_value: float | None = None
    extrapolate: bool = False
    factors: str | None = None  # of an extrapolated `Trajectory`; solver noise, as `xi` is
    grid: list[float] | None = None
    rtol: float | None = None
    atol: float | None = None  # the largest, if each state has its own
    index: int = 0  # of the algebraic equations
    event_times: str | None = None  # of the events that do not wait for a crossing
    shapes: str | None = None  # Φ of a `Trajectory`'s noise, among the constant data
    multiplier: str | None = None  # of a `Trajectory` that stores it
    anchor: str | None = None  # of an `Observed`, among the constant data
    mesh: bool | None = None  # whether the problem looks like one on a mesh; None if unknown
    finer: list[int] | None = None  # the states of each mesh that corrects an `Observed`
    versions: dict[str, str] = field(default_factory=dict)
    format: int = FORMAT


def scheme_entries(scheme: Scheme) -> dict[str, Any]:
    return {
        "scheme": type(scheme).__name__,
        "dt": None if scheme.adaptive else mean_step(scheme),
        "p": float(scheme.p or 0),
        "order": scheme.order,
        "grid": scheme.points.tolist() or None,
        "rtol": scheme.rtol,
        "atol": None if scheme.atol is None else float(np.asarray(scheme.atol).max()),
    }


def register_residual(name: str, problem: PDAE, residual: TensorVariable) -> dict[str, str]:
    if not (problem.m or parts_of(problem).index):
        return {}
    worst = residual.max().astype(pytensor.config.floatX)
    return {"residual": pm.Deterministic(f"{name}_residual", worst).name}


def register_record(
    kind: Literal["Trajectory", "Observed"], name: str, problem: PDAE, scheme: Scheme, **rest: Any
) -> None:
    model = pm.modelcontext(None)
    versions = {library: version(library) for library in _LIBRARIES}
    rest |= {"t0": problem.t0, "n": problem.n, "m": problem.m, "index": parts_of(problem).index}
    rest["mesh"] = resolution_of(problem).is_mesh
    record = Record(kind, model.name_for(name), versions=versions, **scheme_entries(scheme), **rest)
    model.add_coord(record.name + _SUFFIX, [json.dumps(asdict(record))])
    pm.Data(f"{name}_solver", np.array([record.dt or 0.0]), dims=record.name + _SUFFIX)


def read_records(idata: xr.DataTree) -> dict[str, Record]:
    coords: Any = idata["constant_data"].coords if "constant_data" in idata.children else {}
    known, records = {each.name for each in fields(Record)}, {}
    for name in coords:
        if str(name).endswith(_SUFFIX):
            entry = json.loads(str(coords[name].values[0]))
            if entry["format"] > FORMAT:
                raise ValueError(
                    f"This trace is in format {entry['format']}, from pmpdae "
                    f"{entry['versions']['pmpdae']}; this one reads up to {FORMAT}. Upgrade pmpdae."
                )
            records[entry["name"]] = Record(**{key: entry[key] for key in known & set(entry)})
    return records
