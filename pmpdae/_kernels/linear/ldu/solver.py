"""Triplets in, solutions out, and the probe that tells whether the fixed pivots were good."""

import math

from numba import int64

from pmpdae._kernels.linear.ldu.analysis import Analysis, analysis_of
from pmpdae._kernels.linear.ldu.elimination import Triangles, eliminate
from pmpdae._kernels.linear.ldu.numbers import Numbers, as_complex, like, number_kernel
from pmpdae._kernels.linear.ldu.quads import LANES
from pmpdae._kernels.linear.ldu.substitution import substitute
from pmpdae._kernels.linear.memory import empty, zeros
from pmpdae._kernels.linear.triplets import Triplets
from pmpdae._kernels.linear.vectors import clear, scatter_probe
from pmpdae._kernels.linking import Vector, allocating_kernel, kernel, struct

# Assembly leaves a symmetric form this far from symmetric, relative to the diagonal.
ASYMMETRY = 1e-14
# Of the worst row, relative to its own terms. Diffusion gives 1e-15. Stokes flow on 14,000 unknowns
# gives 1e-11 for the probe and a hundredth of that for a step, and pivoting does no better.
BACKWARD_ERROR = 1e-10


@struct
class Workshop:
    """What the factors of all matrices of one pattern share. Its vectors are real or complex."""

    analysis: Analysis
    parts: int  # of a number: 2 if it is complex
    dummies: int
    values: Vector  # of the ordered matrix
    work: Vector
    x: Vector
    load: Vector  # of the probe, and always real


@struct
class Ldu:
    shop: Workshop
    triangles: Triangles


@allocating_kernel
def new_workshop(Z: Triplets) -> Workshop:
    analysis = analysis_of(Z)
    parts = 2 if Z.is_complex else 1
    size = analysis.indptr.size - 1
    core = LANES * (analysis.starts.size - 1)
    values = empty(parts * analysis.indices.size)
    work = empty(parts * 2 * LANES * core)
    x = zeros(parts * size)
    return Workshop(analysis, parts, size - Z.size, values, work, x, empty(size))


@allocating_kernel
def new_ldu(shop: Workshop) -> Ldu:
    analysis, parts = shop.analysis, shop.parts
    core = LANES * (analysis.starts.size - 1)
    pinned = analysis.indices.size - int64(analysis.indptr[core])
    lower = empty(parts * LANES * analysis.rows.size)
    pivots = empty(parts * core)
    rows = empty(parts * pinned)
    inverses = empty(pivots.size)
    return Ldu(shop, Triangles(True, lower, lower[:0], pivots, inverses, rows, empty(rows.size)))


@kernel
def _add_up(shop: Workshop, Z: Triplets) -> None:
    """Put the triplets into the ordered matrix, and a one into each dummy's row."""
    analysis, values, parts = shop.analysis, shop.values, shop.parts
    slots, real, imaginary = analysis.slots, Z.values, Z.imaginary
    clear(values)
    for k in range(real.size):
        values[parts * slots[k]] += real[k]
    for k in range(imaginary.size):
        values[2 * slots[k] + 1] += imaginary[k]
    core = LANES * (analysis.starts.size - 1)
    for i in range(core - shop.dummies, core):
        values[parts * analysis.indptr[i]] = 1.0


@number_kernel
def _is_symmetric(analysis: Analysis, values: Numbers) -> bool:
    """Whether the core is, to rounding."""
    indptr, indices, mirror = analysis.indptr, analysis.indices, analysis.mirror
    for i in range(LANES * (analysis.starts.size - 1)):
        size = asymmetry = 0.0
        k = int64(indptr[i])
        while indices[k] < i:
            difference = values[k] - values[mirror[k]]
            asymmetry += abs(difference.real) + abs(difference.imag)
            size += abs(values[k].real) + abs(values[k].imag)
            k += 1
        size += abs(values[k].real) + abs(values[k].imag)
        if asymmetry > ASYMMETRY * size:
            return False
    return True


