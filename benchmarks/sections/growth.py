"""How the work grows with what the user writes: the species of an f, and the knots of a table."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

import pmpdae
from benchmarks.findings import Findings, Row, at_most
from benchmarks.timing import fastest, isolated

LIMIT = 15


def network(n: int) -> pmpdae.PDAE:
    """A ring of species, written one by one, with saturation, inhibition and mass action."""
    with pm.Model():
        k = pm.LogNormal("k", shape=(n, 3))

        def rate(i: int, u: TensorVariable) -> TensorVariable:
            made = k[i, 0] * u[i - 1] / (1 + u[i - 1]) / (1 + u[i - 2] ** 2)
            return made - k[i, 1] * u[i] * u[(i + 3) % n] - k[i, 2] * u[i]

        return pmpdae.PDAE(f=lambda t, u: [rate(i, u) for i in range(n)], u0=np.ones(n))


def table_gradient(knots: int) -> Callable[[], object]:
    """A call that gives the gradient of a tank's level in the tabulated inflow."""
    values = pt.tensor("values", shape=(knots,))
    inflow = pmpdae.interpolate(np.linspace(0, 10, knots), values)
    tank = pmpdae.PDAE(f=lambda t, u: inflow(t) - u, u0=[0])
    level = pmpdae.integrate(tank, pmpdae.DormandPrince(), [10]).sum()
    function = pytensor.function([values], pytensor.grad(level, values), trust_input=True)
    given = np.sin(np.arange(knots))
    if not np.isclose(function(given).sum(), 1 - np.exp(-10)):
        raise RuntimeError(f"The gradient in {knots} knots is wrong.")
    return lambda: function(given)


def _row(what: str, size: int, calls: list[Callable[[], object]]) -> Row:
    small, large = fastest(calls, 0.5)
    return {"what": what, "size": size, "time (s)": small, "tenfold size": large / small}


def _rows(species: int, knots: int) -> list[Row]:
    return [
        _row("species", species, [lambda: network(species), lambda: network(10 * species)]),
        _row("knots", knots, [table_gradient(knots), table_gradient(10 * knots)]),
    ]


def measure(quick: bool) -> Findings:
    species, knots = (4, 100) if quick else (10, 1000)
    rows = isolated(_rows, species, knots)
    names = [
        f"Time to build an f written state by state, from {species} to {10 * species} species",
        f"Time of the gradient in a table's values, from {knots:,} to {10 * knots:,} knots",
    ]
    targets = [
        at_most(name, float(row["tenfold size"]), LIMIT)
        for name, row in zip(names, rows, strict=True)
    ]
    return Findings(targets, {"growth": rows})
