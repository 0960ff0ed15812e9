"""How time and memory grow with the nodes and the steps, where diffusion stands in A."""

from collections.abc import Callable

import numpy as np
import pytensor
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.tensor import TensorVariable

import pmpdae
from benchmarks.findings import Findings, Row, at_most, column
from benchmarks.ours import LOW_ORDER
from benchmarks.tasks import Array
from benchmarks.timing import added_bytes, fastest, isolated
from pmpdae._schemes.base import Scheme

STEPS, LIMIT = 20, 13


def rod(n: int, kappa: TensorVariable) -> pmpdae.PDAE:
    """Semilinear heat flow with three of its moments prescribed: three dense rows in B."""
    x = np.arange(1, n + 1) / (n + 1)
    laplacian = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    B, u0 = np.sin(np.pi * np.outer([1, 3, 5], x)) / (n + 1), np.sin(2 * np.pi * x) ** 3
    A = kappa * pmpdae.Operator(laplacian)
    return pmpdae.PDAE(A, B, lambda t, u: u**2, lambda t: t * np.array([1, 0.3, 0.1]), u0=u0)


def gradient(kind: type[Scheme], n: int, steps: int) -> Callable[[], list[Array]]:
    """A call that gives the mean square of u, and its gradient in κ, σ and xi."""
    inputs = kappa, sigma, xi = pt.dscalar("kappa"), pt.dscalar("sigma"), pt.dmatrix("xi")
    u = pmpdae.integrate(rod(n, kappa), kind(0.02 / steps), [0.01, 0.02], sigma=sigma, xi=xi)
    value = (u**2).mean()
    function = pytensor.function(inputs, [value, *pytensor.grad(value, inputs)], trust_input=True)
    noise = np.random.default_rng(0).normal(size=(steps, n))
    return lambda: function(np.array(1.0), np.array(1.0), noise)


def _row(kind: type[Scheme], n: int) -> Row:
    calls = [gradient(kind, *size) for size in ((n, STEPS), (10 * n, STEPS), (n, 10 * STEPS))]
    slopes = [call()[1] for call in calls]
    if not np.allclose(slopes, slopes[0], rtol=0.1):
        raise RuntimeError(f"The gradients of {kind.__name__} differ with size: {slopes}.")
    memory, times = [added_bytes(call) for call in calls], fastest(calls, 0.5, rounds=1)
    row: Row = {"scheme": kind.__name__, "nodes": n, "steps": STEPS}
    for name, unit, (first, *others) in ("time", "s", times), ("memory", "bytes", memory):
        row[f"{name} ({unit})"] = first
        for grown, each in zip(("nodes", "steps"), others, strict=True):
            row[f"{name}, tenfold {grown}"] = each / first
    return row


def _rows(n: int) -> list[Row]:
    return [_row(kind, n) for kind in [*LOW_ORDER, pmpdae.Radau]]


def measure(quick: bool) -> Findings:
    n = 1000 if quick else 10_000
    rows = isolated(_rows, n)
    growth = {
        f"from {n:,} to {10 * n:,} nodes": column(rows, "time, tenfold nodes"),
        f"from {STEPS} to {10 * STEPS} steps": column(rows, "time, tenfold steps"),
    }
    targets = [
        at_most(f"Time of a rod {name}, worst scheme", max(each), LIMIT)
        for name, each in growth.items()
    ]
    return Findings(targets, {"scale": rows})
