"""The storage s(u), its slope S = ∂s/∂u, and the capacity C = M S that stands in for the mass."""

from pmpdae._kernels.linear.saddle import Matrices
from pmpdae._kernels.linear.sparse import row_sum
from pmpdae._kernels.linear.vectors import assign, largest
from pmpdae._kernels.linking import Vector, inline_kernel, kernel
from pmpdae._kernels.problem import FEW_STATES, Problem, coloured_jacobian, evaluate, jacobian, pull

STORED_SHARE = 1e-3  # what a state stores is held to this share of a relative tolerance, at least


@inline_kernel
def store(problem: Problem, u: Vector, out: Vector) -> None:
    """out[:n] = s(u)"""
    evaluate(problem, problem.routines.storage, 0.0, u, out[: problem.n])


@inline_kernel
def storage_pullback(problem: Problem, u: Vector, y: Vector) -> None:
    """Pull y back to what s captures."""
    pull(problem, problem.routines.storage_pullback, 0.0, u, y[: problem.n], y[:0])


@inline_kernel
def storage_state_pullback(problem: Problem, u: Vector, y: Vector, out: Vector) -> None:
    """out[:n] = Sᵀ y"""
    pull(problem, problem.routines.storage_state_pullback, 0.0, u, y[: problem.n], out)


@kernel
def update_capacity(problem: Problem, u: Vector) -> None:
    """Give `storage.S` and `matrices.C` their values at u."""
    S = problem.storage.S
    M = problem.matrices.M
    C = problem.matrices.C
    colouring = problem.storage.colouring
    cell = problem.routines.storage_state_pullback
    coloured_jacobian(problem, cell, colouring, S, 0.0, u, S.values)

    row = colouring.seed  # of the product, as a dense vector that is left zero
    for i in range(problem.n):
        for k in range(M.indptr[i], M.indptr[i + 1]):
            j = M.indices[k]
            for entry in range(S.indptr[j], S.indptr[j + 1]):
                row[S.indices[entry]] += M.values[k] * S.values[entry]
        for k in range(C.indptr[i], C.indptr[i + 1]):
            C.values[k] = row[C.indices[k]]
            row[C.indices[k]] = 0.0


@kernel
def least_sizes(problem: Problem, u: Vector, stored: Vector, out: Vector) -> None:
    """The size that each state counts as in a relative tolerance, with `storage.S` at u.

    Near saturation a head is small and follows its neighbours, and neither it nor its rounding
    leaves a trace in what is stored. So it counts as large as they are. A few states have none.
    """
    top = largest(u[: problem.n]) if problem.n > FEW_STATES else 0.0
    for i in range(problem.n):
        slope = row_sum(problem.storage.S, i)
        size = STORED_SHARE * abs(stored[i])
        has_mass = row_sum(problem.matrices.M, i) > 0
        out[i] = has_mass * (size / slope if size < top * slope else top)


@inline_kernel
def linearisation_size(matrices: Matrices) -> int:
    return matrices.J.indices.size + (matrices.C.indices.size if matrices.has_storage else 0)


@inline_kernel
def linearisation(problem: Problem, t: float, u: Vector, values: Vector) -> None:
    """What the factors of a stage take: the values of ∂f/∂u, and with storage then those of C."""
    jacobian(problem, t, u, values)
    matrices = problem.matrices
    if matrices.has_storage:
        update_capacity(problem, u)
        assign(1.0, matrices.C.values, values[matrices.J.indices.size :])
