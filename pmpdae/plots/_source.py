"""The paths that a plot's arguments ask for."""

from typing import Literal, get_args

import pymc as pm
import xarray as xr

from pmpdae._bayes.posterior import model_of, with_data
from pmpdae._results.between import curves_of, steps_of, with_solutions
from pmpdae._results.paths import (
    Paths,
    Source,
    result_paths,
    spans_decades,
    stored_multiplier,
    stored_paths,
)
from pmpdae._results.trace import FORECAST, holds_forecast, record_of

type Scale = Literal["linear", "log"] | None
type Show = Literal["fitted", "states", "multiplier", "forces", "steps"]
_NO_MODEL = "Straight lines join the fitted times. Pass model= for the solution between them."


def completed(idata: xr.DataTree, model: pm.Model | None, group: str) -> xr.DataTree:
    """With whatever the trace lacks and its model can give."""
    whole = with_data(idata, model)
    return with_solutions(whole, model) if group == "posterior" else whole


def chosen_paths(
    source: Source,
    name: str | None,
    group: str,
    model: pm.Model | None,
    show: str,
    time_scale: Scale,
) -> tuple[Paths, bool, str | None]:
    """The paths, whether time is logarithmic, and what the picture lacks."""
    if time_scale not in (None, "linear", "log"):
        raise ValueError(f"time_scale must be 'linear', 'log' or None, but is {time_scale!r}.")
    if show not in (choices := get_args(Show.__value__)):
        raise ValueError(f"show must be one of {choices}, but is {show!r}.")
    if not isinstance(source, xr.DataTree):
        if show in ("forces", "steps"):
            raise ValueError(f"A result holds no {show}. Plot a trace, with its model.")
        paths = result_paths(source, name or ("multiplier" if show == "multiplier" else "u"))
        return paths, time_scale == "log" if time_scale else spans_decades(paths.times), None

    model = model and model_of(model, "A plot")
    source = completed(source, model, group)
    record = record_of(source, name)
    paths = stored_paths(source, record, model, group)
    logarithmic = time_scale == "log" if time_scale else spans_decades(paths.times)
    if show == "steps":
        return steps_of(source, record, model), logarithmic, None
    if show == "multiplier" and not (record.m or record.index):
        raise ValueError(f"'{record.name}' has no constraint, and so no multiplier.")
    if model is not None and group == "posterior":
        if found := getattr(curves_of(source, record, model, logarithmic), show):
            return found, logarithmic, None
        raise ValueError(
            f"'{record.name}' has no {show} to show. Those of algebraic equations are among the "
            "states, unless it is a models.mechanism whose members share their constraints."
        )
    if show == "multiplier" and (found := stored_multiplier(source, record, group)):
        return found, logarithmic, None
    if show != "fitted" and (show, record.kind) != ("states", "Trajectory"):
        raise ValueError(
            f"A trace does not hold the {show} of '{record.name}'. Pass model=, and its posterior "
            "is solved again."
        )
    if holds_forecast(source, record):
        return paths, logarithmic, f"The readings are left out. {FORECAST}"
    coarse = group == "posterior" and 1 < paths.times.shape[-1] < 50
    return paths, logarithmic, _NO_MODEL if coarse else None
