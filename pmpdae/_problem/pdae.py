"""The constrained dynamical system."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from numpy.typing import ArrayLike
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, applys_between
from pytensor.tensor import TensorVariable

from pmpdae._analysis.functions import Traced, split_functions
from pmpdae._analysis.layout import pack_structure
from pmpdae._graphs.arrays import Numbers, as_array, as_tensor, is_single, is_symbolic
from pmpdae._graphs.closure import Closure, of_time_alone
from pmpdae._graphs.evaluation import current_value, is_fixed, probe, shape_of, unknowns
from pmpdae._graphs.lookup import Lookup
from pmpdae._graphs.operator import Coefficients, as_operator, matrix_shape
from pmpdae._graphs.sample import Sample
from pmpdae._kernels.linking import Vector
from pmpdae._problem import checks
from pmpdae._problem.event import Event, in_order, schedule
from pmpdae._problem.noise import Noise, noise_shapes
from pmpdae._problem.parts import Parts
from pmpdae._problem.tracing import trace
from pmpdae._problem.triggers import require_crossing, require_one_entry


class PDAE:
    """The system M u' + A u + Bᵀλ = f(t, u), B u = g(t), u(t0) = u0, for u of length n.

    Any coefficient may depend on the variables of a model, and `f` and `g` may simply capture
    them. Leading dimensions on any of them make a batch of systems.

    Parameters
    ----------
    A : matrix of shape (n, n), optional
        A dense or SciPy sparse matrix, a dense tensor, or an `Operator`; so are `B` and `M`.
        Zero by default.
    B : matrix of shape (m, n), optional
        The constraints, with independent rows. A vector is one row.
    f : callable (t, u) → (n,), optional
        Written with NumPy or PyTensor; it is called once, on symbols. Zero by default.
    g : callable t → (m,), or constant, optional
        Zero by default.
    u0 : array or tensor of shape (n,)
    M : matrix of shape (n, n), optional
        The identity by default. `f` is not multiplied by it. Where it is singular, the equations
        are algebraic, of index 1 or 2.
    t0 : float
    project_u0 : bool
        Start from the state nearest to `u0`, in the norm of M, that meets the constraint and
        the algebraic equations. Without it, an inconsistent `u0` is an error.
    events : list of Event
    noise : int or matrix of shape (n, r), optional
        The shapes Φ of the solver's noise, so that a step takes Φ xi for r variables xi. A number
        r takes the r slowest modes on ker B, and σ then does not depend on the mesh. By default
        each state has its own noise.
    storage : callable u → (n,), optional
        What the state stores, such as a water content or an enthalpy, written as `f` is. The system
        is then M s(u)' + A u + Bᵀλ = f, for `Radau` or `ImplicitEuler`. s must be continuous, and
        may be flat, as in saturated soil.

    Attributes
    ----------
    n, m : int
        The numbers of states and of constraints.
    t0 : float
    """

    def __init__(
        self,
        A: Coefficients | None = None,
        B: Coefficients | None = None,
        f: Callable[..., Numbers] | Numbers | None = None,
        g: Callable[..., Numbers] | Numbers | None = None,
        *,
        u0: Numbers,
        M: Coefficients | None = None,
        t0: float = 0.0,
        project_u0: bool = False,
        events: Sequence[Event] = (),
        noise: Noise = None,
        storage: Callable[..., Numbers] | None = None,
    ) -> None:
        if is_symbolic(t0) or np.ndim(t0):
            raise TypeError(f"t0 must be a plain number, but is {t0!r}.")
        self.t0 = float(as_array("t0", t0))
        if B is None and g is not None:
            raise ValueError("g is given without B. Pass the constraint matrix B too.")
        if B is not None and len(matrix_shape("B", B)) == 1:
            B = sp.csr_array(B).reshape((1, -1)) if sp.issparse(B) else as_tensor("B", B)[None]

        start, events = pt.atleast_1d(as_tensor("u0", u0)), in_order(events)
        n = self.n = _count_states(A, M, B, start)
        t, u = pt.dscalar("t"), pt.tensor("u", dtype="float64", shape=(n,))
        target = trace("g", 0.0 if g is None else g, t)
        m = self.m = 0 if B is None else _count_constraints(B, target)
        matrices = (
            as_operator("A", sp.csr_array((n, n)) if A is None else A, (n, n)),
            as_operator("M", sp.eye_array(n) if M is None else M, (n, n)),
            as_operator("B", sp.csr_array((0, n)) if B is None else B, (m, n)),
        )
        start = _with_length("u0", start, shape_of(start), n, "state")

        typical = _typical_state(start)
        at_start = {t: pt.constant(np.float64(self.t0)), u: pt.constant(typical)}
        target = _result("g(t)", target, at_start, m, "row of B")
        timetable = schedule(events, n, self.t0)
        values = [start, *(each._values for each in matrices), *(x[..., 0] for x in timetable)]
        traced = _traced(at_start, f, target, events, storage, values)
        singular = checks.has_singular_mass(*matrices[1:])
        # Away from u0, whose guesses may be zeros at which the equations degenerate.
        shift = 1e-3 * np.random.default_rng(0).uniform(0.5, 1, n) * singular
        point = Sample({t: self.t0, u: typical + shift * np.where(typical, typical, 1)})
        functions = split_functions(traced, matrices, singular, point)
        algebra, directions = functions.algebra, [x.direction + 1 for x in events if x.when]
        structure = pack_structure(
            [each._pattern for each in matrices],
            functions.jacobian,
            functions.algebra_jacobian,
            functions.storage_jacobian,
            directions,
            algebra.index_2_states if algebra else [],
        )
        if algebra:
            matrices = matrices[0], checks.still_singular(*matrices[1:], algebra), matrices[2]

        closure = Closure.of(t, [target, *_table_lookups(t, [target, traced.f])])
        forcing = Closure.of(t, of_time_alone(t, u, [target, traced.f, *traced.triggers]))
        parts = Parts(
            self.t0, bool(project_u0), 0.0, functions, structure, *matrices, *functions.vectors,
            start, *timetable, closure, forcing,
        )  # fmt: skip
        sources = [x for x in ancestors(parts.tensors) if isinstance(x, SharedVariable)]
        single = is_single([u0, B, g, *sources, *unknowns(parts.tensors)])
        rounding = float(np.finfo("float32").eps) * is_single([each.times for each in events])
        self._parts = replace(parts, u0_tolerance=1e-5 if single else 1e-8, event_rounding=rounding)
        checks.require_well_posed(self._parts)
        if algebra and not project_u0:
            checks.require_algebraic_start(self._parts, traced)
        self._parts = replace(self._parts, noise=noise_shapes(noise, self._parts, traced))

    def __repr__(self) -> str:
        return f"PDAE(n={self.n}, m={self.m}, t0={self.t0:g})"


def _traced(
    at_start: dict[Variable, Variable],
    f: object,
    g: TensorVariable,
    events: Sequence[Event],
    storage: object,
    values: Sequence[TensorVariable],
) -> Traced:
    """The problem's functions as graphs of t and u, which are the keys of `at_start`.

    `values` are its other numbers, which may make it a batch.
    """
    t, u = at_start

    def of_states(name: str, function: object, *arguments: TensorVariable) -> TensorVariable | None:
        if function is None:
            return None
        x = trace(name, function, *arguments)
        call = f"{name}({', '.join(map(str, arguments))})"
        return _result(call, x, at_start, u.type.shape[0], "state")

    force = of_states("f", f, t, u)
    resets = [of_states("to", each.to, t, u) for each in events]
    stored = of_states("storage", storage, u)
    others = [each for each in (force, g, stored, *resets, *values) if each is not None]

    def trigger(when: object) -> TensorVariable:
        x = trace("when", when, t, u)
        require_one_entry(x, t, u, others)
        require_crossing(x, t, u)
        return _result("when(t, u)", x[..., None], at_start, 1, "event")

    target = None if is_fixed(g) and not current_value(g).any() else g
    triggers = [trigger(each.when) for each in events if each.when]
    return Traced(t, u, force, target, triggers, resets, stored)


def _typical_state(u0: TensorVariable) -> Vector:
    (drawn,) = probe([u0]) or [np.empty(0)]
    n = u0.type.shape[-1]
    return drawn.reshape(-1, n)[0] if drawn.size and np.isfinite(drawn).all() else np.ones(n)


def parts_of(problem: PDAE) -> Parts:
    """What the other layers may know of a problem."""
    if not isinstance(problem, PDAE):
        raise TypeError(f"problem must be a pmpdae.PDAE, but is {problem!r:.60}.")
    return problem._parts


def with_parts(problem: PDAE, parts: Parts) -> PDAE:
    other = copy.copy(problem)
    other._parts = parts
    return other


def with_tensors(problem: PDAE, tensors: Sequence[Variable | ArrayLike]) -> PDAE:
    """The same problem on other `Parts.tensors`, or on their values."""
    return with_parts(problem, parts_of(problem).on(tensors))


def _count_states(
    A: Coefficients | None, M: Coefficients | None, B: Coefficients | None, u0: TensorVariable
) -> int:
    shape = (None, None) if A is None else matrix_shape("A", A)
    if len(shape) < 2 or (None not in shape[-2:] and shape[-1] != shape[-2]):
        raise ValueError(f"A must be a square matrix, but has shape {shape}.")
    others = [matrix_shape(name, x) for name, x in (("M", M), ("B", B)) if x is not None]
    for found in (shape, shape_of(u0), *others):
        if found and found[-1]:
            return int(found[-1])
    raise ValueError("The number of states is unknown or zero. Use pt.specify_shape on u0.")


def _count_constraints(B: Coefficients, g: TensorVariable) -> int:
    shape = matrix_shape("B", B)
    if len(shape) < 2:
        raise ValueError(f"B must be a matrix or a vector, but has shape {shape}.")
    for found in (shape[-2], *g.type.shape[-1:]):
        if found is not None:
            return int(found)
    raise ValueError("The number of B's rows is unknown. Use pt.specify_shape on B.")


def _with_length(
    name: str, x: TensorVariable, shape: Sequence[int | None], length: int, what: str
) -> TensorVariable:
    if shape[-1] not in (None, length):
        raise ValueError(
            f"{name} must have one entry for each {what}, so shape ({length},) after any batch "
            f"dimensions, but has shape {shape}."
        )
    return x if x.type.shape[-1] == length else pt.specify_shape(x, (..., length))


def _result(
    name: str, x: TensorVariable, at: dict[Variable, Variable], length: int, what: str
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


def _table_lookups(t: Variable, graphs: Sequence[Variable | None]) -> list[Variable]:
    """One stand-in for each table that is read at a time that follows from t and data alone."""
    nodes = applys_between([], [each for each in graphs if each is not None])
    lookups = []
    for node in nodes:
        if isinstance(node.op, Lookup) and not unknowns(node.inputs[::2], [t]):
            knots, _, time = node.inputs
            lookups.append(node.op(knots, knots[:, None], time)[2])
    return lookups
