"""One data set and one coarse step, fitted with three treatments of the solver's error."""

import itertools
import multiprocessing
import textwrap
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import arviz_stats
import numpy as np
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

import pmpdae
from pmpdae._report.draws import complete
from pmpdae._report.files import atomic
from pmpdae._solver.calibrate import Calibration
from pmpdae._types import Floats
from pmpdae.models import heat
from pmpdae.plots._style import INK, styled

NODES, STEPS, KAPPA, NOISE_SD = 20, 16, 1.0, 0.01
SENSORS, TIMES = [2, 4, 7, 12, 15], np.array([0.025, 0.05, 0.075, 0.1])
SCHEME, FINE = pmpdae.ImplicitEuler(dt=0.1 / STEPS), pmpdae.ImplicitEuler(dt=1e-5)
DRAWS = 750
LABELS = {
    "trajectory": "Trajectory (the paper's noise)",
    "observed": "Observed",
    "extrapolated": "Trajectory (extrapolated)",
}
MEANINGS = {
    "trajectory": "σ sizes random kicks to the coarse solution, to match that solution's own "
    "error. They widen the posterior, but leave it where the coarse step put it.",
    "observed": "A Gaussian likelihood around the solution extrapolated from finer steps. It "
    "allows for the error that is left, with no σ and no latent variable.",
    "extrapolated": "Random paths around that extrapolated solution, for any likelihood. σ sizes "
    "the same kicks as before, but to match only the error that is left.",
}


def fresh_folder(wanted: Path) -> Path:
    """`wanted` if it is new or empty, and else the first such of wanted-2, wanted-3, …"""
    for count in itertools.count(1):
        folder = wanted if count == 1 else Path(f"{wanted.resolve()}-{count}")
        if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
            break
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def trajectory_model(data: Floats, calibration: Calibration) -> pm.Model:
    with pm.Model() as model:
        kappa = pm.LogNormal("kappa", 0, 0.5)
        sigma = pm.LogNormal("sigma", np.log(calibration.sigma), 0.5)
        solve, kind = (heat(NODES, kappa), SCHEME, TIMES), calibration.extrapolate
        u = pmpdae.Trajectory("u", *solve, sigma=sigma, extrapolate=kind, calibration=calibration)
        pm.Normal("y", u[:, SENSORS], NOISE_SD, observed=data)
    return model


def observed_model(data: Floats) -> pm.Model:
    with pm.Model() as model:
        kappa = pm.LogNormal("kappa", 0, 0.5)
        problem = heat(NODES, kappa)
        pmpdae.Observed("y", problem, SCHEME, TIMES, H=SENSORS, noise_sd=NOISE_SD, observed=data)
    return model


def _model(data: Floats, calibration: Calibration | None) -> pm.Model:
    return trajectory_model(data, calibration) if calibration else observed_model(data)


def _save(idata: xr.DataTree, path: Path) -> None:
    with atomic(path) as draft:
        idata.to_netcdf(draft, engine="h5netcdf")


def _fit(model: pm.Model, path: Path, rng: np.random.Generator, quiet: bool = False) -> xr.DataTree:
    idata = pm.sample(DRAWS, tune=400, chains=4, random_seed=rng, model=model, quiet=quiet)
    if idata["posterior"].sizes["draw"] < DRAWS:  # PyMC turns Ctrl-C into a short trace
        raise KeyboardInterrupt
    _save(idata, path)
    # With these in the trace, `pmpdae report` can judge the fit without the model.
    pmpdae.check_step(idata, model)
    complete(idata, model)
    _save(idata, path)
    return idata


def _fit_quietly(
    data: Floats, calibration: Calibration | None, path: Path, rng: np.random.Generator
) -> xr.DataTree:
    return _fit(_model(data, calibration), path, rng, quiet=True)


def _say(text: str, indent: str = "") -> None:
    print(textwrap.fill(text, 88, initial_indent=indent, subsequent_indent=indent), flush=True)


def _present(idata: xr.DataTree, model: pm.Model, path: Path) -> None:
    names = [name for name in ("kappa", "sigma") if name in idata["posterior"]]
    table = arviz_stats.summary(idata, var_names=names, ci_prob=0.9, round_to="none")
    print(table.iloc[:, :7].to_string(float_format="{:.4g}".format))
    print(f"Divergences: {int(idata['sample_stats']['diverging'].sum())}", flush=True)
    pmpdae.report(idata, path, model)


