"""What every scheme is: a way to choose its steps, a noise order, and its kernels."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from numbers import Integral, Real
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import as_array
from pmpdae._kernels.linking import Vector
from pmpdae._kernels.method import Method
from pmpdae._problem.grid import STEP_LIMIT
from pmpdae._types import Floats

FINEST_RTOL = 1e-13


@dataclass(frozen=True, repr=False)
class Scheme:
    """A randomized one-step method. Step k is perturbed by `sigma * dt**(p + 1/2) * xi[k]`.

    Parameters
    ----------
    dt : float
        The step size, in the problem's unit of time.
    p : float, optional
        The order of the noise. It defaults to the scheme's `order`, the most noise that leaves
        the rate of convergence as it is.
    grid : array, in place of `dt`
        Increasing times from t0 on, to step between. The noise then takes their mean step as dt.
    divisions : int, default 1
        A step that a switch or an event cuts short is taken in so many equal parts. Where those
        lie closer together than `dt`, only this makes the solve more accurate.
    """

    dt: float | None = None
    p: float | None = None
    _: KW_ONLY
    grid: ArrayLike | None = None
    rtol: float | None = field(default=None, init=False)
    atol: ArrayLike | None = field(default=None, init=False)
    divisions: int = 1

    order: ClassVar[int]
    method: ClassVar[Method]
    storage_method: ClassVar[Method | None] = None  # for a problem with storage, if it takes one

    def __post_init__(self) -> None:
        given = [name for name in ("dt", "grid", "rtol") if getattr(self, name) is not None]
        if len(given) != 1:
            raise TypeError(
                f"{type(self).__name__} takes exactly one of dt and grid, but got "
                f"{' and '.join(given) or 'neither'}. For steps chosen by rtol and atol, give "
                "Radau or DormandPrince neither."
            )
        self._set("p", _positive("p", self.order if self.p is None else self.p))
        if not (isinstance(self.divisions, Integral) and self.divisions > 0):
            raise ValueError(f"divisions must be a positive integer, but is {self.divisions!r}.")
        if self.adaptive and self.divisions > 1:
            raise TypeError("divisions serves dt and grid. Tolerances divide steps by themselves.")
        if self.dt is not None:
            self._set("dt", _positive("dt", self.dt))
        if self.grid is not None:
            self._set("grid", _increasing(self.grid))

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        name, t = type(self).__name__, self.points
        if self.adaptive:
            many = isinstance(self.atol, tuple) and len(self.atol) > 4
            return f"{name}(rtol={self.rtol}, atol={'…' if many else self.atol})"
        steps = f"dt={self.dt}"
        if self.grid is not None:
            steps = f"grid=<{t.size - 1} steps, {t[0]:g} to {t[-1]:g}>"
        divided = f", divisions={self.divisions}" if self.divisions > 1 else ""
        return f"{name}({steps}, p={self.p}{divided})"

    @property
    def adaptive(self) -> bool:
        """Whether it chooses its steps anew for each solve, by `rtol` and `atol`."""
        return self.rtol is not None

    @cached_property
    def points(self) -> Vector:
        """The given grid as an array, or an empty one."""
        return np.array(() if self.grid is None else self.grid, float)


@dataclass(frozen=True, repr=False)
class AdaptiveScheme(Scheme):
    """A scheme that estimates its error. With neither `dt` nor `grid`, it chooses its steps.

    Parameters
    ----------
    dt, p, grid, divisions
        As for the other schemes. Solver noise needs one of `dt` and `grid`: see `adapt`.
    rtol : float, default 1e-6
    atol : float or array of shape (n,), default 1e-8
        Each step's error is held below atol + rtol |u|.
    max_steps : int
        A solve that needs more fails, and a sampler rejects its proposal.
    """

    _: KW_ONLY
    rtol: float | None = None
    atol: ArrayLike | None = None
    max_steps: int = 100_000

    def __post_init__(self) -> None:
        if (self.dt is None and self.grid is None) or not (self.rtol is self.atol is None):
            self._set("rtol", _positive("rtol", 1e-6 if self.rtol is None else self.rtol))
            atol = as_array("atol", 1e-8 if self.atol is None else self.atol)
            if atol.ndim > 1 or not (atol.size and atol.min() > 0):
                raise ValueError(f"atol must be positive, once or for each state, but is {atol}.")
            self._set("atol", tuple(atol.tolist()) if atol.ndim else float(atol))
            if not FINEST_RTOL <= (self.rtol or 0) < 1:
                raise ValueError(f"rtol must be from {FINEST_RTOL} up to 1, but is {self.rtol}.")
        if not (isinstance(self.max_steps, Integral) and 0 < self.max_steps <= STEP_LIMIT):
            raise ValueError(f"max_steps must be from 1 to {STEP_LIMIT:,}, not {self.max_steps!r}.")
        super().__post_init__()


def _positive(name: str, value: object) -> float:
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind in ("m", "M") or hasattr(value, "total_seconds"):
        raise TypeError(
            f"{name} is the time delta {value!r}. Give a number in the unit of your "
            "coefficients, such as delta / pd.Timedelta(hours=1)."
        )
    if not (
        isinstance(value, Real) or (kind in ("i", "u", "f") and getattr(value, "ndim", 1) == 0)
    ):
        hint = " For uneven steps, pass grid=." * (name == "dt" and hasattr(value, "__len__"))
        raise TypeError(f"{name} must be a plain number, but is {value!r:.60}.{hint}")
    number = float(value)  # type: ignore[arg-type]
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, but is {value}.")
    return number


def _increasing(grid: ArrayLike) -> tuple[float, ...]:
    points = as_array("grid", grid)
    if points.ndim != 1 or points.size < 2:
        raise ValueError(
            f"grid must be a vector of two times or more, but has shape {points.shape}."
        )
    for k in np.flatnonzero(np.diff(points) <= 0)[:1]:
        raise ValueError(
            f"grid must increase, but {points[k]:g} at index {k} is followed by "
            f"{points[k + 1]:g}. Pass it through np.unique."
        )
    return tuple(points.tolist())


def require_scheme(scheme: object) -> None:
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be an instance such as pmpdae.Radau(), but is {scheme!r}.")


def mean_step(scheme: Scheme) -> float:
    if scheme.adaptive:
        raise ValueError(
            f"Solver noise needs a fixed number of steps, but {scheme} chooses them anew for each "
            "solve. Freeze them with pmpdae.adapt(problem, scheme, times), or pass dt or grid."
        )
    return scheme.dt or float(np.ptp(scheme.points) / (scheme.points.size - 1))


def noise_scale(scheme: Scheme) -> float:
    """What multiplies σ xi."""
    return float(mean_step(scheme) ** ((scheme.p or scheme.order) + 0.5))


def with_rtol(scheme: Scheme, rtol: float) -> Scheme:
    """atol changes by the same factor, also where rounding holds rtol back."""
    assert scheme.rtol is not None
    atol = np.multiply(scheme.atol or 0, rtol / scheme.rtol)
    return replace(scheme, rtol=max(rtol, FINEST_RTOL), atol=atol)


def refined(scheme: Scheme, factor: int) -> Scheme:
    """With each step divided by `factor`, or with tolerances to about that effect."""
    if scheme.rtol is not None:
        return with_rtol(scheme, scheme.rtol / factor**5)
    divisions = scheme.divisions * factor
    if scheme.dt is not None:
        return replace(scheme, dt=scheme.dt / factor, divisions=divisions)
    points = scheme.points
    inner = points[:-1, None] + np.diff(points)[:, None] * (np.arange(factor) / factor)
    return replace(scheme, grid=np.unique(np.append(inner, points[-1])), divisions=divisions)


def extrapolants[T: (Floats, TensorVariable)](scheme: Scheme, paths: Sequence[T]) -> list[T]:
    """Richardson's, of each pair among solutions with ever half the step."""
    return [fine + (fine - coarse) / (2**scheme.order - 1) for coarse, fine in pairwise(paths)]


def extended(scheme: Scheme, t_end: float) -> Scheme:
    """With a grid continued to t_end, by the longest of its last three steps.

    That changes its mean step, so take `noise_scale` from the scheme as it was.
    """
    if scheme.grid is None or t_end <= scheme.points[-1]:
        return scheme
    last, step = scheme.points[-1], np.diff(scheme.points)[-3:].max()
    count = math.ceil((t_end - last) / step * (1 + 1e-12))
    if count > STEP_LIMIT:
        raise ValueError(f"Continuing the grid to t = {t_end:g} takes {count:,} steps: too many.")
    return replace(scheme, grid=np.append(scheme.points, last + step * np.arange(1, count + 1)))