@number_kernel
def _solves_probe(ldu: Ldu, values: Numbers) -> bool:
    """Whether the componentwise backward error (Oettli and Prager) is that of rounding.

    That needs no scaling of the matrix. Each row's load is as large as its entries for states, so
    that the units of the equations and of the multipliers have no effect.
    """
    shop = ldu.shop
    indptr, indices, is_state = shop.analysis.indptr, shop.analysis.indices, shop.analysis.is_state
    x = like(values, shop.x)
    load = shop.load
    scatter_probe(load)
    for i in range(x.size):
        size = 0.0
        k = indptr[i]
        while k < indptr[i + 1]:
            size += is_state[indices[k]] * (abs(values[k].real) + abs(values[k].imag))
            k += 1
        x[i] = load[i] = size * load[i]
    substitute(shop.analysis, ldu.triangles, x, False)
    for i in range(x.size):
        residual = load[i]
        terms = abs(load[i])
        k = indptr[i]
        while k < indptr[i + 1]:
            term = values[k] * x[indices[k]]
            residual -= term
            terms += abs(term.real) + abs(term.imag)
            k += 1
        if not abs(residual.real) + abs(residual.imag) <= BACKWARD_ERROR * terms < math.inf:
            return False
    return True


@allocating_kernel
def factor_ldu(ldu: Ldu, Z: Triplets) -> bool:
    """False if these values need other pivots, or have none."""
    shop, triangles = ldu.shop, ldu.triangles
    analysis = shop.analysis
    _add_up(shop, Z)
    if Z.is_complex:
        triangles.symmetric = _is_symmetric(analysis, as_complex(shop.values))
    else:
        triangles.symmetric = _is_symmetric(analysis, shop.values)
    if not triangles.symmetric and triangles.upper.size == 0:
        triangles.upper = empty(triangles.lower.size)
    clear(shop.work[: shop.work.size // 2] if triangles.symmetric else shop.work)
    if Z.is_complex:
        eliminate(analysis, as_complex(shop.values), triangles, as_complex(shop.work))
        return _solves_probe(ldu, as_complex(shop.values))
    eliminate(analysis, shop.values, triangles, shop.work)
    return _solves_probe(ldu, shop.values)


@kernel
def _clear_dummies(shop: Workshop) -> None:
    """A NaN that one solve left there would spoil the next."""
    end = shop.parts * LANES * (shop.analysis.starts.size - 1)
    clear(shop.x[end - shop.parts * shop.dummies : end])


@kernel
def _solve_real(ldu: Ldu, vector: Vector, transposed: bool) -> None:
    place, x = ldu.shop.analysis.place, ldu.shop.x
    for i in range(place.size):
        x[place[i]] = vector[i]
    substitute(ldu.shop.analysis, ldu.triangles, x, transposed)
    for i in range(place.size):
        vector[i] = x[place[i]]


@kernel
def _solve_complex(ldu: Ldu, vector: Vector, transposed: bool) -> None:
    place, x = ldu.shop.analysis.place, as_complex(ldu.shop.x)
    imaginary = vector[place.size :]
    sign = -1.0 if transposed else 1.0  # the transpose of the real form is the conjugate one
    for i in range(place.size):
        x[place[i]] = complex(vector[i], sign * imaginary[i])
    substitute(ldu.shop.analysis, ldu.triangles, x, transposed)
    for i in range(place.size):
        vector[i] = x[place[i]].real
        imaginary[i] = sign * x[place[i]].imag


@kernel
def solve_ldu(ldu: Ldu, vector: Vector, transposed: bool) -> None:
    """A complex vector holds all its real parts, and then all its imaginary parts."""
    _clear_dummies(ldu.shop)
    if ldu.shop.parts == 2:
        _solve_complex(ldu, vector, transposed)
    else:
        _solve_real(ldu, vector, transposed)
