"""The outcome of a step check, in numbers and in words."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import xarray as xr

from pmpdae._kernels.linking import Vector
from pmpdae._ops.label import Solve

type Status = Literal["ok", "wide", "biased", "unreliable"]

# A shift of 0.3 leaves a 90 % interval with 88 %. A wider posterior has room for more.
TOLERANCE, WIDE_TOLERANCE = 0.3, 0.7
WIDE, NARROW = 1.25, 0.67


@dataclass(frozen=True)
class Comparison:
    """The fit beside an exact solver's, for each entry of each parameter."""

    shift: Vector
    error: Vector  # the shift's Monte Carlo standard error
    width: Vector

    @property
    def excess(self) -> Vector:
        """Above 1 where a shift is both too large and more than chance."""
        tolerance = np.minimum(TOLERANCE * np.fmax(self.width, 1), WIDE_TOLERANCE)
        chance = math.sqrt(4 + 2 * math.log(self.shift.size)) * self.error
        return np.abs(self.shift) / np.maximum(tolerance, chance)

    @property
    def status(self) -> Status:
        if self.excess.max() > 1 or self.width.min() < NARROW:
            return "biased"
        if not (np.abs(self.shift) + 3 * self.error).max() < 1:
            return "unreliable"
        return "wide" if self.width.max() > WIDE else "ok"


@dataclass(frozen=True, eq=False, repr=False)
class StepCheck:
    """The result of `check_step`.

    Attributes
    ----------
    ok : bool
        Whether the posterior can be trusted: the status is "ok" or "wide".
    status : str
        "ok"; "wide", for honest but wider than need be; "biased"; or "unreliable", if the check
        could not tell.
    shift : dict of float or array
        For each parameter, how far an exact solver would move its mean, in posterior standard
        deviations. NaN if there is no estimate. The solver's own σ and xi are left out.
    width : dict of float or array
        For each parameter, the width of its posterior over that with an exact solver, or NaN.
    suggested_dt : float
        A step at which the solver no longer matters; the present one, if that is so already.
        With several steps in the model it replaces the smallest, and the others shrink alike.
    verdict : str
    """

    status: Status
    shift: dict[str, Any]
    width: dict[str, Any]
    suggested_dt: float
    verdict: str
    _dataset: xr.Dataset = field(default_factory=xr.Dataset)

    @property
    def ok(self) -> bool:
        return self.status in ("ok", "wide")

    def __repr__(self) -> str:
        return self.verdict


def _by_name(template: xr.Dataset, flat: Vector) -> dict[str, Any]:
    parts = np.split(flat, np.cumsum([each.size for each in template.values()])[:-1])
    return {
        str(name): part.reshape(each.shape) if each.ndim else part.item()
        for (name, each), part in zip(template.items(), parts, strict=True)
    }


def _entry(template: xr.Dataset, place: Any) -> str:
    """The name of an entry of the flattened parameters, as ArviZ would give it."""
    for name, each in template.items():
        if place < each.size:
            index = zip(each.dims, np.unravel_index(place, each.shape), strict=True)
            labels = ", ".join(str(each[dim].values[k]) for dim, k in index)
            return f"{name}[{labels}]" if labels else str(name)
        place -= each.size
    raise IndexError(place)


def _finding(template: xr.Dataset, found: Comparison) -> str:
    largest = f"{np.abs(found.shift).max():.2f} posterior standard deviations"
    if found.status == "ok":
        return f"The step is fine: an exact solver would move no parameter by more than {largest}."
    if found.status == "wide":
        return (
            "The posterior is honest, but wider than it need be: with an exact solver, that of "
            f"{_entry(template, found.width.argmax())} would be {found.width.max():.1f} times "
            f"narrower, and no parameter would move by more than {largest}."
        )
    if found.excess.max() <= 1:
        return (
            "The step is too coarse, and the posterior overconfident: with an exact solver, that "
            f"of {_entry(template, found.width.argmin())} would be {1 / found.width.min():.1f} "
            "times wider."
        )
    worst = (np.abs(found.shift) * (found.excess > 1)).argmax()
    return (
        "The step is too coarse, and the posterior biased: an exact solver would move "
        f"{_entry(template, worst)} {'up' if found.shift[worst] > 0 else 'down'} by "
        f"{abs(found.shift[worst]):.1f} posterior standard deviations."
    )


def judge(
    template: xr.Dataset,
    solves: list[Solve],
    found: Comparison | None,
    factor: float,
    doubt: str | None,
) -> StepCheck:
    """`template` is one draw of the parameters, and `factor` the least to divide the steps by."""
    if found is None:
        found = Comparison(*np.full((3, sum(each.size for each in template.values())), np.nan))
    elif found.status == "unreliable" and not doubt:
        doubt = "the trace has too few effective draws to measure a shift, so sample for longer"
    status = "unreliable" if doubt else found.status

    # A power of two keeps every grid point.
    factor, steps = 2 ** math.ceil(math.log2(factor)), [each.scheme.dt for each in solves]
    advice = " and ".join(
        f"dt = {dt / factor:.10g} in place of {dt:.10g}" for dt in sorted(set(steps))
    )
    verdict = f"The step could not be checked: {doubt}." if doubt else _finding(template, found)
    if factor > 1:
        verdict += {
            "wide": f" For a sharper one, refit with {advice}.",
            "biased": f" Refit with {advice}.",
            "unreliable": f" Try {advice}, and check again.",
        }[status]
    if factor >= 8 and any(each.role == "path" and each.scheme.order == 1 for each in solves):
        verdict += " A second-order scheme, or Observed, usually needs far fewer steps."

    shift, suggested = _by_name(template, found.shift), min(steps, default=math.nan) / factor
    dataset = template.copy(data=shift)
    ok = int(status in ("ok", "wide"))
    dataset.attrs = {"status": status, "ok": ok, "verdict": verdict, "suggested_dt": suggested}
    return StepCheck(status, shift, _by_name(template, found.width), suggested, verdict, dataset)
