"""The saddle-point solvers, called from Python on SciPy's matrices."""

from functools import reduce

import numpy as np
import scipy.sparse as sp

from pmpdae._kernels.linear.factors import solve
from pmpdae._kernels.linear.saddle import WITH_A, Matrices, Saddle, factor_stages, new_saddle
from pmpdae._kernels.linear.sparse import GENERAL, Sparse, unpack_sparse
from pmpdae._kernels.linking import Indices, Matrix, Vector, allocating_kernel, missing


def laplacian(*shape):
    lines = [sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(k, k)) for k in shape]
    return sp.csr_array(reduce(sp.kronsum, lines))


@allocating_kernel
def _sparse(packed: Indices, values: Vector) -> Sparse:
    S = unpack_sparse(packed)
    S.values = values
    return S


@allocating_kernel
def _saddle(A: Sparse, M: Sparse, B: Sparse, layout: Indices, stages: int) -> Saddle:
    matrices = Matrices(M.rows, B.rows, A, M, B, A, M, False, layout, layout, 0)
    return new_saddle(matrices, stages, WITH_A)


@allocating_kernel
def _factor(saddle: Saddle, alpha: Vector, beta: float, J: Matrix, tested: bool) -> bool:
    return factor_stages(saddle, alpha, beta, J, tested)


@allocating_kernel
def _solve(saddle: Saddle, x: Vector, transposed: bool) -> None:
    solve(saddle.factors, x, transposed)


@allocating_kernel
def _describe(saddle: Saddle, out: Vector) -> None:
    factors = saddle.factors
    out[0] = factors.method
    out[1] = factors.pivoted
    if not missing(factors.ldu):
        out[2] = factors.ldu.triangles.symmetric


class Solver:
    """For [α ⊗ M + βA, Bᵀ; B, 0], with a number α or a matrix that couples stages."""

    def __init__(self, A, M, B, layout=(0,), stages=1):
        self.A, self.M, self.B = matrices = [sp.csr_array(each, dtype=float) for each in (A, M, B)]
        packed = [np.r_[S.shape, GENERAL, S.indptr, S.indices].astype(np.uint32) for S in matrices]
        parts = [_sparse(pattern, S.data) for pattern, S in zip(packed, matrices, strict=True)]
        self.saddle = _saddle(*parts, np.array(layout, np.uint32), stages)

    def factor(self, alpha, beta, tested=True):
        self.alpha, self.beta = np.atleast_2d(alpha).astype(float), float(beta)
        return _factor(self.saddle, self.alpha.ravel(), self.beta, np.empty((0, 0)), tested)

    def solve(self, load, transposed=False):
        x = np.array(load, float)
        _solve(self.saddle, x, transposed)
        return x

    def matrix(self):
        zero = sp.csr_array((self.B.shape[0],) * 2)
        mass = sp.block_diag([self.M, zero])
        rest = sp.block_array([[self.beta * self.A, self.B.T], [self.B, zero]])
        return sp.csc_array(sp.kron(self.alpha, mass) + sp.kron(np.eye(len(self.alpha)), rest))

    @property
    def facts(self):
        _describe(self.saddle, out := np.zeros(3))
        return dict(zip(["method", "pivoted", "symmetric"], out, strict=True))
