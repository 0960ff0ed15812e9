"""A wall's thermal resistance and capacity, from the temperatures and heat fluxes on its faces.

The wall is a uniform slab on the unit interval, C T' = T_xx / R. Its measured temperatures are the
constraint, and so the measured fluxes are readings of the multiplier. A second fit lets the errors
of successive readings correlate.

The data are a table with the columns time_s, T_in_c, T_out_c, q_in_w_m2 and q_out_w_m2, with the
fluxes positive outwards. With no file, the study simulates them.
"""

import sys
from pathlib import Path

if not __package__:  # run as a file: import from the checkout, not from this folder
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import skfem
import xarray as xr
from pytensor.tensor import TensorVariable
from skfem.models.poisson import laplace, mass

import pmpdae
from case_studies._command import (
    command_line,
    measured_or_simulated,
    posterior_table,
    save,
    save_fit,
    show,
)
from case_studies._reader import SECONDS, Column, DataError, read_table, without_repeats
from pmpdae import fem

type Value = float | TensorVariable

ELEMENTS = 12
HOUR = 3.6  # kiloseconds: with it C is in kJ/m²K, time in hours and a flux in W/m²
SCHEME = pmpdae.Radau(rtol=1e-3, atol=1e-2)
SIMULATED = {"R": 0.6, "C": 250.0, "noise_sd": 0.5}
FACES = ["inside", "outside"]
FLUXES = ["q_in", "q_out"]
COLUMNS = [
    Column("time", "h", SECONDS),
    *(
        Column(name, "°C", {"°C": 1}, assumed=True, within=(-60, 90), gaps=True)
        for name in ("T_in", "T_out")
    ),
    *(Column(name, "W/m2", {"W/m2": 1}, within=(-2000, 2000), gaps=True) for name in FLUXES),
]


def slab(record: pd.DataFrame, R: Value, C: Value, bends: Any, elements: int) -> pmpdae.PDAE:
    """It starts on the line between its faces' temperatures, bent by sin πx and sin 2πx."""
    # The elements are short at the faces, where a change of a few minutes is felt.
    s = np.linspace(0, 1, elements + 1) ** 3
    mesh = skfem.MeshLine(s / (s + s[::-1]))
    basis = skfem.Basis(mesh, skfem.ElementLineP2())
    (x,) = basis.doflocs
    # Each knot ends a step. The fluxes need two steps to a reading, though the temperatures do not.
    knots = np.union1d(record.index, (record.index[1:] + record.index[:-1]) / 2)
    faces = record[["T_in", "T_out"]].reindex(knots).interpolate("index").to_numpy()
    sines = np.sin(np.pi * np.outer([1, 2], x))
    return pmpdae.PDAE(
        A=fem.assemble(laplace, basis) / R,
        M=fem.assemble(mass, basis) * C / HOUR,
        B=np.array([x == 0, x == 1], float),
        g=pmpdae.interpolate(knots, faces),
        u0=np.interp(x, [0, 1], faces[0]) + bends @ sines,
    )


def fluxes(t: object, u: object, multiplier: TensorVariable) -> TensorVariable:
    """The multiplier is the heat that leaves the slab, and on the inside that is inwards."""
    return multiplier * np.array([-1, 1])


def simulate(noise_sd: float = SIMULATED["noise_sd"]) -> pd.DataFrame:
    """Three days of the closed form for temperatures that are daily waves."""
    hours = np.arange(0, 72, 0.25)
    rate = 2j * np.pi / 24
    inside, outside = 2.0 * np.exp(rate * (hours - 14)), 5.0 * np.exp(rate * (hours - 16))
    R, k = SIMULATED["R"], np.sqrt(rate * SIMULATED["R"] * SIMULATED["C"] / HOUR)
    waves = np.array([inside * np.cosh(k) - outside, inside - outside * np.cosh(k)])
    flux = (20 - 8 + (k / np.sinh(k) * waves).real) / R
    flux += np.random.default_rng(0).normal(0, noise_sd, flux.shape)
    columns = {"T_in": 20 + inside.real, "T_out": 8 + outside.real}
    return pd.DataFrame(columns | dict(zip(FLUXES, flux, strict=True)), hours)


def read(path: Path) -> pd.DataFrame:
    """By the hours since both temperatures were first read, until they last were."""
    record = without_repeats(read_table(path, COLUMNS), ["time"]).set_index("time")
    held = record[["T_in", "T_out"]].dropna().index
    if len(held) < 2:
        raise DataError("It takes two rows or more with both temperatures.")
    record = record.loc[held[0] : held[-1]]
    return record.set_axis(record.index - held[0])


def build_model(record: pd.DataFrame, correlated: bool, elements: int = ELEMENTS) -> pm.Model:
    with pm.Model(coords=dict.fromkeys(["face", "flux_constraint"], FACES)) as model:
        R = pm.LogNormal("R", np.log(0.5), 1)
        C = pm.LogNormal("C", np.log(200), 1)
        bends = pm.Normal("bends", 0, 3, shape=2)
        memory = None
        if correlated:  # the data tell what an hour adds to an error, but hardly how long it lasts
            memory = pm.LogNormal("correlation_time", 0, 2, dims="face")
            hourly_sd = pm.HalfNormal("hourly_sd", 5, dims="face")
            noise_sd = pm.Deterministic("noise_sd", hourly_sd * np.sqrt(memory / 2), dims="face")
        else:
            noise_sd = pm.HalfNormal("noise_sd", 5)
        pmpdae.Observed(
            "flux",
            slab(record, R, C, bends, elements),
            SCHEME,
            record.index,
            H=fluxes,
            noise_sd=noise_sd,
            correlation_time=memory,
            observed=record[FLUXES].to_numpy(),
            dims=("hour", "face"),
        )
    return model


def sample(model: pm.Model, quick: bool) -> xr.DataTree:
    draws, chains = (300, 2) if quick else (1000, 4)
    options = {"nuts": {"adaptation": "low_rank"}, "random_seed": 0}
    return pm.sample(draws, tune=150, chains=chains, model=model, **options)


def main(argv: list[str] | None = None) -> None:
    parser = command_line("wall", __doc__)
    parser.add_argument("path", nargs="?", type=Path, help="the data file")
    options = parser.parse_args(argv)
    record = measured_or_simulated(options.path, read, simulate, SIMULATED)
    for name, extra in ("independent", []), ("correlated", ["hourly_sd", "correlation_time"]):
        model = build_model(record, bool(extra))
        idata = sample(model, options.quick)
        finer = [build_model(record, bool(extra), k * ELEMENTS) for k in (2, 4)]
        save_fit(options.out, name, model, idata, finer=finer)
        table = posterior_table(idata, ["R", "C", "noise_sd", *extra])
        show(f"{name}: R in m²K/W, C in kJ/m²K, errors in W/m², times in hours", table)
        if not extra:
            save(options.out, figures={"fit": pmpdae.plots.plot_trajectory(idata)})


if __name__ == "__main__":
    main()
