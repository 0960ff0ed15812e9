"""Bayesian inference on constrained dynamical systems, with the solver's error accounted for."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from pmpdae import models
from pmpdae._bayes.observed import Observed
from pmpdae._bayes.predict import predict
from pmpdae._bayes.sigma import CalibratedSigma
from pmpdae._bayes.trajectory import Trajectory
from pmpdae._check.check_mesh import check_mesh
from pmpdae._check.check_step import check_step
from pmpdae._graphs.operator import Operator
from pmpdae._kernels.status import SolverError
from pmpdae._ops.extrapolate import extrapolate
from pmpdae._ops.integrate import integrate
from pmpdae._ops.states import steady_state
from pmpdae._problem.event import Event
from pmpdae._problem.pdae import PDAE
from pmpdae._problem.table import interpolate
from pmpdae._schemes.dormand_prince import DormandPrince
from pmpdae._schemes.exponential import ExponentialEuler, ExponentialRK2
from pmpdae._schemes.radau import Radau
from pmpdae._schemes.theta import ImplicitEuler, Midpoint, SemiImplicitEuler
from pmpdae._solver.adapt import adapt
from pmpdae._solver.calibrate import calibrate
from pmpdae._solver.solve import solve

if TYPE_CHECKING:
    from pmpdae import fem as fem
    from pmpdae import plots
    from pmpdae._report.report import report

__version__ = version("pmpdae")
__all__ = [
    "PDAE",
    "CalibratedSigma",
    "DormandPrince",
    "Event",
    "ExponentialEuler",
    "ExponentialRK2",
    "ImplicitEuler",
    "Midpoint",
    "Observed",
    "Operator",
    "Radau",
    "SemiImplicitEuler",
    "SolverError",
    "Trajectory",
    "adapt",
    "calibrate",
    "check_mesh",
    "check_step",
    "extrapolate",
    "integrate",
    "interpolate",
    "models",
    "plots",
    "predict",
    "report",
    "solve",
    "steady_state",
]


def __getattr__(name: str) -> Any:
    """These load on first use: a worker that only solves needs none, and `fem` needs an extra."""
    if name in ("fem", "plots"):
        return import_module(f"pmpdae.{name}")
    if name == "report":
        return import_module("pmpdae._report.report").report
    raise AttributeError(f"module 'pmpdae' has no attribute '{name}'")
