"""A problem, a scheme and times, turned into the arguments of the kernels."""

import sys
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorVariable

from pmpdae._forms.form import STATE
from pmpdae._graphs.arrays import Numbers, as_tensor
from pmpdae._graphs.evaluation import current_value, is_fixed, shape_of, unknowns
from pmpdae._kernels import contract as c
from pmpdae._kernels.contract import Inputs
from pmpdae._kernels.linking import Vector
from pmpdae._kernels.loops.tape import TAPE_MEMORY
from pmpdae._problem.grid import Grid, make_grid
from pmpdae._problem.parts import Parts
from pmpdae._problem.pdae import PDAE, parts_of
from pmpdae._problem.times import Times
from pmpdae._schemes.base import Scheme, mean_step, require_scheme
from pmpdae._solver.program import Program
from pmpdae._solver.resources import memory

EXACT_BITS = 53  # of a whole number among the settings
MOST_CUT_STEPS = 10**6  # by switches, for a scheme that has no max_steps
TAPE_SHARE = 0.6  # of the memory; the rest is for the adjoint and for everything else


def _limit_tape() -> None:
    TAPE_MEMORY.set(int(min(TAPE_SHARE * memory(), sys.maxsize)))


_limit_tape()  # also for a process that only unpickles a function


def program_of(problem: PDAE, scheme: Scheme, goal: int = c.TO_TIMES) -> Program:
    functions = parts_of(problem).functions
    return Program(type(scheme), functions.code, problem.n, problem.m, functions.moving_cuts, goal)


def require_suited(problem: PDAE, scheme: Scheme) -> None:
    parts = parts_of(problem)
    require_scheme(scheme)
    if parts.has_storage and scheme.storage_method is None:
        raise ValueError(
            f"The problem has storage, which {type(scheme).__name__} cannot take. Use Radau or "
            "ImplicitEuler."
        )
    if parts.index and not scheme.method.algebraic:
        raise ValueError(
            f"M is singular on ker B, so some equations are algebraic, and {type(scheme).__name__} "
            "cannot take those. Use Radau or ImplicitEuler."
        )
    if isinstance(scheme.atol, tuple) and len(scheme.atol) not in (1, parts.n):
        raise ValueError(
            f"atol must be one number, or one for each of the {parts.n} states, but has "
            f"{len(scheme.atol)}."
        )


def grid_of(problem: PDAE, scheme: Scheme, times: Times) -> Grid:
    """It also checks that the three suit each other."""
    require_suited(problem, scheme)
    return make_grid(problem.t0, scheme.dt, scheme.points, times)


def interpolates(parts: Parts, scheme: Scheme) -> bool:
    """Whether readings between the nodes are interpolated, or else stepped to."""
    rough = parts.has_events or parts.functions.moving_cuts or parts.functions.g_jumps
    return scheme.method.interpolates and not (rough or parts.index or parts.has_storage)


def _require_defined(parts: Parts, points: TensorVariable) -> None:
    """That g is finite at these times, and that they lie within the tables."""
    times, t = current_value(points), pt.dscalar()
    if times is None:
        return
    times = times[~np.isnan(times)]
    for end in times.min(), times.max():
        for lookup in parts.g(pt.constant(end))[1:]:
            current_value(lookup)  # raises outside its table
    g = parts.g(t)[0]
    if parts.m and not unknowns([g], [t]):
        values = current_value(vectorize_graph(g, {t: pt.constant(times)}))
        if not np.isfinite(values).all():
            bad = times[np.nonzero(~np.isfinite(values))[0]] if values.ndim > g.ndim else times
            raise ValueError(f"g must be finite, but gives NaN or inf at t = {bad.min():g}.")


def _is_identity(parts: Parts) -> bool:
    pattern, values = parts.M._pattern, parts.M._values
    diagonal = np.array_equal(pattern.places, np.arange(parts.n) * (parts.n + 1))
    return diagonal and is_fixed(values) and bool(np.all(current_value(values) == 1))


def _stepping(scheme: Scheme, t0: float) -> Vector:
    if scheme.adaptive:
        return np.array(scheme.atol, ndmin=1)
    points = scheme.points - t0
    points[:1] = 0.0  # the grid may start a rounding away from t0
    return points


