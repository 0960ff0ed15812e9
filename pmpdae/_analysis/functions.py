"""A problem's functions, turned into forms to compile and the numbers to run them on."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, chain

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors, applys_between
from pytensor.tensor import TensorVariable

from pmpdae._analysis import switches
from pmpdae._analysis.algebra import Algebra, analyse, consistency, jacobian_at
from pmpdae._analysis.bounds import courses_in
from pmpdae._analysis.members import member_of
from pmpdae._analysis.signals import Signals, bounds_along, find_signals
from pmpdae._analysis.sparsity import Sparsity, sparsity
from pmpdae._analysis.storage import require_determined, require_zero_rows, slope_pattern
from pmpdae._analysis.switches import Switchboard, Unblendable
from pmpdae._forms.derivatives import pushforward
from pmpdae._forms.form import DATA, INTEGERS, MOST_SCALARS, PARAMETERS, Form
from pmpdae._forms.hoisting import Span, Store, join
from pmpdae._graphs.arrays import batch_shape, sizes
from pmpdae._graphs.evaluation import current_value, unknowns
from pmpdae._graphs.operator import Operator, Pattern
from pmpdae._graphs.precision import double_precision
from pmpdae._graphs.sample import Sample, Unknowable

MOST_UNROLLED_STATES = 24


@dataclass(frozen=True)
class Traced:
    """The user's functions as graphs of t and u, each of shape (*batch, size)."""

    t: TensorVariable
    u: TensorVariable
    f: TensorVariable | None
    g: TensorVariable | None
    triggers: list[TensorVariable]
    resets: list[TensorVariable | None]
    storage: TensorVariable | None


@dataclass(frozen=True)
class Force:
    """f or Φ. If it is not local, `near` has the part of its Jacobian that the pattern holds."""

    whole: Form
    near: Form | None


@dataclass(frozen=True)
class Code:
    """All that is compiled for a problem. None stands for a function that it lacks."""

    f: Force | None
    g: Form | None
    slope: Form | None
    clocks: Form | None
    levels: Form | None
    field: Form | None
    guards: Form | None
    signals: Form | None  # the values of those that are resolved
    signal_bounds: Form | None  # of those that are searched
    has_signals_in_switches: bool
    algebra: Force | None
    merge: Form | None
    resets: tuple[Form | None, ...]
    storage: Form | None
    storage_rate: Form | None  # ∂s/∂u u', of the vector (u, u'), for the multiplier's gradient


@dataclass(frozen=True, eq=False)
class Functions:
    code: Code
    vectors: tuple[TensorVariable, TensorVariable, TensorVariable]  # integers, parameters, data
    jacobian: Pattern
    algebra: Algebra | None
    algebra_jacobian: Pattern | None
    storage_jacobian: Pattern | None
    g_jumps: bool
    moving_cuts: bool  # whether a cut can lie elsewhere for other values of the variables


