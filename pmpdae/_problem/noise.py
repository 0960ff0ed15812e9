"""The shapes Φ in which a problem takes the solver's noise."""

from contextlib import suppress
from numbers import Integral

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from pymc.distributions.distribution import support_point
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pmpdae._analysis.algebra import jacobian_at
from pmpdae._analysis.functions import Traced
from pmpdae._analysis.modes import slowest_modes
from pmpdae._graphs.arrays import Numbers, as_tensor, require_count
from pmpdae._graphs.evaluation import current_value, is_random, probe, shape_of, unknowns
from pmpdae._graphs.sample import Sample
from pmpdae._problem.parts import Parts
from pmpdae._types import Array

type Noise = int | Numbers | sp.sparray | None


def noise_shapes(noise: Noise, parts: Parts, traced: Traced) -> TensorVariable | None:
    """Of shape (n, r), or None for independent noise in each state."""
    if noise is None:
        return None
    if isinstance(noise, Integral | float):
        require_count("noise, unless it is a matrix,", noise, 1)
        return pt.constant(_modes(int(noise), parts, traced))
    shapes = as_tensor("noise", noise.toarray() if sp.issparse(noise) else noise)  # type: ignore[union-attr]
    shape = shape_of(shapes)
    if len(shape) != 2 or shape[0] != parts.n or not shape[1]:
        raise ValueError(
            f"noise must be a number of modes, or a matrix of shape (n, r) = ({parts.n}, r) with "
            f"one shape in each column, but has shape {shape}."
        )
    if (present := current_value(shapes)) is not None and not present.any():
        raise ValueError("noise holds nothing but zeros. For no noise, use sigma=0.")
    return pt.specify_shape(shapes, shape)


def _centres(graphs: list[Variable]) -> dict[Variable, Array]:
    """Of the priors, where they have one. A draw from a vague prior could be anything."""
    centres = {}
    for variable in filter(is_random, unknowns(graphs)):
        with suppress(NotImplementedError):
            if found := probe([support_point(variable)]):
                centres[variable] = found[0]
    return centres


def _first(values: Array) -> Array:
    """The vector of a batch's first member."""
    return np.asarray(values[(0,) * (values.ndim - 1)], float)


def _linearised(parts: Parts, traced: Traced) -> list[sp.csr_array]:
    """A − ∂f/∂u, M and B, at the start and at the centres of the priors."""
    f, matrices = traced.f, (parts.A, parts.M, parts.B)
    graphs = [parts.u0, *(each._values for each in matrices), *([] if f is None else [f])]
    centres = _centres(graphs)
    start = _first(Sample(centres)[parts.u0])
    sample = Sample(centres | {traced.t: parts.t0, traced.u: start})
    K, M, B = (each._pattern.matrix(_first(sample[each._values])) for each in matrices)
    if f is not None and parts.functions.jacobian.places.size:
        with suppress(NotImplementedError):  # f has no derivative
            J = jacobian_at(f[(0,) * (f.ndim - 1)], traced.u, parts.functions.jacobian, sample)
            J.data[~np.isfinite(J.data)] = 0.0
            K = K - J
    return [K, M, B]


def _modes(count: int, parts: Parts, traced: Traced) -> Array:
    """Divided by √count, so that the noise has a mean square of 1 in the norm of M."""
    K, M, B = _linearised(parts, traced)
    remedy = "Pass the shapes themselves, as a matrix of shape (n, r)."
    if not (K.count_nonzero() and M.count_nonzero() and np.isfinite(K.data).all()):
        raise ValueError(
            f"noise={count} asks for the slowest modes, but at the start A − ∂f/∂u or M is zero "
            f"or not finite, so there are none. {remedy}"
        )
    if count > parts.n - parts.m:
        raise ValueError(
            f"noise={count} asks for more modes than the {parts.n - parts.m} in ker B."
        )
    try:
        modes = slowest_modes(K, M, B, count)
    except (RuntimeError, np.linalg.LinAlgError) as error:
        raise ValueError(f"The modes for noise={count} were not found: {error}. {remedy}") from None
    if modes.shape[1] < count:
        raise ValueError(f"noise={count} asks for more modes than the {modes.shape[1]} with mass.")
    return modes / np.sqrt(count)
