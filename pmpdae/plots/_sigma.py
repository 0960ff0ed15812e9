"""The solver's noise: its calibration, and the posterior of its scale."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure, SubFigure
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.stats import gaussian_kde

from pmpdae._results.paths import result_paths, spread_over
from pmpdae._results.trace import fixed_sigma, record_of, sigma_draws, sigma_prior
from pmpdae._solver.calibrate import Calibration, curve_of, require_calibration
from pmpdae._types import Floats
from pmpdae.plots._fonts import supply_letters
from pmpdae.plots._style import legend, literal, panels, styled


def plot_calibration(
    calibration: Calibration, *, figure: Figure | SubFigure | None = None
) -> Figure:
    """log π(σ) within a factor of ten of σ*, and π(σ) near its peak. It runs a few ensembles."""
    (knots, values, _), star = curve_of(calibration), calibration.sigma
    curve = CubicSpline(knots, values - calibration.logp(star))
    wide = np.linspace(np.log(star / 10), min(np.log(star * 10), knots[-1]), 4001)
    peak = wide[curve(wide) > curve(wide).max() - 8]

    with styled() as (colour, mark, *_):
        figure, axes = panels(figure, 2, width=4.2)
        axes[0].semilogx(np.exp(wide), curve(wide), color=colour)
        axes[0].set(title="Calibration curve", ylabel="log π(σ) − log π(σ*)")
        axes[1].plot(np.exp(peak), np.exp(curve(peak)), color=colour)
        axes[1].set(title=f"Near σ* = {star:.3g}", ylabel="π(σ) / π(σ*)")
        for ax in axes:
            ax.axvline(star, color=mark, linestyle="--")
            ax.set_xlabel("σ")
    return figure


def plot_spread(
    calibration: Calibration,
    *,
    states: ArrayLike | None = None,
    coords: Mapping[str, ArrayLike] | None = None,
    figure: Figure | SubFigure | None = None,
) -> Figure:
    """The ensemble's standard deviation at σ*, against the indicator E = u(dt) − u(dt / 2).

    `states` and `coords` are as for `plot_trajectory`.
    """
    require_calibration(calibration)
    spread, error = (
        result_paths(each.rename("u"), None) for each in (calibration.spread, calibration.indicator)
    )
    places = spread.places(states, coords)
    with styled() as (colour, mark, *_):
        figure, axes = panels(figure, len(places))
        for ax, (member, column) in zip(axes, places, strict=True):
            times, (sds,) = spread.at(member)
            sd, indicator = sds[:, column], error.at(member)[1][0, :, column]
            label = f"± sd at σ* = {calibration.sigma:.3g}"
            ax.fill_between(times, -sd, sd, color=colour, alpha=0.3, linewidth=0, label=label)
            marker = "." * (times.size < 20)
            ax.plot(times, indicator, color=mark, marker=marker, label="indicator E")
            ax.set(title=literal(spread.title(*member, column), 30), xlabel="time")
        legend(axes)
        supply_letters(figure)
    return figure


def plot_sigma(
    idata: xr.DataTree,
    name: str | None = None,
    *,
    calibration: Calibration | None = None,
    figure: Figure | SubFigure | None = None,
) -> Figure:
    """The prior and the posterior of a `Trajectory`'s σ, on a log scale, with σ* marked.

    The trace knows σ* from a `CalibratedSigma` or from `Trajectory(..., calibration=)`;
    otherwise pass `calibration`. An array σ shows up to eight of its entries.
    """
    record = record_of(idata, name)
    prior, draws = sigma_prior(idata, record), sigma_draws(idata, record)
    if (value := fixed_sigma(idata, record)) is not None:
        raise ValueError(
            f"'{record.name}' has σ fixed at {value:.3g}, so no draws of σ. Give it a prior."
        )
    if draws is None:
        raise ValueError(f"The trace has no draws of σ for '{record.name}'. Give σ a prior.")
    if calibration is not None:
        require_calibration(calibration)
    star = calibration.sigma if calibration else record.sigma_star
    with styled():
        figure = draw_sigma(str(record.sigma), prior, draws, star, figure)
        supply_letters(figure)
    return figure


def draw_sigma(
    name: str,
    prior: Floats | None,
    draws: Floats,
    star: float | None,
    figure: Figure | SubFigure | None,
) -> Figure:
    with styled() as (colour, mark, *_):
        figure, (ax,) = panels(figure, 1)
        curves = [] if prior is None else [("prior", prior, "0.6")]
        curves += [("posterior", draws[:, k], colour) for k in spread_over(draws.shape[1], 8)]
        for label, values, shade in curves:
            logs = np.log(values[values > 0])
            if logs.size == 0 or np.ptp(logs) < 1e-12:
                ax.axvline(values.max(), color=shade, label=label)
                continue
            low, high = np.quantile(logs, [0.001, 0.999])
            x = np.linspace(low - logs.std(), high + logs.std(), 200)
            density = gaussian_kde(logs, 0.22)(x)  # one bandwidth, so that widths compare
            ax.plot(np.exp(x), density, color=shade, label=label)
            ax.fill_between(np.exp(x), density, color=shade, alpha=0.2, linewidth=0)
        if star:
            ax.axvline(star, color=mark, linestyle="--", label=f"σ* = {star:.3g}")
        ax.set(xscale="log", xlabel=literal(name), ylabel="density of log σ", ylim=0)
        legend([ax])
    return figure
