"""Two soil diffusivities from hourly temperatures at four depths.

Heat is conducted between the sensors at 5 and 50 cm, which are the constraint. The diffusivity
has one value above 10 cm and another below, and is fitted to the sensors at 10 and 20 cm.

The data are an hourly02 file of NOAA's U.S. Climate Reference Network, or a table with the columns
time_utc, T_5cm, T_10cm, T_20cm and T_50cm. With no file, the study simulates them.
"""

import sys
from pathlib import Path

if not __package__:  # run as a file: import from the checkout, not from this folder
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure
from scipy.optimize import least_squares

import pmpdae
from case_studies._command import command_line, posterior_table, save, save_fit, show
from case_studies._reader import DataError
from case_studies.soil_reader import DATE_ORDERS, DEPTHS, read_soil, window
from pmpdae._graphs.arrays import Numbers
from pmpdae._schemes.base import Scheme

NODES = np.arange(5, 51)  # cm
ENDS, SENSORS = [5, 50], [10, 20]
LAYERS = ["above 10 cm", "below 10 cm"]
SPIN_UP = 24  # hours in which the guessed first profile fades, and nothing is fitted
GUESS = np.array([12.0, 12.0])  # cm²/h, the prior's median
SIMULATED: dict[str, Any] = {"kappa": [10.0, 20.0], "noise_sd": 0.3}
CREDIT = (
    "Measurements of the U.S. Climate Reference Network are by NOAA NCEI. Cite Diamond et al. 2013,"
    "\ndoi:10.1175/BAMS-D-12-00170.1, and Bell et al. 2013, doi:10.1175/JHM-D-12-0146.1."
)


def conduction(record: pd.DataFrame, kappa: Numbers) -> pmpdae.PDAE:
    """Time is in hours from the first row."""
    return pmpdae.models.layered_diffusion(
        NODES,
        kappa,
        interfaces=[10],
        boundary=pmpdae.interpolate(np.arange(len(record)), record[ENDS].to_numpy()),
        u0=np.interp(NODES, DEPTHS, record.iloc[0]),
    )


def at_sensors(record: pd.DataFrame, kappa: Numbers, scheme: Scheme) -> pd.DataFrame:
    u = pmpdae.solve(conduction(record, kappa), scheme, np.arange(len(record))).u.values
    return pd.DataFrame(u[:, np.searchsorted(NODES, SENSORS)], record.index, SENSORS)


def simulate(hours: int) -> pd.DataFrame:
    """A daily wave and a slow change of weather at the top, conducted down with a small step."""
    day = np.arange(hours) / 24
    top = 22 + 6 * np.sin(2 * np.pi * day) + 2 * np.sin(2 * np.pi * day / 7)
    index = pd.date_range("2000-06-01", periods=hours, freq="h", tz="UTC")
    record = pd.DataFrame({5: top, 10: 21.0, 20: 19.0, 50: 16 + 0.2 * day}, index)
    noise = np.random.default_rng(0).normal(0, SIMULATED["noise_sd"], (hours, len(SENSORS)))
    noise[0] = 0
    record[SENSORS] = at_sensors(record, SIMULATED["kappa"], pmpdae.Midpoint(1 / 32)) + noise
    return record


def fit(record: pd.DataFrame, draws: int = 500, chains: int = 4) -> tuple[pm.Model, xr.DataTree]:
    """Sample the diffusivities, the misfit's size and the solver's noise at the calibrated σ."""
    hours, readings = np.arange(SPIN_UP, len(record)), record[SENSORS].to_numpy()[SPIN_UP:]
    time, sensor = np.nonzero(~np.isnan(readings))
    scheme = pmpdae.Midpoint(dt=1.0)
    with pm.Model(coords={"layer": LAYERS, "depth": NODES}) as model:
        kappa = pm.LogNormal("kappa", np.log(GUESS), 1, dims="layer")
        noise_sd = pm.HalfNormal("noise_sd", 1)
        problem = conduction(record, kappa)
        found = pmpdae.calibrate(problem, scheme, hours[-1], point={"kappa": GUESS}, random_seed=0)
        u = pmpdae.Trajectory(
            "u",
            problem,
            scheme,
            hours,
            sigma=found.sigma,
            dims=("hour", "depth"),
            calibration=found,
        )
        mean = u[time, np.searchsorted(NODES, SENSORS)[sensor]]
        pm.Normal("temperature", mean, noise_sd, observed=readings[time, sensor])
        return model, pm.sample(draws, tune=300, chains=chains, random_seed=0)


