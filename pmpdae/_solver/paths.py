"""One problem in numbers, and its paths: stepped in stretches, so that memory stays bounded."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmpdae._kernels import loop, status
from pmpdae._kernels.jit import Matrix
from pmpdae._solver.inputs import CORE_NDIMS, SHARED, Inputs, Program
from pmpdae._solver.resources import checkpoint

STRETCH = 2**19  # states × steps in one call of the kernel

# The perturbations e of steps start to stop, asked for in order; or None.
Noise = Callable[[int, int], Matrix | None]


def writable(array: Any, dtype: Any = None) -> Any:
    """Entry kernels trust their caller to pass exactly such arrays."""
    return np.require(array, dtype, ["C", "W", "A"])


def members(inputs: Inputs, batch: tuple[int, ...]) -> Iterator[Inputs]:
    for index in np.ndindex(batch):
        own = [
            writable(np.broadcast_to(x, batch + x.shape[x.ndim - core :])[index])
            for x, core in list(zip(inputs, CORE_NDIMS, strict=True))[SHARED:]
        ]
        yield Inputs(*map(writable, inputs[:SHARED]), *own)


def given_noise(scale: Any, xi: Matrix) -> Noise:
    return lambda start, stop: rows_of(scale, start, stop) * xi[start:stop]


def gaussian_noise(scale: Any, n: int, seed: Any) -> Noise:
    """Fresh noise, `scale` times standard normal, where `scale` broadcasts against (steps, n)."""
    rng = np.random.default_rng(seed)
    return lambda start, stop: rows_of(scale, start, stop) * rng.standard_normal((stop - start, n))


def rows_of(scale: Any, start: int, stop: int) -> Any:
    return scale[start:stop] if np.ndim(scale) == 2 and len(scale) > 1 else scale


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs to solve one problem, without batch dimensions."""

    program: Program
    inputs: Inputs

    @property
    def n(self) -> int:
        return int(self.inputs.u0.size)

    @property
    def steps(self) -> int:
        return int(len(self.inputs.g) - self.inputs.positions.size - 1)


class Stepper:
    """A factorised problem. It serves one thread, for any number of paths."""

    def __init__(self, job: Job, *, multipliers: bool = False) -> None:
        x = self.inputs = Inputs(*map(writable, job.inputs))
        self.job, self.settings = job, x.settings.copy()
        self.settings[loop.MULTIPLIERS] = multipliers
        numbers = x.A, x.M, x.B, x.parameters, x.data, x.integers
        self.system = loop.assemble(job.program.addresses(), self.settings, x.structure, *numbers)

        # Each stretch reads out its share of the requested times, and then its own last state.
        length, steps = max(4, min(STRETCH // job.n, 2**16)), job.steps
        owner = np.maximum(np.ceil(x.positions / length) - 1, 0)
        self.stretches = []
        for start in range(0, max(steps, 1), length):
            stop, rows = min(start + length, steps), np.flatnonzero(owner == start // length)
            g = np.concatenate([x.g[start : stop + 1], x.g[steps + 1 + rows], x.g[stop : stop + 1]])
            positions = np.append(x.positions[rows], stop) - start
            self.stretches.append((start, stop, rows, g, x.slopes[2 * start : 2 * stop], positions))

    def path(self, noise: Noise | None, who: str = "", work: float = 0.0) -> Matrix:
        """The states at the requested times. `work` is reported as progress, bit by bit."""
        u, state, outcome = (
            np.empty((self.inputs.positions.size, self.job.n)),
            self.inputs.u0,
            np.zeros(3),
        )
        for start, stop, rows, g, slopes, positions in self.stretches:
            e = noise(start, stop) if noise else None
            e = self.inputs.noise[:0] if e is None else writable(e, np.float64)
            out = np.empty((positions.size, self.job.n))
            loop.march(
                self.system, self.settings, start, state, e, g, slopes, positions, out, outcome
            )
            if outcome[loop.STATUS] != status.OK:
                raise self._failure(
                    int(outcome[loop.STATUS]), start + outcome[loop.FAILED_STEP], who
                )
            u[rows], state = out[:-1], out[-1]
            checkpoint(work / len(self.stretches))
        return u

    def multipliers(self, times: Any, u: Matrix, slopes: Matrix) -> Matrix:
        out = np.empty(slopes.shape)
        loop.multipliers(self.system, writable(times), u, writable(slopes), out)
        return out

    def _failure(self, code: int, step: float, who: str) -> Exception:
        if code in (status.INCONSISTENT_START, status.SINGULAR_MASS):
            return ValueError(f"{status.CAUSES[code]}{who and f' ({who})'}.")
        t0, dt = self.settings[[loop.T0, loop.DT]]
        return status.SolverError(
            f"The step from t = {t0 + step * dt:.6g} to {t0 + (step + 1) * dt:.6g} failed"
            f"{who and f' in {who}'}: {status.CAUSES[code]}."
        )


def blocks(job: Job, draws: int) -> list[range]:
    """The draws of each task. They depend on the problem alone, never on the workers."""
    size = max(1, min(2**21 // (job.steps * max(job.n, 8) + 500), -(-draws // 8)))
    return [range(start, min(start + size, draws)) for start in range(0, draws, size)]


def worth_threads(job: Job) -> bool:
    """A short path is mostly Python, and threads would only queue for the GIL."""
    return job.steps * max(job.n, 8) > 4000
