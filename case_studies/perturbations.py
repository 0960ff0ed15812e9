"""Where to put the noise, and how much: implicit Euler on the constrained FitzHugh–Nagumo model.

Noise on the dynamics keeps the constraint, and the ensemble's width follows σ. Noise on the
constraint breaks it, and the multiplier, which sees its derivative, magnifies it by 1/τ.
"""

import sys
from pathlib import Path

if not __package__:  # run as a file: import from the checkout, not from this folder
    sys.path[0] = str(Path(__file__).resolve().parents[1])

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from matplotlib.figure import Figure

import pmpdae
from case_studies._command import command_line, save, show

DT = 0.04
SCHEME = pmpdae.ImplicitEuler(DT)


def noisy_constraint(times: np.ndarray, sd: float, paths: int) -> xr.Dataset:
    """A batch of problems with V + R = sin t + ε, where ε is drawn anew at each step."""
    noise = np.random.default_rng(0).normal(0, sd, (times.size, paths, 1))
    noise[0] = 0
    epsilon = pmpdae.interpolate(times, noise)
    problem = pmpdae.PDAE(
        A=[[-3, -3], [1 / 3, 1 / 15]],
        B=[1, 1],
        f=lambda t, u: [-(u[0] ** 3), 1 / 15],
        g=lambda t: pt.sin(t) + epsilon(t),
        u0=[-1, 1],
    )
    return (
        pmpdae.solve(problem, SCHEME, times).rename(batch="draw").assign_coords(draw=range(paths))
    )


def run(quick: bool = False) -> xr.Dataset:
    """Ensembles by `case`, beside the unperturbed scheme and an accurate solution."""
    times, paths = DT * np.arange(101 if quick else 251), 20 if quick else 50
    problem = pmpdae.models.fitzhugh_nagumo()
    cases = {
        "constraint, sd 0.1": noisy_constraint(times, 0.1, paths),
        # As small as the noise on the dynamics, so that only its place differs.
        "constraint, sd 0.1 τ^1.5": noisy_constraint(times, 0.1 * DT**1.5, paths),
    }
    for sigma in 0.1, 0.5, 1.5:
        cases[f"dynamics, σ = {sigma}"] = pmpdae.solve(
            problem, SCHEME, times, sigma=sigma, draws=paths, random_seed=0
        )
    result = xr.concat(cases.values(), pd.Index(list(cases), name="case", dtype=object))
    return result.assign(exact=pmpdae.solve(problem, pmpdae.Midpoint(DT / 64), times).u)


def summary(result: xr.Dataset) -> pd.DataFrame:
    """Root mean squares over time and paths, and the worst violation of V + R = sin t."""
    columns = {
        "error of V": np.sqrt(((result.u - result.exact).sel(state=0) ** 2).mean(("draw", "time"))),
        "spread of V": np.sqrt(result.u.sel(state=0).var("draw", ddof=1).mean("time")),
        "spread of λ": np.sqrt(result.multiplier.var("draw", ddof=1).mean(("time", "constraint"))),
        "violation": abs(result.u.sum("state") - np.sin(result.time)).max(("draw", "time")),
    }
    return pd.DataFrame({name: column.to_series() for name, column in columns.items()})


def plot(result: xr.Dataset) -> Figure:
    figure, grid = plt.subplots(3, 5, figsize=(15, 7.5), sharex=True, layout="constrained")
    for axes, case in zip(grid.T, result.case.values, strict=True):
        each = result.sel(case=case, state=0, constraint=0)
        for ax, paths in zip(axes, (each.u, each.u - each.exact, each.multiplier), strict=True):
            ax.plot(result.time, paths.T, color="C3", alpha=0.3, linewidth=0.5)
        axes[0].plot(result.time, each.exact, color="C0", linewidth=1.2, label="exact")
        axes[0].set_title(f"noise on the {case}".replace(", ", ",\n"))
        axes[1].sharey(grid[1, 0])
        axes[2].set_xlabel("time")
    for ax, label in zip(grid[:, 0], ("V", "V − exact V", "λ"), strict=True):
        ax.set_ylabel(label)
    grid[0, -1].legend(frameon=False)
    return figure


def main(argv: list[str] | None = None) -> None:
    options = command_line("perturbations", __doc__).parse_args(argv)
    result = run(options.quick)
    show(f"{result.sizes['draw']} paths with τ = {DT}", summary(result))
    save(options.out, {"ensembles": result}, {"ensembles": plot(result)})


if __name__ == "__main__":
    main()
