"""The study's parts, spread over any executor."""

import threading
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits

from case_studies.coverage.cases import CASES, Case
from case_studies.coverage.checks import against_nuts, detection
from case_studies.coverage.intervals import Rows, Truth, accurate_coverage, coverage, truth_of
from case_studies.coverage.methods import SCHEMES, Setting
from case_studies.coverage.scenarios import SCENARIOS

PARTS = ("coverage", "checks", "nuts")
SETS = 1000
TOLERANCES = (1e-2, 1e-6)


def _settings(name: str, case: Case) -> list[Setting]:
    unfit = {"DormandPrince", *case.repeated} if case.stiff else set(case.repeated)
    schemes = {key: Scheme.order for key, Scheme in SCHEMES.items() if key not in unfit}
    fixed = [Setting(name, x, steps) for x in schemes for steps in case.step_counts(schemes[x])]
    if len(case.centres) > 1:  # its quadrature is costly: fine steps for one scheme only
        return [x for x in fixed if x.steps <= case.fewest_steps or x.scheme_name == "Midpoint"]
    adaptive = [x for x in schemes if schemes[x] == 5]
    return fixed + [Setting(name, x, rtol=rtol) for x in adaptive for rtol in TOLERANCES]


SETTINGS = [each for name, case in CASES.items() for each in _settings(name, case)]
QUICK_SETTINGS = [Setting("heat", "ImplicitEuler", 32), Setting("heat", "Midpoint", 8)]
SAMPLED = [
    (Setting("reaction", "ImplicitEuler", 16), "sparse, precise, Student's t", "extrapolated"),
]

_one_at_a_time = threading.Lock()  # PyTensor builds graphs under global settings


def _alone[T](task: Callable[[], T]) -> T:
    with _one_at_a_time, threadpool_limits(1):
        return task()


def _run_all[T](label: str, tasks: Sequence[Callable[[], T]], executor: Executor | None) -> list[T]:
    futures = [executor.submit(_alone, task) for task in tasks] if executor else []
    results = (each.result() for each in futures) if executor else map(_alone, tasks)
    try:
        return list(track(results, label, len(tasks), console=Console(stderr=True)))
    finally:
        for future in futures:
            future.cancel()


def _study(
    setting: Setting, truth: Truth, scenarios: list[str], check: bool, seed: int
) -> tuple[Rows, Rows]:
    setting = replace(setting)  # it keeps its solves, so work on a copy that is dropped afterwards
    rng = np.random.default_rng([seed, zlib.crc32(repr(setting).encode())])
    cells = coverage(setting, truth, scenarios)
    return cells, detection(setting, truth, cells, rng) if check else []


def _with_relative_widths(cells: Rows, accurate: Rows) -> pd.DataFrame:
    keys, units = ["case", "scenario", "parameter"], pd.DataFrame(accurate)
    found = pd.DataFrame([*cells, *accurate]).drop(columns="worst_truth")
    found["width"] /= found[keys].merge(units, how="left", on=keys).width
    return found


def run(
    parts: Sequence[str] = PARTS,
    *,
    settings: Sequence[Setting] = tuple(SETTINGS),
    scenarios: Sequence[str] = tuple(SCENARIOS),
    sets: int = SETS,
    seed: int = 0,
    executor: Executor | None = None,
) -> dict[str, pd.DataFrame]:
    """A table for each part. One seed gives the same on any number of workers."""
    sampled, chosen = SAMPLED if "nuts" in parts else [], list(scenarios)
    settings = settings if set(parts) - {"nuts"} else []
    names = list(dict.fromkeys(each.case_name for each in [*settings, *(x[0] for x in sampled)]))
    found = _run_all("Truths", [partial(truth_of, name, sets, seed) for name in names], executor)
    truths = dict(zip(names, found, strict=True))

    check = "checks" in parts
    tasks = [partial(_study, x, truths[x.case_name], chosen, check, seed) for x in settings]
    studied = _run_all("Settings", tasks, executor)
    fits = [partial(against_nuts, *each, truths[each[0].case_name], seed) for each in sampled]
    tables = {
        "checks": pd.DataFrame([row for _, rows in studied for row in rows]),
        "nuts": pd.DataFrame([row for rows in _run_all("NUTS", fits, executor) for row in rows]),
    }
    if "coverage" in parts:
        accurate = [row for x in found for row in _alone(partial(accurate_coverage, x, chosen))]
        cells = [row for rows, _ in studied for row in rows]
        tables["coverage"] = _with_relative_widths(cells, accurate)
    return {part: tables[part] for part in parts}
