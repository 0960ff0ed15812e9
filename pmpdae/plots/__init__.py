"""Plots in ArviZ's look. Each returns its Matplotlib figure.

Each takes `figure`, an empty figure or subfigure to draw in; by default pyplot makes one.
"""

from pmpdae.plots._curves import plot_trajectory
from pmpdae.plots._fields import plot_field
from pmpdae.plots._maps import plot_space_time
from pmpdae.plots._sigma import plot_calibration, plot_sigma, plot_spread

__all__ = [
    "plot_calibration",
    "plot_field",
    "plot_sigma",
    "plot_space_time",
    "plot_spread",
    "plot_trajectory",
]
