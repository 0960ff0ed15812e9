"""The clearance of phenobarbital in newborns, each dosed and read at its own times.

All infants are one batch. Each has one compartment, whose clearance and volume grow with its weight
and vary around the population's, and the error of a reading is proportional to it. The model has a
closed form, which is sampled beside it for comparison.

The data are a table with the columns infant, time_h, dose_mg, weight_kg, apgar and
concentration_mg_l. With no file, the study simulates them.
"""

import sys
from pathlib import Path

if not __package__:  # run as a file: import from the checkout, not from this folder
    sys.path[0] = str(Path(__file__).resolve().parents[1])

import time
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

import pmpdae
from case_studies._command import (
    command_line,
    measured_or_simulated,
    posterior_table,
    save,
    save_fit,
    show,
)
from case_studies._reader import SECONDS, Column, DataError, read_table

type Floats = NDArray[np.float64]

SIMULATED = {"clearance": 0.005, "volume": 1.0, "asphyxia": 0.15}
SIMULATED |= {"sd_clearance": 0.2, "sd_volume": 0.15, "sd_reading": 0.1}
PARAMETERS = list(SIMULATED)
GRAMS = {"ug": 1e-6, "mg": 1e-3, "g": 1.0, "kg": 1e3}
COLUMNS = [
    Column("infant", text=True),
    Column("time", "h", SECONDS, within=(0, 1e4)),
    Column("dose", "mg", GRAMS, within=(0, 1e3), gaps=True),
    Column("weight", "kg", GRAMS, within=(0.2, 10)),
    Column("apgar", within=(0, 10)),
    Column("concentration", "mg/l", {"mg/l": 1, "ug/ml": 1, "ug/l": 1e-3}, False, (0, 500), True),
]


class Trial(NamedTuple):
    """A row for each infant. NaN pads those with fewer doses or readings."""

    infants: list[str]
    weight: Floats  # kg
    low_apgar: NDArray[np.bool_]
    dose_times: Floats  # h
    doses: Floats  # mg
    times: Floats
    readings: Floats  # mg/L


def as_trial(rows: pd.DataFrame) -> Trial:
    rows = rows.drop_duplicates().replace({"dose": 0.0, "concentration": 0.0}, np.nan)
    first_dose = rows["time"].where(rows["dose"].notna()).groupby(rows["infant"]).transform("min")
    for line in rows.index[rows["concentration"].notna() & ~(rows["time"] >= first_dose)][:1]:
        raise DataError(f"Line {line}: the drug is found before any dose. Add the dose.")
    infants = rows.dropna(subset="concentration")["infant"].unique().tolist()
    if len(infants) < 2:
        raise DataError(f"A population takes two infants with readings, but has {len(infants)}.")

    def padded(column: str) -> tuple[Floats, Floats]:
        own = rows.dropna(subset=column).sort_values("time", kind="stable")
        table = own.set_index(["infant", own.groupby("infant").cumcount()]).unstack().loc[infants]
        return table["time"].to_numpy(), table[column].to_numpy()

    each = rows.groupby("infant")[["weight", "apgar"]].mean().loc[infants]
    weight, apgar = each.to_numpy().T
    return Trial(infants, weight, apgar < 5, *padded("dose"), *padded("concentration"))


def read(path: Path) -> Trial:
    return as_trial(read_table(path, COLUMNS))


def physiology(trial: Trial) -> tuple[TensorVariable, TensorVariable]:
    """The priors, and each infant's rate of elimination (1/h) and volume (L)."""
    clearance = pm.LogNormal("clearance", np.log(0.005), 1) * trial.weight
    volume = pm.LogNormal("volume", 0, 1) * trial.weight
    volume *= 1 + pm.Normal("asphyxia", 0, 0.3) * trial.low_apgar
    clearance, volume = (
        x * pt.exp(pm.HalfNormal(f"sd_{name}", 0.5) * pm.Normal(f"own_{name}", dims="infant"))
        for name, x in (("clearance", clearance), ("volume", volume))
    )
    return clearance / volume, volume


