"""The study's parts, spread over any executor."""

import threading
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import pandas as pd
from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits

from case_studies.coverage.cases import CASES
from case_studies.coverage.checks import against_nuts, detection
from case_studies.coverage.intervals import coverage, truth_of
from case_studies.coverage.methods import METHODS, SCHEMES, Setting

PARTS = ("coverage", "checks", "nuts")
SETTINGS = [
    Setting(name, scheme_name, steps)
    for name, case in CASES.items()
    for scheme_name, Scheme in SCHEMES.items()
    for steps in case.step_counts(Scheme.order)
]
QUICK_SETTINGS = [Setting("heat", "ImplicitEuler", 32), Setting("heat", "Midpoint", 16)]
SAMPLED = [
    *((Setting("heat", "ImplicitEuler", 32), method) for method in METHODS),
    (Setting("fitzhugh_nagumo", "SemiImplicitEuler", 64), "sigma_star"),
    (Setting("convection", "ImplicitEuler", 16), "sigma_prior"),
    (Setting("reaction", "ExponentialRK2", 16), "observed"),
]

_one_at_a_time = threading.Lock()  # PyTensor builds graphs under global settings


def _task(function: Callable[..., Any], *arguments: Any) -> Any:
    # A setting keeps its solves, so work on a copy that is dropped afterwards.
    own = [replace(each) if isinstance(each, Setting) else each for each in arguments]
    with _one_at_a_time, threadpool_limits(1):
        return function(*own)


def _run_all(label: str, tasks: list[tuple[Any, ...]], executor: Executor | None) -> list[Any]:
    futures = [executor.submit(_task, *task) for task in tasks] if executor else []
    results = (each.result() for each in futures) if executor else (_task(*each) for each in tasks)
    try:
        return list(track(results, label, len(tasks), console=Console(stderr=True)))
    finally:
        for future in futures:
            future.cancel()


def run(
    parts: Sequence[str] = PARTS,
    *,
    settings: Sequence[Setting] = tuple(SETTINGS),
    sets: int = 1000,
    seed: int = 0,
    executor: Executor | None = None,
) -> dict[str, pd.DataFrame]:
    """A table for each part. But for timings, one seed gives the same on any number of workers."""
    sampled = SAMPLED if "nuts" in parts else []
    names = list(dict.fromkeys(each.case_name for each in [*settings, *dict(sampled)]))
    found = _run_all("Radau", [(truth_of, name, sets, seed) for name in names], executor)
    truths = dict(zip(names, found, strict=True))
    seeds = {each: (seed, zlib.crc32(repr(each).encode())) for each in settings}
    tasks: dict[str, list[tuple[Any, ...]]] = {
        "coverage": [(coverage, each, truths[each.case_name]) for each in settings],
        "checks": [(detection, each, truths[each.case_name], seeds[each]) for each in settings],
        "nuts": [(against_nuts, each, how, truths[each.case_name], seed) for each, how in sampled],
    }
    return {
        part: pd.DataFrame([row for rows in _run_all(part, tasks[part], executor) for row in rows])
        for part in parts
    }
