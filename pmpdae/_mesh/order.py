"""How fast results converge on ever finer meshes, and how much is left beyond the finest.

A *refinement* is the factor by which cells shrink from one mesh to the next. An error that falls as
hᵖ has the order p.
"""

import math
from collections.abc import Sequence

import numpy as np

from pmpdae._types import Floats

# A slower order is taken for a sign of meshes that are too coarse to show any.
SLOWEST_ORDER = 0.75
# A faster one is not relied on: it is often two terms that cancel for a while.
FASTEST_ORDER = 2.0
_ORDERS = np.geomspace(1e-2, 1e2, 2001)  # a table to invert `contraction` by


def contraction(order: Floats | float, refinements: Sequence[float]) -> Floats:
    """The change that the last refinement makes, over that of the one before."""
    *_, before, last = refinements
    return (1 - np.power(last, -order)) / (np.power(before, order) - 1)


def observed_order(
    before: Floats | float, last: Floats | float, refinements: Sequence[float]
) -> Floats:
    """From the sizes of the changes that the last two refinements made. About 0 if they grow."""
    ratio = np.divide(last, np.maximum(before, np.finfo(float).tiny ** 0.5))
    return np.interp(-ratio, -contraction(_ORDERS, refinements), _ORDERS)


def fastest_order(refinements: Sequence[float]) -> float:
    """A mesh that is refined only where it matters may gain as much as by halving every cell."""
    return FASTEST_ORDER / min(math.log2(refinements[-1]), 1)


def trusted_order(observed: Floats | float, refinements: Sequence[float]) -> Floats:
    return np.clip(observed, SLOWEST_ORDER, fastest_order(refinements))


def remaining_share(order: Floats | float, refinements: Sequence[float]) -> Floats:
    """Richardson's: the finest mesh's error, as a multiple of the change that led to it."""
    return 1 / (np.power(refinements[-1], order) - 1)