def _picture(
    data: Floats, sigma: float, fits: dict[str, xr.DataTree], rng: np.random.Generator
) -> Figure:
    times, problem, k = np.linspace(0, TIMES[-1], 81), heat(NODES, KAPPA), 1
    truth = pmpdae.solve(problem, FINE, times)["u"][:, SENSORS[k]]
    paths = pmpdae.solve(problem, SCHEME, times, sigma=sigma, draws=30, random_seed=rng)["u"]
    with styled() as (blue, red, yellow, *_):
        figure = Figure(figsize=(9.5, 3.5), layout="constrained")
        left, right = figure.subplots(1, 2)
        lines = left.plot(times, paths[..., SENSORS[k]].T, color=red, alpha=0.35, linewidth=0.8)
        lines[0].set_label(f"{STEPS} randomized steps, at the true κ")
        left.plot(times, truth, color=INK, linestyle="--", label="accurate solution")
        left.plot(TIMES, data[:, k], "o", color=INK, label="simulated readings")
        left.set(title="A coarse step cools too slowly", xlabel="time", ylabel="u at one sensor")
        left.legend()

        for (name, idata), colour in zip(fits.items(), (red, blue, yellow), strict=True):
            draws = np.ravel(idata["posterior"]["kappa"])
            x = np.linspace(draws.min() - draws.std(), draws.max() + draws.std(), 300)
            density = gaussian_kde(draws, 0.25)(x)
            right.plot(x, density, color=colour)
            right.fill_between(x, density, color=colour, alpha=0.35, label=LABELS[name])
        right.axvline(KAPPA, color=INK, linestyle="--", label="true κ")
        right.set(title="The same data and step, three posteriors", xlabel="diffusivity κ")
        right.set(yticks=[], ylim=(0, 1.15 * right.get_ylim()[1]))
        right.spines["left"].set_visible(False)
        right.legend(loc="upper right", fontsize="small")
    return figure


def demo(output: Path, seed: int) -> None:
    folder, rng = fresh_folder(output), np.random.default_rng(seed)
    print(
        f"A heat equation with a constraint and diffusivity κ = {KAPPA:g}. Can we recover κ from "
        f"{len(SENSORS) * len(TIMES)} simulated\nreadings, with only "
        f"{STEPS} implicit Euler steps? The results go to {folder}\n\n"
        "1. Calibrating the solver's noise. The first run also compiles the solver.",
        flush=True,
    )
    problem = heat(NODES, KAPPA)
    truth = pmpdae.solve(problem, FINE, TIMES, progressbar=False)["u"].values[:, SENSORS]
    data = rng.normal(truth, NOISE_SD)
    plain, extrapolated = (
        pmpdae.calibrate(problem, SCHEME, TIMES[-1], extrapolate=each, draws=500, random_seed=rng)
        for each in (False, True)
    )
    print(f"σ* = {plain.sigma:.3g}, and after extrapolation {extrapolated.sigma:.3g}")

    # Compiling a model takes longer than sampling it, and only one core. So a second process
    # makes the slowest fit meanwhile.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        own, other = rng.spawn(2)
        slowest = pool.submit(_fit_quietly, data, extrapolated, folder / "extrapolated.nc", other)
        ways = {
            "trajectory": lambda path: _fit(trajectory_model(data, plain), path, rng),
            "observed": lambda path: _fit_quietly(data, None, path, own),
            "extrapolated": lambda path: slowest.result(),
        }
        fits, calibrations = {}, dict(zip(ways, (plain, None, extrapolated), strict=True))
        for number, (name, fit) in enumerate(ways.items(), 2):
            print(f"\n{number}. {LABELS[name]}")
            _say(MEANINGS[name])
            fits[name] = fit(folder / f"{name}.nc")
            _present(fits[name], _model(data, calibrations[name]), folder / f"{name}.html")

    print(f"\n5. The 90 % intervals for κ, against the truth of {KAPPA:g}.")
    for name, idata in fits.items():
        low, high = np.quantile(idata["posterior"]["kappa"], [0.05, 0.95])
        outcome = "holds" if low <= KAPPA <= high else "misses"
        print(f"\n{LABELS[name]}: {low:.3f} to {high:.3f}, which {outcome} the truth.")
        _say(f"check_step: {idata['step_check'].attrs['verdict']}", "  ")

    with atomic(folder / "comparison.png") as draft:
        _picture(data, plain.sigma, fits, rng).savefig(draft, format="png", dpi=150)
    print(
        f"\nIn {folder.resolve()}:\n"
        "  trajectory.html, extrapolated.html, observed.html   the reports, for a browser\n"
        "  trajectory.nc, extrapolated.nc, observed.nc         the traces\n"
        "  comparison.png                                      the posteriors in one picture"
    )
