"""Problems and checks that several test modules share."""

import json
from pathlib import Path

import numpy as np
import pytensor.tensor as pt
import pytest

import pmpdae

SCHEMES = [
    pmpdae.ImplicitEuler,
    pmpdae.SemiImplicitEuler,
    pmpdae.Midpoint,
    pmpdae.ExponentialEuler,
    pmpdae.ExponentialRK2,
]
all_schemes = pytest.mark.parametrize("Scheme", SCHEMES)
all_references = pytest.mark.parametrize("name", ["fitzhugh_nagumo", "heat", "rod"])


def shared_file(name):
    path = Path(__file__).parents[2] / "shared" / name
    if not path.exists():
        pytest.skip(f"needs ../shared/{name}, which is not part of the project")
    return path


def reference(name):
    """A problem of the separate dense implementation, and its results."""
    entry = json.loads(shared_file("reference.json").read_text())
    entry = entry.get("problems", entry)[name]
    M = None if entry["M"] is None else np.array(entry["M"])
    f, g = {
        "fitzhugh_nagumo": (lambda t, u: [-(u[0] ** 3), 1 / 15], pt.sin),
        "heat": (lambda t, u: u**2, lambda t: t),
        "rod": (lambda t, u: M @ (u - u**3), lambda t: [pt.sin(3 * t), pt.cos(t)]),
    }[name]
    return pmpdae.PDAE(entry["A"], entry["B"], f, g, u0=entry["u0"], M=M), entry
