"""The algebraic equations that a singular M leaves, and how to move a state onto them.

Let F = f − A u. The rows of L span the y with yᵀM = 0 and B y = 0, so L F = 0 are the equations.
E puts each into the row of its pivot, and P projects on the motions that have no mass. For index
1, the consistent state W nearest to U solves

    M (W − U) + Bᵀν = Φ(W) = E F(W),    B W = g:

times L it gives the equations, and what is left says that M W changes by constraint forces alone.

For index 2, some equations L₂F = 0 hold no massless state, and some such states, on which P₂
projects, stand in no equation. These push W onto the equations, by an impulse that is kept in
their own places. With V = W − P₂(W − U) as the result,

    Φ(W) = E F(V) + (I − E) (F(W) − F(V)).

A second phase finds their values from the hidden equations. With V known, the massless part of its
unknown W is that of the state X = V + P (W − V), and the rest is the rate u':

    M W + Bᵀλ = Φ(W) = F(X) + E₂ (d/dt L₂F − L F),    B W = ġ.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from numpy.typing import NDArray
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from pmpdae._analysis.nullspace import Basis, DenseNullSpace, cancelled, is_regular, left_null_space
from pmpdae._analysis.sparsity import colouring
from pmpdae._forms.derivatives import pullback, pushforward
from pmpdae._graphs.evaluation import interpreter
from pmpdae._graphs.operator import Operator, Pattern
from pmpdae._graphs.sample import Sample


@dataclass(frozen=True, eq=False)
class Algebra:
    """Index 1 needs the equations alone, and leaves the other bases empty.

    That matters on a mesh: in Biot's equations, the motions without mass have no sparse basis.
    """

    equations: Basis  # L
    massless: Basis
    hidden: Basis  # L₂
    pushing: Basis  # the massless motions of index 2

    @property
    def index(self) -> int:
        return 2 if self.hidden.pivots.size else 1

    @property
    def index_2_states(self) -> NDArray[np.int64]:
        return self.pushing.pivots[np.diff(self.pushing.rows.indptr) == 1]


def _placing(basis: Basis) -> sp.csr_array:
    """Puts a value for each row of the basis into the place of its pivot."""
    return sp.eye_array(basis.rows.shape[1], format="csc")[:, basis.pivots].tocsr()


def _projector(basis: Basis) -> sp.csr_array:
    return sp.csr_array(basis.rows.T @ _placing(basis).T)


def _null_space_within(M: sp.sparray, B: sp.csr_array) -> Basis:
    """The y with yᵀM = 0 and B y = 0. Those states that a row of B pins drop out at once."""
    B = cancelled(B)
    pinned = B.indices[B.indptr[:-1][np.diff(B.indptr) == 1]]
    free = Basis.of_units(np.setdiff1d(np.arange(M.shape[0]), pinned), M.shape[0])
    found = free.within(left_null_space(free.rows @ M))
    try:
        return found.within(left_null_space(cancelled(found.rows, B.T)))
    except DenseNullSpace as error:
        raise ValueError(
            f"Rows of B couple {error.rows:,} equations that have no mass, as the "
            "divergence does in a flow without inertia. Move those rows out of B: append their "
            "multipliers to the states, with zero rows and columns in M and [A, Bᵀ; B, 0] for A."
        ) from None


def is_regular_on(Z: sp.sparray, B: sp.csr_array) -> bool:
    return is_regular(sp.block_array([[Z, B.T], [B, None]]) if B.shape[0] else Z)


def jacobian_at(
    f: TensorVariable, u: TensorVariable, pattern: Pattern, sample: Sample
) -> sp.csr_array:
    y, (starts, rows) = f.type(), colouring(pattern)
    (bar,) = pullback(f, y, [u], [u])
    values, colours = np.zeros(pattern.places.size), np.empty(len(rows), int)
    colours[rows] = np.repeat(np.arange(starts.size - 1), np.diff(starts))
    if bar is not None:
        sample[f]
        product = interpreter([y, *sample.values], [bar])
        for colour in range(starts.size - 1):
            (row,) = product(1.0 * (colours == colour), *sample.values.values())
            own = colours[pattern.rows] == colour
            values[own] = row[pattern.columns[own]]
    return pattern.matrix(values)


def analyse(M: sp.csr_array, B: sp.csr_array, K: sp.csr_array) -> Algebra:
    """For K = A − ∂f/∂u at a typical state."""
    equations = _null_space_within(M, B)
    E = _placing(equations) @ equations.rows
    if equations.pivots.size and is_regular_on(M + cancelled(E, K), B):
        none = Basis.empty(M.shape[0])
        return Algebra(equations, none, none, none)

    massless = _null_space_within(M.T, B)
    if not 0 < equations.pivots.size == massless.pivots.size:
        raise ValueError(
            "M is singular on ker B, in a way that leaves no algebraic equations for as many "
            "massless states: M holds a derivative that B already prescribes. Set M to zero in the "
            "rows and columns of the states that B pins, and put the columns' terms, with the "
            "derivative of g, into f."
        )
    coupling = cancelled(equations.rows, K, massless.rows.T)
    hidden = equations.within(left_null_space(coupling))
    pushing = massless.within(left_null_space(coupling.T))
    impulses = K @ _projector(pushing)
    if is_regular_on(M + cancelled(E, K) + impulses - E @ impulses, B):
        return Algebra(equations, massless, hidden, pushing)
    rows = ", ".join(map(str, hidden.pivots[:8]))
    scale = abs(K).sum() / abs(M).sum() if M.nnz and K.nnz else 1.0
    if any(is_regular_on(K + shift * scale * M, B) for shift in (0.7, 1e-3, 1e3)):
        raise ValueError(
            f"The algebraic equations in the rows {rows} have index 3 or more: differentiating "
            "them once does not determine their multipliers. Constrain the velocities in their "
            "place, or build the problem with pmpdae.models.mechanism, which keeps both."
        )
    raise ValueError(
        "M is singular on ker B, and so is the pencil (M, A − ∂f/∂u): the equations do not "
        f"determine every state. Look at the rows {rows} for one that is missing or repeats "
        "another, and give every state a mass or an equation."
    )


def consistency(
    algebra: Algebra,
    F: TensorVariable,
    t: TensorVariable,
    u: TensorVariable,
    phase: TensorVariable,
    anchor: TensorVariable,
) -> tuple[TensorVariable, TensorVariable | None]:
    """Φ, and for index 2 the map from a phase's solution to its state. Both take W as u."""
    E = Operator(_placing(algebra.equations) @ algebra.equations.rows)
    if algebra.index == 1:
        return E @ F, None
    first = u - Operator(_projector(algebra.pushing)) @ (u - anchor)
    second = anchor + Operator(_projector(algebra.massless)) @ (u - anchor)
    state, direction = pt.specify_shape(pt.switch(phase, second, first), u.type.shape), u.type()
    E2 = _placing(algebra.hidden)
    motion = pushforward(Operator(E2 @ algebra.hidden.rows) @ F, [t, u], [t.ones_like(), direction])
    there, motion = graph_replace([F, motion], {u: state, direction: u}, strict=False)
    push = F - there
    hidden = there + motion - Operator(E2 @ E2.T) @ (E @ there)
    return pt.switch(phase, hidden, E @ there + push - E @ push), state
