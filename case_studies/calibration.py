"""The calibrated σ* against a fixed σ = 0.5: implicit Euler on the FitzHugh–Nagumo model.

Calibration matches the ensemble's spread to the indicator E = u(τ) − u(τ/2). For a first-order
scheme E is half the true error, and so is the calibrated spread at best.
"""

import sys
from pathlib import Path

if not __package__:  # run as a file: import from the checkout, not from this folder
    sys.path[0] = str(Path(__file__).resolve().parents[1])


import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import pmpdae
from case_studies._command import command_line, save, show
from pmpdae._solver.calibrate import Calibration

T_END, FIXED, PATHS = 4.0, 0.5, 100


def run(quick: bool = False) -> tuple[xr.DataTree, dict[float, Calibration]]:
    """For each step, V by `noise` ("calibrated" or "fixed"); and the calibrations themselves."""
    problem, results, calibrations = pmpdae.models.fitzhugh_nagumo(), {}, {}
    for dt in (0.04, 0.02) if quick else (0.1, 0.04, 0.02, 0.01):
        scheme, times = pmpdae.ImplicitEuler(dt), dt * np.arange(1, round(T_END / dt) + 1)
        found = pmpdae.calibrate(
            problem, scheme, T_END, draws=500 if quick else 2000, random_seed=0
        )
        sigma = xr.DataArray([found.sigma, FIXED], {"noise": ["calibrated", "fixed"]})
        ensembles = [
            pmpdae.solve(problem, scheme, times, sigma=each, draws=PATHS, random_seed=1).u
            for each in sigma.values
        ]
        variables = {
            "sigma": sigma,
            "V": xr.concat(ensembles, sigma.noise),
            "unperturbed": pmpdae.solve(problem, scheme, times).u,
            "exact": pmpdae.solve(problem, pmpdae.Midpoint(0.001), times).u,
            "indicator": found.indicator,
        }
        results[f"dt_{dt}"] = xr.Dataset(variables, attrs={"dt": dt}).sel(state=0, drop=True)
        calibrations[dt] = found
    return xr.DataTree.from_dict(results), calibrations


def summary(results: xr.DataTree) -> pd.DataFrame:
    """Root mean squares over time for V, and how often the exact V is within two spreads."""
    rows = {}
    for node in results.children.values():
        for noise in node.dataset["noise"].values:
            result = node.to_dataset().sel(noise=noise)
            spread = result.V.std("draw", ddof=1)
            sizes = {
                "spread": spread,
                "indicator": result.indicator,
                "true error": result.unperturbed - result.exact,
            }
            rows[result.attrs["dt"], noise] = {
                "σ": float(result.sigma),
                **{name: float(np.sqrt((size**2).mean())) for name, size in sizes.items()},
                "within 2 sd": float(
                    (abs(result.V.mean("draw") - result.exact) < 2 * spread).mean()
                ),
            }
    return pd.DataFrame(rows).T.rename_axis(["τ", "noise"])


def plot(results: xr.DataTree) -> Figure:
    """Each path minus the exact solution: V itself would hide the differences."""
    size = (3.3 * len(results.children), 5.5)
    figure, grid = plt.subplots(
        2, len(results.children), figsize=size, sharex=True, sharey="col", layout="constrained"
    )
    for axes, result in zip(grid.T, results.children.values(), strict=True):
        for ax, error, sigma in zip(
            axes, result.V - result.exact, result.sigma.values, strict=True
        ):
            ax.plot(error.time, error.T, color="C3", alpha=0.25, linewidth=0.5)
            ax.axhline(0, color="C0")
            name = "σ*" if error.noise == "calibrated" else "σ"
            ax.set_title(f"τ = {result.attrs['dt']}, {name} = {sigma:.3g}")
    figure.supxlabel("time")
    figure.supylabel("V − exact V")
    return figure


def main(argv: list[str] | None = None) -> None:
    options = command_line("calibration", __doc__).parse_args(argv)
    results, calibrations = run(options.quick)
    show(f"{PATHS} paths up to T = {T_END:g}", summary(results))
    figures = {
        "ensembles": plot(results),
        "spread": pmpdae.plots.plot_spread(calibrations[0.04], states=[0]),
        "curve": pmpdae.plots.plot_calibration(calibrations[0.04]),
    }
    save(options.out, {"ensembles": results}, figures)


if __name__ == "__main__":
    main()
