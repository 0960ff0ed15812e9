"""Was each `Observed`'s allowance frozen where its posterior lies?"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pmpdae._bayes.anchor import Found
from pmpdae._bayes.best_fit import FAR, best_fit
from pmpdae._bayes.freezing import Search, spelt_out
from pmpdae._bayes.joint import anchors_of
from pmpdae._bayes.posterior import draws_of
from pmpdae._bayes.snapshot import Snapshot
from pmpdae._check.refinement import spread_draws
from pmpdae._types import Array

APART = 1.5  # the typical factor between two readings' standard deviations that matters
WORSE = 1.1  # residuals so much larger than the anchor's are a worse mode's, and no remedy


class Remark(NamedTuple):
    """A clause that ends in its remedy, and the anchor to refit with if a better one is known."""

    text: str
    anchor: dict[str, Array] | None = None


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _posteriors_own(
    search: Search, posterior: xr.Dataset, tick: Callable[[], None]
) -> Found | None:
    """At the best fit that is reached from the draws."""
    model, joint = search.snapshot.model, search.unanchored(tick)
    chosen = spread_draws(posterior, search.effort.draws)
    values = draws_of([model[name] for name in joint.names], posterior, model)
    starts = joint.points([[x[index] for x in values] for index in zip(*chosen, strict=True)])
    with np.errstate(all="ignore"):
        best = best_fit(joint, [search.anchor], starts, search.effort)
    return best[1][search.anchor] if best else None


def _is_misplaced(used: Found, own: Found) -> bool:
    variance = own.noise_sd**2
    log_ratios = np.log((variance + used.allowance) / (variance + own.allowance)) / 2
    fits_worse = own.misfit * _rms(own.noise_sd) > WORSE * used.misfit * _rms(used.noise_sd)
    return _rms(log_ratios) > np.log(APART) and not fits_worse


def remark_on_anchors(
    model: pm.Model, posterior: xr.Dataset, tick: Callable[[], None]
) -> Remark | None:
    """On one that is misplaced, or else on one at which the model does not fit."""
    snapshot, remark = Snapshot(model, {}), None
    for anchor, variable in anchors_of(snapshot).items():
        if variable not in snapshot.observed or not anchor.shapes:
            continue
        search = Search(anchor, snapshot)
        used, own = search.now(), _posteriors_own(search, posterior, tick)
        if own and _is_misplaced(used, own):
            then, now = (_rms(np.sqrt(each.allowance) / own.noise_sd) for each in (used, own))
            text = (
                f"the allowance of {anchor.name} for the solver's error is {then:.3g} times the "
                f"noise at its anchor, but {now:.3g} times at the posterior's own best fit, so "
                f"refit with anchor={spelt_out(own.values)}, which is .suggested_anchor"
            )
            return Remark(text, own.values)
        if own and min(used.misfit, own.misfit) > FAR:
            remark = Remark(
                f"the residuals of {anchor.name} are {used.misfit:.0f} times the noise at its "
                "anchor, so if that may be a wrong mode, first give it values near the truth as "
                "anchor="
            )
    return remark
