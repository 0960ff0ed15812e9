"""From the posterior on the finest mesh to that on an exact one, and when to doubt the way."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmpdae._check.comparison import TOLERANCE, Comparison
from pmpdae._check.convergence import NEGLIGIBLE
from pmpdae._kernels.linking import Matrix, Vector
from pmpdae._mesh.order import (
    FASTEST_ORDER,
    SLOWEST_ORDER,
    observed_order,
    remaining_share,
    trusted_order,
)

CAUTIOUS_ORDER = 1.0  # assumed with one finer mesh: corners and jumps rarely make it slower
# The most that a corrected posterior may owe to extrapolation, in its standard deviations. An order
# that is not nearly 2 betrays terms of several orders, and the slowest may be hidden in the rest.
MOST_EXTRAPOLATED = 1.5
MOST_EXTRAPOLATED_IF_MIXED = 0.5
ORDER_TOLERANCE = 0.2
PASSES = ("ok", "wide")


class MeshOutcome(NamedTuple):
    comparison: Comparison | None = None  # with an exact mesh
    order: float = math.nan  # as observed
    factor: float = math.nan  # by which to shrink the cells
    doubt: str | None = None


class Cloud(NamedTuple):
    """Weighted points of a posterior, untransformed and in the fit's standard deviations."""

    values: Matrix
    weights: Vector

    def _centred[T: (Vector, Matrix)](self, rows: T) -> T:
        return rows - self.weights @ rows

    def spread(self, log_ratio: Vector) -> float:
        """To first order, the largest shift in any direction that this change of density causes."""
        return math.sqrt(self.weights @ self._centred(log_ratio) ** 2)

    def response(self, log_ratio: Vector) -> tuple[Vector, Vector]:
        """The shift of each entry, to first order, and its Monte Carlo error.

        It is their covariance, which is exact for a normal posterior that only moves, however far.
        """
        products = self._centred(self.values) * self._centred(log_ratio)[:, None]
        return self.weights @ products, np.sqrt(self.weights**2 @ self._centred(products) ** 2)


def _factor(comparison: Comparison, shift: Vector, order: float) -> float:
    """By which cells must shrink for this shift to be negligible, also in a narrower posterior."""
    worst = (np.abs(shift) * np.fmax(comparison.width, 1)).max()
    return max((worst / NEGLIGIBLE) ** (1 / order), 1.0)


def beyond_finest(
    finest: Comparison, cloud: Cloud, densities: Matrix, refinements: Sequence[float]
) -> MeshOutcome:
    """For a fit on the first mesh alone.

    Parameters
    ----------
    finest : Comparison
        Of the fit with the posterior on the finest mesh.
    cloud : Cloud
        Of that posterior.
    densities : array of shape (mesh, point)
        The log densities there, on the last two or three meshes.
    """
    changes = np.diff(densities, axis=0)
    observed, order = math.nan, CAUTIOUS_ORDER
    if len(changes) > 1:
        before, last = map(cloud.spread, changes)
        observed = float(observed_order(before, last, refinements))
        order = float(trusted_order(observed, refinements))
    share = remaining_share(order, refinements)
    shift, error = cloud.response(changes[-1])
    exact = Comparison(
        finest.shift + share * shift, np.hypot(finest.error, share * error), finest.width
    )
    if exact.status not in PASSES:
        return MeshOutcome(exact, observed, max(_factor(exact, exact.shift, order), 1.5))

    # Changes that cancel, or that do not shrink, are no sign of a small error.
    unsettled = np.abs(share * shift) - 2 * share * error
    if unsettled.max() > (NEGLIGIBLE if observed < SLOWEST_ORDER else TOLERANCE):
        doubt = "the posterior does not settle on these meshes, so add a finer one"
        return MeshOutcome(exact, observed, doubt=doubt)
    return MeshOutcome(exact, observed, 1.0)


def beyond_correction(live: Comparison, extrapolated: Vector, order: float) -> MeshOutcome:
    """For a fit that finer meshes have corrected.

    Parameters
    ----------
    live : Comparison
        Of the fit with the posterior that solves on every mesh at every point.
    extrapolated : array of shape (entry,)
        How far extrapolation beyond the finest mesh has moved that posterior.
    order : float
        That the readings showed, or NaN.
    """
    most = np.abs(extrapolated).max()
    mixed = abs(order - FASTEST_ORDER) > ORDER_TOLERANCE
    limit = MOST_EXTRAPOLATED_IF_MIXED if mixed else MOST_EXTRAPOLATED
    if live.status in PASSES and most > limit:
        doubt = (
            f"the correction held, but extrapolation beyond the finest mesh moves the posterior by "
            f"{most:.1f} of its standard deviations, so add a finer mesh to confirm that"
        )
        return MeshOutcome(live, order, doubt=doubt)
    return MeshOutcome(live, order, 1.0 if live.status in PASSES else 2.0)
