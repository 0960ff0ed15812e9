"""The calibration's density π(σ) as a prior."""

import math
from numbers import Real

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import log as log_transform
from pytensor.tensor import TensorVariable
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from pmpdae._bayes.dims import active_model
from pmpdae._problem.table import interpolate
from pmpdae._solver.calibrate import Calibration, curve_of


def _piecewise(curve: CubicSpline, x: TensorVariable) -> TensorVariable:
    """The spline in the graph."""
    knots, coefficients = pt.constant(curve.x), pt.constant(curve.c)
    inside = pt.clip(x, knots[0], knots[-1])
    k = (inside[..., None] >= knots[1:-1]).sum(-1)
    (a, b, c, d), offset = (coefficients[j][k] for j in range(4)), inside - knots[k]
    value = ((a * offset + b) * offset + c) * offset + d
    return pt.switch(pt.eq(x, inside), value, -np.inf)


def CalibratedSigma(name: str, calibration: Calibration, *, temper: float = 1.0) -> TensorVariable:
    """Add a positive variable with density proportional to π(σ)^temper to the model.

    π counts every state at every step as independent evidence, so it is far sharper than anyone's
    real knowledge of σ. A `temper` below 1 widens it, by about 1 / sqrt(temper).
    """
    active_model("CalibratedSigma")
    if not (isinstance(temper, Real) and 0 < temper < math.inf):
        raise ValueError(f"temper must be a positive number, but is {temper!r}.")
    knots, values, entries = curve_of(calibration)
    # For large σ, each entry of the indicator gives π a factor σ^(−1/2).
    if temper * entries < 3:
        raise ValueError(
            f"With temper = {temper:g}, π(σ)^temper has too heavy a tail to be a prior: it rests "
            f"on {entries} entries. Take temper above {3 / entries:.3g}, or a LogNormal around σ*."
        )

    # Tabulate the density of x = log σ, to normalise it and to invert its distribution function.
    values = temper * (values - values.max())
    x = np.interp(np.linspace(0, knots.size - 1, 100 * knots.size), np.arange(knots.size), knots)
    density = np.exp(CubicSpline(knots, values)(x) + x - math.log(calibration.sigma))
    mass = cumulative_trapezoid(density, x, initial=0)
    curve = CubicSpline(knots, values - math.log(mass[-1] * calibration.sigma))
    z = np.linspace(-6, 6, 1201)
    quantile = interpolate(z, np.interp(ndtr(z), mass / mass[-1], x))
    real, centre = pytensor.config.floatX, calibration.sigma

    sigma = pm.CustomDist(
        name,
        dist=lambda size: pt.exp(quantile(pt.clip(pm.Normal.dist(size=size), -6, 6))).astype(real),
        logp=lambda value: _piecewise(curve, pt.log(value)).astype(real),
        support_point=lambda rv, size: pt.full_like(rv, centre),
        default_transform=log_transform,
        class_name="CalibratedSigma",
    )
    sigma.tag.sigma_star, sigma.tag.extrapolate = centre, calibration.extrapolate
    return sigma
