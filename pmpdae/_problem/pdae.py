"""The constrained dynamical system."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, applys_between
from pytensor.tensor import TensorVariable

from pmpdae._problem import checks
from pmpdae._problem.arrays import as_array, as_tensor, batch_shape, is_single, is_symbolic
from pmpdae._problem.closure import Closure
from pmpdae._problem.evaluation import current_value, probe, shape_of, unknowns
from pmpdae._problem.force import Force, no_force, split_force
from pmpdae._problem.layout import pack_structure
from pmpdae._problem.operator import Operator, as_operator, from_pattern, matrix_shape
from pmpdae._problem.table import Lookup
from pmpdae._problem.tracing import trace

_JUMPING = (ps.LT, ps.LE, ps.GT, ps.GE, ps.Sign, ps.Floor, ps.Ceil, ps.Trunc, ps.Mod, ps.IntDiv)


class PDAE:
    """The system M u' + A u + Bᵀλ = f(t, u), B u = g(t), u(t0) = u0, for u of length n.

    Any coefficient may depend on the variables of a model, and `f` and `g` may simply capture
    them. Leading dimensions on any of them make a batch of systems.

    Parameters
    ----------
    A : matrix of shape (n, n)
        A dense or SciPy sparse matrix, a dense tensor, or an `Operator`; so are `B` and `M`.
    B : matrix of shape (m, n), optional
        The constraints, with independent rows. A vector is one row.
    f : callable (t, u) → (n,), optional
        Written with PyTensor operations; it is called once, on symbols. Zero by default.
    g : callable t → (m,), or constant, optional
        Zero by default.
    u0 : array or tensor of shape (n,)
    M : matrix of shape (n, n), optional
        The identity by default. `f` is not multiplied by it.
    t0 : float
    project_u0 : bool
        Start from the state nearest to `u0`, in the norm of M, that meets the constraint.
        Without it, an inconsistent `u0` is an error.

    Attributes
    ----------
    n, m : int
        The numbers of states and of constraints.
    t0 : float
    """

    def __init__(
        self,
        A: Any,
        B: Any = None,
        f: Any = None,
        g: Any = None,
        *,
        u0: Any,
        M: Any = None,
        t0: float = 0.0,
        project_u0: bool = False,
    ) -> None:
        if is_symbolic(t0) or np.ndim(t0):
            raise TypeError(f"t0 must be a plain number, but is {t0!r}.")
        self.t0 = float(as_array("t0", t0))
        self._project_u0 = bool(project_u0)
        if B is None and g is not None:
            raise ValueError("g is given without B. Pass the constraint matrix B too.")
        if B is not None and len(matrix_shape("B", B)) == 1:
            B = B.reshape((1, -1)) if sp.issparse(B) else as_tensor("B", B)[None]

        start = pt.atleast_1d(as_tensor("u0", u0))
        n = self.n = _count_states(A, M, B, start)
        t, u = pt.dscalar("t"), pt.tensor("u", dtype="float64", shape=(n,))
        target = trace("g", 0.0 if g is None else g, t)
        m = self.m = 0 if B is None else _count_constraints(B, target)
        self._A = as_operator("A", A, (n, n))
        self._M = as_operator("M", sp.eye_array(n) if M is None else M, (n, n))
        self._B = as_operator("B", sp.csr_array((0, n)) if B is None else B, (m, n))
        self._u0 = _with_length("u0", start, shape_of(start), n, "state")

        (typical,) = probe([self._u0]) or [np.ones(n)]
        at_start = {t: pt.constant(np.float64(self.t0)), u: pt.constant(typical.reshape(-1, n)[0])}
        target = _result("g(t)", target, at_start, m, "row of B")
        load = None if f is None else _result("f(t, u)", trace("f", f, t, u), at_start, n, "state")
        self._force = no_force() if load is None else split_force(t, u, load)
        if (data := current_value(self._force.data)) is not None and np.isnan(data).any():
            raise ValueError(
                "f captures a value that is NaN. For readings with gaps, use pmpdae.interpolate."
            )
        self._g = Closure.of(t, [target, *_table_lookups(t, [target, load])])
        self._structure = pack_structure(*(each._pattern for each in self._matrices))

        sources = [x for x in ancestors(self._tensors) if isinstance(x, SharedVariable)]
        single = is_single([u0, B, g, *sources, *unknowns(self._tensors)])
        self._u0_tolerance = 1e-5 if single else 1e-8
        batch_shape(self._batched, [1] * len(self._batched))
        self._check_numbers()

    def __repr__(self) -> str:
        return f"PDAE(n={self.n}, m={self.m}, t0={self.t0:g})"

    @property
    def _matrices(self) -> tuple[Operator, Operator, Operator]:
        return self._A, self._M, self._B

    @property
    def _vectors(self) -> list[TensorVariable]:
        """Integers, A, M, B, parameters, data and u0, each of shape (*batch, size)."""
        force, values = self._force, [each._values for each in self._matrices]
        return [force.integers, *values, force.parameters, force.data, self._u0]

    @property
    def _batched(self) -> list[TensorVariable]:
        return [*self._vectors, self._g(pt.constant(np.float64(self.t0)))[0]]

    @property
    def _batch(self) -> tuple[int, ...]:
        shapes = [shape_of(each)[:-1] for each in self._batched if each.ndim > 1]
        return np.broadcast_shapes(*shapes)  # type: ignore[arg-type]

    @property
    def _tensors(self) -> list[Variable]:
        """All that ties the problem to a model."""
        return [*self._vectors, *self._g.captured]

    @property
    def _may_jump(self) -> bool:
        """Whether f or g holds an operation that is not continuous."""
        graphs = [self._g.graph, *([self._force.form.graph] if self._force.form else [])]
        outputs = [x for each in graphs for x in each.bind([x.type() for x in each.inputs])]
        ops = (getattr(node.op, "scalar_op", node.op) for node in applys_between([], outputs))
        return any(isinstance(op, _JUMPING) for op in ops)

    def _with(self, tensors: Sequence[Any]) -> "PDAE":
        """The same problem on other `_tensors`, or on their values."""
        tensors = [
            new if isinstance(new, Variable) else _constant_like(old, new)
            for old, new in zip(self._tensors, tensors, strict=True)
        ]
        other = copy.copy(self)
        integers, A, M, B, parameters, data, other._u0, *captured = tensors
        other._A, other._M, other._B = (
            from_pattern(old._pattern, new)
            for old, new in zip(self._matrices, (A, M, B), strict=True)
        )
        other._force = Force(self._force.form, integers, parameters, data)
        other._g = replace(self._g, captured=tuple(captured))
        return other

    def _check_numbers(self, *, matrices: bool = True) -> None:
        """Check the rank of B, the mass and u0, with unknowns at a draw from their priors."""
        M, B, g0 = self._M._values, self._B._values, self._batched[-1]

        def numbers(*tensors: TensorVariable) -> list[tuple[Any, ...]]:
            arrays = probe(tensors)
            if arrays is None or not all(np.isfinite(each).all() for each in arrays):
                return []
            batch = np.broadcast_shapes(*(each.shape[:-1] for each in arrays))
            arrays = [np.broadcast_to(each, (*batch, each.shape[-1])) for each in arrays]
            return [tuple(each[index] for each in arrays) for index in np.ndindex(batch)]

        if matrices:
            for (b,) in numbers(B):
                checks.require_independent_rows(self._B._pattern.matrix(b))
            for mass, b in numbers(M, B):
                checks.require_regular_mass(
                    self._M._pattern.matrix(mass), self._B._pattern.matrix(b)
                )
        if self.m and not self._project_u0:
            drawn = unknowns([B, self._u0, g0])
            note = f" at a prior draw of {', '.join(map(str, drawn))}" if drawn else ""
            for b, u0, g in numbers(B, self._u0, g0):
                matrix = self._B._pattern.matrix(b)
                checks.require_consistent_start(matrix, u0, g, self._u0_tolerance, note)


def _constant_like(old: Variable, value: Any) -> Variable:
    if isinstance(old, Constant):
        return old
    return pt.constant(value) if isinstance(old, TensorVariable) else old.type.make_constant(value)


def require_problem(problem: Any) -> None:
    if not isinstance(problem, PDAE):
        raise TypeError(f"problem must be a pmpdae.PDAE, but is {problem!r:.60}.")


def _count_states(A: Any, M: Any, B: Any, u0: TensorVariable) -> int:
    if A is None:
        raise TypeError("A is None. For a system with no linear part, pass np.zeros((n, n)).")
    shape = matrix_shape("A", A)
    if len(shape) < 2 or (None not in shape[-2:] and shape[-1] != shape[-2]):
        raise ValueError(f"A must be a square matrix, but has shape {shape}.")
    others = [matrix_shape(name, x) for name, x in (("M", M), ("B", B)) if x is not None]
    for found in (shape, shape_of(u0), *others):
        if found and found[-1]:
            return int(found[-1])
    raise ValueError("The number of states is unknown or zero. Use pt.specify_shape on u0.")


def _count_constraints(B: Any, g: TensorVariable) -> int:
    shape = matrix_shape("B", B)
    if len(shape) < 2:
        raise ValueError(f"B must be a matrix or a vector, but has shape {shape}.")
    for found in (shape[-2], *g.type.shape[-1:]):
        if found is not None:
            return int(found)
    raise ValueError("The number of B's rows is unknown. Use pt.specify_shape on B.")


def _with_length(
    name: str, x: TensorVariable, shape: Any, length: int, what: str
) -> TensorVariable:
    if shape[-1] not in (None, length):
        raise ValueError(
            f"{name} must have one entry for each {what}, so shape ({length},) after any batch "
            f"dimensions, but has shape {shape}."
        )
    return x if x.type.shape[-1] == length else pt.specify_shape(x, (..., length))


def _result(
    name: str, x: TensorVariable, at: dict[Any, Any], length: int, what: str
) -> TensorVariable:
    """The result of f or g with its length checked. A scalar serves all entries."""
    try:
        sample = probe([graph_replace(x, at, strict=False)])
    except (ValueError, IndexError) as error:
        raise ValueError(f"{name} cannot be evaluated at t0: {error}") from None
    if x.ndim == 0:
        return x[None] if length == 1 else pt.broadcast_to(x, (length,))
    shape = sample[0].shape if sample else x.type.shape
    x = _with_length(name, x, shape, length, what)
    return x if x.type.shape == shape else pt.specify_shape(x, shape)


def _table_lookups(t: Variable, graphs: list[Any]) -> list[Variable]:
    """One stand-in for each table that is read at a time that follows from t and data alone."""
    nodes = applys_between([], [each for each in graphs if each is not None])
    lookups = []
    for node in nodes:
        if isinstance(node.op, Lookup) and not unknowns(node.inputs[::2], [t]):
            knots, _, time = node.inputs
            lookups.append(node.op(knots, knots[:, None], time)[2])
    return lookups
