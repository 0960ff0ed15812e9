"""The two-dimensional models at 20,000 states: a gradient beside plain SciPy's value."""

from collections.abc import Callable

import numpy as np
import pytensor
import pytensor.tensor as pt
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import pmpdae
from benchmarks import ours
from benchmarks.findings import Findings, Row, at_most, column
from benchmarks.tasks import Array
from benchmarks.timing import fastest, isolated, peak_bytes
from pmpdae._graphs.arrays import Numbers
from pmpdae._problem.pdae import parts_of
from pmpdae._schemes.base import Scheme
from pmpdae.models import heat_2d, taylor_green

type Model = Callable[[int, Numbers], pmpdae.PDAE]  # of the cells, and a coefficient

NU = 0.1
END = 1.0
STEPS = 50


def reacting_plate(cells: int, kappa: Numbers) -> pmpdae.PDAE:
    return heat_2d(cells, kappa, source=lambda t, x, y, u: u**2)


def _reaction(u: Array, M: sp.csr_array) -> Array:
    return M @ u**2


def _convection(state: Array, M: sp.csr_array) -> Array:
    cells = round(np.sqrt(state.size / 2))
    u, v = state.reshape(2, cells, cells)
    uu, vv = (u + np.roll(u, 1, 0)) ** 2, (v + np.roll(v, 1, 1)) ** 2
    uv = (u + np.roll(u, -1, 1)) * (v + np.roll(v, -1, 0))
    along_x = np.roll(uu, -1, 0) - uu + uv - np.roll(uv, 1, 1)
    along_y = np.roll(vv, -1, 1) - vv + uv - np.roll(uv, 1, 0)
    return -np.ravel([along_x, along_y]) * cells / (8 * np.pi)


MODELS: dict[str, tuple[Model, Callable[..., Array]]] = {
    "Taylor–Green": (taylor_green, _convection),
    "Finite-element heat": (reacting_plate, _reaction),
}


def scipy_loop(problem: pmpdae.PDAE, f: Callable[..., Array]) -> Callable[[], Array]:
    """Semi-implicit Euler with g = 0, as one writes it by hand: one `splu`, and no gradient."""
    parts = parts_of(problem)
    A, M, B = (x._pattern.matrix(x._values.data) for x in (parts.A, parts.M, parts.B))
    u0, dt = parts.u0.eval(mode="FAST_COMPILE"), END / STEPS

    def run() -> Array:
        lu, u = splu(sp.block_array([[M + dt * A, B.T], [B, None]], format="csc")), u0
        for _ in range(STEPS):
            u = lu.solve(np.concatenate([M @ u + dt * f(u, M), np.zeros(problem.m)]))[: u.size]
        return u

    return run


def _gradient(model: Model, cells: int, scheme: Scheme) -> Callable[[], list[Array]]:
    nu = pt.dscalar("nu")
    u = pmpdae.integrate(model(cells, nu), scheme, [END])[0]
    return ours.bound(nu, [u, pytensor.grad((u**2).mean(), nu)], np.array(NU))


def beside_scipy(name: str, cells: int) -> Row:
    model, f = MODELS[name]
    mine = _gradient(model, cells, pmpdae.SemiImplicitEuler(END / STEPS))
    (u, slope), memory = mine(), peak_bytes()
    problem = model(cells, NU)
    theirs = scipy_loop(problem, f)
    if not (np.abs(u - theirs()).max() < 1e-8 and slope < 0):
        raise RuntimeError(f"On {name}, pmpdae and the SciPy loop differ.")
    our_time, their_time = fastest([mine, theirs], 2.0, rounds=1)
    return {
        "problem": name,
        "states": problem.n,
        "constraints": problem.m,
        "value and gradient (s)": our_time,
        "SciPy, value only (s)": their_time,
        "ratio": our_time / their_time,
        "peak of the process (GB)": memory / 1e9,
    }


def measure(quick: bool) -> Findings:
    sizes = (24, 32) if quick else (100, 141)
    rows = [isolated(beside_scipy, *each) for each in zip(MODELS, sizes, strict=True)]
    size = f"about {2 * sizes[0] ** 2:,} states in two dimensions"
    targets = [
        at_most(f"Value and gradient over SciPy's value, {size}", max(column(rows, "ratio")), 4),
        at_most("Its peak memory", max(column(rows, "peak of the process (GB)")), 2, " GB"),
    ]
    return Findings(targets, {"plane": rows})