def refit(record: pd.DataFrame, draws: int = 500, chains: int = 4) -> tuple[pm.Model, xr.DataTree]:
    """The same, but each sensor's misfit has a size and a correlation time of its own.

    Those two lie on a ridge, since the data see mostly what an hour adds to the misfit. So that
    is sampled in place of the size.
    """
    with pm.Model(coords={"layer": LAYERS, "sensor": SENSORS, "temperature_state": NODES}) as model:
        kappa = pm.LogNormal("kappa", np.log(GUESS), 1, dims="layer")
        memory = pm.LogNormal("correlation_time", np.log(6), 2, dims="sensor")
        hourly_sd = pm.HalfNormal("hourly_sd", 1, dims="sensor")
        pmpdae.Observed(
            "temperature",
            conduction(record, kappa),
            pmpdae.Midpoint(dt=1.0),
            np.arange(SPIN_UP, len(record)),
            H=np.searchsorted(NODES, SENSORS),
            noise_sd=hourly_sd / np.sqrt(-np.expm1(-2 / memory)),
            correlation_time=memory,
            observed=record[SENSORS].to_numpy()[SPIN_UP:],
            dims=("hour", "sensor"),
        )
        return model, pm.sample(draws, tune=400, chains=chains, random_seed=0)


def residuals(record: pd.DataFrame, idata: xr.DataTree) -> pd.DataFrame:
    """The posterior mean minus each fitted reading."""
    mean = idata["posterior"]["u"].sel(depth=SENSORS).mean(("chain", "draw"))
    return mean.values - record[SENSORS].iloc[SPIN_UP:]


def misfit(residual: pd.DataFrame) -> pd.DataFrame:
    """Independent noise, which the likelihood assumes, has a mean and correlations near zero."""
    columns = {
        "mean (K)": residual.mean(),
        "rms (K)": np.sqrt((residual**2).mean()),
        "autocorrelation at 1 h": residual.apply(pd.Series.autocorr, lag=1),
        "at 24 h": residual.apply(pd.Series.autocorr, lag=24),
    }
    return pd.DataFrame(columns).rename_axis("depth (cm)")


def sensitivity(record: pd.DataFrame) -> pd.DataFrame:
    """Least-squares diffusivities and their standard errors, with one assumption changed a row."""

    def estimate(
        scheme: Scheme,
        transform: Callable[[pd.DataFrame], pd.DataFrame] = lambda residual: residual,
    ) -> list[float]:
        def errors(kappa: np.ndarray) -> np.ndarray:
            residual = (at_sensors(record, kappa, scheme) - record[SENSORS]).iloc[SPIN_UP:]
            return transform(residual).stack().dropna().to_numpy()

        best = least_squares(errors, GUESS, bounds=(0.01, np.inf), xtol=1e-5)
        variance = np.mean(best.fun**2) * np.diag(np.linalg.inv(best.jac.T @ best.jac))
        return [*best.x, *np.sqrt(variance)]

    midpoint = pmpdae.Midpoint(1.0)
    rows = {
        "as sampled: midpoint, 1 h": estimate(midpoint),
        "midpoint, 1/16 h": estimate(pmpdae.Midpoint(1 / 16)),
        "implicit Euler, 1 h": estimate(pmpdae.ImplicitEuler(1.0)),
        "an offset for each sensor": estimate(
            midpoint, lambda residual: residual - residual.mean()
        ),
        "hourly changes, not levels": estimate(midpoint, pd.DataFrame.diff),
    }
    return pd.DataFrame(rows, [*LAYERS, "se above", "se below"]).T