def solved_model(trial: Trial) -> pm.Model:
    with pm.Model(coords={"infant": trial.infants, "site": ["plasma"]}) as model:
        rate, volume = physiology(trial)
        jumps = trial.doses / volume[:, None]
        doses = pmpdae.Event(trial.dose_times, add=jumps[..., None])
        infants = pmpdae.PDAE(A=rate[:, None, None], u0=[0.0], events=[doses])
        sd = pm.HalfNormal("sd_reading", 0.5)
        pmpdae.Observed(
            "concentration",
            infants,
            pmpdae.DormandPrince(rtol=1e-4),
            trial.times,
            noise_sd=lambda y: sd * y,
            observed=trial.readings[..., None],
            dims=("infant", "visit", "site"),
        )
    return model


def closed_model(trial: Trial) -> pm.Model:
    """Each reading is a sum of exponentials, one for each earlier dose."""
    infant, k = np.nonzero(~np.isnan(trial.times))
    age = trial.times[infant, k, None] - trial.dose_times[infant]
    doses, age = (np.where(age >= 0, x, 0) for x in (trial.doses[infant], age))
    with pm.Model(coords={"infant": trial.infants}) as model:
        rate, volume = physiology(trial)
        mean = (doses * pt.exp(-rate[infant, None] * age)).sum(-1) / volume[infant]
        sd = pm.HalfNormal("sd_reading", 0.5)
        pm.Normal("concentration", mean, sd * mean, observed=trial.readings[infant, k])
    return model


def simulate(count: int = 59) -> Trial:
    """A loading dose, then one every 12 hours, and two to four readings."""
    rng = np.random.default_rng(0)
    weight, given = rng.uniform(0.7, 3, count), np.arange(14) < rng.integers(4, 15, (count, 1))
    dose_times = np.where(given, 12.0 * np.arange(14), np.nan)
    doses = np.where(given, weight[:, None] * np.r_[20, [2.5] * 13], np.nan)
    times = np.sort(rng.uniform(1, 12 * given.sum(1, keepdims=True) + 48, (count, 4)))
    times[np.arange(4) >= rng.integers(2, 5, (count, 1))] = np.nan
    names, low_apgar = [str(k + 1) for k in range(count)], rng.random(count) < 0.25
    trial = Trial(names, weight, low_apgar, dose_times, doses, times, times.copy())
    drawn = pm.do(closed_model(trial), SIMULATED)["concentration"]
    trial.readings[~np.isnan(times)] = pm.draw(drawn, random_seed=0, mode="FAST_COMPILE")
    return trial


def sample(model: pm.Model, quick: bool) -> xr.DataTree:
    draws, chains = (500, 2) if quick else (1500, 4)
    return pm.sample(draws, tune=400, chains=chains, model=model, random_seed=0, target_accept=0.9)


def gradient_times(*models: pm.Model) -> Floats:
    """The processor's seconds for one value and gradient of each, as the best of several turns."""
    functions = [model.logp_dlogp_function(ravel_inputs=True) for model in models]
    start = pm.blocking.DictToArrayBijection.map(models[0].initial_point()).data
    turns = np.empty((10, len(models)))
    for turn, k in np.ndindex(turns.shape):
        functions[k].set_extra_values({})
        began = time.process_time()
        for _ in range(100):
            functions[k](start)
        turns[turn, k] = (time.process_time() - began) / 100
    return turns.min(axis=0)


def main(argv: list[str] | None = None) -> None:
    parser = command_line("phenobarbital", __doc__)
    parser.add_argument("path", nargs="?", type=Path, help="the data file")
    options = parser.parse_args(argv)
    trial = measured_or_simulated(options.path, read, simulate, SIMULATED)
    doses, readings = (np.isfinite(x).sum() for x in (trial.doses, trial.readings))
    print(f"{len(trial.infants)} infants, {doses} doses and {readings} readings.")

    model, closed = solved_model(trial), closed_model(trial)
    idata = sample(model, options.quick)
    save_fit(options.out, "trace", model, idata)
    save(options.out, figures={"fit": pmpdae.plots.plot_trajectory(idata, model=model)})
    show("Posterior: clearance in L/h/kg, volume in L/kg", posterior_table(idata, PARAMETERS))
    show("With the closed form", posterior_table(sample(closed, options.quick), PARAMETERS))
    ours, theirs = 1e6 * gradient_times(model, closed)
    print(f"\nA gradient takes {ours:.0f} µs: {ours / theirs:.1f} times the closed form's.")


if __name__ == "__main__":
    main()
