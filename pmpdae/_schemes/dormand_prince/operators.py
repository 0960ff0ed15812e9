"""The linear algebra of an explicit stage: products with A and B, and the solve with the mass.

Vectors have length n + m. A few unknowns get dense matrices of that size, in which the compiler
unrolls every loop. Each function here takes that size as `few`, or 0 for sparse matrices.
"""

from pmpdae._kernels.linear.factors import solve
from pmpdae._kernels.linear.memory import zero_rows
from pmpdae._kernels.linear.shifted import CONSTRAINT, LIMIT, MASS, ROWS, STIFFNESS, load_matrices
from pmpdae._kernels.linear.sparse import Sparse, accumulate, multiply, multiply_transposed
from pmpdae._kernels.linear.vectors import assign, clear
from pmpdae._kernels.linking import (
    Matrix,
    Vector,
    allocating_kernel,
    flat,
    inline_kernel,
    kernel,
    on_stack,
    struct,
)
from pmpdae._kernels.problem import Problem, factor_mass

MANY = LIMIT + 1  # in place of a size, to call the general version of a sized kernel
INVERSE = MASS  # the row of the dense matrices that the mass's inverse takes over, by columns


@struct
class Operators:
    problem: Problem
    dense: Matrix  # as in shifted.py, unless there are many unknowns or no matrices
    size: int  # to call sized kernels with
    version: int  # of the matrices


@allocating_kernel
def new_operators(problem: Problem) -> Operators:
    size = problem.n + problem.m
    has_matrices = problem.matrices.A.indices.size > 0 or not problem.is_plain
    dense = zero_rows(ROWS, size * size if size <= LIMIT and has_matrices else 0)
    return Operators(problem, dense, size, -1)


@kernel
def load_operators(operators: Operators) -> bool:
    """False if the mass is singular."""
    problem = operators.problem
    if not (problem.is_plain or factor_mass(problem)):
        return False
    operators.version = problem.matrices.version
    operators.size = problem.n + problem.m
    if operators.dense.size:
        load_matrices(problem.matrices, operators.dense)
        if not problem.is_plain and problem.mass.factors.inverted:
            assign(1.0, flat(problem.mass.factors.inverse), operators.dense[INVERSE])
        elif not problem.is_plain:
            operators.size = MANY
    return True


@inline_kernel
def _add_dense(size: int, a: float, D: Vector, transposed: bool, x: Vector, y: Vector) -> None:
    """y += a D x"""
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += (D[j * size + i] if transposed else D[i * size + j]) * x[j]
        y[i] += a * total


@inline_kernel
def subtract_stiffness(
    few: int, operators: Operators, transposed: bool, x: Vector, y: Vector
) -> None:
    """y −= A x, or y −= Aᵀx"""
    if few:
        _add_dense(few, -1.0, operators.dense[STIFFNESS], transposed, x, y)
    elif transposed:
        multiply_transposed(-1.0, operators.problem.matrices.A, x, y)
    else:
        multiply(-1.0, operators.problem.matrices.A, x, y)


@inline_kernel
def subtract_constraint(
    few: int, operators: Operators, transposed: bool, x: Vector, y: Vector
) -> None:
    """y[n:] −= B x, or y[:n] −= Bᵀ x[n:]"""
    problem = operators.problem
    if few:
        _add_dense(few, -1.0, operators.dense[CONSTRAINT], transposed, x, y)
    elif transposed:
        multiply_transposed(-1.0, problem.matrices.B, x[problem.n :], y)
    else:
        multiply(-1.0, problem.matrices.B, x, y[problem.n :])


@inline_kernel
def solve_with_mass(few: int, operators: Operators, transposed: bool, x: Vector) -> None:
    if not few:
        solve(operators.problem.mass.factors, x, transposed)
        return
    right_side = on_stack(LIMIT)
    for i in range(few):
        right_side[i] = x[i]
        x[i] = 0.0
    _add_dense(few, 1.0, operators.dense[INVERSE], not transposed, right_side, x)


@inline_kernel
def subtract_outer(few: int, S: Sparse, dense_bar: Vector, y: Vector, x: Vector) -> None:
    """S̄ −= y xᵀ. For a few unknowns it waits in `dense_bar`, for `flush_gradient`."""
    if not few:
        accumulate(-1.0, S, y, x)
    for i in range(few):
        for j in range(few):
            dense_bar[i * few + j] -= y[i] * x[j]


@inline_kernel
def flush_gradient(few: int, S: Sparse, dense_bar: Vector) -> None:
    if few:
        for i in range(S.rows):
            for k in range(S.indptr[i], S.indptr[i + 1]):
                S.bar[k] += dense_bar[i * few + S.indices[k]]
        clear(dense_bar)
