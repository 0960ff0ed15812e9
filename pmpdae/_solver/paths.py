"""One problem in numbers, and its paths: stepped in stretches, so that memory stays bounded."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from pmpdae._graphs.evaluation import evaluate
from pmpdae._kernels import contract as c
from pmpdae._kernels import status
from pmpdae._kernels.contract import CORE_NDIMS, SHARED, Inputs
from pmpdae._kernels.linking import Integers, Matrix, Vector
from pmpdae._kernels.loops import batch, tape
from pmpdae._problem.grid import Grid
from pmpdae._problem.pdae import PDAE, parts_of
from pmpdae._schemes.base import Scheme
from pmpdae._solver.inputs import discretise, program_of
from pmpdae._solver.program import Program
from pmpdae._solver.resources import checkpoint
from pmpdae._types import Array

STRETCH = 2**19  # states × steps of noise in one call of the kernel
TYPICAL_STEPS = 200  # of an adaptive solve, for sharing out work

# The noise of steps start to stop, before it is given any shapes. It is asked for in order.
type Noise = Callable[[int, int], Matrix]


def writable(array: ArrayLike, dtype: DTypeLike | None = None) -> Array:
    """Kernels trust their caller to pass exactly such arrays."""
    return np.require(array, dtype, ["C", "W", "A"])


def batch_of(inputs: Inputs[Array]) -> tuple[int, ...]:
    return np.broadcast_shapes(*(x.shape[:-k] for x, k in zip(inputs, CORE_NDIMS, strict=True)))


def members(inputs: Inputs[Array], batch: tuple[int, ...]) -> Iterator[Inputs[Array]]:
    for index in np.ndindex(batch):
        own = [
            writable(np.broadcast_to(x, batch + x.shape[x.ndim - core :])[index])
            for x, core in list(zip(inputs, CORE_NDIMS, strict=True))[SHARED:]
        ]
        yield Inputs._make([*map(writable, inputs[:SHARED]), *own])


def given_noise(scale: Array, xi: Matrix) -> Noise:
    return lambda start, stop: rows_of(scale, start, stop) * xi[start:stop]


def gaussian_noise(scale: Array | float, n: int, seed: Sequence[int]) -> Noise:
    """Fresh noise, `scale` times standard normal, where `scale` broadcasts against (steps, n)."""
    rng = np.random.default_rng(seed)
    return lambda start, stop: rows_of(scale, start, stop) * rng.standard_normal((stop - start, n))


def rows_of(scale: Array | float, start: int, stop: int) -> Array:
    scale = np.asarray(scale)
    return scale[start:stop] if scale.ndim == 2 and len(scale) > 1 else scale


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs to solve one problem, without batch dimensions."""

    program: Program
    inputs: Inputs[Array]
    steps: int  # that take noise
    shapes: Matrix | None = None  # of the noise

    @property
    def sources(self) -> int:
        """The independent variables in one step's noise."""
        return self.n if self.shapes is None else self.shapes.shape[1]

    def shaped(self, noise: Matrix) -> Matrix:
        """The perturbations e, from a row of those variables for each step."""
        return noise if self.shapes is None else noise @ self.shapes.T

    @property
    def n(self) -> int:
        return self.program.n

    @property
    def effort(self) -> int:
        is_adaptive = c.setting(self.inputs.settings, "control") == c.ADAPTIVE
        steps = TYPICAL_STEPS if is_adaptive else self.steps
        return steps * max(self.n, 8)


def jobs_of(problem: PDAE, scheme: Scheme, grid: Grid) -> tuple[list[Job], tuple[int, ...]]:
    """A job for each member of a problem in numbers, and the shape of their batch."""
    *numbers, steps = evaluate([*discretise(problem, scheme, grid), grid.steps])
    inputs, program = Inputs(*numbers), program_of(problem, scheme)
    shape = batch_of(inputs)
    noise = parts_of(problem).noise
    shapes = None if noise is None else evaluate([noise])[0]
    return [Job(program, each, int(steps), shapes) for each in members(inputs, shape)], shape


class History(NamedTuple):
    """What a solve did on its way."""

    nodes: Vector  # from t0 on, with those at which a step was cut
    event_times: Vector
    event_numbers: Integers  # those that wait for a crossing are counted first


def _faulty_rows(outcome: Vector) -> str:
    count = int(outcome[c.FAULTY_ROW_COUNT])
    listed = ", ".join(str(int(row)) for row in outcome[c.FAULTY_ROWS :][:count])
    more = f" and {count - c.LISTED_ROWS:,} more" if count > c.LISTED_ROWS else ""
    return f"{'row' if count == 1 else 'rows'} {listed}{more}"


