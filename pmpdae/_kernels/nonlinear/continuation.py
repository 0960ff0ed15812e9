"""A step's stages by way of those of shorter steps, where Newton's method alone goes astray.

It may where a front of latent heat or of water passes many nodes at once. The stages move
continuously with h, and are near the last state while h is small.
"""

from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.vectors import assign
from pmpdae._kernels.linking import Vector, allocating_kernel
from pmpdae._kernels.nonlinear.newton import newton_from, start_from
from pmpdae._kernels.nonlinear.stages import Stages
from pmpdae._kernels.status import NO_ROOT, OK

ITERATIONS = 60  # in each attempt
MOST_FAILURES = 24
SHRINKAGE = 0.25  # of the stride in h, after a failure
GROWTH = 2.0


@allocating_kernel
def newton_by_continuation(stages: Stages, U: Vector, X: Vector) -> int:
    """As `newton`, whose work its first attempt does."""
    whole = stages.h
    known = zeros(X.size)  # the stages for the share of h that is reached
    start_from(stages, U, known)
    reached = 0.0
    stride = 1.0
    failures = 0
    while reached < 1 and failures < MOST_FAILURES:
        share = min(reached + stride, 1.0)
        stages.h = share * whole
        assign(1.0, known, X)
        if newton_from(stages, U, X, U[:0], ITERATIONS) == OK:
            assign(1.0, X, known)
            reached = share
            stride *= GROWTH
        else:
            stride = SHRINKAGE * (share - reached)
            failures += 1
    stages.h = whole
    return OK if reached == 1 else NO_ROOT
