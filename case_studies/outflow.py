"""A soil's hydraulic functions, from a core that is drained in steps.

Richards' equation, θ(h)' = (K(h) (h_z − 1))_z, stores water by van Genuchten's curve and conducts
it by Mualem's. The top is closed, and the head at the bottom is the constraint. The readings are
the head inside the core, and the water that it has lost.

The data are two tables: the readings, with the columns time_h, head_cm and outflow_cm, and the
steps, with until_time_h and bottom_head_cm. With no files, the study simulates them.
"""

import sys
from pathlib import Path

if not __package__:  # run as a file: import from the checkout, not from this folder
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import skfem
import xarray as xr
from skfem.models.poisson import mass, unit_load

import pmpdae
from case_studies._command import (
    command_line,
    measured_or_simulated,
    posterior_table,
    read_or_exit,
    save,
    save_fit,
    show,
)
from case_studies._reader import METRES, SECONDS, Column, DataError, read_table, without_repeats
from pmpdae import fem

# Hopmans's core, in cm: its length, the tensiometer's depth, and the head on top at the start.
LENGTH, SENSOR, TOP_HEAD = 6.0, 3.0, -25.1891
# One point of its retention curve was measured apart: the head, the water content and its sd.
RETENTION = -22.1896, 0.429895, 0.0005

ELEMENTS = 20
# This rule lumps the mass, which keeps a drying front from overshooting.
TRAPEZOID = np.array([[0.0, 1.0]]), np.array([0.5, 0.5])
DARCY = skfem.LinearForm(lambda v, w: -w.K * (w.head.grad[0] - 1) * v.grad[0])
SCHEME = pmpdae.Radau(rtol=1e-3, atol=0.1)


class Soil(NamedTuple):
    theta_r: Any
    theta_s: Any
    alpha: Any  # 1/cm
    n: Any
    Ks: Any  # cm/h
    l: Any  # noqa: E741

    def saturation(self, head: Any) -> Any:
        return (1 + abs(self.alpha * head) ** self.n) ** (1 / self.n - 1)

    def water(self, head: Any) -> Any:
        return self.theta_r + (self.theta_s - self.theta_r) * self.saturation(head)

    def conductivity(self, head: Any) -> Any:
        S, m = self.saturation(head), 1 - 1 / self.n
        return self.Ks * S**self.l * (1 - (1 - S ** (1 / m)) ** m) ** 2


HYDRUS = Soil(0.196948, 0.437836, 0.010098, 1.434115, 0.520853, 3.799021)
HYDRUS_ERRORS = Soil(0.01227, 0.00078, 0.00028, 0.03817, 0.10174, 0.43894)
SIMULATED = Soil(0.12, 0.444, 0.012, 1.6, 0.8, 1.5)
SIMULATED_NOISE = 3.0, 0.005
SIMULATED_STEPS = pd.Series([-100.0, -250.0, -600.0], [10.0, 40.0, 120.0])


def core(soil: Soil, steps: pd.Series, elements: int) -> tuple[pmpdae.PDAE, Callable[..., Any]]:
    """The problem and its readings. `steps` has each head by the time until which it holds."""
    # The elements are short at the bottom, where the soil dries first and its conductivity falls.
    depths = LENGTH * (1 - np.linspace(1, 0, elements + 1) ** 2)
    basis = skfem.Basis(skfem.MeshLine(depths), skfem.ElementLineP1())
    lumped = skfem.Basis(basis.mesh, basis.elem, quadrature=TRAPEZOID)
    volumes = unit_load.assemble(basis)
    tensiometer = basis.point_source(np.array([SENSOR]))
    start = TOP_HEAD + depths
    heads = pt.constant(steps.to_numpy())
    problem = pmpdae.PDAE(
        M=fem.assemble(mass, lumped),
        storage=soil.water,
        f=lambda t, h: fem.assemble(DARCY, basis, head=h, K=soil.conductivity(h)),
        B=1.0 * (depths == LENGTH),
        g=lambda t: heads[pt.searchsorted(steps.index.to_numpy()[:-1], t)],
        u0=np.r_[start[:-1], steps.iloc[0]],
    )
    return problem, lambda t, h: [h @ tensiometer, (soil.water(start) - soil.water(h)) @ volumes]


def predicted(soil: Soil, steps: pd.Series, times: pd.Index) -> pd.DataFrame:
    problem, readings = core(soil, steps, ELEMENTS)
    head = pmpdae.solve(problem, pmpdae.Radau(), times, progressbar=False).u.values
    return pd.DataFrame(np.transpose(readings(times, head)), times, ["head", "outflow"])