def plot(record: pd.DataFrame, idata: xr.DataTree) -> Figure:
    figure = plt.figure(figsize=(11, 6), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[4, 3], squeeze=False).flat
    readings = record[SENSORS].to_numpy()[SPIN_UP:]
    pmpdae.plots.plot_trajectory(idata, states=SENSORS, observed=readings, paths=0, figure=top)
    for ax, depth in zip(top.axes, SENSORS, strict=True):
        ax.set(title=f"{depth} cm", xlabel="hour", ylabel="temperature (°C)")
    residual = residuals(record, idata)
    for ax, depth in zip(bottom.subplots(1, 2, sharey=True), SENSORS, strict=True):
        ax.axhline(0, color="0.6")
        ax.plot(np.arange(SPIN_UP, len(record)), residual[depth].to_numpy(), color="0.15")
        ax.set(xlabel="hour", ylabel="model − reading (K)")
    return figure


def load(path: Path | None, start: str | None, hours: int, dates: str | None) -> pd.DataFrame:
    """The hours to fit, with a word on where they come from and what they lack."""
    if path is None:
        print(f"No data file was given, so the data are SIMULATED, with {SIMULATED}.")
    record = window(simulate(hours) if path is None else read_soil(path, dates), start, hours)
    for depth in SENSORS:
        if (count := record[depth].iloc[SPIN_UP:].count()) < 12:
            raise DataError(
                f"T_{depth}cm has {count} readings after the first {SPIN_UP} hours, too few to "
                "fit. Choose another stretch with --start."
            )
    if path is not None:
        print(f"{CREDIT}\nUsing {len(record)} hours from {record.index[0]:%Y-%m-%d %H:%M} UTC.")
    if record.isna().any(axis=None):
        print(
            f"Missing readings: {record[ENDS].isna().sum().sum()} at the boundaries, bridged "
            f"linearly, and {record[SENSORS].isna().sum().sum()} between them, left out."
        )
    if record.min(axis=None) <= 0:
        print("Warning: the soil freezes, and the model has no latent heat. See --start.")
    return record


def main(argv: list[str] | None = None) -> None:
    parser = command_line("soil", __doc__)
    parser.add_argument("path", nargs="?", type=Path, help="the data file")
    parser.add_argument("--start", help="the first hour, in UTC (default: the file's first)")
    parser.add_argument("--hours", type=int, help="how many to use (default: 240, or 72 if quick)")
    parser.add_argument("--dates", choices=DATE_ORDERS, help="how to read 01/06/2013")
    options = parser.parse_args(argv)
    hours = (72 if options.quick else 240) if options.hours is None else options.hours
    if hours < 2 * SPIN_UP:
        parser.error(f"--hours must be at least {2 * SPIN_UP}, but is {hours}.")
    try:
        record = load(options.path, options.start, hours, options.dates)
    except DataError as error:
        sys.exit(f"{options.path or 'Simulated data'}: {error}")

    model, idata = fit(record, draws=800, chains=2) if options.quick else fit(record)
    idata["posterior"].attrs["data"] = "simulated" if options.path is None else options.path.name
    save_fit(options.out, "trace", model, idata, report="report")
    save(options.out, figures={"fit": plot(record, idata)})
    show("Posterior: kappa in cm²/h, noise_sd in K", posterior_table(idata, ["kappa", "noise_sd"]))
    table = misfit(residuals(record, idata))
    show("Model minus reading", table)
    show("Least squares, in cm²/h", sensitivity(record))
    if table["autocorrelation at 1 h"].max() > 0.5:
        print("\nThe residuals are far from the independent noise that the likelihood assumes.")
    elif options.quick:
        return

    print("\nFitting again, with errors that are correlated in time.")
    model, idata = refit(record, draws=500, chains=2) if options.quick else refit(record)
    save_fit(options.out, "correlated", model, idata)
    names = ["kappa", "hourly_sd", "correlation_time"]
    show("Posterior: hourly_sd in K, correlation_time in hours", posterior_table(idata, names))


if __name__ == "__main__":
    main()
