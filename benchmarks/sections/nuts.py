"""Whether steps that change with the parameters, or a switch that moves, trouble NUTS."""

from functools import partial

import numpy as np
import pymc as pm

import pmpdae
from benchmarks.findings import Findings, Row, at_least, at_most
from benchmarks.lineup import STIFF
from benchmarks.sampling import Fit, sample
from benchmarks.tasks import TASKS, Task
from benchmarks.timing import isolated
from pmpdae._schemes.base import Scheme

NOISE = 0.02


def _model(task: Task, scheme: Scheme, prior_sd: float) -> pm.Model:
    """Every state is read, with noise of 2 % of its scale."""
    readings = np.random.default_rng(0).normal(task.exact.u, NOISE * task.scale)
    with pm.Model() as model:
        theta = pm.LogNormal("theta", np.log(task.theta), prior_sd)
        u = pmpdae.integrate(task.problem(theta), scheme, task.times)
        pm.Normal("y", u, NOISE * task.scale, observed=readings)
    return model


def _pair(key: str) -> tuple[str, dict[str, Fit]]:
    """The fit at the default tolerances, and then its yardstick."""
    task, kind = TASKS[key](), pmpdae.Radau if key in STIFF else pmpdae.DormandPrince
    # The Oregonator's spikes move with its parameters, so that no affordable grid is fine. Its
    # likelihood has a mode for each slip by one period, so the prior is narrow, and its ridge is so
    # thin that a diagonal mass matrix takes minutes.
    fine: Scheme = kind(rtol=1e-8, atol=1e-10)
    if key == "oregonator":
        fit = partial(sample, draws=100, tune=150, adaptation="low_rank")
        prior_sd = 0.01
    else:
        fit, prior_sd = partial(sample, draws=300, tune=300), 0.3
        fine = pmpdae.adapt(task.problem(task.theta), fine, task.times)
    schemes = kind(), fine
    return task.name, {str(x): fit(_model(task, x, prior_sd), jitter=False) for x in schemes}


def _switch(draws: int) -> Fit:
    """A tank whose inflow starts at an unknown time, and which drains at an unknown rate."""
    times, (start, rate) = np.linspace(0.25, 5, 20), (1.3, 0.8)
    level = -np.expm1(-rate * np.maximum(times - start, 0)) / rate
    with pm.Model() as model:
        theta = pm.LogNormal("theta", 0, 0.5, shape=2)
        tank = pmpdae.PDAE(f=lambda t, u: np.where(t > theta[0], 1, 0) - theta[1] * u, u0=[0.0])
        u = pmpdae.integrate(tank, pmpdae.Radau(), times)
        pm.Normal("y", u[:, 0], NOISE, observed=np.random.default_rng(0).normal(level, NOISE))
    fit = sample(model, draws, draws)
    if not abs(fit.draws[..., 0].mean() - start) < 4 * fit.draws[..., 0].std():
        raise RuntimeError(f"The switch at {start} was not found: {fit.summary}.")
    return fit


def measure(quick: bool) -> Findings:
    pairs = dict(isolated(_pair, key) for key in (["seir"] if quick else TASKS))
    switch = isolated(_switch, 1000)
    rows: list[Row] = [
        {"problem": name, "scheme": scheme, **fit.summary}
        for name, fits in [*pairs.items(), ("switch time", {str(pmpdae.Radau()): switch})]
        for scheme, fit in fits.items()
    ]
    fits = [list(each.values()) for each in pairs.values()]
    divergences = sum(default.divergences for default, _ in fits)
    excess = max(default.gradients / fine.gradients for default, fine in fits)
    targets = [
        at_most("Divergences of NUTS at the default tolerances, all problems", divergences, 0, ""),
        at_most("Its gradients per draw over those on a fine grid, worst problem", excess, 1.3),
        at_least("Fit of a switch time: bulk ESS of 2,000 draws", switch.ess, 400, ""),
        at_most("Its leapfrog steps per draw", switch.gradients, 31, ""),
    ]
    return Findings(targets, {"nuts": rows})
