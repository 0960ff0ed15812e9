"""What every scheme is: a step size, a noise order, and three kernels."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar


@dataclass(frozen=True)
class Scheme:
    """A randomized one-step method. Step k is perturbed by `sigma * dt**(p + 1/2) * xi[k]`.

    Parameters
    ----------
    dt : float
        The step size, in the problem's unit of time.
    p : float, optional
        The order of the noise. It defaults to the scheme's `order`, the most noise that leaves
        the rate of convergence as it is.
    """

    dt: float
    p: float | None = None

    order: ClassVar[int]
    _implicit: ClassVar[bool] = False  # in f
    _uses_slopes: ClassVar[bool] = False
    # prepare(matrices, dt), step(run, k, record) and step_pullback(run, k, record, bar)
    _kernels: ClassVar[tuple[Any, Any, Any]]

    def __post_init__(self) -> None:
        object.__setattr__(self, "dt", _positive("dt", self.dt))
        object.__setattr__(self, "p", _positive("p", self.order if self.p is None else self.p))

    @property
    def _noise_scale(self) -> float:
        return float(self.dt ** (float(self.p or self.order) + 0.5))


def _positive(name: str, value: Any) -> float:
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind in ("m", "M") or hasattr(value, "total_seconds"):
        raise TypeError(
            f"{name} is the time delta {value!r}. Give a number in the unit of your "
            "coefficients, such as delta / pd.Timedelta(hours=1)."
        )
    if not (isinstance(value, Real) or (kind in ("i", "u", "f") and value.ndim == 0)):
        raise TypeError(f"{name} must be a plain number, but is {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, but is {value}.")
    return float(value)


def require_scheme(scheme: Any) -> None:
    if not isinstance(scheme, Scheme):
        raise TypeError(
            f"scheme must be an instance such as pmpdae.Midpoint(dt=0.1), but is {scheme!r}."
        )


def refined(scheme: Scheme, factor: float) -> Scheme:
    return replace(scheme, dt=scheme.dt / factor)
