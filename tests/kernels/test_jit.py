"""Compiled code is reused: by other processes, for other numbers and on other meshes."""

import subprocess
import sys

SCRIPT = """
import sys
import numba.core.event, numpy as np, pytensor, pytensor.tensor as pt, scipy.sparse as sp, pmpdae

n, rate = int(sys.argv[1]), float(sys.argv[2])
kappa = pt.dscalar("kappa")
D = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
problem = pmpdae.PDAE(
    pmpdae.Operator.weighted(D, kappa), np.ones(n), lambda t, u: rate * u**2 + np.arange(n),
    lambda t: rate * t, u0=np.zeros(n),
)
cost = pmpdae.integrate(problem, pmpdae.Midpoint(0.001 * rate), [0.01])[0, 0]
with numba.core.event.install_recorder("numba:compile") as recorder:
    pytensor.grad(cost, kappa).eval({kappa: 1.0}, mode="FAST_COMPILE")
print(len(recorder.buffer))
"""


def test_second_process_compiles_nothing():
    def compilations(*arguments):
        command = [sys.executable, "-W", "error::UserWarning", "-c", SCRIPT, *arguments]
        return int(subprocess.run(command, check=True, capture_output=True).stdout)

    compilations("30", "1.5")
    assert compilations("77", "0.3") == 0
