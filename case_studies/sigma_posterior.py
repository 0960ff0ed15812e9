"""What the data say about σ, beside the calibration's σ* and π(σ), on the heat problem.

The diffusivity is held fixed and σ alone is unknown. The readings are very nearly linear in the
solver's noise, so the noise integrates out and the posterior of σ takes a quadrature. The full
run checks one case against NUTS.
"""

import sys
from pathlib import Path

if not __package__:  # run as a file: import from the checkout, not from this folder
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from dataclasses import dataclass
from functools import cache
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure
from scipy.integrate import cumulative_trapezoid

import pmpdae
from case_studies._command import command_line, posterior_table, save, show

NODES, T_END = 20, 0.1
TIMES, SENSORS = T_END * np.arange(1, 9) / 8, [2, 6, 9, 13, 17]
RATIOS = np.exp(np.linspace(-14, 10, 4801))  # σ / σ*
PRIORS = {
    "LogNormal(σ*, 1)": lambda found: pm.LogNormal("sigma", np.log(found.sigma), 1),
    "LogNormal(1, 3)": lambda found: pm.LogNormal("sigma", 0, 3),
    "HalfNormal(1)": lambda found: pm.HalfNormal("sigma", 1),
    "π(σ)": lambda found: pmpdae.CalibratedSigma("sigma", found),
}


@dataclass(frozen=True)
class Case:
    scheme: str = "ImplicitEuler"
    steps: int = 16
    noise_sd: float = 1e-3
    prior: str = "LogNormal(σ*, 1)"
    true_kappa: float = 1.0  # the fitted model always has 1

    @property
    def solver(self) -> Any:
        return getattr(pmpdae, self.scheme)(T_END / self.steps)


def cases(quick: bool) -> dict[tuple[str, str], Case]:
    """The base case with one thing changed, by (what, its value)."""
    steps = (8, 64) if quick else (8, 16, 32, 64, 128)
    schemes = ["ImplicitEuler", "Midpoint", "ExponentialEuler", "ExponentialRK2"]
    return {
        **{("steps", str(each)): Case(steps=each) for each in steps},
        **{("steps, wrong model", str(each)): Case(steps=each, true_kappa=0.7) for each in steps},
        **{("scheme", each): Case(scheme=each) for each in schemes[: 2 if quick else 4]},
        **{("data noise", f"{each:g}"): Case(noise_sd=each) for each in (1e-1, 1e-2, 1e-3, 1e-4)},
        **{("prior", each): Case(prior=each) for each in PRIORS},
    }


@cache
def calibration(solver: Any) -> Any:
    return pmpdae.calibrate(pmpdae.models.heat(NODES), solver, T_END, draws=400, random_seed=0)


@cache
def accurate(kappa: float) -> np.ndarray:
    problem = pmpdae.models.heat(NODES, kappa)
    return pmpdae.solve(problem, pmpdae.ExponentialRK2(T_END / 1024), TIMES).u.values[:, SENSORS]


def readings(case: Case) -> np.ndarray:
    return np.random.default_rng(0).normal(accurate(case.true_kappa), case.noise_sd)


@cache
def linearised(solver: Any) -> tuple[np.ndarray, np.ndarray]:
    """The sensors' values without noise, and the covariance that noise with σ = 1 gives them."""
    problem, small = pmpdae.models.heat(NODES), 1e-2 * calibration(solver).sigma
    size = round(T_END / solver.dt) * NODES
    kicks = np.eye(size + 1, size, k=-1).reshape(size + 1, -1, NODES)  # none, then one at a time
    u = pmpdae.solve(problem, solver, TIMES, sigma=small, xi=kicks).u.values[..., SENSORS]
    response = (u[1:] - u[0]).reshape(size, -1) / small
    return u[0], response.T @ response


@cache
def log_prior(name: str, solver: Any) -> np.ndarray:
    """Of log σ, at `RATIOS`."""
    found = calibration(solver)
    sigma = found.sigma * RATIOS
    with pm.Model():
        return pm.logp(PRIORS[name](found), sigma).eval(mode="FAST_COMPILE") + np.log(sigma)


