"""Value and gradient on one task, at equal accuracy: python -m benchmarks.race seir"""

import argparse
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from benchmarks import lineup
from benchmarks.ladders import ACCURACIES, Solver, settings
from benchmarks.tables import duration, figure, table
from benchmarks.tasks import TASKS, Task
from benchmarks.timing import fastest, isolated


class Entry(NamedTuple):
    task: str
    library: str
    method: str
    accuracy: float
    setting: float  # the tolerance, or the number of steps
    error: float
    seconds: float


def race(
    task: Task, solvers: Iterable[Solver], accuracies: Sequence[float], budget: float
) -> list[Entry]:
    """Each solver at each accuracy that it reaches. All take turns for `budget` seconds."""
    entries, calls = [], []
    for solver in solvers:
        chosen = settings(task, solver, accuracies)
        built = {setting: solver.at(setting) for setting in set(chosen.values())}
        for accuracy, setting in chosen.items():
            run, result = built[setting]
            name = task.name, solver.library, solver.method
            entries.append(Entry(*name, accuracy, float(setting), task.error(result), 0.0))
            calls.append(run)
    distinct = list(dict.fromkeys(calls))
    times = dict(zip(distinct, fastest(distinct, budget, rounds=4), strict=True))
    return [each._replace(seconds=times[run]) for each, run in zip(entries, calls, strict=True)]


def best(entries: Iterable[Entry], accuracy: float, *, ours: bool) -> Entry | None:
    among = [x for x in entries if x.accuracy == accuracy and (x.library == "pmpdae") == ours]
    return min(among, key=lambda each: each.seconds, default=None)


def standings(entries: Sequence[Entry], accuracies: Sequence[float]) -> str:
    cells: dict[str, dict[float, str]] = {}
    for x in entries:
        text = f"{duration(x.seconds)} ({x.setting:g})"
        cells.setdefault(f"{x.library} {x.method}", {})[x.accuracy] = text
    for accuracy in accuracies:
        mine, theirs = (best(entries, accuracy, ours=each) for each in (True, False))
        if mine and theirs:
            cells.setdefault("Our lead", {})[accuracy] = f"{figure(theirs.seconds / mine.seconds)}×"
    rows = [[name, *(row.get(each, "") for each in accuracies)] for name, row in cells.items()]
    return table(["Time (tolerance or steps)", *(f"{each:.0e}" for each in accuracies)], rows)


def run(key: str, accuracies: Sequence[float], field: str = "best") -> list[Entry]:
    task = TASKS[key]()
    others = {"best": lineup.peers, "survey": lineup.candidates, "alone": lambda *_: []}[field]
    solvers = [*lineup.our_solvers(key, task), *others(key, task)]
    return race(task, solvers, accuracies, 1.0 if field == "alone" else 4.0)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.race", description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("accuracies", nargs="*", type=float, default=ACCURACIES)
    field = parser.add_mutually_exclusive_group()
    for name, meaning in ("alone", "only pmpdae"), ("survey", "every configuration of the peers"):
        field.add_argument(
            f"--{name}", action="store_const", const=name, dest="field", help=meaning
        )
    arguments = parser.parse_args()
    entries = isolated(run, arguments.task, arguments.accuracies, arguments.field or "best")
    print(standings(entries, arguments.accuracies))


if __name__ == "__main__":
    main()
