"""Mean-square convergence of the randomized schemes: the error falls at least as τ^min(p, q).

The paper's four schemes run on its heat problem. On its mesh the stiff modes damp much of the
noise, so the error can fall faster; on a coarse mesh with small steps the bound is sharp.
The schemes of order 5 run on its FitzHugh–Nagumo model, whose rates are of order 1.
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
from scipy.integrate import solve_ivp

import pmpdae
from case_studies._command import command_line, save, show

T_END, SIGMA = 0.1, 4.0
ORDERS = {"ImplicitEuler": 1, "Midpoint": 2, "ExponentialEuler": 1, "ExponentialRK2": 2}
CASES = [(name, p) for name, q in ORDERS.items() for p in (0.5, 1.0, 1.5, 2.0)[: q + 2]]
FIFTH = list(product(("Radau", "DormandPrince"), (1.0, 2.0, 3.0, 4.0, 5.0, 6.0)))
FIFTH_SIGMA = 0.01  # so small that noise of order 6 does not hide the schemes' own error
Q = ORDERS | {"Radau": 5, "DormandPrince": 5}

type Cases = list[tuple[str, float]]


def errors(
    problem: pmpdae.PDAE,
    exact: xr.DataArray,
    steps: list[int],
    paths: int,
    cases: Cases,
    sigma: float,
) -> xr.DataArray:
    """The root mean square distance from `exact` at its worst time, by scheme, p and steps."""
    found, times = {}, exact.time.values
    for (name, p), count in track(list(product(cases, steps)), f"{problem.n} states"):
        scheme = getattr(pmpdae, name)(times[-1] / count, p)
        u = pmpdae.solve(
            problem, scheme, times, sigma=sigma, draws=paths, random_seed=count, progressbar=False
        ).u
        found[name, p, count] = float(np.sqrt(((u - exact) ** 2).sum("state").mean("draw").max()))
    return pd.Series(found).rename_axis(["scheme", "p", "steps"]).to_xarray()


def heat(n: int, steps: list[int], paths: int, cases: Cases = CASES) -> xr.Dataset:
    """In the discrete L² norm."""
    problem = pmpdae.models.heat(n)
    exact = pmpdae.solve(problem, pmpdae.ExponentialRK2(T_END / 2**14), [T_END]).u
    error = errors(problem, exact, steps, paths, cases, SIGMA) / np.sqrt(n + 1)
    attrs = {"problem": f"{n} nodes", "end": T_END, "paths": paths, "sigma": SIGMA}
    return xr.Dataset({"error": error}, attrs=attrs)


def neuron(steps: list[int], paths: int, end: float = 4.0) -> xr.Dataset:
    """Against SciPy on the equation for (V − R) / 2, from which the multiplier cancels."""

    def rate(t: float, y: np.ndarray) -> np.ndarray:
        V, R = np.sin(t) / 2 + y, np.sin(t) / 2 - y
        return (3 * (V - V**3 / 3 + R) + (V - 0.2 + 0.2 * R) / 3) / 2

    times = np.linspace(0, end, 17)[1:]
    y = solve_ivp(rate, (0, end), [-1.0], "DOP853", times, rtol=1e-13, max_step=0.005).y[0]
    exact = xr.DataArray(np.sin(times) / 2 + np.array([y, -y]), {"state": [0, 1], "time": times})
    error = errors(pmpdae.models.fitzhugh_nagumo(), exact, steps, paths, FIFTH, FIFTH_SIGMA)
    attrs = {"problem": "FitzHugh–Nagumo", "end": end, "paths": paths, "sigma": FIFTH_SIGMA}
    return xr.Dataset({"error": error}, attrs=attrs)


def run(quick: bool = False) -> dict[str, xr.Dataset]:
    """The errors on the paper's mesh, on a coarse one, and of the schemes of order 5."""
    if quick:
        return {
            "fine": heat(100, [8, 32], 200),
            "coarse": heat(6, [128, 1024], 100),
            "neuron": neuron([128, 512], 100),
        }
    return {
        "fine": heat(100, [8, 16, 32, 64, 128], 1000),
        "coarse": heat(6, [128, 256, 512, 1024], 1000),
        # This scheme is so accurate here that noise of higher order hides its error until then.
        "tiny_steps": heat(6, [8192, 16384, 32768], 200, [("ExponentialEuler", 1.5)]),
        "neuron": neuron([128, 256, 512], 1000),
    }


def orders(results: dict[str, xr.Dataset]) -> pd.DataFrame:
    """The slope of log error against log τ in each run, beside the theorem's min(p, q)."""
    index = pd.MultiIndex.from_tuples(CASES + FIFTH, names=["scheme", "p"])
    table = pd.DataFrame({"min(p, q)": [min(p, Q[name]) for name, p in index]}, index)
    for name, result in results.items():
        logs = np.log(result.error.to_series().dropna().unstack("steps"))
        table[name] = pd.Series(np.polyfit(-np.log(logs.columns), logs.T, 1)[0], logs.index)
    return table


def plot(*results: xr.Dataset) -> Figure:
    """A row for each result, and a column for each of its schemes."""
    names = [name for name in Q if name in results[0].scheme]
    size = 1 + 3 * len(names), 0.5 + 3 * len(results)
    figure, grid = plt.subplots(
        len(results), len(names), figsize=size, sharex="row", squeeze=False, layout="constrained"
    )
    for axes, result in zip(grid, results, strict=True):
        for ax, name in zip(axes, names, strict=True):
            for error in result.error.sel(scheme=name).dropna("p"):
                p, dt = float(error.p), result.end / error.steps.values
                ax.loglog(dt, error, "o-", markersize=4, label=f"p = {p:g}")
                ax.loglog(dt, error.values[0] * (dt / dt[0]) ** min(p, Q[name]), ":", color="0.4")
            ax.set(title=f"{name}, {result.problem}", xlabel="τ")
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
        show(f"Errors ({name}): {result.problem}, {result.paths} paths", table)
    show("Fitted orders", orders(results))
    print("\nOn heat the orders are the paper's. The errors are not: it names no norm, and its")
    print("figure does not follow from its stated set-up.\n")
    figures = {"heat": plot(results["fine"], results["coarse"]), "neuron": plot(results["neuron"])}
    save(options.out, results, figures)


if __name__ == "__main__":
    main()
