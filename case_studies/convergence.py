"""Mean-square convergence of the paper's four randomized schemes on the constrained heat problem.

The error at T = 0.1 falls at least as fast as τ^min(p, q). On the paper's mesh the stiff modes
damp much of the noise, so it can fall faster; on a coarse mesh with small steps the bound is sharp.
"""

import sys
from pathlib import Path

if not __package__:  # run as a file: import from the checkout, not from this folder
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from rich.progress import track

import pmpdae
from case_studies._command import command_line, save, show

T_END, SIGMA = 0.1, 4.0
ORDERS = {"ImplicitEuler": 1, "Midpoint": 2, "ExponentialEuler": 1, "ExponentialRK2": 2}
CASES = [(name, p) for name, q in ORDERS.items() for p in (0.5, 1.0, 1.5, 2.0)[: q + 2]]


def errors(n: int, steps: list[int], paths: int, cases: list[tuple[str, float]]) -> xr.Dataset:
    """The root mean square of the discrete L² error at T, by scheme, p and number of steps."""
    problem = pmpdae.models.heat(n)
    exact = pmpdae.solve(problem, pmpdae.ExponentialRK2(T_END / 2**14), [T_END]).u
    found = {}
    for (name, p), count in track(list(product(cases, steps)), f"{n} nodes"):
        scheme = getattr(pmpdae, name)(T_END / count, p)
        u = pmpdae.solve(
            problem, scheme, [T_END], sigma=SIGMA, draws=paths, random_seed=count, progressbar=False
        ).u
        found[name, p, count] = float(np.sqrt(((u - exact) ** 2).sum("state").mean() / (n + 1)))
    error = pd.Series(found).rename_axis(["scheme", "p", "steps"]).to_xarray()
    return xr.Dataset({"error": error}, attrs={"nodes": n, "paths": paths, "sigma": SIGMA})


def run(quick: bool = False) -> dict[str, xr.Dataset]:
    """The errors on the paper's mesh, and on a coarse one."""
    if quick:
        return {
            "fine": errors(100, [8, 32], 200, CASES),
            "coarse": errors(6, [128, 1024], 100, CASES),
        }
    return {
        "fine": errors(100, [8, 16, 32, 64, 128], 1000, CASES),
        "coarse": errors(6, [128, 256, 512, 1024], 1000, CASES),
        # This scheme is so accurate here that noise of higher order hides its error until then.
        "tiny_steps": errors(6, [8192, 16384, 32768], 200, [("ExponentialEuler", 1.5)]),
    }


def orders(results: dict[str, xr.Dataset]) -> pd.DataFrame:
    """The slope of log error against log τ in each run, beside the theorem's min(p, q)."""
    index = pd.MultiIndex.from_tuples(CASES, names=["scheme", "p"])
    table = pd.DataFrame({"min(p, q)": [min(p, ORDERS[name]) for name, p in CASES]}, index)
    for name, result in results.items():
        logs = np.log(result.error.to_series().dropna().unstack("steps"))
        table[name] = pd.Series(np.polyfit(np.log(T_END / logs.columns), logs.T, 1)[0], logs.index)
    return table


def plot(results: dict[str, xr.Dataset]) -> Figure:
    figure, grid = plt.subplots(2, 4, figsize=(13, 6.5), sharex="row", layout="constrained")
    for axes, result in zip(grid, (results["fine"], results["coarse"]), strict=True):
        for ax, (name, q) in zip(axes, ORDERS.items(), strict=True):
            for error in result.error.sel(scheme=name).dropna("p"):
                p, dt = float(error.p), T_END / error.steps.values
                ax.loglog(dt, error, "o-", markersize=4, label=f"p = {p:g}")
                ax.loglog(dt, error.values[0] * (dt / dt[0]) ** min(p, q), ":", color="0.4")
            ax.set(title=f"{name}, {result.nodes} nodes", xlabel="τ")
            ax.tick_params(which="minor", labelbottom=False)
        axes[0].set_ylabel("root mean square error")
    handles, labels = grid[0, -1].get_legend_handles_labels()
    handles, labels = [*handles, grid[0, -1].lines[-1]], [*labels, "slope min(p, q)"]
    figure.legend(handles, labels, loc="outside upper center", ncols=5, frameon=False)
    return figure


def main(argv: list[str] | None = None) -> None:
    options = command_line("convergence", __doc__).parse_args(argv)
    results = run(options.quick)
    for name, result in results.items():
        table = result.error.to_series().dropna().unstack("steps")
        show(f"Errors ({name}): {result.nodes} nodes, {result.paths} paths", table)
    show("Fitted orders", orders(results))
    print("\nThe orders are the paper's. The absolute errors are not: it names no norm, and its")
    print("figure does not follow from its stated set-up.\n")
    save(options.out, results, {"convergence": plot(results)})


if __name__ == "__main__":
    main()
