"""An aquifer's transmissivity, from pumping at each of four wells and reading the others.

The drawdown follows S s' = ∇·(T ∇s) + Q δ. The tests are one batch on a graded triangular mesh,
which two finer meshes correct. The aquifer is first uniform, and then has a field for ln T.

The data are two tables: the readings, with the columns pumped_well, time_s and drawdown_<well>_m,
and the wells, with well, x_m, y_m and rate_when_pumped_m3_s. With no files, the study simulates
them.
"""

import sys
from pathlib import Path

if not __package__:  # run as a file: import from the checkout, not from this folder
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from typing import NamedTuple

import numpy as np
import pymc as pm
import scipy.sparse as sp
import skfem
from pytensor.tensor import TensorVariable
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist
from scipy.special import exp1
from skfem.helpers import dot, grad
from skfem.models.poisson import mass

import pmpdae
from case_studies._command import (
    command_line,
    measured_or_simulated,
    posterior_table,
    save,
    save_fit,
    show,
)
from case_studies._reader import METRES, SECONDS, Column, DataError, read_table, without_repeats
from pmpdae import fem
from pmpdae._types import Floats, Ints

type Value = float | Floats | TensorVariable

SIMULATED = {"ln_T": -3.7, "ln_S": -3.2, "noise_sd": 0.5}
RINGS = 2.5 * 1.7 ** np.arange(11)  # m, around each well; no drawdown reaches the last
FIELD_SD, FIELD_LENGTH = 0.73, 13.0  # of ln T, and in m: as published for the site
BUMPS = 5  # of which the field is made, along a side
FIELD_TIMES = 12  # the field is fitted to so many readings of each well
QUICK = slice(10, None, 20)  # the times that a quick run fits the uniform aquifer to


class Tests(NamedTuple):
    wells: Floats  # (well, 2), in m
    pumped: list[int]  # the well of each test
    times: Floats  # s
    drawdown: Floats  # (test, time, well) over the rate, in s/m²; NaN in the pumped well

    def at(self, kept: slice | Ints) -> "Tests":
        return self._replace(times=self.times[kept], drawdown=self.drawdown[:, kept])

    def thinned(self, count: int) -> "Tests":
        """To times that are about evenly spread in their logarithm, over the last two decades."""
        wanted = self.times[-1] * np.geomspace(0.01, 1, count)
        return self.at(np.unique(np.searchsorted(self.times, wanted)))


def graded_mesh(wells: Floats) -> skfem.MeshTri:
    """With a node in each well, and cells that grow with the distance from the nearest."""
    nodes = list(wells)
    for k, radius in enumerate(RINGS):
        angles = 2 * np.pi * (np.arange(9) + k / 2) / 9
        ring = radius * np.c_[np.cos(angles), np.sin(angles)]
        for point in (wells[:, None] + ring).reshape(-1, 2):
            if cdist([point], nodes).min() > 0.5 * radius:
                nodes.append(point)
    triangles = Delaunay(nodes).simplices
    return skfem.MeshTri(np.transpose(nodes).copy(), triangles.T.copy())


@skfem.BilinearForm
def darcy(u, v, w):  # type: ignore[no-untyped-def]
    return np.exp(w.ln_T) * dot(grad(u), grad(v))


def aquifer(
    tests: Tests, basis: skfem.Basis, ln_T: Value, ln_S: Value
) -> tuple[pmpdae.PDAE, Floats]:
    """The batch of tests at unit rate, and the wells as sensors."""
    wells = basis.probes(tests.wells.T).toarray()
    problem = pmpdae.PDAE(
        A=fem.assemble(darcy, basis, ln_T=ln_T),
        M=np.exp(ln_S) * pmpdae.Operator(mass.assemble(basis)),
        f=wells[tests.pumped],
        B=sp.eye_array(basis.N, format="csr")[basis.get_dofs().all()],
        u0=np.zeros(basis.N),
    )
    return problem, wells.argmax(axis=1)


