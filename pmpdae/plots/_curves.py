"""States over time, as curves with their bands, readings and events."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import xarray as xr
from arviz_base import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from numpy.typing import ArrayLike

from pmpdae._results.paths import Member, Paths, Source, spread_over, stored_paths
from pmpdae._results.trace import record_of
from pmpdae._types import Floats
from pmpdae.plots._fonts import supply_letters
from pmpdae.plots._source import Scale, Show, chosen_paths, completed
from pmpdae.plots._style import INK, legend, literal, panels, styled, time_axis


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
    ax.set_ylim(lengths.min() / 2, 2 * lengths.max())  # or equal steps would show their rounding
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
    found, logarithmic, lack = chosen_paths(source, name, group, model, show, time_scale)
    found = found.solved()
    places = found.places(states, coords)
    given: list[tuple[Floats, Floats] | None] = [None] * len(places)
    if observed is not None:
        fitted = found
        if isinstance(source, xr.DataTree):
            trace = completed(source, model, group)
            fitted = stored_paths(trace, record_of(trace, name), None, group)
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
