"""States over time, as curves and as maps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from arviz_base import rcParams
from matplotlib.figure import Figure, SubFigure

from pmpdae.plots._paths import paths_of, spread_over
from pmpdae.plots._style import INK, legend, literal, panels, styled

_PIXELS = 1000  # a map has no use for more cells along an axis


def plot_trajectory(
    source: xr.DataTree | xr.Dataset | xr.DataArray,
    name: str | None = None,
    *,
    states: Any = None,
    observed: Any = None,
    paths: int = 10,
    ci_prob: float | None = None,
    coords: Mapping[str, Any] | None = None,
    group: str = "posterior",
    figure: Figure | SubFigure | None = None,
) -> Figure:
    """States over time, one to a panel: the mean, a band, some of the paths, and the data.

    Parameters
    ----------
    source
        A trace, or a result of `solve` or `predict`.
    name : str, optional
        Of the `Trajectory` or `Observed`, if a trace has several; else "u" or "multiplier".
    states : list, optional
        Labels of the states or sensors. By default up to six, evenly spread.
    observed : array (time, panel), or a pair (times, array), optional
        Readings, with NaN for gaps. An `Observed` brings its own.
    paths : int
        How many single draws to show.
    ci_prob : float, optional
        The mass of the equal-tailed band, by default ArviZ's. Zero gives no band.
    coords : dict, optional
        Labels of batch members. By default up to three, evenly spread.
    group : str
        Of a trace, such as "prior".
    """
    found = paths_of(source, name, coords, group).solved()
    places = found.places(states)
    mass = rcParams["stats.ci_prob"] if ci_prob is None else ci_prob
    if not 0 <= mass <= 1:
        raise ValueError(f"ci_prob must be between 0 and 1, but is {ci_prob}.")
    when, readings = observed if isinstance(observed, tuple) else (found.times, observed)
    if readings is not None:
        readings = np.asarray(readings, dtype=float)
        readings = readings[:, None] if readings.ndim == 1 else readings
        if readings.shape != (len(when), len(places)):
            raise ValueError(
                f"observed must have shape (time, panel) = {len(when), len(places)}, but has "
                f"{readings.shape}. Name the observed states in `states`, and pass readings at "
                "other times as observed=(times, readings)."
            )
    elif found.observed is not None:
        readings = np.transpose([found.observed.isel(place).values for place in places])

    with styled() as (colour, *_):
        figure, axes = panels(figure, len(places))
        for k, (ax, place) in enumerate(zip(axes, places, strict=True)):
            times, draws = found.at(place)
            if len(draws) > 1 and mass:
                band = np.quantile(draws, [(1 - mass) / 2, (1 + mass) / 2], axis=0)
                look = {"color": colour, "alpha": 0.3, "label": f"{100 * mass:g} % interval"}
                if times.size > 1:
                    ax.fill_between(times, *band, linewidth=0, **look)
                else:
                    ax.vlines(times, *band, linewidth=8, **look)
            if len(draws) > 1 and paths > 0:
                some = draws[spread_over(len(draws), paths)]
                ax.plot(times, some.T, color=colour, alpha=0.4, linewidth=0.6)[0].set_label("draws")
            label, marker = "mean" if len(draws) > 1 else "solution", "." * (times.size < 3)
            ax.plot(times, draws.mean(0), color=colour, linewidth=1.8, marker=marker, label=label)
            if readings is not None:
                size = 4 if len(when) < 50 else 1.5
                ax.plot(when, readings[:, k], "o", color=INK, markersize=size, label="data")
            ax.set(title=literal(found.title(place), 30), xlabel="time")
        legend(axes)
    return figure


def plot_space_time(
    source: xr.DataTree | xr.Dataset | xr.DataArray,
    name: str | None = None,
    *,
    x: Any = None,
    coords: Mapping[str, Any] | None = None,
    group: str = "posterior",
    figure: Figure | SubFigure | None = None,
) -> Figure:
    """Maps of the mean and the standard deviation over time and state, a row to a batch member.

    `x` gives each state's position, by default its label. The rest is as for `plot_trajectory`.
    """
    found = paths_of(source, name, coords, group).solved()
    labels, members = found.values[found.dims[-1]], found.members(3 if coords is None else 12)
    numeric = labels.dtype.kind in "iuf"
    where = np.asarray(labels if numeric else range(labels.size)) if x is None else np.asarray(x)
    if where.shape != labels.shape:
        raise ValueError(f"x needs {labels.size} positions, one a state, but has {where.shape}.")
    order, several = np.argsort(where)[spread_over(where.size, _PIXELS)], found.draws > 1

    with styled():
        figure, axes = panels(figure, len(members) * (1 + several), 1 + several, width=4.6)
        remaining = iter(axes)
        for member in members:
            times, draws = found.at(member | {found.dims[-1]: order})
            some = spread_over(times.size, _PIXELS)
            times, draws = times[some], draws[:, some]
            maps: list[Any] = [(": mean" * several, draws.mean(0), "viridis", None)]
            maps += [(": spread (sd)", draws.std(0), "magma", 0)] * several
            for (what, values, colours, least), ax in zip(maps, remaining, strict=False):
                mesh = ax.pcolormesh(
                    *map(_edges, (times, where[order])),
                    values.T,
                    cmap=colours,
                    vmin=least,
                    rasterized=True,
                )
                ax.figure.colorbar(mesh, ax=ax)
                ax.set(title=literal(found.title(member), 24) + what, xlabel="time")
                ax.set_ylabel(literal(labels.name, 24) if x is None else "x")
    return figure


def _edges(centres: Any) -> Any:
    """Cell borders midway between the centres."""
    if centres.size == 1:
        return centres[0] + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1)
    middle = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middle[0], middle, 2 * centres[-1] - middle[-1]]