def simulate() -> pd.DataFrame:
    ends = SIMULATED_STEPS.index.to_numpy()
    starts = np.r_[0, ends[:-1]]
    times = np.sort(starts + np.geomspace(0.05, 0.95 * (ends - starts), 12), axis=None)
    exact = predicted(SIMULATED, SIMULATED_STEPS, pd.Index(times))
    return exact + np.random.default_rng(0).normal(0, SIMULATED_NOISE, exact.shape)


def read_readings(path: Path) -> pd.DataFrame:
    columns = [
        Column("time", "h", SECONDS, within=(0, np.inf)),
        Column("head", "cm", METRES, within=(-1e5, 0), gaps=True),
        Column("outflow", "cm", METRES, within=(-LENGTH, LENGTH), gaps=True),
    ]
    return without_repeats(read_table(path, columns), ["time"]).set_index("time")


def read_steps(path: Path, end: float) -> pd.Series:
    columns = [
        Column("until_time", "h", SECONDS, within=(0, np.inf)),
        Column("bottom_head", "cm", METRES, within=(-1e5, 0)),
    ]
    table = without_repeats(read_table(path, columns), ["until_time"]).set_index("until_time")
    if table.index[-1] < end:
        raise DataError(f"The steps end at {table.index[-1]:g} h, but the readings at {end:g} h.")
    return table["bottom_head"]


def build_model(record: pd.DataFrame, steps: pd.Series, elements: int = ELEMENTS) -> pm.Model:
    with pm.Model(coords={"sensor": ["head", "outflow"]}) as model:
        theta_s = pm.Beta("theta_s", 20, 25)
        soil = Soil(
            theta_r=pm.Deterministic("theta_r", theta_s * pm.Beta("residual_share", 2, 4)),
            theta_s=theta_s,
            alpha=pm.LogNormal("alpha", np.log(0.01), 1),
            n=pm.Deterministic("n", 1 + pm.LogNormal("n_above_1", np.log(0.5), 0.7)),
            Ks=pm.LogNormal("Ks", 0, 1.5),
            l=pm.Normal("l", 0.5, 3),
        )
        head, water, sd = RETENTION
        pm.Normal("retention", soil.water(head), sd, observed=water)
        problem, readings = core(soil, steps, elements)
        pmpdae.Observed(
            "core",
            problem,
            SCHEME,
            record.index,
            H=readings,
            noise_sd=pm.HalfNormal("noise_sd", [20, 0.03], dims="sensor"),
            observed=record.to_numpy(),
            dims=("hour", "sensor"),
        )
    return model


def sample(model: pm.Model, quick: bool) -> xr.DataTree:
    draws, chains = (300, 2) if quick else (1000, 4)
    options = {"nuts": {"adaptation": "low_rank"}, "random_seed": 0}
    return pm.sample(draws, tune=300, chains=chains, model=model, **options)


def main(argv: list[str] | None = None) -> None:
    parser = command_line("outflow", __doc__)
    parser.add_argument("readings", nargs="?", type=Path, help="the file of readings")
    parser.add_argument("steps", nargs="?", type=Path, help="the file of steps")
    options = parser.parse_args(argv)
    if options.readings and not options.steps:
        parser.error("give the file of steps after that of the readings.")
    record = measured_or_simulated(options.readings, read_readings, simulate, SIMULATED)
    steps = SIMULATED_STEPS
    if options.steps:
        steps = read_or_exit(options.steps, lambda path: read_steps(path, record.index[-1]))

    model = build_model(record, steps)
    idata = sample(model, options.quick)
    finer = [build_model(record, steps, k * ELEMENTS) for k in (2, 4)]
    save_fit(options.out, "outflow", model, idata, finer=finer)
    table = posterior_table(idata, [*Soil._fields, "noise_sd"])
    if options.readings:
        table["HYDRUS"] = pd.Series(HYDRUS._asdict())
        table["its error"] = pd.Series(HYDRUS_ERRORS._asdict())
        rms = np.sqrt(((predicted(HYDRUS, steps, record.index) - record) ** 2).mean())
        show(
            "The rms residuals at HYDRUS's estimates for Hopmans's core, in cm", rms.to_frame("rms")
        )
    show("alpha in 1/cm, Ks in cm/h, noise_sd in cm", table)
    save(
        options.out,
        figures={"fit": pmpdae.plots.plot_trajectory(idata, model=model, time_scale="linear")},
    )


if __name__ == "__main__":
    main()
