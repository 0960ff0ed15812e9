"""A field over time and space, as maps of its mean and its spread."""

import itertools
from collections.abc import Mapping

import numpy as np
import pymc as pm
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from numpy.typing import ArrayLike

from pmpdae._results.paths import Member, Paths, Source, spans_decades, spread_over
from pmpdae._types import Floats
from pmpdae.plots._fonts import supply_letters
from pmpdae.plots._source import Scale, chosen_paths
from pmpdae.plots._style import literal, panels, styled, time_axis

_PIXELS = 1000  # a map has no use for more cells along an axis


def _positions(found: Paths, x: ArrayLike | None) -> Floats:
    _, labels = found.columns
    numeric = np.asarray(labels).dtype.kind in "iuf"
    where = np.asarray((labels if numeric else range(len(labels))) if x is None else x, float)
    if where.shape != (len(labels),):
        raise ValueError(f"x needs {len(labels)} positions, one a state, but has {where.shape}.")
    return where


def _edges(centres: Floats, logarithmic: bool) -> Floats:
    """Cell borders midway between the centres."""
    if logarithmic:
        return np.exp(_edges(np.log(centres), False))
    if centres.size == 1:
        return centres[0] + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1)
    middle = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middle[0], middle, 2 * centres[-1] - middle[-1]]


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
    found, logarithmic, _ = chosen_paths(source, name, group, model, show, time_scale)
    found, where = found.solved(), None if x is None else _positions(found, x)
    kinds = [False, True][: min(2, len(found.values))]
    maps = list(itertools.product(found.members(coords, 3 if coords is None else 12), kinds))
    with styled():
        figure, axes = panels(figure, len(maps), len(kinds), width=4.6)
        for ax, (member, spread) in zip(axes, maps, strict=True):
            draw_map(ax, found, member, spread=spread, logarithmic=logarithmic, x=where)
        supply_letters(figure)
    return figure
