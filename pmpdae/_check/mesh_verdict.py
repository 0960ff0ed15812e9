"""The outcome of a mesh check, in numbers and in words."""

import math
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from pmpdae._check.comparison import Comparison, Status
from pmpdae._check.mesh_limit import PASSES, MeshOutcome
from pmpdae._check.wording import ByName, Words, by_name, finding
from pmpdae._mesh.order import SLOWEST_ORDER

_MESH = Words("The mesh", "is fine", "is too coarse", "an exact mesh")
_CORRECTION = Words("The mesh's correction", "held", "did not hold", "an exact mesh")


@dataclass(frozen=True, eq=False, repr=False)
class MeshCheck:
    """The result of `check_mesh`.

    Attributes
    ----------
    ok : bool
        Whether the posterior can be trusted: the status is "ok" or "wide".
    status : str
        "ok"; "wide", for honest but wider than need be; "biased"; or "unreliable", if the check
        could not tell.
    shift : dict of float or array
        For each parameter, how far an exact mesh would move its mean, in posterior standard
        deviations. NaN if there is no estimate. Deterministics that need no solve, such as a
        field, count as parameters.
    width : dict of float or array
        For each parameter, the width of its posterior over that with an exact mesh, or NaN.
    verdict : str
    order : float
        The power of the cells' size at which the error falls. NaN with one finer mesh.
    suggested_refinement : float
        The factor by which the cells must shrink for the mesh not to matter: 1 if that is so
        already, and NaN if the check could not tell.
    """

    status: Status
    shift: ByName
    width: ByName
    verdict: str
    order: float
    suggested_refinement: float
    _dataset: xr.Dataset = field(default_factory=xr.Dataset)

    @property
    def ok(self) -> bool:
        return self.status in PASSES

    def __repr__(self) -> str:
        return self.verdict


def _basis(order: float, corrected: bool) -> str:
    """What the step from the finest mesh to an exact one rests on."""
    if math.isnan(order):
        assumed = "as the 1.5th power of" if corrected else "in proportion to"
        return (
            f"This assumes that the error falls {assumed} the cells' size; a second finer mesh "
            "would measure that."
        )
    if order < SLOWEST_ORDER:
        return "The changes from mesh to mesh hardly shrink, so the error may be larger."
    return f"The meshes converge with order {order:.1f}." if order < 10 else "The meshes agree."


def _advice(status: Status, outcome: MeshOutcome, corrected: bool) -> str:
    if corrected:
        return {
            "wide": "For a sharper one, add a finer mesh to finer=.",
            "biased": "Sample on the next finer mesh, or give an anchor= nearer to the posterior.",
        }.get(status, "")
    if status != "biased":
        return ""
    about = "up to" if math.isnan(outcome.order) else "about"
    return (
        f"Make the cells {about} {outcome.factor:g} times smaller, or let finer meshes correct "
        "this one: Observed(..., finer=)."
    )


def judge(template: xr.Dataset, outcome: MeshOutcome, corrected: bool) -> MeshCheck:
    """`template` is one draw of the parameters."""
    found, doubt = outcome.comparison, outcome.doubt
    if found is None:
        found = Comparison(*np.full((3, sum(each.size for each in template.values())), np.nan))
    elif found.status == "unreliable" and not doubt:
        doubt = "the trace has too few effective draws to measure a shift, so sample for longer"
    status = "unreliable" if doubt else found.status
    outcome = outcome._replace(factor=math.nan if doubt else float(f"{outcome.factor:.2g}"))

    verdict = f"The mesh could not be checked: {doubt}."
    if not doubt:
        sentences = [
            finding(template, found, _CORRECTION if corrected else _MESH),
            _basis(outcome.order, corrected),
            _advice(status, outcome, corrected),
        ]
        verdict = " ".join(sentences).strip()

    shift = by_name(template, found.shift)
    dataset = template.copy(data=shift)
    dataset.attrs = {
        "status": status,
        "ok": int(status in PASSES),
        "verdict": verdict,
        "order": outcome.order,
        "suggested_refinement": outcome.factor,
    }
    width = by_name(template, found.width)
    return MeshCheck(status, shift, width, verdict, outcome.order, outcome.factor, dataset)
