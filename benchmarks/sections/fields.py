"""How the cost grows with the states, where all of a field's physics stands in f."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from matplotlib.figure import Figure

import pmpdae
from benchmarks.findings import Findings, Row, at_most
from benchmarks.ours import bound
from benchmarks.tasks import Array
from benchmarks.testset import Symbolic
from benchmarks.timing import fastest, isolated
from pmpdae._schemes.base import Scheme

LIMIT = 15


def line(n: int, k: Symbolic) -> pmpdae.PDAE:
    """u' = (k (1 + u²) u_x)_x on (0, 1), in finite volumes, with insulated ends."""

    def f(t: Symbolic, u: Symbolic) -> Symbolic:
        flux = k * (1 + ((u[1:] + u[:-1]) / 2) ** 2) * np.diff(u) * n
        return np.diff(np.concatenate([[0.0], flux, [0.0]])) * n

    return pmpdae.PDAE(f=f, u0=1 + np.cos(np.pi * (np.arange(n) + 0.5) / n))


def plane(n: int, k: Symbolic) -> pmpdae.PDAE:
    """u' = k Δ(u + u³/3), the same law, on a periodic square."""
    side = round(n**0.5)
    wave = np.cos(2 * np.pi * (np.arange(side) + 0.5) / side)

    def f(t: Symbolic, u: Symbolic) -> Symbolic:
        w = (u + u**3 / 3).reshape(side, side)
        around = sum(np.roll(w, shift, axis) for shift in (1, -1) for axis in (0, 1))
        return (k * side**2 / 4 * (around - 4 * w)).ravel()

    return pmpdae.PDAE(f=f, u0=1 + np.outer(wave, wave).ravel())


def thresholded(n: int, k: Symbolic) -> pmpdae.PDAE:
    """Each state decays until it meets a threshold, at a time of its own, and then sinks evenly."""
    u0 = 0.6 + 1.4 * (np.arange(n) + 0.5) / n
    return pmpdae.PDAE(f=lambda t, u: np.where(u > 0.5, -k * u, -0.1), u0=u0)


class Field(NamedTuple):
    problem: Callable[[int, Symbolic], pmpdae.PDAE]
    scheme: Scheme
    end: float
    sizes: tuple[int, ...]


FIELDS = {
    "nonlinear diffusion in 1-D": Field(line, pmpdae.Radau(), 0.05, (1000, 10_000, 100_000)),
    "nonlinear diffusion in 2-D": Field(plane, pmpdae.Radau(), 0.05, (20**2, 32**2, 101**2)),
    "a thresholded field": Field(thresholded, pmpdae.DormandPrince(), 2.0, (100, 1000, 10_000)),
}


def gradient(field: Field, n: int, mode: str | None = None) -> Callable[[], list[Array]]:
    """A call that gives the mean square of u at the end, and its derivative in k."""
    k = pt.dscalar("k")
    value = (pmpdae.integrate(field.problem(n, k), field.scheme, [field.end]) ** 2).mean()
    return bound(k, [value, pytensor.grad(value, k)], np.array(1.0), mode)


def _seconds(name: str, count: int) -> list[float]:
    calls = [gradient(FIELDS[name], n) for n in FIELDS[name].sizes[:count]]
    found = np.array([call() for call in calls])
    if not np.allclose(found, found[-1], rtol=0.03):
        raise RuntimeError(f"Value and gradient of {name} differ with its size: {found}.")
    return fastest(calls, 2.0)


def measure(quick: bool) -> Findings:
    picture = Figure(figsize=(6, 3.8), layout="constrained")
    ax, targets, count = picture.subplots(), [], 2 if quick else 3
    rows: list[Row] = []
    for name, field in FIELDS.items():
        sizes, seconds = field.sizes[:count], isolated(_seconds, name, count)
        rows += [
            {"field": name, "scheme": str(field.scheme), "states": n, "value and gradient (s)": x}
            for n, x in zip(sizes, seconds, strict=True)
        ]
        (curve,) = ax.loglog(sizes, seconds, "o-", label=name)
        ax.plot(sizes, np.multiply(sizes, seconds[0] / sizes[0]), ":", color=curve.get_color())
        if field.problem is not plane:  # no sparse factorisation in the plane is linear
            what = f"Time of {name}, from {sizes[-2]:,} to {sizes[-1]:,} states"
            targets.append(at_most(what, seconds[-1] / seconds[-2], LIMIT))
    ax.plot([], [], ":", color="0.4", label="in proportion")
    ax.set(xlabel="states", ylabel="value and gradient (s)")
    ax.legend(frameon=False)
    return Findings(targets, {"fields": rows}, {"fields": picture})
