"""The factors for Radau's three stages, and when they are renewed.

With one Jacobian for all of them, their equations split, in the eigenvectors T of w, into one real
system and one complex pair. A few unknowns get dense code of their own size. Sparse factors
are kept, for each length of step and each Jacobian.
"""

import numpy as np

from pmpdae._kernels.linear.factors import BORDERED, SPARSE
from pmpdae._kernels.linear.memory import zero_rows
from pmpdae._kernels.linear.saddle import (
    PAIR,
    WITH_JACOBIAN,
    Saddle,
    factor_and_keep,
    factor_stages,
    new_saddle,
    recall,
)
from pmpdae._kernels.linear.shifted import (
    LIMIT,
    REAL,
    ROWS,
    invert_shifted,
    load_matrices,
)
from pmpdae._kernels.linear.vectors import assign
from pmpdae._kernels.linking import (
    Matrix,
    Vector,
    allocating_kernel,
    blank,
    flat,
    inline_kernel,
    kernel,
    on_stack,
    struct,
)
from pmpdae._kernels.method import Traits
from pmpdae._kernels.nonlinear.stages import Stages
from pmpdae._kernels.problem import jacobian
from pmpdae._kernels.storage import linearisation, linearisation_size

C = np.array([4 - 6**0.5, 4 + 6**0.5, 10]) / 10
# W differentiates the cubic that vanishes at 0, from its values at C to its slopes there.
MONOMIALS = np.linalg.inv(C[:, None] ** [1, 2, 3])
W = ([1, 2, 3] * C[:, None] ** [0, 1, 2]) @ MONOMIALS

# The dearer the factors, the more a step must be able to grow before it is changed, and the
# slower the iteration may converge before the Jacobian is renewed. For a band these are the values
# of Hairer and Wanner's RADAU5. Sparse factors are kept, and their steps stay on a ladder.
BANDED_GROWTH = 1.2
SLOW_RATE = 1e-3
SPARSE_SLOW_RATE = 0.1
SPARSE_FAST_RATE = 0.01  # new sparse factors take the old Jacobian, if it converged this fast

JACOBIAN_ROW = 3  # of a record: with sparse factors, it starts with their Jacobian's number


def _decoupling() -> tuple[Matrix, Matrix, Vector]:
    """T and its inverse, and the real eigenvalue followed by the 2 × 2 block in T⁻¹ W T."""
    values, vectors = np.linalg.eig(W)
    real = vectors[:, np.abs(values.imag).argmin()]
    pair = vectors[:, values.imag.argmax()]
    T = np.column_stack([real.real, pair.real, pair.imag])
    blocks = np.linalg.solve(T, W @ T)
    return T, np.linalg.inv(T), np.append(blocks[0, 0], blocks[1:, 1:])


T, T_INVERSE, BLOCKS = _decoupling()
SHIFTS = BLOCKS[[0, 1, 3]]  # the real eigenvalue, and the two parts of the complex one


@struct
class Decoupled:
    """The factors of the simplified Newton iteration."""

    stages: Stages
    jacobians: Matrix  # the one in the factors; for a dense adjoint, one for each stage
    dense: Matrix  # for a few unknowns, as in shifted.py; or else the next two
    real: Saddle
    pair: Saddle
    is_sparse: bool  # if so, these two keep their earlier factors
    jacobian_number: int  # of the latest one, which is in `jacobians`
    factored_number: int  # of the one in the factors at hand

    tau: float  # the step that they hold, or 0
    version: int  # and the version of the matrices
    rate: float  # of the latest iteration with them
    slow_rate: float  # one that calls for a new Jacobian


_blank_decoupled = blank(Decoupled)


@allocating_kernel
def _make_saddles(decoupled: Decoupled, traits: Traits) -> None:
    matrices = decoupled.stages.problem.matrices
    decoupled.jacobians = zero_rows(1, linearisation_size(matrices))
    decoupled.real = new_saddle(matrices, 1, WITH_JACOBIAN)
    decoupled.pair = new_saddle(matrices, PAIR, WITH_JACOBIAN)
    if decoupled.real.factors.method == BORDERED:
        traits.worthwhile_growth = BANDED_GROWTH
    elif decoupled.real.factors.method == SPARSE:
        decoupled.is_sparse = traits.keeps_factors = True
        decoupled.slow_rate = SPARSE_SLOW_RATE
        if decoupled.stages.problem.is_nonlinear:
            traits.record_rows += 1


@allocating_kernel
def new_decoupled(stages: Stages, traits: Traits) -> Decoupled:
    """It sets the traits that follow from the kind of factors."""
    n = stages.problem.n
    size = n + stages.problem.m
    decoupled = _blank_decoupled()
    decoupled.stages = stages
    decoupled.slow_rate = SLOW_RATE
    traits.record_rows = 3
    if size <= LIMIT and not stages.problem.matrices.has_storage:
        traits.record_rows += 3 * size  # for the inverses
        decoupled.jacobians = zero_rows(3, n * n)
        decoupled.dense = zero_rows(ROWS, size * size)
    else:
        _make_saddles(decoupled, traits)
    return decoupled


