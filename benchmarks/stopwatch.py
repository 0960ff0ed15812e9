"""Times whichever pmpdae it imports. A line of its input names a task, a scheme and a setting."""

import json
import sys
from collections.abc import Callable
from functools import cache, partial

import pytensor
import pytensor.tensor as pt

import pmpdae
from benchmarks.tasks import TASKS
from benchmarks.timing import fastest

TURN = 0.1  # seconds


@cache
def _call(key: str, name: str, setting: float) -> Callable[[], object]:
    """A setting below 1 is a tolerance, and any other a number of even steps."""
    task = TASKS[key]()
    kind = getattr(pmpdae, name)
    if setting < 1:
        scheme = kind(rtol=setting, atol=setting * task.atol)
    else:
        scheme = kind(task.times[-1] / setting)
    theta = pt.tensor("theta", dtype="float64", shape=task.theta.shape)
    misfit = task.misfit(pmpdae.integrate(task.problem(theta), scheme, task.times))
    outputs = [misfit, pytensor.grad(misfit, theta)]
    return partial(pytensor.function([theta], outputs, trust_input=True), task.theta)


if __name__ == "__main__":
    for line in sys.stdin:
        print(*fastest([_call(*json.loads(line))], TURN), flush=True)
