"""Results that the releases gave with fixed steps, and that must stay.

tests/data/release_1.json holds what `results` returned there, and release_2.json what
`later_results` did. Never rewrite them.
"""

import numpy as np
import pytensor
import pytensor.tensor as pt

import pmpdae

NAMES = ["ImplicitEuler", "SemiImplicitEuler", "Midpoint", "ExponentialEuler", "ExponentialRK2"]
TIMES = [0.0, 0.13, 0.4, 0.2, 0.377]


def rod(k):
    L = 25 * (2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1))
    ends = pmpdae.interpolate([0, 0.15, 0.3, 1], [[0, 0], [1, 0], [0.2, 0.5], [0, 0]])
    M = np.eye(6) + 0.1 * (np.eye(6, k=1) + np.eye(6, k=-1))
    return pmpdae.PDAE(
        k * pmpdae.Operator(L), np.eye(6)[[0, -1]], lambda t, u: -(u**3), ends, u0=np.zeros(6), M=M
    )


PROBLEMS = {
    "neuron": lambda k: pmpdae.models.fitzhugh_nagumo(c=3 * k),
    "heat": lambda k: pmpdae.models.heat(30, 0.1 * k),
    "rod": rod,
}


def results(scheme_name, problem_name):
    scheme, build = getattr(pmpdae, scheme_name)(0.05), PROBLEMS[problem_name]
    k, problem = pt.dscalar("k"), build(1.0)
    drawn = pmpdae.solve(problem, scheme, TIMES, sigma=0.5, draws=2, random_seed=7)
    mean, error = pmpdae.extrapolate(build(k), scheme, TIMES)
    graph = [mean[:, 1], error[:, 1], pytensor.grad((mean**2).sum(), k)]
    found = {
        "u": drawn.u[..., 1],
        "multiplier": drawn.multiplier[..., 0],
        "sigma": pmpdae.calibrate(problem, scheme, 0.4, draws=50, random_seed=3).sigma,
    }
    values = pytensor.function([k], graph, "FAST_COMPILE")(1.0)
    found |= dict(zip(["mean", "error", "gradient"], values, strict=True))
    return {name: np.ravel(each).tolist() for name, each in found.items()}


def dosed(k):
    """Doses at given times, a switch on time, a threshold, and an event that waits for one."""

    def f(t, u):
        return [
            np.where(t > 0.17 * k, 1.0, 0.0) - k * u[0],
            u[0] - np.where(u[1] > 0.1, 2, 1) * u[1],
        ]

    dose = pmpdae.Event([0.11, 0.3], add=[0.5, 0])
    spill = pmpdae.Event(when=lambda t, u: u[0] - 1.6, to=lambda t, u: [u[0] / 2, u[1]])
    return pmpdae.PDAE(f=f, u0=[1.0, 0.0], events=[dose, spill])


def algebraic(k):
    def f(t, u):
        return [-k * u[0] * u[1], u[1] ** 3 + u[1] - u[0] - 1 - np.sin(t)]

    return pmpdae.PDAE(f=f, M=np.diag([1.0, 0.0]), u0=[1.0, 1.0])


LATER_PROBLEMS = PROBLEMS | {"dosed": dosed, "algebraic": algebraic}
LATER_CASES = [
    *((scheme, problem) for scheme in ("Radau", "DormandPrince") for problem in ("neuron", "rod")),
    *((scheme, "dosed") for scheme in ("Radau", "DormandPrince", "Midpoint", "ExponentialRK2")),
    ("Radau", "heat"),
    ("Radau", "algebraic"),
    ("ImplicitEuler", "algebraic"),
]


def later_results(scheme_name, problem_name):
    """On even steps and on a grid, with the gradient in the noise and in the times too."""
    Scheme, build = getattr(pmpdae, scheme_name), LATER_PROBLEMS[problem_name]
    found = {}
    for name, scheme in (
        ("even", Scheme(0.02)),
        ("grid", Scheme(grid=np.linspace(0, 0.64, 25) ** 2)),
    ):
        sigma = 0.01 / 0.02 ** (scheme.order + 0.5)
        drawn = pmpdae.solve(build(1.0), scheme, TIMES, sigma=sigma, draws=2, random_seed=7)
        k, scale, shift = pt.dscalar("k"), pt.dscalar("scale"), pt.dscalar("shift")
        xi = np.sin(np.arange(24 * drawn.u.shape[-1])).reshape(24, -1)
        xi = xi[:20] if name == "even" else xi
        times = np.array(TIMES) + np.array([0, 1, 0, 0, 0]) * shift
        u = pmpdae.integrate(build(k), scheme, times, sigma=sigma * scale, xi=xi)
        gradient = pt.stack(pytensor.grad((u**2).sum(), [k, scale, shift]))
        function = pytensor.function([k, scale, shift], [u[:, 1], gradient], "FAST_COMPILE")
        values = drawn.u[..., 1], *function(1.0, 1.0, 0.0)
        found |= {f"{name} {x}": y for x, y in zip(["draws", "u", "gradient"], values, strict=True)}
    return {name: np.ravel(each).tolist() for name, each in found.items()}
