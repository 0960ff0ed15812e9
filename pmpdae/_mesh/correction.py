"""What takes a coarse mesh's readings to an exact mesh's, and the allowance for what is left.

The sizes below were settled on the shaping problems of docs/mesh-coverage.md.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmpdae._mesh.order import (
    contraction,
    fastest_order,
    observed_order,
    remaining_share,
    trusted_order,
)
from pmpdae._types import Floats, Ints

ASSUMED_ORDER = 1.5  # with one finer mesh: between a smooth problem's and a singular one's
DOUBTED_SHARE = 0.4  # of what extrapolation adds, since the order drifts from mesh to mesh
ROUGH_FACTOR = 2.0  # on the irregular part, for the error of each sensor by itself
POOLED_SHARE = 0.1  # of the mean rough variance goes to all: a sensor's own may vanish by chance
SHAPES = 2


class Correction(NamedTuple):
    """An exact mesh reads about

        coarse(x) + offset + (x − anchor) @ slopes + factors @ shapes + rough × noise,

    where `factors` and each sensor's `noise` are standard normal.
    """

    offset: Floats  # (..., reading)
    slopes: Floats  # (..., unknown, reading)
    shapes: Floats  # (..., SHAPES, reading)
    rough: Floats  # (..., reading)
    order: Floats  # (..., 1): as observed, or NaN with one finer mesh
    share: Floats  # (..., 1): of the last refinement's change, which is still to come


def extrapolated[T: Floats](finer: T, finest: T, share: T) -> T:
    return finest + share * (finest - finer)  # type: ignore[return-value]


def _rms(x: Floats) -> Floats:
    return np.sqrt(np.mean(x**2, axis=-1, keepdims=True))


def correction(
    readings: Sequence[Floats],
    slopes: Sequence[Floats],
    sd: Floats,
    refinements: Sequence[float],
    repeats: Ints | int = 1,
) -> Correction:
    """From two meshes or more, at the anchor. Leading dimensions are separate fits.

    The last change between meshes is split in two. The part that repeats the change before it, at
    the observed order, is extrapolated. The rest is *irregular*: it comes from sensors between
    nodes, from features that cut through cells, and from terms of another order.

    Parameters
    ----------
    readings : arrays of shape (..., reading)
        On each mesh, from the coarsest.
    slopes : arrays of shape (..., unknown, reading)
        Their derivatives. Only the first and the last two are used.
    sd : array of shape (..., reading)
        Of the readings' noise, which makes readings in different units comparable.
    repeats : int or array of shape (reading,)
        How often each reading's sensor is read. Its error persists, and so must not average out.
    """
    change = readings[-1] - readings[-2]
    if len(readings) > 2:
        earlier = readings[-2] - readings[-3]
        order = observed_order(_rms(earlier / sd), _rms(change / sd), refinements)
        trusted = trusted_order(order, refinements)
        share = remaining_share(trusted, refinements)
        unexplained = change - contraction(trusted, refinements) * earlier
        irregular = unexplained * remaining_share(fastest_order(refinements), refinements)
    else:  # nothing shows that any of the change is regular
        order = np.full((*change.shape[:-1], 1), np.nan)
        share = np.full_like(order, remaining_share(ASSUMED_ORDER, refinements))
        irregular = share * change

    pooled = np.sqrt(POOLED_SHARE) * sd * _rms(irregular / sd)
    return Correction(
        offset=extrapolated(readings[-2], readings[-1], share) - readings[0],
        slopes=extrapolated(slopes[-2], slopes[-1], share[..., None]) - slopes[0],
        shapes=np.stack([DOUBTED_SHARE * share * change, irregular], axis=-2),
        rough=ROUGH_FACTOR * np.sqrt(repeats) * np.hypot(irregular, pooled),
        order=order,
        share=share,
    )
