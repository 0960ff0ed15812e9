import numpy as np
import pytest

import pmpdae
from pmpdae._check.landmarks import landmarks
from pmpdae._graphs.evaluation import evaluate
from pmpdae._problem.pdae import parts_of

CENTRES = np.linspace(0.3, 2.7, 400)
TABLE = pmpdae.interpolate([-1, 0.5, 0.50001, 0.50002, 3], [0, 0, 1, 0, 0], smooth=True)


@pytest.mark.parametrize(
    ("pulse", "peaks"),
    [
        (lambda t: np.exp(-(((t - CENTRES) / 1e-6) ** 2)), CENTRES),
        (lambda t: np.exp(-(((t % 1 - 0.337) / 1e-6) ** 2)), [0.337, 1.337, 2.337]),
        (lambda t: np.sin(2 * t) ** 10**9, [np.pi / 4, 3 * np.pi / 4]),
        (lambda t: np.exp(-1e4 * np.log(t / 1e-4) ** 2), [1e-4]),
        (lambda t: TABLE(t - 0.25), [0.75, 0.75001, 0.75002]),
    ],
    ids=["field", "repeated", "power", "logarithmic", "table"],
)
def test_each_peak_is_a_landmark(pulse, peaks):
    problem = pmpdae.PDAE(f=lambda t, u: pulse(t) - u, u0=np.zeros(CENTRES.size))
    forcing = parts_of(problem).forcing
    found = landmarks(forcing.graph, 0.0, 3.0, evaluate(forcing.captured))
    assert np.abs(np.subtract.outer(peaks, found)).min(axis=1).max() < 1e-7
    assert found.size <= len(peaks) + 20  # each costs a step
