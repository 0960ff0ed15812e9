"""NUTS on a model whose one unknown scales a problem's diffusion."""

import logging
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pymc as pm

import pmpdae
from benchmarks.tasks import Array


class Fit(NamedTuple):
    draws: Array  # (chain, draw)
    divergences: int
    sampling_seconds: float  # tuning included
    total_seconds: float  # building and compiling the model too

    @property
    def ess(self) -> float:
        return float(az.ess(self.draws))

    @property
    def summary(self) -> list[str]:
        return [
            f"{self.draws.mean():.4f} ± {self.draws.std():.4f}",
            f"{self.ess:.0f}",
            f"{float(az.rhat(self.draws)):.3f}",
            str(self.divergences),
        ]


SUMMARY = ["Posterior", "Bulk ESS", "R-hat", "Divergences"]


@dataclass(frozen=True)
class Experiment:
    """Noisy readings of some states. The prior is log-normal about `truth`."""

    truth: float
    times: Array
    sensors: Any
    noise_sd: float
    readings: Array
    prior_sd: float = 0.5

    @classmethod
    def of(cls, truth: float, times: Array, u: Array, count: int, noise_sd: float) -> "Experiment":
        rng = np.random.default_rng(0)
        sensors = np.sort(rng.choice(u.shape[1], count, replace=False))
        return cls(truth, times, sensors, noise_sd, rng.normal(u[:, sensors], noise_sd))

    def fit(self, problem: Any, scheme: Any, draws: int, **options: Any) -> Fit:
        """Two chains. `problem` is a function of the unknown, and `options` go to `pm.sample`."""
        logging.getLogger("pymc").setLevel(logging.ERROR)
        start = time.perf_counter()
        with pm.Model():
            theta = pm.LogNormal("theta", np.log(self.truth), self.prior_sd)
            u = pmpdae.integrate(problem(theta), scheme, self.times)
            pm.Normal("y", u[:, self.sensors], self.noise_sd, observed=self.readings)
            idata = pm.sample(
                draws,
                chains=2,
                random_seed=1,
                progressbar=False,
                compute_convergence_checks=False,
                **{"tune": draws} | options,
            )
        return Fit(
            idata.posterior["theta"].values,
            int(idata.sample_stats["diverging"].sum()),
            idata.posterior.attrs["sampling_time"],
            time.perf_counter() - start,
        )
