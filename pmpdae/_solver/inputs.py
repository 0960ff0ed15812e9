"""A problem, a scheme and a grid, turned into the arguments of the kernels."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import pushforward
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pmpdae._kernels import loop
from pmpdae._kernels.jit import Integers, Kernel
from pmpdae._kernels.small import MOST_STATES, small_newton
from pmpdae._kernels.source import Form, force_kernel, jacobian_kernel
from pmpdae._problem.arrays import as_tensor, sizes
from pmpdae._problem.evaluation import current_value, fold, shape_of
from pmpdae._problem.grid import Grid, make_grid
from pmpdae._problem.pdae import PDAE, require_problem
from pmpdae._schemes.base import Scheme, require_scheme


class Inputs(NamedTuple):
    """Tensors or arrays. From `integers` on, they may have batch dimensions."""

    settings: Any
    structure: Any
    positions: Any
    integers: Any
    A: Any
    M: Any
    B: Any
    parameters: Any
    data: Any
    u0: Any
    noise: Any
    g: Any
    slopes: Any


SHARED = 3  # inputs that serve a whole batch
CORE_NDIMS = Inputs(1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2, 2, 2)


@dataclass(frozen=True)
class Program:
    """The code of a solve, without any of its numbers."""

    scheme: type[Scheme]
    form: Form | None

    def kernels(self, wrt: frozenset[int] | None = None) -> tuple[Kernel | None, ...]:
        """The table of routines; with pullbacks if `wrt` lists the captured vectors to reach."""
        prepare, step, step_pullback = self.scheme._kernels
        form = self.form
        if form is None:
            return prepare, step, None if wrt is None else step_pullback, *[None] * 5
        pullbacks: list[Kernel | None] = [None, None]
        if wrt is not None and form.uses_state:
            pullbacks[0] = force_kernel(form, frozenset())
        if wrt and (reached := wrt & {group for group, _ in form.slots}):
            pullbacks[1] = force_kernel(form, reached)
        n = len(form.graph.outputs)
        newton: tuple[Kernel | None, ...] = None, None
        if self.scheme._implicit and form.uses_state and form.unrolled and n <= MOST_STATES:
            newton = jacobian_kernel(form), small_newton(n)
        backward = None if wrt is None else step_pullback
        return prepare, step, backward, force_kernel(form), *pullbacks, *newton

    def addresses(self, wrt: frozenset[int] | None = None) -> Integers:
        return np.array([each.address if each else 0 for each in self.kernels(wrt)], np.int64)


def program_of(problem: PDAE, scheme: Scheme) -> Program:
    return Program(type(scheme), problem._force.form)


def grid_of(problem: PDAE, scheme: Scheme, times: Any) -> Grid:
    require_problem(problem)
    require_scheme(scheme)
    return make_grid(problem.t0, scheme.dt, times)


def sample_g(problem: PDAE, times: TensorVariable, *, slope: bool = False) -> TensorVariable:
    """g or ġ at `times`, with shape (*batch, time, m)."""
    t = pt.dscalar()
    g = problem._g(t)[0]
    with pytensor.config.change_flags(floatX="float64"):
        if slope:
            moves = t in ancestors([g]) and problem.m
            g = pushforward(g, t, t.ones_like(), "ignore") if moves else pt.zeros(sizes(g))
        if t in ancestors([g]):
            return fold(pt.moveaxis(vectorize_graph(g, {t: times}), 0, -2))
        return fold(pt.broadcast_to(g[..., None, :], (*sizes(g)[:-1], *sizes(times), problem.m)))


def multiplier_slopes(problem: PDAE, grid: Grid) -> TensorVariable:
    """ġ at the requested times: at a kink, the slope that led there."""
    side = pt.switch(grid.positions > 0, -1, 1)
    return sample_g(problem, fold(grid.times + side * grid.nudge(grid.times)), slope=True)


def _step_slopes(problem: PDAE, grid: Grid, g: TensorVariable) -> TensorVariable:
    """ġ just inside the two ends of each step, given g on the grid.

    Across a jump, or the kinks of a finer table, these say nothing of how g moves over the step,
    and would throw the whole state off. Simpson's rule finds such a step, which takes its secant.
    """
    start, end = grid.points[:-1], grid.points[1:]
    first, middle, last = (
        sample_g(problem, fold(t), slope=True)
        for t in (start + grid.nudge(start), (start + end) / 2, end - grid.nudge(end))
    )
    secant = (g[..., 1:, :] - g[..., :-1, :]) / np.float64(grid.dt)
    size = abs(first) + abs(middle) + abs(last)
    rough = abs((first + 4 * middle + last) / 6 - secant) > np.float64(1e-3) * size
    pairs = pt.stack([pt.switch(rough, secant, each) for each in (first, last)], axis=-2)
    return fold(pairs.reshape((*sizes(pairs)[:-3], 2 * sizes(start)[0], problem.m)))


def discretise(problem: PDAE, scheme: Scheme, grid: Grid, *, degree: int = 1) -> Inputs:
    """The inputs of a solve without noise. `degree` is that of the interpolation in time."""
    points = grid.points
    for end in points[0], points[-1]:
        for lookup in problem._g(end)[1:]:
            current_value(lookup)  # raises outside its table
    g = sample_g(problem, fold(pt.concatenate([points, grid.times])))
    if problem.m and (present := current_value(g)) is not None and not np.isfinite(present).all():
        bad = current_value(pt.concatenate([points, grid.times]))[
            np.nonzero(~np.isfinite(present))[-2]
        ]
        raise ValueError(f"g must be finite, but gives NaN or inf at t = {bad.min():g}.")

    slopes = pt.constant(np.empty((0, problem.m)))
    if scheme._uses_slopes and problem.m:
        slopes = _step_slopes(problem, grid, g[..., : sizes(points)[0], :])

    settings = np.zeros(loop.KEEP_RECORDS + 1)
    settings[[loop.T0, loop.DT, loop.DEGREE]] = problem.t0, scheme.dt, degree
    settings[[loop.PROJECT_U0, loop.U0_TOLERANCE]] = problem._project_u0, problem._u0_tolerance
    settings[loop.F_USES_STATE] = bool(problem._force.form and problem._force.form.uses_state)
    shared = pt.constant(settings), pt.constant(problem._structure), grid.positions
    no_noise = pt.constant(np.empty((0, problem.n)))
    return Inputs._make([*shared, *problem._vectors, no_noise, g, slopes])


def as_sigma(sigma: Any, steps: int | None, n: int) -> TensorVariable:
    tensor = as_tensor("sigma", sigma)
    present = current_value(tensor)
    if present is not None and np.any(present < 0):
        raise ValueError(f"sigma must not be negative, but holds {present.min():g}.")
    shape = shape_of(tensor)
    for found, size in zip(shape[::-1], (n, steps), strict=False):
        if size is not None and found not in (None, 1, size):
            raise ValueError(
                f"sigma must be a scalar or broadcast against (steps, n) = ({steps}, {n}), but "
                f"has shape {shape}. For one sigma per member of a batch, use sigma[:, None, None]."
            )
    return pt.specify_broadcastable(tensor, *(k for k, size in enumerate(shape) if size == 1))


def require_xi_shape(shape: tuple[int | None, ...], steps: int | None, n: int) -> None:
    pairs = zip(shape[-2:], (steps, n), strict=False)
    if len(shape) < 2 or any(None not in pair and pair[0] != pair[1] for pair in pairs):
        raise ValueError(f"xi must have shape (steps, n) = ({steps}, {n}), but has shape {shape}.")
