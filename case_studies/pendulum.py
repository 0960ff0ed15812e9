"""Solver noise under a nonlinear constraint: a pendulum in Cartesian coordinates.

Noise on the dynamics keeps the rod's length, and noise on the constraint does not. The paper proves
its mean-square orders for linear constraints only, so those found here are measurements.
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
from pytensor.tensor import TensorVariable
from scipy.integrate import solve_ivp

import pmpdae
from case_studies._command import command_line, save, show

ANGLE, END, DT, SIGMA = 1.0, 4.0, 0.04, 0.5
PARTS = {"position": [0, 1], "velocity": [2, 3], "tension": [4]}
ORDERS = {"ImplicitEuler": 1, "Radau": 5}
# Radau's own error is so small here that only noise of a far higher order lets it show.
CASES = [*product(["ImplicitEuler"], (0.5, 1.0, 2.0)), *product(["Radau"], (1.0, 3.0, 5.0, 10.0))]


def pendulum() -> pmpdae.PDAE:
    """Mass, gravity and length are 1, so that λ is the rod's tension. It starts at rest."""
    return pmpdae.models.mechanism(
        np.eye(2),
        [0.0, -1.0],
        lambda t, q: (q[0] ** 2 + q[1] ** 2 - 1) / 2,
        q0=[np.sin(ANGLE), -np.cos(ANGLE)],
        v0=[0.0, 0.0],
    )


def shaken(times: np.ndarray, lengths: np.ndarray) -> pmpdae.PDAE:
    """A batch of the same equations, written out, whose position constraint has these lengths."""
    length = pmpdae.interpolate(times, lengths)

    def f(t: TensorVariable, u: TensorVariable) -> list[TensorVariable]:
        x, y, vx, vy, tension, mu = u
        motion = [vx - mu * x, vy - mu * y, -tension * x, -1 - tension * y]
        return [*motion, x * vx + y * vy, (x**2 + y**2 - length(t) ** 2) / 2]

    u0 = [np.sin(ANGLE), -np.cos(ANGLE), 0, 0, np.cos(ANGLE), 0]
    return pmpdae.PDAE(f=f, M=np.diag([1.0, 1, 1, 1, 0, 0]), u0=u0)


def exact(times: np.ndarray) -> xr.DataArray:
    """Position, velocity and tension, from SciPy on the equation for the angle."""
    angle, speed = solve_ivp(
        lambda t, y: [y[1], -np.sin(y[0])],
        (0, times[-1]),
        [ANGLE, 0],
        "DOP853",
        times,
        rtol=1e-13,
        atol=1e-14,
        max_step=0.01,  # or its interpolation would be the larger error
    ).y
    sin, cos = np.sin(angle), np.cos(angle)
    states = [sin, -cos, speed * cos, speed * sin, speed**2 + cos]
    return xr.DataArray(states, {"state": range(5), "time": times})


def ensembles(paths: int) -> xr.Dataset:
    """Implicit Euler by `case`, with noise on the rod's length or on the dynamics."""
    times, scheme = np.linspace(0, END, round(END / DT) + 1), pmpdae.ImplicitEuler(DT)
    noise, cases = np.random.default_rng(0).normal(size=(times.size, paths)), {}
    noise[:2] = 0  # a consistent start
    for name, sd in ("0.01", 0.01), ("0.1 τ^1.5", 0.1 * DT**1.5):
        u = pmpdae.solve(shaken(times, 1 + sd * noise), scheme, times).u
        cases[f"constraint, sd {name}"] = u.rename(batch="draw").assign_coords(draw=range(paths))
    for sigma in 0.1, 0.5:
        cases[f"dynamics, σ = {sigma}"] = pmpdae.solve(
            pendulum(), scheme, times, sigma=sigma, draws=paths, random_seed=0
        ).u
    return xr.concat(cases.values(), pd.Index(list(cases), name="case", dtype=object)).to_dataset()


def summary(result: xr.Dataset) -> pd.DataFrame:
    """Spreads as root mean squares over time, and the worst departure of the length from 1."""
    variance = result.u.var("draw", ddof=1).mean("time")
    length = np.sqrt((result.u.sel(state=PARTS["position"]) ** 2).sum("state"))
    columns = {
        f"spread of {name}": np.sqrt(variance.sel(state=part).sum("state"))
        for name, part in (PARTS | {"μ": [5]}).items()
    } | {"violation": abs(length - 1).max(("draw", "time"))}
    return pd.DataFrame({name: column.to_series() for name, column in columns.items()})


def errors(steps: dict[str, list[int]], paths: int) -> xr.Dataset:
    """The root mean square error at the end, by scheme, p, number of steps and part."""
    problem, truth, found = pendulum(), exact(np.array([END])), {}
    for name, p in CASES:
        for count in steps[name]:
            scheme = getattr(pmpdae, name)(END / count, p)
            u = pmpdae.solve(
                problem,
                scheme,
                [END],
                sigma=SIGMA,
                draws=paths,
                random_seed=count,
                progressbar=False,
            ).u
            square = ((u - truth) ** 2).mean(("draw", "time"))
            for label, part in PARTS.items():
                found[name, p, count, label] = float(np.sqrt(square.sel(state=part).sum()))
    error = pd.Series(found).rename_axis(["scheme", "p", "steps", "part"]).to_xarray()
    return xr.Dataset({"error": error}, attrs={"paths": paths, "sigma": SIGMA})


def orders(result: xr.Dataset) -> pd.DataFrame:
    """The slope of log error against log τ, beside min(p, q)."""
    index = pd.MultiIndex.from_tuples(CASES, names=["scheme", "p"])
    table = pd.DataFrame({"min(p, q)": [min(p, ORDERS[name]) for name, p in CASES]}, index)
    for (name, p), part in product(CASES, PARTS):
        error = result.error.sel(scheme=name, p=p, part=part).dropna("steps")
        table.loc[(name, p), part] = np.polyfit(-np.log(error.steps), np.log(error), 1)[0]
    return table


def plot(result: xr.Dataset) -> Figure:
    figure, grid = plt.subplots(2, 4, figsize=(12, 4.8), sharex=True, layout="constrained")
    truth = exact(result.time.values)
    for axes, case in zip(grid.T, result.case.values, strict=True):
        for ax, state in zip(axes, (0, 4), strict=True):
            paths = result.u.sel(case=case, state=state).transpose("time", "draw")
            ax.plot(result.time, paths, color="C3", alpha=0.3, linewidth=0.5)
            ax.plot(result.time, truth.sel(state=state), color="C0", linewidth=1.2, label="exact")
        axes[0].set_title(f"noise on the {case}".replace(", ", ",\n"))
        axes[1].set_xlabel("time")
    for ax, label in zip(grid[:, 0], ("x", "tension"), strict=True):
        ax.set_ylabel(label)
    grid[0, -1].legend(frameon=False)
    return figure


def main(argv: list[str] | None = None) -> None:
    options = command_line("pendulum", __doc__).parse_args(argv)
    steps = {"ImplicitEuler": [128, 256, 512, 1024], "Radau": [16, 32, 64, 128]}
    if options.quick:
        steps = {name: each[::3] for name, each in steps.items()}
    paths = ensembles(20 if options.quick else 50)
    found = errors(steps, 100 if options.quick else 500)
    show(f"{paths.sizes['draw']} paths of implicit Euler with τ = {DT}", summary(paths))
    show(f"Measured mean-square orders, {found.paths} paths", orders(found))
    save(options.out, {"ensembles": paths, "errors": found}, {"pendulum": plot(paths)})


if __name__ == "__main__":
    main()