def inputs_for(
    parts: Parts, scheme: Scheme, times: TensorVariable, **choices: float
) -> Inputs[TensorVariable]:
    """Without noise. `choices` are the settings that neither problem nor scheme decides."""
    _limit_tape()
    functions = parts.functions
    f = functions.code.f
    settings = {
        "t0": parts.t0,
        "control": c.ADAPTIVE if scheme.adaptive else c.EVEN if scheme.dt else c.GIVEN,
        "typical_step": 1.0 if scheme.adaptive else mean_step(scheme),
        "rtol": scheme.rtol or 0.0,
        "max_steps": getattr(scheme, "max_steps", MOST_CUT_STEPS),
        "divisions": scheme.divisions if parts.has_switches or parts.has_events else 1,
        "time_rounding": np.finfo(float).eps,
        "projects_u0": parts.project_u0,
        "u0_tolerance": parts.u0_tolerance,
        "f_uses_state": f is not None and STATE in f.whole.reads,
        "f_is_local": f is None or f.near is None,
        "identity_mass": _is_identity(parts),
        "index": parts.index,
        "g_jumps": functions.g_jumps,
        "unread": sum(1 << i for i in parts.unread if i < EXACT_BITS),
        "moving_times": functions.moving_cuts or bool(unknowns([times, parts.schedule])),
    }
    no_rows = pt.constant(np.empty((0, parts.n)))
    return Inputs(
        settings=pt.constant(c.with_settings(settings | choices)),
        structure=pt.constant(parts.structure),
        stepping=pt.constant(_stepping(scheme, parts.t0)),
        integers=parts.integers,
        A=parts.A._values,
        M=parts.M._values,
        B=parts.B._values,
        parameters=parts.parameters,
        data=parts.data,
        u0=parts.u0,
        times=times,
        noise=no_rows,
        schedule=parts.schedule,
        amounts=parts.amounts,
        states=no_rows,
    )


def discretise(
    problem: PDAE, scheme: Scheme, grid: Grid, *, degree: int = 1
) -> Inputs[TensorVariable]:
    """The inputs of a solve without noise. `degree` is that of any interpolation in time."""
    parts = parts_of(problem)
    degree *= interpolates(parts, scheme)
    points = grid.points if degree else grid.points[:-1]
    _require_defined(parts, pt.concatenate([grid.points[:1], points, grid.times.ravel()]))
    rounding = max(grid.rounding, parts.event_rounding)
    return inputs_for(parts, scheme, grid.times, degree=degree, time_rounding=rounding)


def _shape_of_xi(steps: int | None, problem: PDAE) -> str:
    parts = parts_of(problem)
    return f"(steps, {'n' if parts.noise is None else 'r'}) = ({steps}, {parts.sources})"


def as_sigma(sigma: Numbers, steps: int | None, problem: PDAE) -> TensorVariable:
    tensor = as_tensor("sigma", sigma)
    present = current_value(tensor)
    if present is not None and np.any(present < 0):
        raise ValueError(f"sigma must not be negative, but holds {present.min():g}.")
    shape = shape_of(tensor)
    for found, size in zip(shape[::-1], (parts_of(problem).sources, steps), strict=False):
        if size is not None and found not in (None, 1, size):
            raise ValueError(
                f"sigma must be a scalar or broadcast against {_shape_of_xi(steps, problem)}, but "
                f"has shape {shape}. For one sigma per member of a batch, use sigma[:, None, None]."
            )
    return pt.specify_broadcastable(tensor, *(k for k, size in enumerate(shape) if size == 1))


def require_xi_shape(shape: tuple[int | None, ...], steps: int | None, problem: PDAE) -> None:
    pairs = zip(shape[-2:], (steps, parts_of(problem).sources), strict=False)
    if len(shape) < 2 or any(None not in pair and pair[0] != pair[1] for pair in pairs):
        raise ValueError(
            f"xi must have shape {_shape_of_xi(steps, problem)}, but has shape {shape}."
        )


def joint_batch(problem: PDAE, times: Times, *others: Sequence[int | None]) -> tuple[int, ...]:
    """That of the problem, the times and any other arguments' batches, broadcast together."""
    own, shape = parts_of(problem).batch, times.shape
    try:
        return np.broadcast_shapes(own, *([k or 1 for k in x] for x in (shape[:-1], *others)))
    except ValueError:
        raise ValueError(
            f"The times of shape {shape}, or sigma, do not fit the problem's batch {own}: they do "
            "not broadcast together. Each has the batch's dimensions first, or none."
        ) from None