@kernel
def _recall(decoupled: Decoupled, jacobian_number: int) -> bool:
    """Take up the sparse factors for the present step with this Jacobian, if both are left."""
    tau = decoupled.stages.h
    found = recall(decoupled.real, BLOCKS[0], tau, jacobian_number)
    found = found and recall(decoupled.pair, BLOCKS[1], tau, jacobian_number)
    decoupled.tau = tau if found else 0.0
    decoupled.factored_number = jacobian_number
    return found


@inline_kernel
def factors_serve(decoupled: Decoupled) -> bool:
    """Whether there are factors for the present step, with a Jacobian that still converges."""
    stages = decoupled.stages
    if stages.problem.is_nonlinear and decoupled.rate > decoupled.slow_rate:
        return False
    if decoupled.tau == stages.h and decoupled.version == stages.problem.matrices.version:
        return True
    return decoupled.is_sparse and _recall(decoupled, decoupled.jacobian_number)


@inline_kernel
def _update_dense_matrices(decoupled: Decoupled) -> None:
    matrices = decoupled.stages.problem.matrices
    if decoupled.version != matrices.version:
        load_matrices(matrices, decoupled.dense)
        decoupled.version = matrices.version


@kernel
def _factorise_sparse(decoupled: Decoupled) -> bool:
    stages = decoupled.stages
    J = decoupled.jacobians
    number = decoupled.factored_number = decoupled.jacobian_number
    blocks = on_stack(5)
    for k in range(5):
        blocks[k] = BLOCKS[k]
    is_regular = factor_and_keep(decoupled.real, blocks, stages.h, J, number, False)
    if is_regular:
        is_regular = factor_and_keep(decoupled.pair, blocks[1:], stages.h, J, number, False)
    decoupled.tau = stages.h if is_regular else 0.0
    decoupled.version = stages.problem.matrices.version
    return is_regular


@inline_kernel
def factorise_with_old_jacobian(decoupled: Decoupled) -> bool:
    """On a mesh a Jacobian takes a pullback for each colour, and a good one is worth keeping."""
    is_good = decoupled.is_sparse and decoupled.rate <= SPARSE_FAST_RATE
    return is_good and _factorise_sparse(decoupled)


@kernel
def factorise(decoupled: Decoupled, u: Vector) -> bool:
    """With the Jacobian at u, in the middle of the step."""
    stages = decoupled.stages
    problem = stages.problem
    J = decoupled.jacobians
    linearisation(problem, stages.times[1], u, J[0])
    if decoupled.is_sparse:
        decoupled.jacobian_number += problem.is_nonlinear
        return _factorise_sparse(decoupled)
    shifts = on_stack(5)
    is_regular = True
    if decoupled.dense.size:
        _update_dense_matrices(decoupled)
        for k in range(3):
            shifts[k] = SHIFTS[k]
        invert_shifted(problem.n + problem.m, problem.n, decoupled.dense, shifts, stages.h, J[0])
    else:
        for k in range(5):
            shifts[k] = BLOCKS[k]
        is_regular = factor_stages(decoupled.real, shifts, stages.h, J, False)
        is_regular = is_regular and factor_stages(decoupled.pair, shifts[1:], stages.h, J, False)
    decoupled.tau = stages.h if is_regular else 0.0
    decoupled.version = problem.matrices.version
    return is_regular


@inline_kernel
def note_factors(decoupled: Decoupled, record: Matrix) -> None:
    """Dense inverses go into the record after the stages: copying beats finding them again."""
    if decoupled.dense.size:
        assign(1.0, flat(decoupled.dense[REAL:]), flat(record[3:]))
    elif len(record) > JACOBIAN_ROW:
        record[JACOBIAN_ROW, 0] = decoupled.factored_number


@kernel
def linearise_stages(decoupled: Decoupled, record: Matrix) -> bool:
    """Make ready for `adjoint_correction`, with the step's own factors if they are left."""
    stages = decoupled.stages
    if not decoupled.dense.size:
        if len(record) > JACOBIAN_ROW and _recall(decoupled, int(record[JACOBIAN_ROW, 0])):
            return True
        return factors_serve(decoupled) or factorise(decoupled, record[1])
    for i in range(3):
        jacobian(stages.problem, stages.times[i], record[i], decoupled.jacobians[i])
    _update_dense_matrices(decoupled)
    assign(1.0, flat(record[3:]), flat(decoupled.dense[REAL:]))
    decoupled.tau = 0.0
    return True
