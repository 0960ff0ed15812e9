"""Sparse factors of one pattern, kept for when their matrix comes again.

A solve returns to the same step after each reading or knot between its nodes, and its adjoint
takes every step once more. When the shelf is full, the factors that were used longest ago go.
"""

import math
from typing import Annotated

from numba import types

from pmpdae._kernels.linear.factors import Factors, factors_like, stored_numbers
from pmpdae._kernels.linking import Variable, allocating_kernel, struct

# The numbers that real factors may take on a shelf: 128 MB. Complex ones may take twice as many.
SHELF_LIMIT = Variable("shelf_limit", 2**24)
FEWEST_KEPT = 2  # whatever their size: the usual step, and one that is cut short
MOST_KEPT = 48  # more than a ladder has rungs
ROUNDED_APART = 1e-12  # two values of β this near to each other are one


@struct
class Kept:
    """Factors, and the matrix αM + β(A − J) that they belong to."""

    factors: Factors
    alpha: float
    beta: float  # NaN while they hold nothing
    version: int  # of A, M and B
    jacobian: int  # its number, which the caller counts
    last_use: int


@struct
class Shelf:
    kept: Annotated[list[Kept], types.List(Kept.numba_type)]
    chosen: Kept
    clock: int


@allocating_kernel
def new_shelf(factors: Factors) -> Shelf:
    first = Kept(factors, math.nan, math.nan, -1, 0, 0)
    return Shelf([first], first, 0)


@allocating_kernel
def _choose(shelf: Shelf, kept: Kept) -> None:
    shelf.clock += 1
    shelf.chosen = kept
    kept.last_use = shelf.clock


@allocating_kernel
def find(shelf: Shelf, alpha: float, beta: float, version: int, jacobian: int) -> bool:
    """Whether these factors are there. If so, they are now the chosen ones."""
    for kept in shelf.kept:
        same_terms = kept.alpha == alpha and kept.version == version and kept.jacobian == jacobian
        if same_terms and abs(kept.beta - beta) <= ROUNDED_APART * beta:
            _choose(shelf, kept)
            return True
    return False


@allocating_kernel
def vacate(shelf: Shelf, version: int) -> None:
    """Choose room for new factors: that of useless ones, or new room, or that of the oldest."""
    oldest = shelf.chosen
    numbers = 0
    for kept in shelf.kept:
        if math.isnan(kept.beta) or kept.version != version:
            oldest = kept
            break
        numbers += stored_numbers(kept.factors)
        if kept.last_use < oldest.last_use:
            oldest = kept
    else:
        count = len(shelf.kept)
        fits = numbers + numbers // count <= SHELF_LIMIT() and count < MOST_KEPT
        if fits or count < FEWEST_KEPT:
            oldest = Kept(factors_like(oldest.factors), math.nan, math.nan, -1, 0, 0)
            shelf.kept.append(oldest)
    oldest.beta = math.nan
    _choose(shelf, oldest)
