"""Bodies held together by constraints on their positions."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.tensor import TensorVariable

from pmpdae._forms.derivatives import pullback, pushforward
from pmpdae._graphs.arrays import Numbers, as_tensor, batch_shape, is_symbolic, sizes
from pmpdae._graphs.evaluation import current_value, probe, shape_of
from pmpdae._graphs.operator import Coefficients, Operator, Pattern, as_operator, from_pattern
from pmpdae._problem.event import Event
from pmpdae._problem.pdae import PDAE
from pmpdae._problem.tracing import trace


def _vector(name: str, length: int) -> TensorVariable:
    return pt.tensor(name, dtype="float64", shape=(length,))


def _joined(*pieces: TensorVariable) -> TensorVariable:
    batch = batch_shape(pieces, [1] * len(pieces))
    return pt.concatenate([pt.broadcast_to(x, (*batch, sizes(x)[-1])) for x in pieces], axis=-1)


def _padded(M: Operator, n: int) -> Operator:
    """diag(I, M, 0), of size n."""
    d, own = M.shape[0], M._pattern
    places = np.append(np.arange(d) * (n + 1), (d + own.rows) * n + d + own.columns)
    return from_pattern(Pattern((n, n), places), _joined(pt.ones(d, "float64"), M._values))


def _transposed(c: TensorVariable, q: TensorVariable, weights: TensorVariable) -> TensorVariable:
    """Gᵀ weights, with G = ∂c/∂q."""
    if c.ndim == 1:
        (found,) = pullback(c, weights, [q], None)
        return q.zeros_like() if found is None else found
    units = map(pt.constant, np.eye(q.type.shape[0]))  # a pullback would sum over the batch
    return pt.stack(
        [(pushforward(c, [q], [x], plain=True) * weights).sum(-1) for x in units], axis=-1
    )


class Mechanism(PDAE):
    """A `PDAE` whose states are q, v, λ and μ.

    Attributes
    ----------
    positions, velocities, multipliers : slice
        The places of q, v and λ among the states.
    """

    positions: slice
    velocities: slice
    multipliers: slice
    _reaction: tuple[TensorVariable, TensorVariable, TensorVariable]  # t, u, and −Gᵀλ of them

    def constraint_forces(self, times: Numbers, u: Numbers) -> Numbers:
        """−Gᵀλ, the force of the constraints on each coordinate, for states u of shape
        (..., time, n). It is a tensor if it depends on unknowns, and otherwise an array."""
        t, state, reaction = self._reaction
        if reaction.ndim > 1:
            raise ValueError(
                "The constraints differ among the members of a batch. Build one mechanism for each."
            )
        given = {t: as_tensor("times", times, gaps=True), state: as_tensor("u", u, gaps=True)}
        forces = vectorize_graph(reaction, given)
        known = None if is_symbolic(u) else current_value(forces)
        return forces if known is None else known


class _Laws(NamedTuple):
    """The user's functions, as graphs of t, q and v."""

    t: TensorVariable
    q: TensorVariable
    v: TensorVariable
    force: TensorVariable
    constraint: TensorVariable
    motion: TensorVariable  # d constraint / dt


def _traced(
    force: Callable[..., Numbers] | Numbers, constraint: Callable[..., Numbers], d: int, t0: float
) -> _Laws:
    t, q, v = pt.dscalar("t"), _vector("q", d), _vector("v", d)
    first = {t: pt.constant(np.float64(t0)), q: pt.constant(np.ones(d)), v: pt.constant(np.ones(d))}

    def sized(x: TensorVariable) -> TensorVariable:
        return pt.specify_shape(x, shape_of(graph_replace(x, first, strict=False)))

    c = sized(pt.atleast_1d(trace("constraint", constraint, t, q)))
    load = trace("force", force, t, q, v)
    load = sized(load) if load.ndim else pt.broadcast_to(load, (d,))
    if load.type.shape[-1] != d or not 0 < c.type.shape[-1] <= d:
        raise ValueError(
            f"For {d} coordinates, force must give {d} values and constraint from 1 to {d}, but "
            f"they give {load.type.shape[-1]} and {c.type.shape[-1]}."
        )
    return _Laws(t, q, v, load, c, pushforward(c, [t, q], [t.ones_like(), v], plain=True))


