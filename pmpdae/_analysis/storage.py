"""The pattern of a storage's slope, and whether the equations determine the states with it."""

import numpy as np
import scipy.sparse as sp
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pmpdae._analysis.algebra import Algebra, is_regular_on
from pmpdae._analysis.sparsity import sparsity
from pmpdae._graphs.operator import Pattern
from pmpdae._graphs.sample import Sample


def slope_pattern(storage: TensorVariable, u: TensorVariable, sample: Sample) -> Pattern:
    if u not in ancestors([storage]):
        raise ValueError(
            "storage must be a function of u, but does not depend on it. A capacity that does not "
            "follow the state belongs in M."
        )
    found = sparsity(storage, u, sample)
    if found.near is not None:
        raise ValueError(
            "storage(u) ties many states together, as a sum or a mean does. Make that quantity a "
            "state of its own, and define it by a zero row of M."
        )
    return found.pattern


def capacity_pattern(M: Pattern, S: Pattern) -> Pattern:
    """That of the product M S."""
    rows, columns = (M.matrix() @ S.matrix()).nonzero()
    return Pattern(M.shape, np.sort(rows.astype(np.int64) * M.shape[1] + columns))


def require_zero_rows(algebra: Algebra) -> None:
    """An instant's step can tell an algebraic equation only if no mass has to cancel in it."""
    if algebra.index == 2:
        raise ValueError(
            "With storage, the algebraic equations must have index 1, but these have index 2. "
            "Move the equations that hold no algebraic state into B."
        )
    if np.diff(algebra.equations.rows.indptr).max() > 1:
        raise ValueError(
            "With storage, each algebraic equation must be a row of M that is zero, but here rows "
            "of M cancel each other. Combine those equations so that one has no derivative."
        )


def require_determined(C: sp.csr_array, B: sp.csr_array, K: sp.csr_array) -> None:
    """That the equations without a capacity C fix the states without one. K is A − ∂f/∂u."""
    rows, columns = (abs(C).sum(axis) == 0 for axis in (1, 0))
    if not 0 < rows.sum() == columns.sum():
        return
    if not is_regular_on(C + sp.diags_array(1.0 * rows) @ K, B):
        states = ", ".join(map(str, np.flatnonzero(columns)[:8]))
        raise ValueError(
            f"The slope of storage vanishes at u0 in the states {states}"
            f"{', …' * bool(columns.sum() > 8)}, and their equations do not determine them, as in "
            "a saturated column with no prescribed head. Prescribe one of them in B, start where "
            "the slope is positive, or add a small one, as a specific storage is."
        )
