"""An aquifer's conductivity and storage, from the drawdown around a pumped well.

Water flows radially to the well, Ss s_t = (k / r)(r s_r)_r, and the head far away is held. The
readings span four decades of time, so the solver chooses its own steps. Two further fits sample the
solver's noise on a frozen grid, and let the errors of successive readings correlate.

The data are a table with the columns distance_m, time_min and drawdown_m, or in other units. With
no file, the study simulates them.
"""

import sys
from pathlib import Path

if not __package__:  # run as a file: import from the checkout, not from this folder
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse as sp
import xarray as xr
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable
from scipy.interpolate import CubicSpline
from scipy.special import exp1

import pmpdae
from case_studies._command import (
    command_line,
    measured_or_simulated,
    posterior_table,
    save,
    save_fit,
    show,
)
from case_studies._reader import METRES, SECONDS, Column, read_table, without_repeats

type Value = float | TensorVariable

RADII = 30 * 3 ** (np.arange(-20, 31) / 5)  # m
DAY = 1440  # min
SIMULATED = {"k": 60.0, "Ss": 3e-5, "noise_sd": 0.02}
COLUMNS = [
    Column("distance", "m", METRES, within=(1, 3000)),
    Column("time", "min", SECONDS, within=(0, 30 * DAY)),
    Column("drawdown", "m", METRES, within=(-1, 300), gaps=True),
]


class Well(NamedTuple):
    """By default that at Oude Korendijk."""

    rate: float = 788.0  # m³/d
    thickness: float = 7.0  # m, of the aquifer


def aquifer(well: Well, k: Value, Ss: Value) -> pmpdae.PDAE:
    """The drawdown in rings around the well, by finite volumes. Time is in minutes, k in m/d."""
    n, faces = RADII.size, np.r_[0, np.sqrt(RADII[1:] * RADII[:-1]), RADII[-1]]
    volumes = np.pi * well.thickness * np.diff(faces**2)
    difference = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    conductance = 2 * np.pi * well.thickness / np.diff(np.log(RADII)) / DAY
    return pmpdae.PDAE(
        A=k * pmpdae.Operator.weighted(difference, conductance),
        M=Ss * pmpdae.Operator(sp.diags_array(volumes)),
        f=well.rate / DAY * np.eye(n)[0],
        B=np.eye(n)[-1],
        u0=np.zeros(n),
    )


def piezometers(distances: pd.Index) -> NDArray[np.float64]:
    """Weights of the rings. The drawdown is nearly linear in log r."""
    return CubicSpline(np.log(RADII), np.eye(RADII.size))(np.log(distances))


def theis(well: Well, k: float, Ss: float, times: pd.Index, distances: pd.Index) -> pd.DataFrame:
    """The closed form, as a table of time by distance."""
    argument = np.outer(DAY / times, distances**2) * Ss / (4 * k)
    drawdown = well.rate / (4 * np.pi * k * well.thickness) * exp1(argument)
    return pd.DataFrame(drawdown, times, distances)


def simulate(well: Well) -> pd.DataFrame:
    times, distances = pd.Index(np.geomspace(0.1, 800, 30)), pd.Index([25.0, 80.0])
    exact = theis(well, SIMULATED["k"], SIMULATED["Ss"], times, distances)
    return exact + np.random.default_rng(0).normal(0, SIMULATED["noise_sd"], exact.shape)


def read(path: Path) -> pd.DataFrame:
    """Time by distance, with NaN where a piezometer was not read."""
    rows = without_repeats(read_table(path, COLUMNS).dropna(), ["distance", "time"])
    return rows.pivot(index="time", columns="distance", values="drawdown")


def priors(well: Well, record: pd.DataFrame) -> tuple[pm.Model, pmpdae.PDAE]:
    coords = {"piezometer": [f"{r:g} m" for r in record.columns], "drawdown_state": RADII}
    with pm.Model(coords=coords) as model:
        k, Ss = pm.LogNormal("k", np.log(50), 1), pm.LogNormal("Ss", np.log(1e-4), 2)
        pm.HalfNormal("noise_sd", 0.1)
        return model, aquifer(well, k, Ss)


def observed_model(well: Well, record: pd.DataFrame, correlated: bool = False) -> pm.Model:
    model, problem = priors(well, record)
    with model:
        memory = pm.LogNormal("correlation_time", np.log(30), 2) if correlated else None
        pmpdae.Observed(
            "drawdown",
            problem,
            pmpdae.Radau(),
            record.index,
            H=piezometers(record.columns),
            noise_sd=model["noise_sd"],
            correlation_time=memory,
            observed=record.to_numpy(),
            dims=("minute", "piezometer"),
        )
    return model


def noisy_model(well: Well, record: pd.DataFrame, point: dict[str, float]) -> pm.Model:
    """The solver's noise takes a fixed grid: that which loose tolerances choose at `point`."""
    model, problem = priors(well, record)
    end, (time, sensor) = record.index[-1], np.nonzero(record.notna())
    scheme = pmpdae.adapt(problem, pmpdae.Radau(rtol=1e-2, atol=1e-3), [end], point=point)
    found = pmpdae.calibrate(problem, scheme, end, point=point, random_seed=0)
    with model:
        sigma = pm.LogNormal("sigma", np.log(found.sigma), 1)
        dims = "minute", "drawdown_state"
        s = pmpdae.Trajectory(
            "s", problem, scheme, record.index, sigma=sigma, dims=dims, calibration=found
        )
        mean = (s @ piezometers(record.columns).T)[time, sensor]
        pm.Normal("drawdown", mean, model["noise_sd"], observed=record.to_numpy()[time, sensor])
    return model


def sample(model: pm.Model, quick: bool) -> xr.DataTree:
    draws, chains = (500, 2) if quick else (1000, 4)
    return pm.sample(draws, tune=300, chains=chains, model=model, random_seed=0)


def main(argv: list[str] | None = None) -> None:
    parser = command_line("pumping", __doc__)
    parser.add_argument("path", nargs="?", type=Path, help="the data file")
    for name, unit in ("rate", "m³/d"), ("thickness", "m"):
        default = Well._field_defaults[name]
        parser.add_argument(f"--{name}", type=float, default=default, help=f"{unit} ({default:g})")
    options = parser.parse_args(argv)
    well = Well(options.rate, options.thickness)
    if not min(well) > 0:
        parser.error("--rate and --thickness must be positive.")
    record = measured_or_simulated(options.path, read, lambda: simulate(well), SIMULATED)
    print(f"The well draws {well.rate:g} m³/d from an aquifer {well.thickness:g} m thick.")

    def fitted(name: str, model: pm.Model, *extra: str) -> xr.DataTree:
        idata = sample(model, options.quick)
        save_fit(options.out, name, model, idata)
        table = posterior_table(idata, ["k", "Ss", "noise_sd", *extra])
        show(f"{name}: k in m/d, Ss in 1/m, noise_sd in m, times in minutes", table)
        return idata

    idata = fitted("independent", model := observed_model(well, record))
    save(options.out, figures={"fit": pmpdae.plots.plot_trajectory(idata, model=model)})
    point = {name: float(idata["posterior"][name].mean()) for name in ("k", "Ss")}
    fitted("solver_noise", noisy_model(well, record, point), "sigma")
    fitted("correlated", observed_model(well, record, correlated=True), "correlation_time")


if __name__ == "__main__":
    main()