def bumps(tests: Tests, points: Floats) -> Floats:
    """(point, bump). With standard normal weights, a random field around the wells."""
    offsets = FIELD_LENGTH * (np.indices((BUMPS, BUMPS)).reshape(2, -1).T - BUMPS // 2)
    distances = cdist(points, tests.wells.mean(axis=0) + offsets)
    return FIELD_SD * np.sqrt(2 / np.pi) * np.exp(-((distances / FIELD_LENGTH) ** 2))


def bases_of(tests: Tests) -> list[skfem.Basis]:
    mesh = graded_mesh(tests.wells)
    return [skfem.Basis(mesh.refined(k), skfem.ElementTriP1()) for k in range(3)]


def model_of(tests: Tests, field: bool) -> pm.Model:
    with pm.Model() as model:
        ln_T = pm.Normal("ln_T", -4, 2)
        ln_S = pm.Normal("ln_S", -3, 2)
        weights = pm.Normal("weights", shape=BUMPS**2) if field else None

        def on(basis: skfem.Basis) -> Value:
            return ln_T if weights is None else ln_T + bumps(tests, basis.doflocs.T) @ weights

        if field:
            site = site_basis(tests)
            fem.Field("ln_T_field", site, on(site))
        (problem, H), *finer = (aquifer(tests, x, on(x), ln_S) for x in bases_of(tests))
        pmpdae.Observed(
            "drawdown",
            problem,
            pmpdae.Radau(rtol=1e-4, atol=1e-3),
            tests.times,
            H=H,
            finer=finer,
            noise_sd=pm.HalfNormal("noise_sd", 3),
            observed=tests.drawdown,
            dims=("test", "second", "well"),
        )
    return model


def site_basis(tests: Tests) -> skfem.Basis:
    """Around the wells, to draw the field on."""
    sides = tests.wells.mean(axis=0)[:, None] + FIELD_LENGTH * np.linspace(-2.5, 2.5, 21)
    return skfem.Basis(skfem.MeshTri.init_tensor(*sides), skfem.ElementTriP1())


def theis(tests: Tests, ln_T: float, ln_S: float) -> Floats:
    """The closed form for a uniform aquifer, in the shape of the readings."""
    distances = cdist(tests.wells[tests.pumped], tests.wells)[:, None]
    distances[distances == 0] = np.nan
    argument = distances**2 * np.exp(ln_S - ln_T) / (4 * tests.times[:, None])
    return exp1(argument) / (4 * np.pi * np.exp(ln_T))


def simulate() -> Tests:
    wells = np.array([[0, 0], [6, 2], [-3, 11], [17, -4], [15, 14]], float)
    tests = Tests(wells, [1, 2, 3, 4], np.linspace(60, 6000, 100), np.empty(0))
    exact = theis(tests, SIMULATED["ln_T"], SIMULATED["ln_S"])
    noise = np.random.default_rng(0).normal(0, SIMULATED["noise_sd"], exact.shape)
    return tests._replace(drawdown=exact + noise)


def read(readings: Path, wells: Path) -> Tests:
    rate = Column("rate_when_pumped", "m3_s", {"m3_s": 1.0, "l_s": 1e-3}, within=(0, 10), gaps=True)
    places = [Column(axis, "m", METRES) for axis in "xy"]
    site = read_table(wells, [Column("well", text=True), *places, rate]).set_index("well")
    levels = [Column(f"drawdown_{name}", "m", METRES, gaps=True) for name in site.index]
    keys = [Column("pumped_well", text=True), Column("time", "s", SECONDS)]
    rows = without_repeats(read_table(readings, [*keys, *levels]), ["pumped_well", "time"])
    rows = rows[rows["time"] > 0]

    times, pumped, tables = np.unique(rows["time"]), [], []
    for name, test in rows.groupby("pumped_well"):
        if not site[rate.name].get(name, np.nan) > 0:
            raise DataError(f"Well {name} is pumped, but {wells.name} gives no rate for it.")
        table = test.set_index("time").reindex(times)[[each.name for each in levels]]
        table[f"drawdown_{name}"] = np.nan  # losses in the well itself would pass for the aquifer's
        pumped.append(list(site.index).index(name))
        tables.append(table / site[rate.name][name])
    return Tests(site[["x", "y"]].to_numpy(float), pumped, times, np.array(tables))


def main(argv: list[str] | None = None) -> None:
    parser = command_line("lauswiesen", __doc__)
    parser.add_argument("path", nargs="?", type=Path, help="the readings")
    parser.add_argument("wells", nargs="?", type=Path, help="the wells")
    options = parser.parse_args(argv)
    if options.path and not options.wells:
        parser.error("Give the file of the wells after that of the readings.")
    tests = measured_or_simulated(
        options.path, lambda x: read(x, options.wells), simulate, SIMULATED
    )

    for name, model in {
        "uniform": model_of(tests.at(QUICK) if options.quick else tests, field=False),
        "field": model_of(tests.thinned(FIELD_TIMES), field=True),
    }.items():
        idata = pm.sample(
            300 if options.quick else 1000,
            tune=200,
            chains=2 if options.quick else 4,
            model=model,
            nuts={"adaptation": "low_rank"},
            random_seed=0,
        )
        save_fit(options.out, name, model, idata)
        table = posterior_table(idata, ["ln_T", "ln_S", "noise_sd"])
        show(f"{name}: T in m²/s, noise_sd in s/m²", table)
    figure = pmpdae.plots.plot_field(idata, "ln_T_field")
    for ax in figure.axes:
        ax.plot(*tests.wells.T, "o", color="white", markeredgecolor="black", markersize=4)
    save(options.out, figures={"field": figure})


if __name__ == "__main__":
    main()
