"""Bayesian inference on constrained dynamical systems, with the solver's error accounted for."""

from importlib.metadata import version

from pmpdae import models
from pmpdae._bayes.predict import predict
from pmpdae._bayes.sigma import CalibratedSigma
from pmpdae._bayes.trajectory import Trajectory
from pmpdae._kernels.status import SolverError
from pmpdae._ops.extrapolate import extrapolate
from pmpdae._ops.integrate import integrate
from pmpdae._problem.operator import Operator
from pmpdae._problem.pdae import PDAE
from pmpdae._problem.table import interpolate
from pmpdae._schemes.exponential import ExponentialEuler, ExponentialRK2
from pmpdae._schemes.theta import ImplicitEuler, Midpoint, SemiImplicitEuler
from pmpdae._solver.calibrate import calibrate
from pmpdae._solver.solve import solve

__version__ = version("pmpdae")
__all__ = [
    "PDAE",
    "CalibratedSigma",
    "ExponentialEuler",
    "ExponentialRK2",
    "ImplicitEuler",
    "Midpoint",
    "Operator",
    "SemiImplicitEuler",
    "SolverError",
    "Trajectory",
    "calibrate",
    "extrapolate",
    "integrate",
    "interpolate",
    "models",
    "predict",
    "solve",
]
