"""The law of the readings: each is normal, given the one that its sensor took before."""

import math
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmpdae._graphs.evaluation import fold


class Links(NamedTuple):
    """How errors carry over from one reading of a sensor to its next."""

    order: TensorVariable  # sorts the flattened readings by sensor, and then by time
    previous: TensorVariable  # for each reading, the flat index of the one before it in that order
    carry: TensorVariable  # the factor on the error of that one; zero for a sensor's first


class Innovations(NamedTuple):
    """Tensors in the shape of the readings. With no links, their errors are independent."""

    mean: TensorVariable
    sd: TensorVariable  # of what is new in each error
    links: Links | None = None

    def new_part(self, error: TensorVariable) -> TensorVariable:
        """What the error of the reading before does not explain."""
        if self.links is None:
            return error
        return error - self.links.carry * error.ravel()[self.links.previous]

    def accumulated(self, new: TensorVariable) -> TensorVariable:
        """The inverse of `new_part`."""
        if self.links is None:
            return new
        order, _, carry = self.links
        errors = pytensor.scan(
            lambda factor, fresh, before: factor * before + fresh,
            sequences=[carry.ravel()[order], new.ravel()[order]],
            outputs_info=pt.zeros((), new.dtype),
            return_updates=False,
        )
        return pt.zeros_like(errors)[order].set(errors).reshape(new.shape)

    def log_density(
        self, readings: TensorVariable, allowance: TensorVariable | float = 0.0
    ) -> TensorVariable:
        """Of each reading, with the variance `allowance` added to that of its new part."""
        variance = self.sd**2 + allowance
        square = self.new_part(readings - self.mean) ** 2
        return -(square / variance + pt.log(variance) + math.log(2 * math.pi)) / 2


def _sorting(x: TensorVariable) -> TensorVariable:
    """An argsort of integers raises when a gradient passes it, as that of unknown times does."""
    return pt.argsort(x.astype("float64"))


def correlated(
    mean: TensorVariable,
    sd: TensorVariable,
    times: TensorVariable,
    series: TensorVariable,
    correlation_time: TensorVariable,
) -> Innovations:
    """Errors whose correlation is exp(−Δt / correlation_time) within each series.

    Such errors are Markov, so their density is a product over neighbours in time. All arguments
    have one shape; `series` numbers the sensors of all members of a batch.
    """
    rank = _sorting(_sorting(times.ravel()))
    order = fold(_sorting(series.ravel() * rank.size + rank))
    place = _sorting(order).reshape(mean.shape if None in mean.type.shape else mean.type.shape)
    previous = fold(order[pt.maximum(place - 1, 0)])
    follows = fold((place > 0) & pt.eq(series.ravel()[previous], series))
    # A sensor's first reading gets a harmless gap, so that no gradient is NaN.
    decay = (
        fold(pt.switch(follows, times - times.ravel()[previous], np.float64(1))) / correlation_time
    )
    carry = pt.switch(follows, pt.exp(-decay) * sd / sd.ravel()[previous], 0)
    fresh = pt.switch(follows, pt.sqrt(-pt.expm1(-2 * decay)), pt.sign(correlation_time))
    return Innovations(mean, sd * fresh, Links(order, previous, carry))