class _Builder:
    def __init__(
        self, traced: Traced, matrices: Sequence[Operator], singular: bool, point: Sample
    ) -> None:
        self.traced, self.matrices, self.point = traced, matrices, point
        self.t, self.u, self.n = traced.t, traced.u, traced.u.type.shape[0]
        self.linear = matrices[0] @ self.u if singular else None
        graphs = [traced.f, traced.g, self.linear, *traced.triggers, *traced.resets, traced.storage]
        present = [each for each in graphs if each is not None]
        self.batch = batch_shape(present, [1] * len(present))
        if not all(isinstance(size, int) for size in self.batch):
            raise ValueError("f or g has a batch dimension of unknown size. Use pt.specify_shape.")
        self.members = {pt.lscalar(): pt.constant(each) for each in np.indices(self.batch)}

    def member(self, x: TensorVariable) -> TensorVariable:
        own = list(self.members)[len(self.members) - x.ndim + 1 :]
        return member_of(x, [self.t, self.u], own)

    def build(self, *, blends: bool) -> Functions:
        t, u, traced = self.t, self.u, self.traced
        sample = Sample(self.point.values | dict.fromkeys(self.members, 0))
        board = Switchboard(t, u, sample, blends)
        f = None if traced.f is None else board.held(self.member(traced.f))
        g = None if traced.g is None else board.held(self.member(traced.g))
        g_jumps = g is not None and board.jumps
        board.add_triggers([board.held(self.member(x), watched=True) for x in traced.triggers])
        storage = None if traced.storage is None else board.guarded(self.member(traced.storage))
        families = board.clocks, board.levels, board.fields
        guards = [
            [pt.atleast_1d(x).ravel() for x in dict.fromkeys(each)]
            for each in (board.denominators, board.bases, board.table_margins)
        ]

        every = [x for each in families for x in each]
        *starts, end = accumulate([0, *(math.prod(each.shape) for each in every)])
        phase, anchor = pt.dscalar(), u.type()
        spans = {x.mode: Span(start, x.shape) for x, start in zip(every, starts, strict=True)}
        spans |= {phase: Span(end, ()), anchor: Span(end + 1, (self.n,))}
        sample.values |= {phase: np.array(0.0), anchor: sample[u]}
        self.store = Store(t, u, spans, list(self.members))

        pattern = Sparsity(Pattern((self.n, self.n), np.empty(0, np.int64)))
        if f is not None and u in ancestors([f]):
            pattern = sparsity(f, u, sample)
        force = self.force(f, pattern)
        if (data := current_value(self.vector(DATA))) is not None and np.isnan(data).any():
            raise ValueError(
                "f captures a value that is NaN. For readings with gaps, use pmpdae.interpolate; "
                "pad the times of switches with np.inf."
            )
        algebra, phi, merge, phi_pattern = None, None, None, None
        if self.linear is not None:
            net = -self.member(self.linear) if f is None else f - self.member(self.linear)
            algebra = self.analysed(f, pattern, sample)
            phi, merge = consistency(algebra, pt.specify_shape(net, (self.n,)), t, u, phase, anchor)
            phi = pt.specify_shape(phi, (self.n,))
            phi_pattern = sparsity(phi, u, sample)
        slope = None
        if storage is not None:
            slope = slope_pattern(storage, u, sample)
            if algebra:
                require_zero_rows(algebra)
            self.require_determined(f, pattern, storage, slope, sample)

        moves = g is not None and t in ancestors([g])
        clocks, levels, field = (self.form(switches.margins(x) if x else None) for x in families)
        signals = find_signals(board, [each for each in (f, g) if each is not None])
        code = Code(
            force,
            self.form(g),
            self.form(pushforward(g, [t], [t.ones_like()]) if moves else None),
            clocks,
            levels,
            field,
            self.form(pt.concatenate(list(chain(*guards))) if any(guards) else None),
            self.form(signals.values()),
            self.bounds_form(signals),
            bool(signals.in_switches),
            self.force(phi, phi_pattern),
            self.form(merge),
            tuple(
                self.form(None if x is None else switches.unheld(self.member(x)))
                for x in traced.resets
            ),
            self.form(storage),
            self.storage_rate_form(storage),
        )
        counts = [
            *map(switches.count, families),
            *(sum(sizes(x)[0] for x in each) for each in guards),
            sum(board.knots),
            *signals.counts(),
        ]
        integers = self.without_arguments(self.store.vector(INTEGERS, counts), every)
        vectors = [self.over_batch(integers), self.vector(PARAMETERS), self.vector(DATA)]
        if self.batch and all(each.ndim == 1 for each in vectors):  # the members differ in nothing
            vectors[2] = pt.broadcast_to(vectors[2], (*self.batch, *sizes(vectors[2])))
        fixed = {t, *self.members, *spans}
        moving = bool(
            board.levels or board.fields or unknowns([x.own for x in board.clocks], list(fixed))
        )
        return Functions(
            code,
            tuple(vectors),
            pattern.pattern,
            algebra,
            phi_pattern.pattern if phi_pattern else None,
            slope,
            g_jumps,
            moving,
        )

    def form(self, x: TensorVariable | None) -> Form | None:
        return None if x is None else self.store.form(x, small=self.is_small(x))

    def is_small(self, x: TensorVariable) -> bool:
        # What is written state by state would take PyTensor's backend minutes to compile.
        nodes = list(applys_between([], [x]))
        listed = any(len(node.inputs) > MOST_UNROLLED_STATES for node in nodes)
        long = self.n <= MOST_SCALARS and (listed or len(nodes) > 100 + self.n)
        few = self.n <= MOST_UNROLLED_STATES or long
        lone = (
            self.u not in ancestors([x]) and (x.type.shape[0] or math.inf) <= MOST_UNROLLED_STATES
        )
        return few or lone

    def bounds_form(self, signals: Signals) -> Form | None:
        if (searched := signals.all_searched()) is None:
            return None
        path = pt.tensor(dtype="float64", shape=(1 + 2 * self.n if signals.follow_state else 1,))
        bounds = bounds_along(searched, self.t, self.u, path)
        # Bounds take several times the code, and long tensors are slow to compile when unrolled.
        moving = courses_in([searched], [self.t, self.u]).keys() - {self.u, searched}
        entries = sum(math.prod(size or 1 for size in getattr(x.type, "shape", ())) for x in moving)
        is_short = entries <= 2 * len(moving) + MOST_SCALARS
        return self.store.form(bounds, small=is_short and self.is_small(searched), state=path)

    def storage_rate_form(self, storage: TensorVariable | None) -> Form | None:
        if storage is None or self.matrices[2].shape[0] == 0:
            return None
        velocity = self.u.type()
        motion = pt.tensor(dtype="float64", shape=(2 * self.n,))
        halves = {self.u: motion[: self.n], velocity: motion[self.n :]}
        rate = graph_replace(pushforward(storage, [self.u], [velocity]), halves, strict=False)
        return self.store.form(rate, small=self.is_small(storage), state=motion)

    def force(self, x: TensorVariable | None, pattern: Sparsity | None) -> Force | None:
        whole = self.form(x)
        return Force(whole, self.form(pattern and pattern.near)) if whole else None

    def vector(self, which: int) -> TensorVariable:
        return self.over_batch(self.store.vector(which))

    def over_batch(self, pieces: list[TensorVariable]) -> TensorVariable:
        varies = not set(self.members).isdisjoint(ancestors(pieces))
        return join(vectorize_graph(pieces, self.members) if varies else pieces)

    def without_arguments(
        self, pieces: list[TensorVariable], every: Sequence[switches.Switch]
    ) -> list[TensorVariable]:
        """Sizes that follow from the data, with any values for the t, u and modes in them."""
        known: dict[Variable, Variable] = {
            each: pt.constant(self.point[each]) for each in (self.t, self.u)
        }
        for each in every:
            zeros = pt.specify_shape(pt.zeros(each.shape, "float64"), each.mode.type.shape)
            known[each.mode] = graph_replace(zeros, known, strict=False)
        return graph_replace(pieces, known, strict=False)

    def stiffness(
        self, f: TensorVariable | None, pattern: Sparsity, sample: Sample
    ) -> sp.csr_array:
        """A − ∂f/∂u"""
        A = first_matrix(self.matrices[0], sample)
        near = f if pattern.near is None else pattern.near
        return A if f is None else A - jacobian_at(near, self.u, pattern.pattern, sample)

    def require_determined(
        self,
        f: TensorVariable | None,
        pattern: Sparsity,
        storage: TensorVariable,
        slope: Pattern,
        sample: Sample,
    ) -> None:
        with suppress(Unknowable):
            M, B = (first_matrix(x, sample) for x in self.matrices[1:])
            C = M @ jacobian_at(storage, self.u, slope, sample)
            if not abs(C).sum(axis=1).all():
                require_determined(C, B, self.stiffness(f, pattern, sample))

    def analysed(self, f: TensorVariable | None, pattern: Sparsity, sample: Sample) -> Algebra:
        try:
            M, B = (first_matrix(x, sample) for x in self.matrices[1:])
            K = self.stiffness(f, pattern, sample)
        except Unknowable as error:
            raise ValueError(
                f"M is singular, and the equations cannot be analysed: {error}."
            ) from None
        return analyse(M, B, K)


def first_matrix(operator: Operator, sample: Sample) -> sp.csr_array:
    values = sample[operator._values]
    return operator._pattern.matrix(values[(0,) * (values.ndim - 1)])


def split_functions(
    traced: Traced, matrices: Sequence[Operator], singular: bool, point: Sample
) -> Functions:
    """`matrices` are A, M and B. `point` holds a typical t and u."""
    with double_precision():
        builder = _Builder(traced, matrices, singular, point)
        try:
            return builder.build(blends=True)
        except Unblendable:
            return builder.build(blends=False)
