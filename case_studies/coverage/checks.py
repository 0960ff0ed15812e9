"""`check_step` on fits whose true shift is known, and the quadrature itself against NUTS."""

import time
from dataclasses import replace
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
from scipy.special import softmax

import pmpdae
from case_studies.coverage.cases import Array
from case_studies.coverage.intervals import Rows, Truth
from case_studies.coverage.methods import METHODS, Setting
from case_studies.coverage.quadrature import (
    LOG_SIGMAS,
    Posteriors,
    accurate_likelihood,
    likelihood_of,
    posteriors,
    with_noise,
)

DRAWS = 400
MOST_STEPS, MOST_LATENT = 4096, 6400  # of a fit that the study makes


def _posterior(setting: Setting, method: str, noise_sd: float, y: Array) -> Posteriors:
    return posteriors(likelihood_of(setting, method, noise_sd), y[None], len(setting.case.centres))


def _true_shift(fit: Posteriors, truth: Truth, noise_sd: float, y: Array) -> Array:
    exact = posteriors(accurate_likelihood(truth.readings, noise_sd), y[None], truth.x.shape[1])
    mean, sd = fit.moments()
    return ((exact.moments()[0] - mean) / sd)[0]


def _noise_draws(
    setting: Setting, method: str, noise_sd: float, y: Array, x: Array, rng: np.random.Generator
) -> dict[str, Array]:
    """σ and xi given the parameters and the data, under the linearised noise."""
    sigmas = np.full(len(x), setting.sigma_star)
    if method == "sigma_prior":
        grid = np.linspace(LOG_SIGMAS[0], LOG_SIGMAS[-1], 400)
        masses = softmax(with_noise(setting, noise_sd, grid, x, y[None])[:, 0], axis=1)
        sigmas *= np.exp([rng.choice(grid, p=each) for each in masses])
    xi = rng.standard_normal((len(x), setting.steps * setting.problem.n))
    misfits = y + noise_sd * rng.standard_normal((len(x), y.size)) - setting.plain(x)
    for block in np.array_split(np.arange(len(x)), 20):
        J = sigmas[block, None, None] * setting.sensitivity(x[block])
        left = misfits[block, :, None] - J @ xi[block, :, None]
        xi[block] += (J.mT @ np.linalg.solve(J @ J.mT + noise_sd**2 * np.eye(y.size), left))[..., 0]
    return {"sigma": sigmas, "u_xi": xi.reshape(len(x), setting.steps, -1)}


def _checked(
    setting: Setting, method: str, noise_sd: float, y: Array, truth: Truth, rng: Any
) -> tuple[Any, Array]:
    """The check of a trace drawn from the quadrature's posterior, and the true shift."""
    fit = _posterior(setting, method, noise_sd, y)
    draws = {"x": fit.draw(DRAWS, rng)}
    if method.startswith("sigma"):
        draws |= _noise_draws(setting, method, noise_sd, y, draws["x"], rng)
    chains = {name: each.reshape(2, -1, *each.shape[1:]) for name, each in draws.items()}
    idata = az.from_dict({"posterior": chains})
    check = pmpdae.check_step(idata, setting.model(method, noise_sd, y))
    return check, _true_shift(fit, truth, noise_sd, y)


def _affordable(setting: Setting, method: str) -> bool:
    if method.startswith("sigma"):
        return setting.steps * max(setting.problem.n, 12) <= MOST_LATENT
    return setting.steps <= MOST_STEPS


def detection(setting: Setting, truth: Truth, seed: Any) -> Rows:
    """One data set for each method, at either noise level, and a refit if it is flagged."""
    rng, rows = np.random.default_rng(seed), []
    for method in [each for each in METHODS if _affordable(setting, each)]:
        noise_sd = float(rng.choice(setting.case.noise_sds))
        y: Any = rng.choice(np.concatenate(truth.data(noise_sd)))
        check, shift = _checked(setting, method, noise_sd, y, truth, rng)
        worst = np.abs(shift).argmax()
        refit = replace(setting, steps=round(setting.case.times[-1] / check.suggested_dt))
        row = setting.labels(method, noise_sd) | {
            "true_shift": shift[worst],
            "shift": check.shift["x"][worst],
            "status": check.status,
            "suggested_steps": refit.steps,
            "refit_status": None,
            "refit_true_shift": np.nan,
        }
        if not check.ok and _affordable(refit, method):
            check, shift = _checked(refit, method, noise_sd, y, truth, rng)
            row |= {"refit_status": check.status, "refit_true_shift": np.abs(shift).max()}
        rows.append(row)
    return rows


def against_nuts(setting: Setting, method: str, truth: Truth, seed: int) -> Rows:
    """One data set at the higher noise level, fitted both ways, and the cost of its check."""
    noise_sd = setting.case.noise_sds[0]
    y = truth.data(noise_sd)[2, 0]
    fit, model = _posterior(setting, method, noise_sd, y), setting.model(method, noise_sd, y)
    options: dict[str, Any] = {"chains": 2, "cores": 1, "progressbar": False, "quiet": True}
    start = time.process_time(), time.perf_counter()
    idata = pm.sample(model=model, random_seed=seed, **options)
    call_seconds = time.process_time() - start[0]
    busy = call_seconds / (time.perf_counter() - start[1])
    x, (mean, sd) = idata["posterior"]["x"].values, fit.moments()
    ess = az.ess(idata, var_names=["x"])["x"].values

    before = time.process_time()
    check = pmpdae.check_step(idata, model)
    seconds, shift = time.process_time() - before, _true_shift(fit, truth, noise_sd, y)
    return [
        setting.labels(method, noise_sd)
        | {
            "parameter": name,
            "mean_difference": (x[..., k].mean().item() - mean[0, k]) / sd[0, k],
            "sd_ratio": x[..., k].std().item() / sd[0, k],
            "ess": ess[k],
            "true_shift": shift[k],
            "shift": check.shift["x"][k],
            "status": check.status,
            "sampling_seconds": busy * idata["posterior"].attrs["sampling_time"],
            "call_seconds": call_seconds,
            "check_seconds": seconds,
        }
        for k, name in enumerate(setting.case.centres)
    ]
