"""What the data say about σ, beside the calibration's σ* and π(σ), on the heat problem.

The diffusivity is held fixed and σ alone is unknown. The readings are very nearly linear in the
solver's noise, so the noise integrates out and the posterior of σ takes a quadrature. The full
run checks one case against NUTS.

Each case is fitted with the paper's trajectory, where σ stands for the scheme's whole error, and
with the extrapolated one, where it stands for what extrapolation leaves.
"""

import sys
from pathlib import Path

if not __package__:  # run as a file: import from the checkout, not from this folder
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from dataclasses import dataclass, replace
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from matplotlib.figure import Figure
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import eigh

import pmpdae
from case_studies._command import command_line, posterior_table, save, show
from pmpdae._schemes.base import Scheme
from pmpdae._solver.calibrate import Calibration

NODES, T_END = 20, 0.1
TIMES, SENSORS = T_END * np.arange(1, 9) / 8, [2, 6, 9, 13, 17]
RATIOS = np.exp(np.linspace(-14, 10, 4801))  # σ / σ*
TRAJECTORIES = {"paper": False, "extrapolated": True}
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
    extrapolate: bool = False

    @property
    def solver(self) -> Scheme:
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
def calibration(solver: Scheme, extrapolate: bool) -> Calibration:
    problem = pmpdae.models.heat(NODES)
    return pmpdae.calibrate(
        problem, solver, T_END, extrapolate=extrapolate, draws=400, random_seed=0
    )


@cache
def accurate(kappa: float) -> np.ndarray:
    problem = pmpdae.models.heat(NODES, kappa)
    return pmpdae.solve(problem, pmpdae.ExponentialRK2(T_END / 1024), TIMES).u.values[:, SENSORS]


def readings(case: Case) -> np.ndarray:
    return np.random.default_rng(0).normal(accurate(case.true_kappa), case.noise_sd)


