"""NUTS by nutpie, which `pm.sample` takes by default, and what a fit is judged by."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import arviz as az
import numpy as np
import nutpie
import pymc as pm
from numpy.typing import NDArray

import pmpdae
from benchmarks.findings import Row
from benchmarks.tasks import Array
from benchmarks.testset import Symbolic
from pmpdae._schemes.base import Scheme


class Fit(NamedTuple):
    draws: Array  # (chain, draw, parameter)
    divergences: int
    gradients: float  # for each draw, after tuning
    sampling_seconds: float  # tuning included
    total_seconds: float  # compiling the model too

    @property
    def ess(self) -> float:
        return min(float(az.ess(each)) for each in np.moveaxis(self.draws, -1, 0))

    @property
    def summary(self) -> Row:
        return {
            "mean of the first parameter": float(self.draws[..., 0].mean()),
            "its sd": float(self.draws[..., 0].std()),
            "least bulk ESS": self.ess,
            "largest R-hat": max(float(az.rhat(each)) for each in np.moveaxis(self.draws, -1, 0)),
            "divergences": self.divergences,
            "gradients per draw": self.gradients,
            "sampling (s)": self.sampling_seconds,
            "with compiling (s)": self.total_seconds,
        }


def sample(
    model: pm.Model,
    draws: int,
    tune: int,
    *,
    jitter: bool = True,
    adaptation: Literal["diag", "low_rank"] = "diag",
) -> Fit:
    """Two chains of the model's variable `theta`."""
    start = time.process_time()
    compiled = nutpie.compile_pymc_model(model, jitter_rvs=None if jitter else set())
    ready = time.process_time()
    idata = nutpie.sample(
        compiled,
        draws=draws,
        tune=tune,
        chains=2,
        cores=1,
        seed=1,
        adaptation=adaptation,
        progress_bar=False,
    )
    end, stats = time.process_time(), idata["sample_stats"]
    theta = idata["posterior"]["theta"].values.reshape(2, draws, -1)
    counts = int(stats["diverging"].sum()), float(stats["n_steps"].mean())
    return Fit(theta, *counts, end - ready, end - start)


@dataclass(frozen=True)
class Experiment:
    """Noisy readings of some states. The prior is log-normal about `truth`."""

    truth: float
    times: Array
    sensors: NDArray[np.intp]
    noise_sd: float
    readings: Array
    prior_sd: float = 0.5

    @classmethod
    def of(cls, truth: float, times: Array, u: Array, count: int, noise_sd: float) -> "Experiment":
        rng = np.random.default_rng(0)
        sensors = np.sort(rng.choice(u.shape[1], count, replace=False))
        return cls(truth, times, sensors, noise_sd, rng.normal(u[:, sensors], noise_sd))

    def model(self, problem: Callable[[Symbolic], pmpdae.PDAE], scheme: Scheme) -> pm.Model:
        with pm.Model() as model:
            theta = pm.LogNormal("theta", np.log(self.truth), self.prior_sd)
            u = pmpdae.integrate(problem(theta), scheme, self.times)
            pm.Normal("y", u[:, self.sensors], self.noise_sd, observed=self.readings)
        return model
