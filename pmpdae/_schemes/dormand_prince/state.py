"""What the scheme keeps between its calls."""

import math

from pmpdae._kernels.linear.memory import zero_rows, zeros
from pmpdae._kernels.linear.shifted import ENTRIES
from pmpdae._kernels.linear.vectors import clear
from pmpdae._kernels.linking import (
    Matrix,
    Vector,
    allocating_kernel,
    blank,
    flat,
    inline_kernel,
    kernel,
    struct,
)
from pmpdae._kernels.method import Traits
from pmpdae._kernels.problem import (
    Problem,
)
from pmpdae._kernels.status import OK, SINGULAR_MASS
from pmpdae._schemes.dormand_prince.operators import (
    Operators,
    load_operators,
    new_operators,
)
from pmpdae._schemes.dormand_prince.tableau import (
    DENSE_STAGES,
    STABILITY_LIMIT,
    C,
)


@struct
class Explicit:
    """Vectors have length n + m. A state's last m entries are ν, and a force's are zero."""

    problem: Problem
    operators: Operators

    # The last attempt at a step.
    start: Vector  # S
    forces: Matrix
    known_forces: int  # the first so many
    start_time: float  # NaN if the forces are of no use to the next one
    end_time: float
    end: Vector
    pinned: Vector  # −B S, in the last m entries
    g: Vector  # likewise

    # The adjoint's.
    stage_bars: Matrix  # the cotangent of each stage's right side
    force_bar: Vector
    pinned_bar: Vector
    stiffness_bar: Vector
    scratch: Vector

    # What dense readings leave for the pullback of their step.
    has_readings: bool
    force_seeds: Matrix
    start_seed: Vector
    t_seed: float
    tau_seed: float


_blank_explicit = blank(Explicit)


@allocating_kernel
def setup(problem: Problem, traits: Traits) -> Explicit:
    traits.record_rows = DENSE_STAGES
    traits.error_order = 5
    traits.stability_limit = STABILITY_LIMIT
    traits.first_inner = C[2]
    traits.second_inner = C[3]
    size = problem.n + problem.m
    own = _blank_explicit()
    own.problem = problem
    own.operators = new_operators(problem)
    own.start = zeros(size)
    own.forces = zero_rows(DENSE_STAGES, size)
    own.end = zeros(size)
    own.stage_bars = zero_rows(DENSE_STAGES, size)
    own.force_bar = zeros(size)
    own.scratch = zeros(size)
    own.force_seeds = zero_rows(DENSE_STAGES, size)
    own.start_seed = zeros(size)
    if not problem.is_plain:
        own.pinned = zeros(size)
        own.g = zeros(size)
        own.pinned_bar = zeros(size)
    if problem.matrices.A.indices.size:
        own.stiffness_bar = zeros(ENTRIES)
    return own


@inline_kernel
def drop_seeds(own: Explicit) -> None:
    own.has_readings = False
    clear(flat(own.force_seeds))
    clear(own.start_seed)
    own.t_seed = own.tau_seed = 0.0


@kernel
def reset(own: Explicit, new_state: bool, new_force: bool) -> None:
    own.start_time = own.end_time = math.nan
    if new_force and own.has_readings:  # a failed adjoint has left them
        drop_seeds(own)


@kernel
def prepare(own: Explicit, tau: float) -> int:
    is_loaded = own.operators.version == own.problem.matrices.version
    return OK if is_loaded or load_operators(own.operators) else SINGULAR_MASS
