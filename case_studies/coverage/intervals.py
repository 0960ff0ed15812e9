"""Coverage and width of the central 90 % intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from case_studies.coverage.cases import CASES, Array
from case_studies.coverage.methods import METHODS, Setting, Table
from case_studies.coverage.quadrature import (
    Likelihood,
    accurate_likelihood,
    likelihood_of,
    posteriors,
)

type Rows = list[dict[str, Any]]

# The true x: the parameters lie between 0.8 and 1.25 times their centres.
TRUTHS = np.array([[-0.22, 0.11], [-0.11, -0.22], [0.0, 0.22], [0.11, -0.11], [0.22, 0.0]])


@dataclass(frozen=True)
class Truth:
    """A case's accurate solutions and its data sets, which all schemes and methods share."""

    x: Array  # (truth, parameter)
    clean: Array  # (truth, reading)
    noise: Array  # (truth, set, reading), standard normal
    readings: Table

    def data(self, noise_sd: float) -> Array:
        return self.clean[:, None] + noise_sd * self.noise


def truth_of(case_name: str, sets: int, seed: int) -> Truth:
    case = CASES[case_name]
    x = TRUTHS[:, : len(case.centres)]
    clean = np.array([case.accurate(each) for each in x])
    rng = np.random.default_rng([seed, list(CASES).index(case_name)])
    noise = rng.standard_normal((len(x), -(-sets // len(x)), clean.shape[1]))
    readings = Table(case.accurate, x.shape[1])
    if (error := np.abs(readings(x) - clean).max()) > 0.01 * min(case.noise_sds):
        raise RuntimeError(f"Interpolation in the parameters errs by {error:.1g}. Raise NODES.")
    return Truth(x, clean, noise, readings)


def _intervals(likelihood: Likelihood, truth: Truth, noise_sd: float) -> tuple[Array, Array]:
    """For each parameter, the share of intervals that hold the truth, and their mean width."""
    held, widths = [], []
    for x, y in zip(truth.x, truth.data(noise_sd), strict=True):
        found = posteriors(likelihood, y, x.size)
        low, high = found.quantile(0.05), found.quantile(0.95)
        held.append((low < x) & (x < high))
        widths.append(high - low)
    return np.mean(held, axis=(0, 1)), np.mean(widths, axis=(0, 1))


def coverage(setting: Setting, truth: Truth) -> Rows:
    rows = []
    for noise_sd in setting.case.noise_sds:
        likelihoods = {"accurate": accurate_likelihood(truth.readings, noise_sd)}
        likelihoods |= {method: likelihood_of(setting, method, noise_sd) for method in METHODS}
        found = {method: _intervals(each, truth, noise_sd) for method, each in likelihoods.items()}
        for method, (held, width) in found.items():
            noisy = method.startswith("sigma")
            rows += [
                setting.labels(method, noise_sd)
                | {
                    "parameter": name,
                    "coverage": held[k],
                    "width": width[k],
                    "relative_width": width[k] / found["accurate"][1][k],
                    "steps_solved": setting.steps * {"observed": 7, "accurate": 0}.get(method, 1),
                    "latent_variables": setting.steps * setting.problem.n * noisy,
                }
                for k, name in enumerate(setting.case.centres)
            ]
    return rows
