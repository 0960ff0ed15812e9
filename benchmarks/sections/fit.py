"""A whole fit of the heat problem's diffusivity, beside NumPyro with diffrax."""

import pmpdae
from benchmarks import tasks
from benchmarks.findings import Findings, Row, at_least
from benchmarks.peers import with_numpyro
from benchmarks.sampling import Experiment, Fit, sample
from benchmarks.timing import isolated

# The fastest solver with error control; a fixed explicit step blows up as κ grows. Stability limits
# its step, so this tolerance costs no more than the loosest, whose rough gradients stall NUTS.
SOLVER, TOLERANCE = "Heun", 1e-6
SCHEME = pmpdae.Radau(rtol=1e-3, atol=1e-3)


def _experiment(task: tasks.Task) -> Experiment:
    return Experiment.of(task.theta[0], task.times, task.exact.u, 5, 0.01)


def _ours(draws: int) -> tuple[str, Fit]:
    task = tasks.heat()
    model = _experiment(task).model(lambda kappa: task.problem([kappa]), SCHEME)
    return f"nutpie, pmpdae {SCHEME}", sample(model, draws, draws)


def _theirs(draws: int) -> tuple[str, Fit]:
    task = tasks.heat()
    fit = with_numpyro.fit(task, _experiment(task), SOLVER, TOLERANCE, draws)
    return f"NumPyro, diffrax {SOLVER}, tolerance {TOLERANCE:.0e}", fit


def measure(quick: bool) -> Findings:
    draws = 200 if quick else 1000
    isolated(_ours, 10)  # so that what is timed is a second process, whatever ran before
    fits = dict([isolated(_ours, draws), isolated(_theirs, draws)])
    mine, theirs = fits.values()
    if not abs(mine.draws.mean() - theirs.draws.mean()) < 0.5 * theirs.draws.std():
        raise RuntimeError(f"The posteriors differ: {mine.summary} and {theirs.summary}.")

    rows: list[Row] = [{"sampler and solver": name, **fit.summary} for name, fit in fits.items()]
    leads = {
        "sampling": theirs.sampling_seconds / mine.sampling_seconds,
        "with compiling": theirs.total_seconds / mine.total_seconds,
    }
    what = "Bulk ESS per second over NumPyro with diffrax, heat"
    targets = [at_least(f"{what}, {x}", leads[x] * mine.ess / theirs.ess, 10) for x in leads]
    return Findings(targets, {"fit": rows})
