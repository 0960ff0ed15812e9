"""The explicit Runge–Kutta pair of Dormand and Prince, of orders 5 and 4.

With S = U + e and Fⱼ = f(t + cⱼτ, Wⱼ) − A Wⱼ, each stage is one solve with the mass:

    M (Wᵢ − S) + Bᵀνᵢ = τ Σⱼ aᵢⱼ Fⱼ,    B Wᵢ = g(t + cᵢτ)

The last stage has the weights b, and ends the step. Its force serves the error estimate, and then
as the first of the next step. A state within the step is one more stage, with weights bⱼ(θ).
"""

from pmpdae._kernels.method import Method
from pmpdae._schemes.base import AdaptiveScheme
from pmpdae._schemes.dormand_prince.backward import dense_pullback, pullback
from pmpdae._schemes.dormand_prince.forward import dense, step
from pmpdae._schemes.dormand_prince.state import prepare, reset, setup


class DormandPrince(AdaptiveScheme):
    """Dormand and Prince's explicit method: order 5, and the fastest where nothing is stiff.

    `DormandPrince()` chooses its steps by `rtol` and `atol`. It also takes `dt` or `grid`.
    """

    order = 5
    method = Method(setup, reset, prepare, step, pullback, dense, dense_pullback)