def densities(case: Case) -> xr.Dataset:
    """The densities of log σ under π and under the posterior."""
    star, (mean, covariance) = calibration(case.solver).sigma, linearised(case.solver)
    eigenvalues, basis = np.linalg.eigh(covariance)
    residual = basis.T @ (readings(case) - mean).ravel()
    variance = case.noise_sd**2 + np.outer((star * RATIOS) ** 2, eigenvalues.clip(0))
    logp = -(residual**2 / variance + np.log(variance)).sum(axis=1) / 2
    logp += log_prior(case.prior, case.solver)
    posterior = np.exp(logp - logp.max())
    variables = {
        "pi": ("ratio", np.exp(log_prior("π(σ)", case.solver))),
        "posterior": ("ratio", posterior / np.trapezoid(posterior, np.log(RATIOS))),
        "sigma_star": star,
    }
    return xr.Dataset(variables, {"ratio": RATIOS})


def run(quick: bool = False) -> xr.Dataset:
    """`densities` for each case, with the coordinates `varied` and `setting`."""
    chosen = cases(quick)
    result = xr.concat([densities(case) for case in chosen.values()], "case")
    varied, setting = map(list, zip(*chosen, strict=True))
    return result.assign_coords(varied=("case", varied), setting=("case", setting))


def summary(result: xr.Dataset) -> pd.DataFrame:
    """σ*, and the quantiles of σ under π and under the posterior."""
    star = result.sigma_star.values

    def quantile(density: xr.DataArray, level: float) -> np.ndarray:
        mass = cumulative_trapezoid(density, np.log(RATIOS), initial=0)
        return star * [np.interp(level, each, RATIOS) for each in mass]

    columns = {
        "σ*": star,
        "π 5 %": quantile(result.pi, 0.05),
        "π 95 %": quantile(result.pi, 0.95),
        "5 %": quantile(result.posterior, 0.05),
        "median": quantile(result.posterior, 0.5),
        "95 %": quantile(result.posterior, 0.95),
    }
    return pd.DataFrame(columns, [result.varied.values, result.setting.values])


def sample(case: Case) -> xr.DataTree:
    """The same posterior by NUTS, with the solver's noise as latent variables."""
    found, problem = calibration(case.solver), pmpdae.models.heat(NODES)
    with pm.Model():
        sigma = PRIORS[case.prior](found)
        u = pmpdae.Trajectory("u", problem, case.solver, TIMES, sigma=sigma, calibration=found)
        pm.Normal("y", u[:, SENSORS], case.noise_sd, observed=readings(case))
        return pm.sample(1000, tune=500, chains=4, target_accept=0.9, random_seed=0)


def plot(result: xr.Dataset) -> Figure:
    figure, grid = plt.subplots(2, 3, figsize=(13, 6.5), layout="constrained")
    for ax, varied in zip(grid.flat, dict.fromkeys(result.varied.values), strict=False):
        for k in np.flatnonzero(result.varied == varied):
            pi, posterior = (each[k] / each[k].max() for each in (result.pi, result.posterior))
            ax.fill_between(RATIOS, pi.where(pi > 1e-3), color="0.88", linewidth=0)
            ax.semilogx(RATIOS, posterior.where(posterior > 1e-3), label=result.setting.values[k])
        ax.set(title=varied, xlabel="σ / σ*", xlim=(0.03, 40), ylim=(0, 1.45), yticks=[])
        ax.legend(loc="upper center", ncols=2, fontsize="small")
    figure.supylabel("posterior density of log σ, with π in grey")
    grid[-1, -1].remove()
    return figure


def main(argv: list[str] | None = None) -> None:
    options = command_line("sigma_posterior", __doc__).parse_args(argv)
    result = run(options.quick)
    show(f"The posterior of σ, changing one thing in {Case()}", summary(result))
    print("\nWith the wrong model, σ grows as the step shrinks: it absorbs misfit, which is not")
    print("solver error.\n")
    save(options.out, {"densities": result}, {"densities": plot(result)})
    if not options.quick:
        idata = sample(Case(noise_sd=0.01))
        show("By NUTS, with data noise 0.01", posterior_table(idata, ["sigma"]))
        save(options.out, {"trace": idata}, {"sigma": pmpdae.plots.plot_sigma(idata)})


if __name__ == "__main__":
    main()
