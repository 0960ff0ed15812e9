"""Results that release 1 gave, and that its five schemes must keep giving.

tests/data/release_1.json holds what `results` returned there. Never rewrite it.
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
