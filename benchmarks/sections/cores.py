"""Ensembles and PyMC's own chains, on one core and on two."""

import logging
from functools import partial
from typing import Any

import pymc as pm

import pmpdae
from benchmarks.findings import Findings, Row, Target, at_least
from benchmarks.sections.chains import heat_model
from benchmarks.timing import has_two_idle_cores, isolated, wall_seconds
from pmpdae.models import heat


def _ensembles(draws: int) -> dict[str, float]:
    scheme = pmpdae.Midpoint(0.001)
    options: dict[str, Any] = {"draws": draws, "random_seed": 1, "progressbar": False}
    calls: dict[str, Any] = {
        f"`solve`, {draws} paths of heat, n = 1,000": partial(
            pmpdae.solve, heat(1000), scheme, [0.1], sigma=1.0, **options
        ),
    }
    for n in 1000, 100:
        calls[f"`calibrate`, {draws} draws of heat, n = {n:,}"] = partial(
            pmpdae.calibrate, heat(n), scheme, 0.1, **options
        )
    return {name: min(wall_seconds(call) for _ in range(2)) for name, call in calls.items()}


def _chains(cores: int, draws: int) -> dict[str, float]:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    idata = pm.sample(
        draws,
        tune=draws,
        chains=2,
        cores=cores,
        model=heat_model(),
        nuts_sampler="pymc",
        mp_ctx="fork",  # as a script on Linux does; this process would spawn, and import anew
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
    )
    return {"two chains of PyMC's NUTS, heat": idata.posterior.attrs["sampling_time"]}


def _seconds(cores: int, draws: int) -> dict[str, float]:
    return _ensembles(draws) | _chains(cores, draws)


def measure(quick: bool) -> Findings:
    if not has_two_idle_cores():
        return Findings([Target("Speed-up on two cores", "needs two idle cores", "≥ 1.5×", None)])
    draws, rounds = (100, 1) if quick else (400, 3)
    runs = [isolated(_seconds, k, draws, cores=k) for k in (1, 2) * rounds]
    one, two = ({x: min(run[x] for run in runs[k::2]) for x in runs[0]} for k in (0, 1))
    rows: list[Row] = [{"work": x, "one core (s)": one[x], "two cores (s)": two[x]} for x in one]
    targets = [at_least(f"Speed-up on two cores: {x}", one[x] / two[x], 1.5) for x in one]
    return Findings(targets, {"cores": rows})