@cache
def linearised(solver: Scheme, extrapolate: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sensors' values without noise, their covariance at σ = 1, and the part free of σ."""
    count, problem = TIMES.size * len(SENSORS), pmpdae.models.heat(NODES)
    with pm.Model() as model:  # a batch, with one member for the derivatives of each reading
        ones = np.ones((count, 1, 1))
        u = pmpdae.Trajectory("u", problem, solver, TIMES, sigma=ones, extrapolate=extrapolate)
    own = u[..., SENSORS].reshape((count, count)).diagonal()
    function = pytensor.function(
        model.free_RVs, [own, *pytensor.grad(own.sum(), model.free_RVs)], "FAST_COMPILE"
    )
    mean, *slopes = function(*(np.zeros(each.type.shape) for each in model.free_RVs))
    unit, *rest = (np.tensordot(each, each, ((1, 2), (1, 2))) for each in slopes)
    return mean, unit, sum(rest, np.zeros_like(unit))


@cache
def log_prior(name: str, found: Calibration) -> np.ndarray:
    """Of log σ, at `RATIOS`."""
    sigma = found.sigma * RATIOS
    with pm.Model():
        return pm.logp(PRIORS[name](found), sigma).eval(mode="FAST_COMPILE") + np.log(sigma)


def densities(case: Case) -> xr.Dataset:
    """The densities of log σ under π and under the posterior."""
    found = calibration(case.solver, case.extrapolate)
    star, (mean, unit, fixed) = found.sigma, linearised(case.solver, case.extrapolate)
    eigenvalues, basis = eigh(unit, fixed + case.noise_sd**2 * np.eye(mean.size))
    residual = basis.T @ (readings(case).ravel() - mean)
    variance = 1 + np.outer((star * RATIOS) ** 2, eigenvalues.clip(0))
    logp = -(residual**2 / variance + np.log(variance)).sum(axis=1) / 2
    logp += log_prior(case.prior, found)
    posterior = np.exp(logp - logp.max())
    variables = {
        "pi": ("ratio", np.exp(log_prior("π(σ)", found))),
        "posterior": ("ratio", posterior / np.trapezoid(posterior, np.log(RATIOS))),
        "sigma_star": star,
    }
    return xr.Dataset(variables, {"ratio": RATIOS})


def run(quick: bool = False) -> xr.Dataset:
    """`densities` for each trajectory and case, with the coordinates `varied` and `setting`."""
    chosen = cases(quick)
    rows = [
        [densities(replace(case, extrapolate=each)) for case in chosen.values()]
        for each in TRAJECTORIES.values()
    ]
    result = xr.concat([xr.concat(row, "case") for row in rows], "trajectory")
    result = result.assign_coords(trajectory=list(TRAJECTORIES))
    varied, setting = map(list, zip(*chosen, strict=True))
    return result.assign_coords(varied=("case", varied), setting=("case", setting))


def summary(result: xr.Dataset) -> pd.DataFrame:
    """For one trajectory: σ*, and the quantiles of σ under π and under the posterior."""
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
    found, problem = calibration(case.solver, case.extrapolate), pmpdae.models.heat(NODES)
    with pm.Model():
        sigma = PRIORS[case.prior](found)
        options = {"sigma": sigma, "extrapolate": case.extrapolate, "calibration": found}
        u = pmpdae.Trajectory("u", problem, case.solver, TIMES, **options)
        pm.Normal("y", u[:, SENSORS], case.noise_sd, observed=readings(case))
        return pm.sample(1000, tune=500, chains=4, target_accept=0.9, random_seed=0)


def plot(result: xr.Dataset) -> Figure:
    figure = plt.figure(figsize=(17, 6.5), layout="constrained")
    for row, name in zip(figure.subfigures(2, squeeze=False).flat, TRAJECTORIES, strict=True):
        own, changes = result.sel(trajectory=name), dict.fromkeys(result.varied.values)
        for ax, varied in zip(row.subplots(1, len(changes)), changes, strict=True):
            for k in np.flatnonzero(own.varied == varied):
                pi, posterior = (each[k] / each[k].max() for each in (own.pi, own.posterior))
                ax.fill_between(RATIOS, pi.where(pi > 1e-3), color="0.88", linewidth=0)
                ax.semilogx(RATIOS, posterior.where(posterior > 1e-3), label=own.setting.values[k])
            ax.set(title=varied, xlabel="σ / σ*", xlim=(0.03, 1e4 if "wrong" in varied else 40))
            ax.set(ylim=(0, 1.45), yticks=[])
            ax.legend(loc="upper center", ncols=2, fontsize="small")
        row.supylabel(name)
    figure.suptitle("The posterior density of log σ, with π in grey")
    return figure


def main(argv: list[str] | None = None) -> None:
    options = command_line("sigma_posterior", __doc__).parse_args(argv)
    result = run(options.quick)
    print(f"The posterior of σ, changing one thing in {Case()}")
    tables = {name: summary(result.sel(trajectory=name)) for name in TRAJECTORIES}
    for name, meaning in ("paper", "the scheme's whole error"), ("extrapolated", "what is left"):
        show(f"The {name} trajectory: σ stands for {meaning}", tables[name])
    print("\nWith the wrong model, σ grows as the step shrinks: it absorbs misfit, which is not")
    print("solver error.\n")
    save(options.out, {"densities": result}, {"densities": plot(result)})
    table = pd.concat(tables, names=["trajectory", "varied", "setting"])
    table.to_csv(options.out / "intervals.csv", float_format="%.3g")
    for name, extrapolate in {} if options.quick else TRAJECTORIES.items():
        idata = sample(Case(noise_sd=0.01, extrapolate=extrapolate))
        show(f"By NUTS, {name}, with data noise 0.01", posterior_table(idata, ["sigma"]))
        save(
            options.out, {f"trace_{name}": idata}, {f"sigma_{name}": pmpdae.plots.plot_sigma(idata)}
        )


if __name__ == "__main__":
    main()
