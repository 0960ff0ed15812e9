"""The Ops in PyTensor's JAX backend, for NumPyro and BlackJAX: callbacks to the same kernels."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.link.jax.dispatch import jax_funcify

from pmpdae._graphs.lookup import Lookup
from pmpdae._kernels.contract import FIRST_REAL, OUTCOMES, REAL, SHARED, Inputs
from pmpdae._ops.frozen import Frozen
from pmpdae._ops.integrate_op import Adjoint, Integrate
from pmpdae._types import Array, Storage

type Arrays = Sequence[jax.Array]


def callback(
    op: Op, variables: Sequence[Variable], shapes: Sequence[tuple[int, ...]], *arrays: jax.Array
) -> Arrays:
    """Run op.perform. Constants bypass JAX, which might round them to single precision."""
    moving = [k for k, each in enumerate(variables) if not isinstance(each, Constant)]
    real = jax.dtypes.canonicalize_dtype(np.float64)

    def run(*values: jax.Array) -> list[Array]:
        inputs = [getattr(each, "data", None) for each in variables]
        for k, value in zip(moving, values, strict=True):
            inputs[k] = np.asarray(value, variables[k].dtype)
        storage: Storage = [[None] for _ in REAL]
        op.perform(None, inputs, storage)
        arrays = [cell[0] for cell in storage if isinstance(cell[0], np.ndarray)]
        return [
            x.astype(real) if x.shape == shape else np.zeros(shape, real)
            for x, shape in zip(arrays, shapes, strict=True)
        ]

    results = [jax.ShapeDtypeStruct(shape, real) for shape in shapes]
    return jax.pure_callback(run, results, *(arrays[k] for k in moving), vmap_method="sequential")


def _gradients(op: Adjoint, variables: Sequence[Variable], *arrays: jax.Array) -> Arrays:
    shapes = [each.shape for each in arrays[FIRST_REAL:][: len(REAL)]]
    return callback(op, variables, shapes, *arrays)


@jax_funcify.register(Adjoint)
def _funcify_adjoint(op: Adjoint, node: Apply, **kwargs: object) -> Callable[..., object]:
    count = len(Inputs._fields) + 1  # no tape can pass through JAX
    return lambda *arrays: _gradients(op, node.inputs[:count], *arrays[:count])


@jax_funcify.register(Integrate)
def _funcify_integrate(op: Integrate, node: Apply, **kwargs: object) -> Callable[..., object]:
    variables = Inputs(*node.inputs)
    wanted = frozenset(name for name in REAL if not isinstance(getattr(variables, name), Constant))

    @jax.custom_vjp
    def solve(*arrays: jax.Array) -> Arrays:
        x = Inputs(*arrays)
        (size,) = np.broadcast_shapes(*(len(each) for each in x[SHARED:]))
        shapes = (size, x.times.shape[1], op.program.width), (size,), (size, OUTCOMES)
        return callback(op, variables, shapes, *x)

    def pullback(arrays: Arrays, cotangents: Arrays) -> tuple[jax.Array | None, ...]:
        inputs = [*variables, node.outputs[0]]
        bars = _gradients(Adjoint(op.program, wanted), inputs, *arrays, cotangents[0])
        return *[None] * FIRST_REAL, *bars

    solve.defvjp(lambda *arrays: (solve(*arrays), arrays), pullback)

    def without_tape(*arrays: jax.Array) -> tuple[jax.Array | None, ...]:
        u, residual, outcomes = solve(*map(jnp.asarray, arrays))
        return u, residual, None, outcomes

    return without_tape


@jax_funcify.register(Lookup)
def _funcify_lookup(op: Lookup, **kwargs: object) -> Callable[..., object]:
    def lookup(knots: jax.Array, rows: jax.Array, t: jax.Array) -> Arrays:
        knots, rows, t = map(jnp.asarray, (knots, rows, t))
        k = jnp.clip(jnp.searchsorted(knots, t, "right") - 1, 0, len(knots) - 2)
        slope = (rows[k + 1] - rows[k]) / (knots[k + 1] - knots[k])[..., None]
        slack = max(op.rounding, 2 * jnp.finfo(knots.dtype).eps) * jnp.abs(knots).max()
        inside = (t >= knots[0] - slack) & (t <= knots[-1] + slack)
        offset = jnp.where(inside, t - knots[k], jnp.nan)  # JAX cannot raise
        return rows[k] + offset[..., None] * slope, slope, k

    return lookup


@jax_funcify.register(Frozen)
def _funcify_frozen(op: Frozen, **kwargs: object) -> Callable[..., object]:
    real = jax.dtypes.canonicalize_dtype(np.float64)

    # JAX drops the graph, so this function keeps what that lent.
    def result(*inputs: jax.Array, lent: object = op.compute.get()) -> Array:
        return op.result(*(np.asarray(each, float) for each in inputs)).astype(real)

    return lambda zeros, packed: jax.pure_callback(
        result, jax.ShapeDtypeStruct(zeros.shape, real), zeros, packed
    )
