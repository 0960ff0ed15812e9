"""The outcome of a step check, in numbers and in words."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from pmpdae._check.anchors import Remark
from pmpdae._check.comparison import Comparison, Status
from pmpdae._check.wording import ByName, Words, by_name, finding
from pmpdae._ops.label import Solve
from pmpdae._problem.pdae import parts_of
from pmpdae._schemes.base import Scheme, mean_step, refined, with_rtol


class Outcome(NamedTuple):
    comparison: Comparison | None = None
    factor: float = 1  # the least to divide the steps by
    doubt: str | None = None
    stalled: bool = False  # whether finer steps came no nearer to the exact solution
    remark: Remark | None = None  # on an anchor

    @property
    def halved(self) -> int:
        """The factor as a power of two, which keeps every grid point."""
        return 1 << math.ceil(math.log2(self.factor))


_STEP = Words("The step", "is fine", "is too coarse", "exact time stepping")
_TOLERANCES = Words("The tolerances", "are fine", "are too loose", "exact time stepping")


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
        For each parameter, how far exact time stepping would move its mean, in posterior standard
        deviations. NaN if there is no estimate. The solver's own σ and xi are left out.
    width : dict of float or array
        For each parameter, the width of its posterior over that with exact time stepping, or NaN.
    suggested_dt : float
        A step at which the solver no longer matters; the present one, if that is so already.
        With several steps in the model it replaces the smallest, and the others shrink alike.
        For a grid it is the mean step, and with tolerances NaN.
    verdict : str
    suggested_rtol : float
        The same for the tightest rtol, or NaN without tolerances. atol shrinks alike.
    suggested_scheme : scheme
        With that step, grid or tolerances, to refit with.
    suggested_anchor : dict or None
        For `Observed(..., anchor=)`, if the verdict says that its anchor is at fault.
    """

    status: Status
    shift: ByName
    width: ByName
    suggested_dt: float
    verdict: str
    suggested_rtol: float = math.nan
    suggested_scheme: Scheme | None = None
    _dataset: xr.Dataset = field(default_factory=xr.Dataset)
    suggested_anchor: ByName | None = None

    @property
    def ok(self) -> bool:
        return self.status in ("ok", "wide")

    def __repr__(self) -> str:
        return self.verdict


def _suggestion(scheme: Scheme, factor: int, solves: list[Solve]) -> Scheme:
    if factor == 1:
        return scheme
    if scheme.rtol is not None:
        return with_rtol(scheme, float(f"1e{math.floor(math.log10(scheme.rtol / factor**5))}"))
    problems = [parts_of(each.problem) for each in solves if each.scheme == scheme]
    if any(each.has_switches or each.has_events for each in problems):
        return refined(scheme, factor)
    return replace(refined(scheme, factor), divisions=scheme.divisions)  # no step is cut


def _change(scheme: Scheme, new: Scheme, factor: int) -> str:
    divided = f", and divisions = {new.divisions}" * (new.divisions != scheme.divisions)
    if scheme.dt is not None:
        return f"dt = {new.dt:.10g} in place of {scheme.dt:.10g}{divided}"
    if scheme.rtol is None:
        return f"each of the grid's {scheme.points.size - 1} steps divided by {factor}{divided}"
    atol = "atol smaller alike" if isinstance(new.atol, tuple) else f"atol = {new.atol:.3g}"
    return f"rtol = {new.rtol:.3g} in place of {scheme.rtol:.3g}, and {atol}"


def _advice(status: Status, solves: list[Solve], schemes: list[Scheme], outcome: Outcome) -> str:
    factor = outcome.halved
    texts = [_change(each, _suggestion(each, factor, solves), factor) for each in schemes]
    changes = " and ".join(dict.fromkeys(texts))
    advice = {
        "wide": f" For a sharper one, refit with {changes}.",
        "biased": f" Refit with {changes}.",
        "unreliable": f" Try {changes}, and check again.",
    }[status]
    if outcome.stalled:
        return advice + (
            " That may not suffice, since somewhat finer steps came no nearer to the exact "
            "solution. If f or g holds a narrow pulse, let Radau() choose the steps. Should that "
            "miss it too, stop on its peak with an Event that adds zeros, or drop smooth=True from "
            "its table."
        )
    if outcome.halved >= 8 and any(x.role == "path" and x.scheme.order == 1 for x in solves):
        advice += " A scheme of higher order, such as Radau, usually needs far fewer steps."
    return advice


def judge(template: xr.Dataset, solves: list[Solve], outcome: Outcome) -> StepCheck:
    """`template` is one draw of the parameters."""
    remark = outcome.remark
    anchor = remark.anchor if remark else None
    if remark and anchor:  # nothing can be said of the step before that is mended
        outcome = Outcome(outcome.comparison, doubt=remark.text)
    found, doubt = outcome.comparison, outcome.doubt
    if found is None:
        found = Comparison(*np.full((3, sum(each.size for each in template.values())), np.nan))
    elif found.status == "unreliable" and not doubt:
        doubt = "the trace has too few effective draws to measure a shift, so sample for longer"
    status = "unreliable" if doubt else found.status

    used = dict.fromkeys(each.scheme for each in solves)
    fixed = sorted((each for each in used if not each.adaptive), key=mean_step)
    adaptive = sorted((each for each in used if each.adaptive), key=lambda each: each.rtol or 0)
    words = _TOLERANCES if adaptive and not fixed else _STEP
    verdict = (
        f"{words.subject} could not be checked: {doubt}."
        if doubt
        else finding(template, found, words)
    )
    if outcome.halved > 1:
        verdict += _advice(status, solves, fixed + adaptive, outcome)
    if remark and not anchor:
        verdict += f" But {remark.text}."

    steps = [_suggestion(each, outcome.halved, solves) for each in fixed[:1]]
    tolerances = [_suggestion(each, outcome.halved, solves) for each in adaptive[:1]]
    dt = mean_step(steps[0]) if steps else math.nan
    rtol = (tolerances[0].rtol if tolerances else None) or math.nan
    shift, width = by_name(template, found.shift), by_name(template, found.width)
    dataset = template.copy(data=shift)
    ok = int(status in ("ok", "wide"))
    dataset.attrs = {"status": status, "ok": ok, "verdict": verdict, "suggested_dt": dt}
    dataset.attrs |= {"suggested_rtol": rtol} if adaptive else {}
    scheme = next(iter(steps + tolerances), None)
    return StepCheck(status, shift, width, dt, verdict, rtol, scheme, dataset, anchor)
