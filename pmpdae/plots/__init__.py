"""Plots in ArviZ's look. Each returns its Matplotlib figure.

Each takes `figure`, an empty figure or subfigure to draw in; by default pyplot makes one.
"""

from pmpdae.plots._sigma import plot_calibration, plot_sigma, plot_spread
from pmpdae.plots._trajectory import plot_space_time, plot_trajectory

__all__ = ["plot_calibration", "plot_sigma", "plot_space_time", "plot_spread", "plot_trajectory"]
