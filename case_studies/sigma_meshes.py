"""σ on three meshes: heat flow on a square, with the solver's noise in a few modes.

Independent noise at the nodes is mostly too rough to last a step, so its σ* grows as the mesh is
refined, and each node brings a latent variable for each step. Noise in the slowest modes has
neither fault. The diffusivity is held fixed, and each mesh's data come from an accurate solve on
that mesh, so the step's error is the only one.
"""

import sys
from pathlib import Path

if not __package__:  # run as a file: import from the checkout, not from this folder
    sys.path[0] = str(Path(__file__).resolve().parents[1])

import numpy as np
import pandas as pd
import pymc as pm
import skfem
import xarray as xr

import pmpdae
from case_studies._command import command_line, posterior_table, save, show
from pmpdae._solver.calibrate import Calibration
from pmpdae._types import Floats

SIDES = 16, 32, 64  # nodes along one
MODES = 8
T_END = 0.1
SCHEME = pmpdae.ImplicitEuler(T_END / 16)
TIMES = T_END * np.arange(1, 9) / 8
PLACES = np.array(np.meshgrid([0.2, 0.5, 0.8], [0.2, 0.5, 0.8])).reshape(2, -1)
NOISE_SD = 0.01


def start(x: Floats, y: Floats) -> Floats:
    """A hump off the centre, so that it holds many modes."""
    return 4 * x * (1 - x) * y * (1 - y) * np.exp(2 * x + y)


def square(side: int) -> skfem.Basis:
    mesh = skfem.MeshTri.init_tensor(*2 * [np.linspace(0, 1, side)])
    return skfem.Basis(mesh, skfem.ElementTriP1())


def calibrated(side: int, noise: int | None) -> Calibration:
    problem = pmpdae.models.heat_2d(square(side), u0=start, noise=noise)
    return pmpdae.calibrate(problem, SCHEME, T_END, draws=200, random_seed=0)


def sample(side: int, found: Calibration) -> xr.DataTree:
    basis = square(side)
    problem = pmpdae.models.heat_2d(basis, u0=start, noise=MODES)
    sensors = basis.probes(PLACES)
    accurate = pmpdae.solve(problem, pmpdae.Radau(), TIMES).u.values @ sensors.T
    readings = np.random.default_rng(0).normal(accurate, NOISE_SD)
    with pm.Model():
        sigma = pm.LogNormal("sigma", np.log(found.sigma), 1)
        u = pmpdae.Trajectory("u", problem, SCHEME, TIMES, sigma=sigma, calibration=found)
        pm.Normal("y", pmpdae.Operator(sensors) @ u, NOISE_SD, observed=readings)
        # The states would be nearly all of the trace, and `predict` gives them back.
        kept = ["sigma", "u_xi", "u_residual"]
        return pm.sample(600, tune=250, chains=2, var_names=kept, random_seed=0)


def run(sides: tuple[int, ...], folder: Path | None) -> pd.DataFrame:
    """A row for each mesh. With a folder, σ is sampled too, and the traces are written there."""
    rows = {}
    for side in sides:
        found = calibrated(side, MODES)
        row = {"σ* at the nodes": calibrated(side, None).sigma, "σ* in modes": found.sigma}
        if folder:
            idata, name = sample(side, found), f"trace_{side**2}"
            save(folder, {name: idata})
            row |= posterior_table(idata, ["sigma"]).iloc[0].to_dict()
            row["trace, MB"] = (folder / f"{name}.nc").stat().st_size / 1e6
        rows[side**2] = row
    return pd.DataFrame(rows).T.rename_axis("nodes")


def main(argv: list[str] | None = None) -> None:
    options = command_line("sigma_meshes", __doc__).parse_args(argv)
    table = run(SIDES[:2], None) if options.quick else run(SIDES, options.out)
    show(f"σ for {SCHEME}, with noise at the nodes and in {MODES} modes", table)
    options.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(options.out / "meshes.csv", float_format="%.4g")


if __name__ == "__main__":
    main()
