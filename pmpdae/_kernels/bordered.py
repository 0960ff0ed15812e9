"""A band matrix K with a few dense rows R and columns C, by block elimination.

    [K C] [x]   [r]        S = R K⁻¹C,  y = K⁻¹r,
    [R 0] [μ] = [s]        μ = S⁻¹(R y − s),  x = y − K⁻¹C μ

This is the saddle-point matrix of a 1-D problem, and of any small one.
"""

from pmpdae._kernels.band import Band, empty_band, factor_band, solve_band
from pmpdae._kernels.jit import Indices, Matrix, Vector, allocating_kernel, kernel
from pmpdae._kernels.memory import zero_rows, zeros
from pmpdae._kernels.struct import struct
from pmpdae._kernels.triplets import Triplets
from pmpdae._kernels.vectors import add, dot, norm


@struct
class Bordered:
    place: Indices  # the position of each unknown; empty for the natural order
    K: Band
    S: Band
    R: Matrix
    reach: Matrix  # the columns of K⁻¹C
    scratch: Vector


@kernel
def _drop_underflow(x: Vector) -> None:
    # Far from a pinned node K⁻¹C decays into subnormal numbers, which are slow to compute with.
    negligible = 1e-150 * norm(x)
    for i in range(x.size):
        if abs(x[i]) < negligible:
            x[i] = 0.0


@allocating_kernel
def factor_bordered(
    Z: Triplets, row_scale: Vector, place: Indices, core: int, width: int
) -> Bordered:
    """Factorise Z, whose first `core` positions form a band of half-width `width`."""
    border = Z.size - core
    K, S = empty_band(core, width), empty_band(border, border)
    R, reach = zero_rows(border, core), zero_rows(border, core)
    rows, columns, values, band = Z.rows, Z.columns, Z.values, K.columns
    for k in range(values.size):
        i, j = int(rows[k]), int(columns[k])
        if place.size:
            i, j = int(place[i]), int(place[j])
        if i >= core:
            R[i - core, j] += values[k]
        elif j >= core:
            reach[j - core, i] += values[k]
        else:
            band[j, 2 * K.width + i - j] += values[k]

    weights = zeros(Z.size)
    for i in range(Z.size):
        weights[int(place[i]) if place.size else i] = row_scale[i]
    factor_band(K, weights)
    for j in range(border):
        solve_band(K, reach[j], False)
        _drop_underflow(reach[j])
        for i in range(border):
            S.columns[j, 2 * S.width + i - j] = dot(R[i], reach[j])
    factor_band(S, weights[core:])
    return Bordered(place, K, S, R, reach, weights)


@kernel
def solve_bordered(factors: Bordered, vector: Vector, transposed: bool) -> None:
    place, core, border = factors.place, factors.K.size, factors.S.size
    x = factors.scratch if place.size else vector
    for i in range(place.size):
        x[place[i]] = vector[i]

    inward = factors.reach if transposed else factors.R
    outward = factors.R if transposed else factors.reach
    if not transposed:
        solve_band(factors.K, x, False)
    if border:
        mu = x[core:]
        for i in range(border):
            mu[i] = dot(inward[i], x) - mu[i]
        solve_band(factors.S, mu, transposed)
        for i in range(border):
            add(-mu[i], outward[i], x)
    if transposed:
        solve_band(factors.K, x, True)

    for i in range(place.size):
        vector[i] = x[place[i]]
