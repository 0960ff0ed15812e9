"""NumPyro's NUTS around diffrax."""

import time

import diffrax
import jax
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS, init_to_median

from benchmarks.peers import with_diffrax
from benchmarks.sampling import Experiment, Fit
from benchmarks.tasks import Task


def fit(task: Task, experiment: Experiment, solver: str, tolerance: float, draws: int) -> Fit:
    """Two chains, one after the other, from a single compilation of the whole sampler."""

    def model() -> None:
        prior = distributions.LogNormal(np.log(experiment.truth), experiment.prior_sd)
        theta = numpyro.sample("theta", prior)
        u = with_diffrax.solve(task, getattr(diffrax, solver)(), [theta], tolerance=tolerance)
        likelihood = distributions.Normal(u[:, experiment.sensors], experiment.noise_sd)
        numpyro.sample("y", likelihood, obs=experiment.readings)

    def chain(key: jax.Array) -> tuple[object, ...]:
        kernel = NUTS(model, init_strategy=init_to_median, forward_mode_differentiation=True)
        sampler = MCMC(kernel, num_warmup=draws, num_samples=draws, progress_bar=False)
        sampler.run(key, extra_fields=["num_steps"])
        stats = sampler.get_extra_fields()
        return sampler.get_samples()["theta"], stats["diverging"], stats["num_steps"]

    keys, start = jax.random.split(jax.random.key(1)), time.process_time()
    compiled = jax.jit(chain).lower(keys[0]).compile()
    ready = time.process_time()
    theta, diverging, steps = np.array([compiled(key) for key in keys]).swapaxes(0, 1)
    end = time.process_time()
    return Fit(theta[..., None], int(diverging.sum()), steps.mean(), end - ready, end - start)
