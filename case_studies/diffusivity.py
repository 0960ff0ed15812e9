"""A diffusivity that varies along a rod, from nine thermometers.

The rod's ends are driven at two frequencies. The logarithm of the diffusivity is a smooth random
field, in a cosine basis. The data come from a finer mesh and a smaller step than the fit uses, and
from a profile that the basis does not hold.
"""

import sys
from pathlib import Path

if not __package__:  # run as a file: import from the checkout, not from this folder
    sys.path[0] = str(Path(__file__).resolve().parents[1])


import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from matplotlib.figure import Figure
from pytensor.tensor import TensorVariable

import pmpdae
from case_studies._command import command_line, posterior_table, save, show

CELLS, MODES = 40, 10
TIMES, NOISE_SD = 0.05 * np.arange(1, 21), 0.02
SCHEME = pmpdae.Midpoint(0.05)


def true_kappa(x: np.ndarray) -> np.ndarray:
    """A poor conductor around x = 0.6, in a rod that conducts better towards its right end."""
    return 0.3 * np.exp(0.5 * x - np.exp(-(((x - 0.6) / 0.15) ** 2)))


def centres(cells: int) -> np.ndarray:
    return (np.arange(cells) + 0.5) / cells


def sensors(cells: int) -> np.ndarray:
    """The nodes at x = 0.1, 0.2 … 0.9."""
    return np.arange(1, 10) * cells // 10


def rod(kappa: np.ndarray | TensorVariable, cells: int) -> pmpdae.PDAE:
    """Each cell is a layer of its own."""
    nodes = np.linspace(0, 1, cells + 1)
    return pmpdae.models.layered_diffusion(
        nodes,
        kappa,
        interfaces=nodes[1:-1],
        boundary=lambda t: [pt.sin(2 * np.pi * t), -pt.sin(3 * np.pi * t)],
        u0=np.zeros(cells + 1),
    )


def simulate() -> np.ndarray:
    cells = 4 * CELLS
    u = pmpdae.solve(rod(true_kappa(centres(cells)), cells), pmpdae.Midpoint(0.001), TIMES).u
    return np.random.default_rng(0).normal(u.values[:, sensors(cells)], NOISE_SD)


def run(quick: bool = False) -> xr.DataTree:
    """The trace, with the outcome of `check_step` in it."""
    x, modes, data = centres(CELLS), np.arange(MODES), simulate()
    with pm.Model(coords={"x": x, "mode": modes}):
        weights = pm.Normal("weights", 0, 1 / (1 + modes), dims="mode")
        field = np.cos(np.pi * np.outer(x, modes)) @ weights
        kappa = pm.Deterministic("kappa", 0.3 * pt.exp(field), dims="x")
        problem = rod(kappa, CELLS)
        pmpdae.Observed(
            "y", problem, SCHEME, TIMES, H=sensors(CELLS), noise_sd=NOISE_SD, observed=data
        )
        idata = pm.sample(300 if quick else 1000, tune=300, chains=2 if quick else 4, random_seed=0)
        print(pmpdae.check_step(idata).verdict)
    return idata


def summary(idata: xr.DataTree) -> pd.DataFrame:
    """The posterior of κ in each cell, beside the truth."""
    table = posterior_table(idata, ["kappa"]).set_axis(pd.Index(centres(CELLS), name="x"))
    table.insert(0, "truth", true_kappa(centres(CELLS)))
    return table


def plot(table: pd.DataFrame) -> Figure:
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    ax.fill_between(table.index, table["5 %"], table["95 %"], alpha=0.3, label="90 % interval")
    ax.plot(table["mean"], label="posterior mean")
    ax.plot(table["truth"], "--", color="0.15", label="truth")
    ax.plot(sensors(CELLS) / CELLS, np.zeros(9), "^", color="0.15", label="thermometers")
    ax.set(xlabel="x", ylabel="diffusivity")
    ax.legend(frameon=False)
    return figure


def main(argv: list[str] | None = None) -> None:
    options = command_line("diffusivity", __doc__).parse_args(argv)
    idata = run(options.quick)
    table = summary(idata)
    show("The diffusivity in every fourth cell", table.iloc[1::4])
    inside = table["truth"].between(table["5 %"], table["95 %"]).sum()
    error = np.sqrt(np.mean((table["mean"] / table["truth"] - 1) ** 2))
    print(f"\nThe 90 % intervals hold the truth in {inside} of {CELLS} cells.")
    print(f"The mean is off by {error:.1%} (root mean square).")
    print(f"Worst R-hat {table.r_hat.max():.3f}, least bulk ESS {table.ess_bulk.min():.0f}.\n")
    figures = {"diffusivity": plot(table), "fit": pmpdae.plots.plot_trajectory(idata)}
    save(options.out, {"trace": idata}, figures)


if __name__ == "__main__":
    main()
