"""A problem as the kernels hold it, for tests that call one of them alone."""

from pmpdae._problem.times import read_times
from pmpdae._solver.inputs import grid_of
from pmpdae._solver.paths import Stepper, jobs_of


def run_of(problem, scheme, times):
    (job,), _ = jobs_of(problem, scheme, grid_of(problem, scheme, read_times(times)))
    return Stepper(job)._run
