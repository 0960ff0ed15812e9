"""Problems and checks that several test modules share."""

import json
from pathlib import Path

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.integrate import solve_ivp

import pmpdae

SCHEMES = [  # those of the paper
    pmpdae.ImplicitEuler,
    pmpdae.SemiImplicitEuler,
    pmpdae.Midpoint,
    pmpdae.ExponentialEuler,
    pmpdae.ExponentialRK2,
]
ADAPTIVE = [pmpdae.Radau, pmpdae.DormandPrince]
all_adaptive = pytest.mark.parametrize("Scheme", ADAPTIVE)
every_scheme = pytest.mark.parametrize("Scheme", SCHEMES + ADAPTIVE)
stiff_schemes = pytest.mark.parametrize("Scheme", [*SCHEMES, pmpdae.Radau])
paper_schemes = pytest.mark.parametrize("Scheme", SCHEMES)
all_references = pytest.mark.parametrize("name", ["fitzhugh_nagumo", "heat", "rod"])


def shared_file(name):
    path = Path(__file__).parents[2] / "shared" / name
    if not path.exists():
        pytest.skip(f"needs ../shared/{name}, which is not part of the project")
    return path


def reference(name):
    """A problem of the separate dense implementation, and its results."""
    entry = json.loads((Path(__file__).parent / "data" / "reference.json").read_text())
    entry = entry.get("problems", entry)[name]
    M = None if entry["M"] is None else np.array(entry["M"])
    f, g = {
        "fitzhugh_nagumo": (lambda t, u: [-(u[0] ** 3), 1 / 15], pt.sin),
        "heat": (lambda t, u: u**2, lambda t: t),
        "rod": (lambda t, u: M @ (u - u**3), lambda t: [pt.sin(3 * t), pt.cos(t)]),
    }[name]
    return pmpdae.PDAE(entry["A"], entry["B"], f, g, u0=entry["u0"], M=M), entry


def check_gradient(u, values, mode="FAST_COMPILE", rtol=1e-6):
    """Compare the gradient of a random sum of u with differences, one direction for each input."""
    rng = np.random.default_rng(0)
    inputs, point = list(values), list(values.values())
    shape = pytensor.function(inputs, u, "FAST_COMPILE", on_unused_input="ignore")(*point).shape
    cost = (u * rng.normal(size=shape)).sum()
    value = pytensor.function(inputs, cost, "FAST_COMPILE", on_unused_input="ignore")
    found = pytensor.function(inputs, [cost, *pytensor.grad(cost, inputs)], mode)(*point)
    np.testing.assert_allclose(found[0], value(*point), rtol=1e-10)
    for k, (x, gradient) in enumerate(zip(point, found[1:], strict=True)):
        step = 2e-4 * (np.abs(x).max() or 1) * rng.uniform(-1, 1, size=np.shape(x))
        near = [value(*point[:k], x + j * step, *point[k + 1 :]) for j in (-2, -1, 1, 2)]
        difference = np.dot(near, [1, -8, 8, -1]) / 12
        size = np.abs(gradient * step).sum() + 1e-7 * abs(found[0])
        assert abs(np.sum(gradient * step) - difference) <= rtol * size, inputs[k]


def decay(rate=1.0, **changes):
    """u' = −rate u − λ (1, 1) with u₀ + u₁ = sin t: the difference u₀ − u₁ is 2 exp(−rate t)."""
    given = {"A": pmpdae.Operator(np.eye(2)) * rate, "B": [1, 1], "g": pt.sin, "u0": [1, -1]}
    return pmpdae.PDAE(**given | changes)


def decay_solution(times, rate=1.0):
    t = np.asarray(times, float)[:, None]
    return np.sin(t) / 2 + np.exp(-rate * t) * [1, -1]


def final(problem, scheme, t=1.0, **options):
    return pmpdae.solve(problem, scheme, [t], **options).u.values[..., 0, :]


def value(tensor, point=None):
    return tensor.eval(point, mode="FAST_COMPILE")


def radau(A, M, B, f, slope, u0, times):
    """An accurate solution of the index-reduced problem, by SciPy. `slope` is ġ."""
    n, m = len(u0), len(B)
    inverse = np.linalg.inv(np.block([[M, B.T], [B, np.zeros((m, m))]]))[:n]

    def rate(t, u):
        return inverse @ np.concatenate([f(t, u) - A @ u, slope(t)])

    span = 0, times[-1]
    return solve_ivp(rate, span, u0, "Radau", times, rtol=1e-11, atol=1e-12).y.T
