"""A whole fit of the heat problem's diffusivity, beside NumPyro with diffrax."""

from itertools import count

import pmpdae
from benchmarks import ours, tasks
from benchmarks.peers import with_numpyro
from benchmarks.sampling import SUMMARY, Experiment, Fit
from benchmarks.tables import at_least, duration, figure, table
from benchmarks.timing import isolated

# The fastest solver with error control; a fixed explicit step blows up as κ grows. Stability limits
# its step, so this tolerance costs no more than the loosest, whose rough gradients stall NUTS.
SOLVER, TOLERANCE = "Heun", 1e-6


def _experiment(task: tasks.Task) -> Experiment:
    return Experiment.of(task.theta[0], task.times, task.exact.u, 5, 0.01)


def _ours(draws: int) -> tuple[str, Fit]:
    task = tasks.heat()
    ladder = count(task.times.size, task.times.size)
    trials = (ours.contender(task, pmpdae.Midpoint, k, mode="FAST_COMPILE") for k in ladder)
    chosen = tasks.cheapest(task, trials)
    scheme = pmpdae.Midpoint(task.times[-1] / chosen.setting)
    fit = _experiment(task).fit(lambda kappa: task.problem([kappa]), scheme, draws, cores=1)
    return f"nutpie, {chosen.name}", fit


def _theirs(draws: int) -> tuple[str, Fit]:
    task = tasks.heat()
    fit = with_numpyro.fit(task, _experiment(task), SOLVER, TOLERANCE, draws)
    return f"NumPyro, diffrax {SOLVER}, tolerance {TOLERANCE:.0e}", fit


def measure(quick: bool) -> str:
    draws = 200 if quick else 1000
    isolated(_ours, 10)  # so that what is timed is a second process, whatever ran before
    fits = dict([isolated(_ours, draws), isolated(_theirs, draws)])
    mine, theirs = fits.values()
    if not abs(mine.draws.mean() - theirs.draws.mean()) < 0.5 * theirs.draws.std():
        raise RuntimeError(f"The posteriors differ: {mine.summary[0]} and {theirs.summary[0]}.")

    rows = [
        [name, *fit.summary, duration(fit.sampling_seconds), duration(fit.total_seconds)]
        for name, fit in fits.items()
    ]
    rates = {
        "Tuning and sampling": [fit.ess / fit.sampling_seconds for fit in fits.values()],
        "With building and compiling": [fit.ess / fit.total_seconds for fit in fits.values()],
    }
    leads = [[name, figure(a), figure(b), *at_least(a / b, 10)] for name, (a, b) in rates.items()]
    return "\n\n".join(
        [
            table([f"2 × ({draws} + {draws}) draws of κ", *SUMMARY, "Sampling", "In all"], rows),
            table(["Bulk ESS per second", "pmpdae", "NumPyro", "Our lead", "Target"], leads),
        ]
    )