def _require_consistent(laws: _Laws, t0: float, q0: TensorVariable, v0: TensorVariable) -> None:
    t, q, v, _, c, motion = laws
    (d,) = q.type.shape
    units = [pushforward(c, [q], [pt.constant(x)]) for x in np.eye(d)[:: -(-d // 16)]]
    slope = pt.add(*map(abs, units), abs(pushforward(c, [q], [q.ones_like()])))
    start = {x: pt.specify_shape(x0, (..., d)) for x, x0 in ((q, q0), (v, v0))}
    start[t] = pt.constant(np.float64(t0))
    for name, x, residual in ("q0", q, c), ("v0", v, motion):
        found = probe(vectorize_graph([residual, slope * abs(x).max()], start))
        if found and np.any(bad := np.abs(found[0]) > 1e-6 * found[1]):
            where = tuple(np.argwhere(bad)[0])
            what = "constraint" if x is q else "constraint's time derivative"
            raise ValueError(
                f"{name} does not satisfy the {what} in row {where[-1]}: its residual is "
                f"{found[0][where]:.6g}. Correct it, or pass project_u0=True to start from the "
                "nearest state that does."
            )


def mechanism(
    M: Coefficients,
    force: Callable[..., Numbers] | Numbers,
    constraint: Callable[..., Numbers],
    *,
    q0: Numbers,
    v0: Numbers,
    t0: float = 0.0,
    project_u0: bool = False,
    events: Sequence[Event] = (),
) -> Mechanism:
    """M q'' = force(t, q, v) − Gᵀλ with constraint(t, q) = 0, where G = ∂constraint/∂q.

    It takes the form of Gear, Gupta and Leimkuhler, which has index 2 and keeps both positions
    and velocities on the constraint, by a second multiplier μ that is zero in the exact solution:

        q' = v − Gᵀμ,    M v' = force − Gᵀλ,    0 = constraint,    0 = d constraint / dt

    Solve it with `Radau`. The result's `positions`, `velocities` and `multipliers` are slices of
    the states, and `constraint_forces(times, u)` gives −Gᵀλ.

    Parameters
    ----------
    M : matrix of shape (d, d)
    force : callable (t, q, v) → (d,), or constant
    constraint : callable (t, q) → (k,)
    q0, v0 : array or tensor of shape (d,)
        They must meet the constraint and its derivative, unless `project_u0` is set.
    t0, project_u0, events
        As for `PDAE`. An event acts on all the states.
    """
    start, speed = (pt.atleast_1d(as_tensor(*each)) for each in (("q0", q0), ("v0", v0)))
    d = shape_of(start)[-1]
    if d is None or shape_of(speed)[-1] not in (None, d):
        raise ValueError(f"q0 and v0 need one length, not {shape_of(start)} and {shape_of(speed)}.")
    laws = _traced(force, constraint, d, t0)
    t, q, v, load, c, motion = laws
    k = c.type.shape[-1]
    u0, n = _joined(start, speed, pt.zeros(2 * k, "float64")), 2 * (d + k)
    if not project_u0 and (c.ndim == 1 or u0.ndim == 1):
        _require_consistent(laws, t0, start, speed)

    lam, mu = _vector("lam", k), _vector("mu", k)
    reaction = -_transposed(c, q, lam)
    rates = _joined(v - _transposed(c, q, mu), load + reaction, motion, c)
    places = [slice(0, d), slice(d, 2 * d), slice(2 * d, 2 * d + k), slice(2 * d + k, n)]

    def on(x: TensorVariable, time: TensorVariable, u: TensorVariable) -> TensorVariable:
        pieces = {y: u[each] for y, each in zip((q, v, lam, mu), places, strict=True)}
        return graph_replace(x, {t: time} | pieces, strict=False)

    problem = Mechanism(
        f=lambda t, u: on(rates, pt.as_tensor(t), pt.as_tensor(u)),
        M=_padded(as_operator("M", M, (d, d)), n),
        u0=u0,
        t0=t0,
        project_u0=True,
        events=events,
    )
    time, u = t.type(), _vector("u", n)
    problem.positions, problem.velocities, problem.multipliers = places[:3]
    problem._reaction = time, u, on(reaction, time, u)
    return problem
