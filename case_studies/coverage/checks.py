"""`check_step` on fits whose true shift is known, and the quadrature itself against NUTS."""

from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm

import pmpdae
from case_studies.coverage.cases import Array
from case_studies.coverage.intervals import Experiment, Rows, Truth, fit, methods_of, usable
from case_studies.coverage.likelihoods import LOG_NOISES
from case_studies.coverage.methods import Setting
from case_studies.coverage.quadrature import Posteriors
from case_studies.coverage.scenarios import SCENARIOS

DRAWS = 400
SHARE, MOST_STEPS = 0.4, 128  # of the settings in the survey; a refit may take 4 times the steps
SURVEYED_CASES = ("heat", "fitzhugh_nagumo")
SURVEYED = ("deterministic", "paper", "extrapolated", "observed")


def _one_set(truth: Truth, scenario: str, which: int) -> Experiment:
    """The first data set of one true value."""
    experiment = truth.experiments(SCENARIOS[scenario])[which]
    return replace(experiment, y=experiment.y[:1])


def _true_shift(found: Posteriors, truth: Truth, experiment: Experiment) -> Array:
    mean, sd = found.moments()
    return ((truth.fit(experiment).moments()[0] - mean) / sd)[0]


def _latent_draws(
    setting: Setting, extrapolate: bool, experiment: Experiment, x: Array, rng: np.random.Generator
) -> dict[str, Array]:
    """Given the parameters and the data, with the solver's noise linearised at their mean."""
    design, y, noise_sd = experiment.scenario.design, experiment.y, experiment.noise_sd
    slopes = setting.linearised(design, extrapolate, x.mean(axis=0))
    J = np.hstack([each.reshape(y.size, -1) for each in slopes.values()])
    z = rng.standard_normal((len(x), J.shape[1]))
    mean = setting.mean(design) if extrapolate else setting.plain(design)
    left = rng.normal(y - mean(x) - z @ J.T, noise_sd)
    z += np.linalg.solve(J @ J.T + noise_sd**2 * np.eye(y.size), left.T).T @ J
    parts = np.split(z, np.cumsum([each[0].size for each in slopes.values()])[:-1], axis=1)
    pairs = zip(slopes.items(), parts, strict=True)
    return {name: part.reshape(-1, *slope.shape[1:]) for (name, slope), part in pairs}


def _checked(
    setting: Setting, method: str, experiment: Experiment, truth: Truth, rng: np.random.Generator
) -> dict[str, str | float]:
    """The check of a trace drawn from the quadrature's posterior, beside the true shift."""
    found = fit(setting, method, experiment)
    model = setting.model(experiment.scenario, method, experiment.y)
    draws = {"x": found.draw(DRAWS, rng)}
    if "u_xi" in model:
        draws |= _latent_draws(setting, method == "extrapolated", experiment, draws["x"], rng)
    if "log_noise" in model and found.scales is not None:
        jitter = np.diff(LOG_NOISES)[0] * rng.uniform(-0.5, 0.5, DRAWS)
        values = rng.choice(LOG_NOISES, DRAWS, p=found.scales[0]) + jitter
        draws["log_noise"] = np.clip(values, *0.999 * LOG_NOISES[[0, -1]])
    chains = {name: each.reshape(2, -1, *each.shape[1:]) for name, each in draws.items()}
    solved = 200 if len(setting.case.centres) == 1 else 50  # the problem with two is the slowest
    check = pmpdae.check_step(az.from_dict({"posterior": chains}), model, draws=solved)
    shift = _true_shift(found, truth, experiment)
    worst = np.abs(shift).argmax()
    return {
        "true_shift": shift[worst],
        "shift": float(check.shift["x"][worst]),
        "status": check.status,
        "suggested_steps": round(setting.case.times[-1] / check.suggested_dt),
    }


def _check_misses(setting: Setting, truth: Truth, cells: Rows, rng: np.random.Generator) -> Rows:
    """Each cell in which an extrapolating method covers less than 85 %."""
    missed = {
        (str(each["scenario"]), str(each["method"])): int(each["worst_truth"])
        for each in cells
        if each["method"] in SURVEYED[2:] and float(each.get("coverage", 1)) < 0.85
    }
    return [
        setting.labels(SCENARIOS[name], method)
        | {"chosen": "missed"}
        | _checked(setting, method, _one_set(truth, name, which), truth, rng)
        for (name, method), which in missed.items()
    ]


def _check_any(setting: Setting, truth: Truth, rng: np.random.Generator) -> Rows:
    """One fit of the sparse design, by a method drawn by lot, and a refit if it is flagged."""
    name = ("sparse", "sparse, precise")[rng.integers(2)]
    methods = [x for x in methods_of(setting, SCENARIOS[name]) if x in SURVEYED]
    if not (methods := [each for each in methods if usable(setting, each)]):
        return []
    method, experiment = str(rng.choice(methods)), _one_set(truth, name, int(rng.integers(2)))
    row = _checked(setting, method, experiment, truth, rng)
    refit = replace(setting, steps=int(row["suggested_steps"]))
    if row["status"] in ("biased", "unreliable") and refit.steps <= 4 * MOST_STEPS:
        again = _checked(refit, method, experiment, truth, rng)
        row |= {"refit_status": again["status"], "refit_true_shift": again["true_shift"]}
    return [setting.labels(experiment.scenario, method) | {"chosen": "by lot"} | row]


def detection(setting: Setting, truth: Truth, cells: Rows, rng: np.random.Generator) -> Rows:
    if setting.rtol:
        return []
    affordable = setting.case_name in SURVEYED_CASES and setting.steps <= MOST_STEPS
    chosen = affordable and rng.random() < SHARE
    surveyed = _check_any(setting, truth, rng) if chosen else []
    return [*surveyed, *_check_misses(setting, truth, cells, rng)]


def against_nuts(setting: Setting, scenario: str, method: str, truth: Truth, seed: int) -> Rows:
    """One data set, fitted by quadrature and by the model that a user would write."""
    experiment = _one_set(truth, scenario, 0)
    mean, sd = fit(setting, method, experiment).moments()
    with setting.model(experiment.scenario, method, experiment.y):
        idata = pm.sample(
            600, tune=400, chains=2, cores=1, random_seed=seed, progressbar=False, quiet=True
        )
    x, ess = idata["posterior"]["x"].values, az.ess(idata, var_names=["x"])["x"].values
    return [
        setting.labels(experiment.scenario, method)
        | {
            "parameter": name,
            "mean_difference": (x[..., k].mean() - mean[0, k]) / sd[0, k],
            "sd_ratio": x[..., k].std() / sd[0, k],
            "ess": ess[k],
        }
        for k, name in enumerate(setting.case.centres)
    ]
