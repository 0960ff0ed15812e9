"""The two-dimensional models: a large gradient beside plain SciPy, every scheme, and a fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import pmpdae
from benchmarks import ours
from benchmarks.sampling import SUMMARY, Experiment
from benchmarks.tables import at_most, duration, megabytes, table, verdict
from benchmarks.tasks import Array
from benchmarks.timing import fastest, isolated, peak_bytes
from pmpdae.models import heat_2d, taylor_green

NU, END, STEPS, TUNE = 0.1, 1.0, 50, 100


def reacting_plate(cells: int, kappa: Any) -> pmpdae.PDAE:
    return heat_2d(cells, kappa, source=lambda t, x, y, u: u**2)


def _reaction(u: Array, M: Any) -> Array:
    return M @ u**2


def _convection(state: Array, M: Any) -> Array:
    cells = round(np.sqrt(state.size / 2))
    u, v = state.reshape(2, cells, cells)
    uu, vv = (u + np.roll(u, 1, 0)) ** 2, (v + np.roll(v, 1, 1)) ** 2
    uv = (u + np.roll(u, -1, 1)) * (v + np.roll(v, -1, 0))
    along_x = np.roll(uu, -1, 0) - uu + uv - np.roll(uv, 1, 1)
    along_y = np.roll(vv, -1, 1) - vv + uv - np.roll(uv, 1, 0)
    return -np.ravel([along_x, along_y]) * cells / (8 * np.pi)


MODELS: dict[str, tuple[Any, Any]] = {
    "Taylor–Green": (taylor_green, _convection),
    "Finite-element heat": (reacting_plate, _reaction),
}


def scipy_loop(problem: pmpdae.PDAE, f: Callable[..., Array]) -> Callable[[], Array]:
    """Semi-implicit Euler with g = 0, as one writes it by hand: one `splu`, and no gradient."""
    A, M, B = (each._pattern.matrix(each._values.data) for each in problem._matrices)
    u0, dt = problem._u0.eval(mode="FAST_COMPILE"), END / STEPS

    def run() -> Array:
        lu, u = splu(sp.block_array([[M + dt * A, B.T], [B, None]], format="csc")), u0
        for _ in range(STEPS):
            u = lu.solve(np.concatenate([M @ u + dt * f(u, M), np.zeros(problem.m)]))[: u.size]
        return u

    return run


def _gradient(model: Any, cells: int, scheme: Any) -> Callable[[], Any]:
    nu = pt.dscalar("nu")
    u = pmpdae.integrate(model(cells, nu), scheme, [END])[0]
    return ours.bound(nu, [u, pytensor.grad((u**2).mean(), nu)], np.array(NU))


def beside_scipy(name: str, cells: int) -> list[str]:
    model, f = MODELS[name]
    mine = _gradient(model, cells, pmpdae.SemiImplicitEuler(END / STEPS))
    (u, slope), memory = mine(), peak_bytes()
    problem = model(cells, NU)
    theirs = scipy_loop(problem, f)
    if not (np.abs(u - theirs()).max() < 1e-8 and slope < 0):
        raise RuntimeError(f"On {name}, pmpdae and the SciPy loop differ.")
    our_time, their_time = fastest([mine, theirs], 2.0, rounds=1)
    return [
        f"{name}, n = {problem.n:,}, m = {problem.m:,}",
        duration(our_time),
        duration(their_time),
        *at_most(our_time / their_time, 4),
        megabytes(memory),
        verdict("< 2 GB", memory < 2e9),
    ]


def _every_scheme(cells: int) -> str:
    calls = [_gradient(taylor_green, cells, Scheme(END / 10)) for Scheme in ours.SCHEMES]
    exact = -END * np.exp(-4 * NU * END)  # the mean square is exp(−4νt) / 4
    wrong = [abs(call()[1] / exact - 1) for call in calls]
    rows = [
        [Scheme.__name__, duration(seconds), f"{error:.1e}"]
        for Scheme, seconds, error in zip(ours.SCHEMES, fastest(calls, 1.0), wrong, strict=True)
    ]
    work = f"Taylor–Green, n = {2 * cells**2:,}, 10 steps"
    return table([work, "Value and gradient", "Gradient's error against the closed form"], rows)


def vortex_readings(cells: int) -> Experiment:
    """Readings of the closed form, which owe nothing to the grid but their places."""
    (x, y), times = taylor_green(cells).nodes.T, END * np.array([0.5, 1.0])
    start = np.where(np.arange(x.size) < cells**2, np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y))
    return Experiment.of(NU, times, np.outer(np.exp(-2 * NU * times), start), 40, 0.02)


def _viscosity(cells: int, draws: int) -> str:
    fit = vortex_readings(cells).fit(
        lambda nu: taylor_green(cells, nu),
        pmpdae.SemiImplicitEuler(END / 10),
        draws,
        tune=TUNE,
        cores=2,
    )
    found = bool(abs(fit.draws.mean() - NU) < 3 * fit.draws.std())
    row = [f"n = {2 * cells**2:,}, 2 × ({TUNE} + {draws}) draws", *fit.summary]
    row += [duration(fit.sampling_seconds), verdict(f"within 3 sd of {NU}", found)]
    return table(["Viscosity by NUTS", *SUMMARY, "Sampling", "Target"], [row])


def measure(quick: bool) -> str:
    sizes, cells, draws = ((24, 32), 12, 100) if quick else ((100, 141), 32, 400)
    rows = [isolated(beside_scipy, *each) for each in zip(MODELS, sizes, strict=True)]
    header = [f"{STEPS} semi-implicit steps", "Value and gradient", "SciPy, value only"]
    return "\n\n".join(
        [
            table([*header, "Ratio", "Target", "Peak of the process", "Target"], rows),
            isolated(_every_scheme, cells),
            isolated(_viscosity, cells, draws, cores=2),
        ]
    )
