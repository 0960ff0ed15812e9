"""Why proposals were rejected: a trace keeps no failed solve, so they are sought again."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from pmpdae._bayes.names import SAMPLE_DIMS
from pmpdae._bayes.posterior import draws_of, posterior_of, solves_of
from pmpdae._graphs.evaluation import interpreter, unknowns
from pmpdae._kernels.status import CAUSES, SolverError
from pmpdae._results.paths import spread_over
from pmpdae._results.trace import group_of
from pmpdae._solver.paths import raising_failures
from pmpdae._types import Floats, Ints

POINTS = 50  # around evenly spread draws, and at most as many around those that diverged
STRIDE = 0.7  # of the difference of two draws: a move of one posterior sd, along the posterior


@dataclass(frozen=True)
class Failures:
    tried: int
    causes: list[tuple[int, str]]  # how often each was met, and one message of it; commonest first

    @property
    def count(self) -> int:
        return sum(count for count, _ in self.causes)


def _moved(model: pm.Model, posterior: xr.Dataset, starts: Ints) -> list[Floats]:
    """For each free variable, a value near each of those draws, within the prior's support."""
    free = model.free_RVs
    draws = [x.reshape(-1, *x.shape[2:]) for x in draws_of(free, posterior, model)]
    picks = np.c_[starts, np.random.default_rng(0).integers(len(draws[0]), size=(starts.size, 2))]
    moved: list[Floats] = []
    for k, (variable, own) in enumerate(zip(free, draws, strict=True)):
        if own.dtype.kind != "f":
            moved.append(own[starts])
        elif (transform := model.rvs_to_transforms[variable]) is None:
            moved.append(np.tensordot([1, STRIDE, -STRIDE], own[picks.T], 1))
        else:
            # A transform's bounds may rest on earlier variables, which have moved already.
            x = transform.forward(value := variable.type(), *variable.owner.inputs)
            forward = interpreter([*free[:k], value], [x])
            back = transform.backward(y := x.type(), *variable.owner.inputs)
            backward, values = interpreter([*free[:k], y], [back]), []
            for j, rows in enumerate(picks):
                here, a, b = (forward(*(z[row] for z in draws[: k + 1]))[0] for row in rows)
                values += backward(*(z[j] for z in moved), here + STRIDE * (a - b))
            moved.append(np.array(values))
    return moved


def _messages(
    solutions: Sequence[TensorVariable], variables: Sequence[TensorVariable], points: list[Floats]
) -> Iterator[str]:
    solve = interpreter(variables, solutions)
    for point in zip(*points, strict=True):
        try:
            with raising_failures():
                solve(*point)
        except (SolverError, ValueError) as error:
            yield str(error)


def failures_near(idata: xr.DataTree, model: pm.Model) -> Failures:
    """Solve at points about as far from the posterior's draws as a sampler's proposals are."""
    posterior, solutions = posterior_of(idata), [x.value for x in solves_of(model, idata)]
    if not (solutions and model.free_RVs):
        return Failures(0, [])
    starts = spread_over(posterior.sizes["chain"] * posterior.sizes["draw"], POINTS)
    diverging = group_of(idata, "sample_stats").get("diverging")
    if diverging is not None and diverging.size == posterior["chain"].size * posterior["draw"].size:
        diverged = np.flatnonzero(diverging.transpose(*SAMPLE_DIMS))
        starts += diverged[spread_over(diverged.size, POINTS)].tolist()

    points = _moved(model, posterior, np.array(starts))
    observed = unknowns(solutions, model.free_RVs)
    points += [x[0, :1].repeat(len(starts), 0) for x in draws_of(observed, posterior, model)]
    counts, examples = Counter[str](), {}
    for message in _messages(solutions, [*model.free_RVs, *observed], points):
        cause = next((each for each in CAUSES.values() if each in message), "")
        counts[cause] += 1
        examples[cause] = message
    return Failures(len(starts), [(count, examples[x]) for x, count in counts.most_common()])