def failure(outcome: Vector, t0: float, who: str = "") -> Exception:
    """The error for a row of outcomes."""
    code, start = int(outcome[c.STATUS]), t0 + outcome[c.FAILED_AT]
    if code in status.BAD_INPUT + status.BAD_TIMES:
        return ValueError(f"{status.CAUSES[code]}{who and f' ({who})'}.")
    if code == status.NOT_SETTLED:
        return status.SolverError(
            f"steady_state failed{who and f' in {who}'}: {status.CAUSES[code]}."
        )
    first, last = f"{start:.6g}", f"{start + outcome[c.FAILED_STEP]:.6g}"
    is_instant = first == last or code == status.NOT_FINITE_AT_START
    where = f"at t = {first}" if is_instant else f"from t = {first} to {last}"
    cause = status.CAUSES[code].replace("{rows}", _faulty_rows(outcome))
    return status.SolverError(f"The step {where} failed{who and f' in {who}'}: {cause}.")


RAISING = ContextVar("raising", default=False)


@contextmanager
def raising_failures() -> Iterator[None]:
    """Within this, a solve in an interpreted graph raises its failure, where it would give NaN."""
    token = RAISING.set(True)
    try:
        yield
    finally:
        RAISING.reset(token)


def _as_batch(inputs: Inputs[Array]) -> tuple[Array, ...]:
    """One member's inputs, as the kernels take them."""
    return tuple(map(writable, [*inputs[:SHARED], *(each[None] for each in inputs[SHARED:])]))


class Stepper:
    """A factorised problem. It serves one thread, for any number of paths."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.inputs = job.inputs
        self.t0 = c.setting(job.inputs.settings, "t0")
        self._run = batch.prepare_run(job.program.cells(), _as_batch(job.inputs))

    def path(self, noise: Noise | None, who: str = "", work: float = 0.0) -> Matrix:
        """The states at the requested times. `work` is reported as progress, bit by bit."""
        x, n, steps, t0 = self.inputs, self.job.n, self.job.steps, self.t0
        u, outcome = np.empty((x.times.size, n)), np.zeros(c.OUTCOMES)
        e, start, stop, length = np.empty((0, n)), 0, 0, max(4, STRETCH // n)
        code, afresh, done = status.NO_NOISE, True, 0.0
        while code == status.PAUSED or (code == status.NO_NOISE and (afresh or stop < steps)):
            if noise and code == status.NO_NOISE:
                start, stop = stop, min(stop + length, steps)
                e = writable(self.job.shaped(noise(start, stop)), np.float64)
            batch.resume(self._run, afresh, e, start, u, outcome)
            code, afresh = int(outcome[c.STATUS]), False
            if code in (status.PAUSED, status.NO_NOISE):
                reached = max(done, outcome[c.FAILED_AT] / (np.nanmax(x.times) - t0))
                checkpoint(work * (reached - done))
                done = reached
        if code != status.OK:
            raise failure(outcome, t0, who)
        checkpoint(work * (1 - done))
        return u

    def multipliers(self, u: Matrix) -> Matrix:
        """Those that belong to the states u at the requested times."""
        out = np.empty((len(u), self.job.program.m))
        if out.size:
            batch.multipliers(self._run, self.inputs.times, writable(u), out)
        return out

    def history(self, who: str = "") -> History:
        """Of the solve without noise."""
        changes = {"keeps_records": True, "moving_times": True}
        inputs = self.inputs._replace(settings=c.with_settings(changes, self.inputs.settings))
        _, (outcome,), run = batch.forward(self.job.program.cells(), _as_batch(inputs), self.job.n)
        if outcome[c.STATUS] != status.OK:
            raise failure(outcome, self.t0, who)
        log = batch.log_of(run, 0)
        steps = log[log["kind"] == tape.STEPPED]
        jumps = log[log["kind"] == tape.JUMPED]
        nodes = self.t0 + np.append(0.0, steps["t"] + steps["tau"])
        numbers = self.inputs.schedule[jumps["event"], c.EVENT_NUMBER]
        return History(nodes, self.t0 + jumps["t"], numbers.astype(int))


def blocks(job: Job, draws: int) -> list[range]:
    """The draws of each task. They depend on the problem alone, never on the workers."""
    size = max(1, min(2**21 // (job.effort + 500), -(-draws // 8)))
    return [range(start, min(start + size, draws)) for start in range(0, draws, size)]


def worth_threads(job: Job) -> bool:
    """A short path is mostly Python, and threads would only queue for the GIL."""
    return job.effort > 4000
