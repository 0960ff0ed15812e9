"""States over time, as curves and as maps."""

import itertools
from collections.abc import Mapping
from typing import Literal, get_args

import numpy as np
import pymc as pm
import xarray as xr
from arviz_base import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from numpy.typing import ArrayLike

from pmpdae._bayes.posterior import model_of
from pmpdae.plots._between import curves_of, steps_of
from pmpdae.plots._fonts import supply_letters
from pmpdae.plots._paths import Member, Paths, Source, result_paths, spread_over, stored_paths
from pmpdae.plots._style import INK, legend, literal, panels, spans_decades, styled, time_axis
from pmpdae.plots._trace import FORECAST, Floats, holds_forecast, record_of

type Scale = Literal["linear", "log"] | None
type Show = Literal["fitted", "states", "multiplier", "forces", "steps"]

_PIXELS = 1000  # a map has no use for more cells along an axis
_NO_MODEL = "Straight lines join the fitted times. Pass model= for the solution between them."


def _paths(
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

    record = record_of(source, name)
    paths = stored_paths(source, record, model and model_of(model, "A plot"), group)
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
    if show != "fitted" and (show, record.kind) != ("states", "Trajectory"):
        raise ValueError(
            f"A trace does not hold the {show} of '{record.name}'. Pass model=, and its posterior "
            "is solved again."
        )
    if holds_forecast(source, record):
        return paths, logarithmic, f"The readings are left out. {FORECAST}"
    coarse = group == "posterior" and 1 < paths.times.shape[-1] < 50
    return paths, logarithmic, _NO_MODEL if coarse else None


def draw_panel(
    ax: Axes,
    found: Paths,
    member: Member,
    column: int,
    *,
    mass: float,
    count: int,
    colour: str,
    logarithmic: bool,
    readings: tuple[Floats, Floats] | None = None,
) -> None:
    times, draws = found.at(member)
    draws = draws[..., column]
    if len(draws) > 1 and mass:
        low, high = np.quantile(draws, [(1 - mass) / 2, (1 + mass) / 2], axis=0)
        text = f"{100 * mass:g} % interval"
        if times.size > 1:
            ax.fill_between(times, low, high, linewidth=0, color=colour, alpha=0.3, label=text)
        else:
            ax.vlines(times, low, high, linewidth=8, color=colour, alpha=0.3, label=text)
    if len(draws) > 1 and count > 0:
        some = draws[spread_over(len(draws), count)]
        ax.plot(times, some.T, color=colour, alpha=0.4, linewidth=0.6)[0].set_label("draws")
    text, marker = "mean" if len(draws) > 1 else "solution", "." * (times.size < 3)
    ax.plot(times, draws.mean(0), color=colour, linewidth=1.8, marker=marker, label=text)
    when, values = readings or found.read_at(member, column)
    if when.size:
        size = 4 if when.size < 50 else 1.5
        ax.plot(when, values, "o", color=INK, markersize=size, label="data")
    ax.set_title(literal(found.title(*member, column), 30))
    _mark_events(ax, found, member, np.r_[times, when], logarithmic)


def draw_steps(ax: Axes, found: Paths, member: Member, colour: str, logarithmic: bool) -> None:
    ends, lengths = found.at(member)
    ax.semilogy(ends, lengths.ravel(), color=colour, linewidth=0.8, marker=".", markersize=4)
    ax.set(title=f"{literal(found.title(*member), 20)}: {ends.size:,} steps", ylabel="step size")
    _mark_events(ax, found, member, ends, logarithmic)


def _mark_events(ax: Axes, found: Paths, member: Member, times: Floats, logarithmic: bool) -> None:
    """Draw the time axis, with the events on it."""
    if (events := found.events.get(member, np.empty(0))).size:
        edge = ax.get_xaxis_transform()
        ax.plot(
            events, 0 * events, color="C1", ls="", marker=10, ms=5, transform=edge, label="events"
        )
    time_axis(ax, np.r_[times, events], logarithmic)


def plot_trajectory(
    source: Source,
    name: str | None = None,
    *,
    model: pm.Model | None = None,
    show: Show = "fitted",
    states: ArrayLike | None = None,
    observed: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    paths: int = 10,
    ci_prob: float | None = None,
    coords: Mapping[str, ArrayLike] | None = None,
    time_scale: Scale = None,
    group: str = "posterior",
    figure: Figure | SubFigure | None = None,
) -> Figure:
    """States over time, one to a panel: the mean, a band, some paths, the data and the events.

    Parameters
    ----------
    source
        A trace, or a result of `solve` or `predict`.
    name : str, optional
        Of the `Trajectory` or `Observed`, if a trace has several; else "u" or "multiplier".
    model : pm.Model, optional
        That of the trace. With it, about 100 draws are solved again for smooth curves, and the
        readings of a `Trajectory` are found. Without it, lines join the fitted times.
    show : str
        "fitted" is a `Trajectory`'s states, or the sensors of an `Observed`. A trace needs its
        model for the "states" of the latter, the "multiplier", the "forces" of a mechanism's
        constraints, and the "steps" that the solver takes at a central draw.
    states : list, optional
        Labels of the states, sensors or constraints. By default up to six: those that were read,
        or else an even spread.
    observed : array (time, panel), or a pair (times, array), optional
        Readings, with NaN for gaps, in place of those that the trace brings.
    paths : int
        How many single draws to show.
    ci_prob : float, optional
        The mass of the equal-tailed band, by default ArviZ's. Zero gives no band.
    coords : dict, optional
        Labels of batch members. By default a few, evenly spread.
    time_scale : "linear" or "log", optional
        By default logarithmic if the times span two decades and crowd at the start.
    group : str
        Of a trace, such as "prior".
    """
    mass = rcParams["stats.ci_prob"] if ci_prob is None else ci_prob
    if not 0 <= mass <= 1:
        raise ValueError(f"ci_prob must be between 0 and 1, but is {ci_prob}.")
    found, logarithmic, lack = _paths(source, name, group, model, show, time_scale)
    found = found.solved()
    places = found.places(states, coords)
    given: list[tuple[Floats, Floats] | None] = [None] * len(places)
    if observed is not None:
        fitted = found
        if isinstance(source, xr.DataTree):
            fitted = stored_paths(source, record_of(source, name), None, group)
        given[:] = _by_panel(observed, [fitted.times[member] for member, _ in places])

    with styled() as (colour, *_):
        figure, axes = panels(figure, len(places))
        for ax, place, readings in zip(axes, places, given, strict=True):
            if show == "steps":
                draw_steps(ax, found, place[0], colour, logarithmic)
                continue
            draw_panel(
                ax,
                found,
                *place,
                mass=mass,
                count=paths,
                colour=colour,
                logarithmic=logarithmic,
                readings=readings,
            )
        legend(axes, lack)
        supply_letters(figure)
    return figure


def _by_panel(
    observed: ArrayLike | tuple[ArrayLike, ArrayLike], times: list[Floats]
) -> list[tuple[Floats, Floats]]:
    if isinstance(observed, tuple):
        times, observed = [np.asarray(observed[0], float)] * len(times), observed[1]
    table = np.asarray(observed, float)
    table = table[:, None] if table.ndim == 1 else table
    if table.shape != (len(times[0]), len(times)):
        raise ValueError(
            f"observed must have shape (time, panel) = {len(times[0]), len(times)}, but has "
            f"{table.shape}. Name the observed states in `states`, and pass readings at "
            "other times as observed=(times, readings)."
        )
    return list(zip(times, table.T, strict=True))


def _positions(found: Paths, x: ArrayLike | None) -> Floats:
    _, labels = found.columns
    numeric = np.asarray(labels).dtype.kind in "iuf"
    where = np.asarray((labels if numeric else range(len(labels))) if x is None else x, float)
    if where.shape != (len(labels),):
        raise ValueError(f"x needs {len(labels)} positions, one a state, but has {where.shape}.")
    return where


def draw_map(
    ax: Axes,
    found: Paths,
    member: Member,
    *,
    spread: bool,
    logarithmic: bool,
    x: ArrayLike | None = None,
) -> None:
    where, (times, draws) = _positions(found, x), found.at(member)
    order = np.argsort(where)[spread_over(where.size, _PIXELS)]
    some = np.flatnonzero(times > 0) if logarithmic else np.arange(times.size)
    some = some[spread_over(some.size, _PIXELS)]
    times, draws = times[some], draws[..., order][:, some]
    stretched = spans_decades(where) and bool(where.min() > 0)
    mesh = ax.pcolormesh(
        _edges(times, logarithmic),
        _edges(where[order], stretched),
        (draws.std(0) if spread else draws.mean(0)).T,
        cmap="magma" if spread else "viridis",
        vmin=0 if spread else None,
        rasterized=True,
    )
    ax.figure.colorbar(mesh, ax=ax)
    what = ": spread (sd)" if spread else ": mean" * (len(draws) > 1)
    ax.set_title(literal(found.title(*member), 24) + what)
    ax.set_ylabel(literal(found.columns[0], 24) if x is None else "x")
    ax.set_yscale("log" if stretched else "linear")
    time_axis(ax, times, logarithmic)


def plot_space_time(
    source: Source,
    name: str | None = None,
    *,
    model: pm.Model | None = None,
    x: ArrayLike | None = None,
    coords: Mapping[str, ArrayLike] | None = None,
    time_scale: Scale = None,
    group: str = "posterior",
    figure: Figure | SubFigure | None = None,
) -> Figure:
    """Maps of the mean and the standard deviation over time and state, a row to a batch member.

    `x` gives each state's position, by default its label. With its model, an `Observed` shows all
    its states, and without it the sensors. The rest is as for `plot_trajectory`.
    """
    show = "fitted" if model is None else "states"
    found, logarithmic, _ = _paths(source, name, group, model, show, time_scale)
    found, where = found.solved(), None if x is None else _positions(found, x)
    kinds = [False, True][: min(2, len(found.values))]
    maps = list(itertools.product(found.members(coords, 3 if coords is None else 12), kinds))
    with styled():
        figure, axes = panels(figure, len(maps), len(kinds), width=4.6)
        for ax, (member, spread) in zip(axes, maps, strict=True):
            draw_map(ax, found, member, spread=spread, logarithmic=logarithmic, x=where)
        supply_letters(figure)
    return figure


def _edges(centres: Floats, logarithmic: bool) -> Floats:
    """Cell borders midway between the centres."""
    if logarithmic:
        return np.exp(_edges(np.log(centres), False))
    if centres.size == 1:
        return centres[0] + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1)
    middle = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middle[0], middle, 2 * centres[-1] - middle[-1]]
