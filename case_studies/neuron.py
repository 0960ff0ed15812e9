"""The parameters a, b and c of the constrained FitzHugh–Nagumo model, from a noisy voltage.

The data are simulated with a small step. They are fitted with a coarse one, by the deterministic
scheme, by a `Trajectory` at the calibrated σ, and by `Observed`.
"""

import sys
from pathlib import Path

if not __package__:  # run as a file: import from the checkout, not from this folder
    sys.path[0] = str(Path(__file__).resolve().parents[1])

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure

import pmpdae
from case_studies._command import command_line, posterior_table, save, show

TRUTH = {"a": 0.2, "b": 0.2, "c": 3.0}
TIMES, NOISE_SD = 0.2 * np.arange(1, 33), 0.01
SCHEME = pmpdae.ImplicitEuler(0.1)
METHODS = ["deterministic", "calibrated", "Observed"]


def simulate() -> np.ndarray:
    problem = pmpdae.models.fitzhugh_nagumo(**TRUTH)
    voltage = pmpdae.solve(problem, pmpdae.Midpoint(0.001), TIMES).u.values[:, :1]
    return np.random.default_rng(0).normal(voltage, NOISE_SD)


def fit(data: np.ndarray, method: str) -> xr.DataTree:
    """The trace, with the outcome of `check_step` in it."""
    with pm.Model():
        a, b = pm.Normal("a", 0, 0.5), pm.Normal("b", 0, 0.5)
        problem = pmpdae.models.fitzhugh_nagumo(a, b, pm.LogNormal("c", np.log(2.5), 0.3))
        if method == "Observed":
            pmpdae.Observed("V", problem, SCHEME, TIMES, H=[0], noise_sd=NOISE_SD, observed=data)
        else:
            sigma, guess = 0.0, {"a": 0.0, "b": 0.0, "c": 2.5}
            if method == "calibrated":
                sigma = pmpdae.calibrate(
                    problem, SCHEME, TIMES[-1], point=guess, random_seed=0
                ).sigma
            u = pmpdae.Trajectory("u", problem, SCHEME, TIMES, sigma=sigma)
            pm.Normal("V", u[:, :1], NOISE_SD, observed=data)
        idata = pm.sample(1500, tune=400, chains=4, random_seed=0)
        print(f"{method}: {pmpdae.check_step(idata).verdict}")
    return idata


def run(quick: bool = False) -> dict[str, xr.DataTree]:
    """A trace for each method; in a quick run, for `Observed` alone."""
    data = simulate()
    return {method: fit(data, method) for method in (METHODS[-1:] if quick else METHODS)}


def summary(traces: dict[str, xr.DataTree]) -> pd.DataFrame:
    tables = {method: posterior_table(idata, list(TRUTH)) for method, idata in traces.items()}
    for table in tables.values():
        table.insert(0, "truth", pd.Series(TRUTH))
        table["error / sd"] = (table["mean"] - table["truth"]) / table["sd"]
    return pd.concat(tables)


def plot(traces: dict[str, xr.DataTree]) -> Figure:
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    for ax, (name, truth) in zip(axes, TRUTH.items(), strict=True):
        for method, idata in traces.items():
            draws = np.ravel(idata["posterior"].dataset[name])
            ax.hist(draws, 30, density=True, alpha=0.5, label=method)
        ax.axvline(truth, color="0.15", linestyle="--", label="truth")
        ax.set(xlabel=name, yticks=[])
    axes[0].set_ylabel("posterior density")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def main(argv: list[str] | None = None) -> None:
    options = command_line("neuron", __doc__).parse_args(argv)
    traces = run(options.quick)
    show(f"Posteriors with {SCHEME}", summary(traces))
    figures = {"posteriors": plot(traces), "fit": pmpdae.plots.plot_trajectory(traces["Observed"])}
    save(options.out, traces, figures)


if __name__ == "__main__":
    main()
