"""Equal accuracy: the one rule by which every solver's tolerance or step is chosen."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from benchmarks.tasks import Result, Task
from benchmarks.timing import cpu_seconds

ACCURACIES = [1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8]
TOLERANCES = [float(f"{digit}e-{k}") for k in range(1, 14) for digit in (5, 2, 1)][2:]
PATIENCE = 0.15  # seconds of one call, past which a ladder is given up


class Contender(NamedTuple):
    """A compiled solver. `run` computes the misfit and its gradient, and is what gets timed."""

    run: Callable[[], object]
    result: Result


@dataclass(frozen=True)
class Solver:
    """A method in one configuration, and its settings from coarse to fine."""

    library: str
    method: str
    at: Callable[[float], Contender]
    ladder: Sequence[float] = tuple(TOLERANCES)
    sketch: Callable[[float], Contender] | None = None  # the same numbers, sooner built

    @property
    def name(self) -> str:
        return f"{self.library} {self.method}".strip()


def step_counts(task: Task) -> list[int]:
    """Each about a quarter more than the last, with every reading on the grid."""
    return [task.times.size * k for k in np.unique(np.round(1.25 ** np.arange(34))).astype(int)]


def settled(errors: Iterable[tuple[float, float]], wanted: Sequence[float]) -> dict[float, float]:
    """For each accuracy, the coarsest setting that reaches it, as the next one does too.

    The second condition keeps out a setting at which errors happen to cancel.
    """
    chosen: dict[float, float] = {}
    before, earlier_error = np.nan, np.inf
    for setting, error in errors:
        for accuracy in wanted:
            if max(error, earlier_error) <= accuracy:
                chosen.setdefault(accuracy, before)
        if len(chosen) == len(wanted):
            break
        before, earlier_error = setting, error
    return chosen


def settings(task: Task, solver: Solver, wanted: Sequence[float]) -> dict[float, float]:
    """The accuracies that the solver reaches on its ladder, with their settings."""

    def errors() -> Iterable[tuple[float, float]]:
        for setting in solver.ladder:
            try:
                run, result = (solver.sketch or solver.at)(setting)
            except RuntimeError:  # how diffsol and CasADi give up
                yield setting, np.inf
                continue
            with np.errstate(all="ignore"):
                error = task.error(result)
            yield setting, error
            if error < 1 and cpu_seconds(run) > PATIENCE:
                return

    return settled(errors(), wanted)
