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
import xarray as xr

from pmpdae._problem.pdae import PDAE
from pmpdae._schemes.base import Scheme

FORMAT = 1
_SUFFIX = "_solver_record"
_LIBRARIES = ("pmpdae", "pymc", "pytensor", "arviz", "numba", "numpy", "scipy")


@dataclass(frozen=True)
class Record:
    """One `Trajectory` or `Observed`. Names are those in the trace; a new field needs a default."""

    kind: Literal["Trajectory", "Observed"]
    name: str
    scheme: str
    dt: float
    p: float
    order: int
    t0: float
    n: int
    m: int
    time_dim: str
    times_variable: str | None = None  # if the times are not the labels of `time_dim`
    residual: str | None = None  # the worst relative |B u − g| of each draw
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
    versions: dict[str, str] = field(default_factory=dict)
    format: int = FORMAT


def register_record(
    kind: Literal["Trajectory", "Observed"], name: str, problem: PDAE, scheme: Scheme, **rest: Any
) -> None:
    model = pm.modelcontext(None)
    method = type(scheme).__name__, scheme.dt, float(scheme.p or 0), scheme.order
    versions = {library: version(library) for library in _LIBRARIES}
    size = problem.t0, problem.n, problem.m
    record = Record(kind, model.name_for(name), *method, *size, versions=versions, **rest)
    model.add_coord(record.name + _SUFFIX, [json.dumps(asdict(record))])
    pm.Data(f"{name}_solver", np.array([scheme.dt]), dims=record.name + _SUFFIX)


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
