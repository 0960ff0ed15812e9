"""The constrained semilinear heat equation of Altmann and Moradi."""

import numpy as np
import scipy.sparse as sp

from pmpdae._graphs.arrays import Numbers, require_count
from pmpdae._graphs.operator import Operator
from pmpdae._problem.pdae import PDAE


def heat(n: int = 100, kappa: Numbers = 1.0) -> PDAE:
    """Finite differences at x = i / (n + 1), i = 1 … n, with u = 0 at both ends of (0, 1).

        u' = κ u_xx + u² − λ sin(πx),    ∫ u sin(πx) dx = t,    u(0) = sin³(2πx)

    A `kappa` with dimensions gives a batch. The multiplier is (n + 1) λ.
    """
    require_count("n", n, 2)
    h = 1 / (n + 1)
    x = h * np.arange(1, n + 1)
    laplacian = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) / h**2
    u0 = np.sin(2 * np.pi * x) ** 3
    return PDAE(
        A=Operator(laplacian) * kappa,
        B=h * np.sin(np.pi * x),
        f=lambda t, u: u**2,
        g=lambda t: t,
        u0=u0,
    )
