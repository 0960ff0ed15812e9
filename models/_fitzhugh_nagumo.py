"""The constrained FitzHugh–Nagumo model of Altmann and Moradi."""

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import Numbers
from pmpdae._problem.pdae import PDAE
from pmpdae._types import Floats

type Parameter = float | Floats | TensorVariable


def fitzhugh_nagumo(
    a: Parameter = 0.2, b: Parameter = 0.2, c: Parameter = 3.0, *, u0: Numbers = (-1.0, 1.0)
) -> PDAE:
    """A neuron's voltage V and recovery R, tied together by a constraint.

        V' = c (V − V³/3 + R) − λ,    R' = −(V − a + b R) / c − λ,    V + R = sin t

    The defaults are the paper's. `u0` must sum to zero.
    """
    return PDAE(
        A=[[-c, -c], [1 / c, b / c]],
        B=[1, 1],
        f=lambda t, u: [-c / 3 * u[0] ** 3, a / c],
        g=pt.sin,
        u0=u0,
    )
