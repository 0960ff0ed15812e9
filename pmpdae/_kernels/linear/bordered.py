"""A band matrix K with a few dense rows R and columns C, by block elimination.

    [K C] [x]   [r]        S = R K⁻¹C,  y = K⁻¹r,
    [R 0] [μ] = [s]        μ = S⁻¹(R y − s),  x = y − K⁻¹C μ

This is the saddle-point matrix of a 1-D problem.
"""

from numba import int64

from pmpdae._kernels.linear.band import LINKS, Band, factor_band, solve_band
from pmpdae._kernels.linear.memory import empty, empty_indices, empty_rows, zeros
from pmpdae._kernels.linear.triplets import Triplets
from pmpdae._kernels.linear.vectors import add, assign, clear, dot, norm
from pmpdae._kernels.linking import Indices, Matrix, Vector, allocating_kernel, kernel, struct

# Far from a pinned node K⁻¹C decays into subnormal numbers, which are slow to compute with. Below
# this share of its size it is set to zero; the product of two larger entries is still normal.
NEGLIGIBLE = 1e-150


@struct
class Bordered:
    place: Indices  # the position of each unknown; empty for the natural order
    storage: Vector  # of K, R and `response`
    targets: Indices  # where each entry of the matrix goes in it
    K: Band
    S: Band  # the Schur complement, as a full band
    R: Matrix
    response: Matrix  # the columns of K⁻¹C
    scratch: Vector


@kernel
def _drop_underflow(x: Vector) -> None:
    negligible = NEGLIGIBLE * norm(x)
    for i in range(x.size):
        if abs(x[i]) < negligible:
            x[i] = 0.0


@kernel
def band_width(Z: Triplets, place: Indices, core: int) -> int:
    rows, columns = Z.rows, Z.columns
    width = 0
    for k in range(rows.size):
        i, j = rows[k], columns[k]
        if place.size:
            i, j = place[i], place[j]
        if i < core and j < core:
            width = max(width, abs(int64(i) - int64(j)))
    return width


@allocating_kernel
def new_bordered(Z: Triplets, place: Indices, core: int, width: int) -> Bordered:
    """Room for the factors of Z, whose first `core` positions form a band of this half-width."""
    border = Z.size - core
    height = 3 * width + 1  # of a column, with room for the fill that swaps cause
    start_of_R = core * height
    start_of_C = start_of_R + core * border
    storage = empty(start_of_C + core * border)

    rows, columns = Z.rows, Z.columns
    targets = empty_indices(rows.size)
    for k in range(rows.size):
        i, j = int64(rows[k]), int64(columns[k])
        if place.size:
            i, j = int64(place[i]), int64(place[j])
        if i >= core:
            targets[k] = start_of_R + (i - core) * core + j
        elif j >= core:
            targets[k] = start_of_C + (j - core) * core + i
        else:
            targets[k] = j * height + 2 * width + i - j

    pivots = empty_indices(Z.size)
    links = empty_rows(LINKS if width == 1 else 0, core)
    K = Band(core, width, storage[:start_of_R].reshape((core, height)), pivots, False, links)
    full_width = max(border - 1, 0)
    schur = empty_rows(border, 3 * full_width + 1)
    S = Band(border, full_width, schur, pivots[core:], False, empty_rows(LINKS, border))
    R = storage[start_of_R:start_of_C].reshape((border, core))
    response = storage[start_of_C:].reshape((border, core))
    return Bordered(place, storage, targets, K, S, R, response, zeros(Z.size))


@kernel
def factor_bordered(factors: Bordered, values: Vector, row_scale: Vector) -> None:
    storage, targets, place = factors.storage, factors.targets, factors.place
    K, S, response = factors.K, factors.S, factors.response
    clear(storage)
    for k in range(values.size):
        storage[targets[k]] += values[k]
    weights = factors.scratch
    assign(1.0, row_scale, weights)
    for i in range(place.size):
        weights[place[i]] = row_scale[i]

    factor_band(K.width, K, weights)
    for j in range(S.size):
        solve_band(K, response[j], False)
        _drop_underflow(response[j])
        clear(S.columns[j])
        for i in range(S.size):
            S.columns[j, 2 * S.width + i - j] = dot(factors.R[i], response[j])
    if S.size:
        factor_band(S.width, S, weights[K.size :])


@kernel
def solve_bordered(factors: Bordered, vector: Vector, transposed: bool) -> None:
    place = factors.place
    core, border = factors.K.size, factors.S.size
    x = factors.scratch if place.size else vector
    for i in range(place.size):
        x[place[i]] = vector[i]

    inward = factors.response if transposed else factors.R
    outward = factors.R if transposed else factors.response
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
