"""A whole fit of the heat problem's diffusivity, beside NumPyro with diffrax."""

from functools import partial

import pmpdae
from benchmarks import ours, tasks
from benchmarks.findings import Findings, Row, at_least
from benchmarks.ladders import settings
from benchmarks.peers import with_numpyro
from benchmarks.sampling import Experiment, Fit, sample
from benchmarks.timing import isolated
from pmpdae._schemes.base import Scheme

# The fastest solver with error control; a fixed explicit step blows up as κ grows. Stability limits
# its step, so this tolerance costs no more than the loosest, whose rough gradients stall NUTS.
SOLVER, TOLERANCE = "Heun", 1e-6
ACCURACY = 1e-3


def _experiment(task: tasks.Task) -> Experiment:
    return Experiment.of(task.theta[0], task.times, task.exact.u, 5, 0.01)


def _schemes() -> dict[str, Scheme]:
    """That which needs no step from the user, and the fewest even steps that reach the accuracy."""
    task = tasks.heat()
    steps = settings(task, ours.even(task, pmpdae.Midpoint), [ACCURACY])[ACCURACY]
    return {
        "with tolerances": pmpdae.Radau(rtol=ACCURACY, atol=ACCURACY),
        "with even steps": pmpdae.Midpoint(task.times[-1] / steps),
    }


def _ours(scheme: Scheme, draws: int) -> Fit:
    task = tasks.heat()
    return sample(_experiment(task).model(lambda x: task.problem([x]), scheme), draws, draws)


def _theirs(draws: int) -> Fit:
    task = tasks.heat()
    return with_numpyro.fit(task, _experiment(task), SOLVER, TOLERANCE, draws)


def measure(quick: bool) -> Findings:
    draws, rounds = (200, 1) if quick else (1000, 3)
    schemes = isolated(_schemes)
    for scheme in schemes.values():
        isolated(_ours, scheme, 10)  # so that what is timed is a second process
    calls = [partial(isolated, _theirs, draws)]
    calls += [partial(isolated, _ours, scheme, draws) for scheme in schemes.values()]
    runs = zip(*([call() for call in calls] for _ in range(rounds)), strict=True)
    theirs, *others = (min(each, key=lambda fit: fit.sampling_seconds) for each in runs)

    rows: list[Row] = [{"sampler and solver": f"NumPyro, diffrax {SOLVER}", **theirs.summary}]
    targets = []
    for (how, scheme), mine in zip(schemes.items(), others, strict=True):
        if not abs(mine.draws.mean() - theirs.draws.mean()) < 0.5 * theirs.draws.std():
            raise RuntimeError(f"The posteriors differ: {mine.summary} and {theirs.summary}.")
        rows.append({"sampler and solver": f"nutpie, pmpdae {scheme}", **mine.summary})
        leads = {
            "sampling": theirs.sampling_seconds / mine.sampling_seconds,
            "compiling too": theirs.total_seconds / mine.total_seconds,
        }
        what = f"Bulk ESS per second over NumPyro with diffrax: heat {how}"
        targets += [at_least(f"{what}, {x}", leads[x] * mine.ess / theirs.ess, 10) for x in leads]
    return Findings(targets, {"fit": rows})
