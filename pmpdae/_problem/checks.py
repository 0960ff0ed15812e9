"""Whether a problem's numbers make it well posed."""

from collections.abc import Iterator

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from numpy.typing import NDArray
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from scipy.sparse.linalg import cg, splu

from pmpdae._analysis.algebra import Algebra
from pmpdae._analysis.functions import Traced, first_matrix
from pmpdae._analysis.members import member_of
from pmpdae._analysis.nullspace import has_bounded_inverse
from pmpdae._forms.derivatives import pushforward
from pmpdae._graphs.arrays import batch_shape
from pmpdae._graphs.evaluation import is_fixed, probe, unknowns
from pmpdae._graphs.operator import Operator, from_pattern
from pmpdae._graphs.sample import Sample, Unknowable
from pmpdae._kernels.linking import Integers, Vector
from pmpdae._problem.parts import Parts
from pmpdae._types import Floats

MASS_ITERATIONS = 100  # a scaled mass matrix has a condition below 50 on any mesh


def _unit_rows(S: sp.csr_array) -> sp.csr_array:
    largest = abs(S).max(axis=1).toarray()
    return sp.diags_array(1 / np.where(largest > 0, largest, 1.0)) @ S


def _listed(rows: NDArray[np.int64]) -> str:
    if rows.size > 12:
        return f"{', '.join(map(str, rows[:6]))}, … {rows[-1]} ({rows.size} in all)"
    return ", ".join(map(str, rows))


def _require_independent_rows(B: sp.csr_array) -> None:
    """Look for a combination of rows that vanishes, by inverse iteration on B Bᵀ."""
    m = B.shape[0]
    if m == 0:
        return
    B = _unit_rows(B)
    lengths = np.sqrt((B * B).sum(axis=1))
    if not lengths.all():
        raise ValueError(
            f"B needs independent rows, but these are zero, and so dependent: "
            f"{_listed(np.flatnonzero(lengths == 0))}. Remove them from B and g."
        )
    B = sp.diags_array(1 / lengths) @ B
    gram = splu((B @ B.T + 1e-13 * sp.eye_array(m)).tocsc())
    y = np.random.default_rng(0).standard_normal(m)
    for _ in range(4):
        y = gram.solve(y)
        y /= np.linalg.norm(y)
    if np.linalg.norm(B.T @ y) < 1e-8:
        rows = np.flatnonzero(np.abs(y) > 1e-5 * np.abs(y).max())
        raise ValueError(
            f"B needs full row rank, but its rows {_listed(rows)} are linearly dependent. Remove "
            "one of them from B and g. In incompressible flow the usual cause is the constant "
            "pressure mode: drop one row of the divergence."
        )


def _is_plainly_definite(M: sp.csr_array) -> bool:
    """For a unit diagonal. A finite-element mass shows it in a few conjugate gradients."""
    if np.all(4 * M.diagonal() > 1.001 * (abs(M).sum(axis=0) + abs(M).sum(axis=1))):
        return True  # diagonally dominant
    if M.shape[0] <= MASS_ITERATIONS or not M.diagonal().min() > 0:
        return False
    load = np.random.default_rng(0).standard_normal(M.shape[0])
    with np.errstate(all="ignore"):
        x, failed = cg((M + M.T) / 2, load, rtol=1e-10, maxiter=MASS_ITERATIONS)
    return bool(not failed and np.abs(x).max() < 1e3)


def _is_regular_mass(M: sp.csr_array, B: sp.csr_array) -> bool:
    # In units where M has a unit diagonal, masses of any size are alike.
    diagonal = M.diagonal()
    typical = np.abs(M.data).max(initial=0.0) or 1.0
    units = sp.diags_array(np.abs(np.where(diagonal != 0, diagonal, typical)) ** -0.5)
    M = sp.csr_array(units @ M @ units)
    if _is_plainly_definite(M):
        return True
    B = _unit_rows(B @ units) if B.shape[0] else B
    return has_bounded_inverse(sp.block_array([[M, B.T], [B, None]]), M.shape[0])


def _require_consistent_start(
    B: sp.csr_array, u0: Floats, g: Floats, tolerance: float, note: str
) -> None:
    """Each row is held to its own terms, and to the rounding of the other states."""
    residual, others = B @ u0 - g, min(1.0, 1e6 * tolerance) * np.abs(u0).mean()
    scale = abs(B) @ (np.abs(u0) + others) + np.abs(g)
    scale += 0.0 if u0.any() else 1e-6  # a zero state has no scale
    bad = np.flatnonzero(np.abs(residual) > tolerance * scale)
    if bad.size:
        worst = bad[np.argmax(np.abs(residual[bad]) / scale[bad])]
        raise ValueError(
            f"u0 does not satisfy B u0 = g(t0){note}: the residual is {residual[worst]:.6g} in "
            f"row {worst}, where g(t0) = {g[worst]:.6g}. Correct u0, or pass project_u0=True to "
            "PDAE to start from the nearest consistent state."
        )


def _by_member(arrays: list[Vector] | None) -> Iterator[list[Vector]]:
    if arrays is not None and all(np.isfinite(each).all() for each in arrays):
        batch = np.broadcast_shapes(*(each.shape[:-1] for each in arrays))
        arrays = [np.broadcast_to(each, (*batch, each.shape[-1])) for each in arrays]
        yield from ([each[index] for each in arrays] for index in np.ndindex(batch))


def _drawn(*tensors: TensorVariable) -> str:
    found = unknowns(tensors)
    return f" at a prior draw of {', '.join(map(str, found))}" if found else ""


def has_singular_mass(M: Operator, B: Operator) -> bool:
    """On ker B, at typical values of the variables."""
    try:
        sample = Sample({})
        for mass, b in _by_member([sample[M._values], sample[B._values]]):
            _require_independent_rows(B._pattern.matrix(b))
            return not _is_regular_mass(M._pattern.matrix(mass), B._pattern.matrix(b))
    except Unknowable:
        pass
    return False


def still_singular(M: Operator, B: Operator, algebra: Algebra) -> Operator:
    """M, checked to keep the null spaces that the algebraic equations were derived from."""
    rng, (n, _) = np.random.default_rng(0), M.shape
    y, x = (
        rng.uniform(1, 2, each.pivots.size) @ each.rows
        for each in (algebra.equations, algebra.massless)
    )
    transposed = M._pattern.columns, M._pattern.rows

    def vanishes(S: Operator, z: Vector, rows: Integers, columns: Integers) -> TensorVariable:
        terms, zeros = S._values * z[columns], pt.zeros((*S._values.shape[:-1], n), "float64")
        return ~pt.any(abs(zeros[..., rows].inc(terms)) > 1e-9 * zeros[..., rows].inc(abs(terms)))

    kept = vanishes(M, x, M._pattern.rows, M._pattern.columns) & vanishes(M, y, *transposed)
    kept &= vanishes(B, x, B._pattern.rows, B._pattern.columns) & vanishes(
        B, y, B._pattern.rows, B._pattern.columns
    )
    message = (
        "M is singular, and which equations are algebraic changes with its values, or among the "
        "members of a batch. Write each algebraic equation as a row of M that is always zero."
    )
    if not Sample({}, seed=1)[kept]:
        raise ValueError(message)
    if is_fixed(kept):
        return M
    return from_pattern(M._pattern, CheckAndRaise(ValueError, message)(M._values, kept))


def require_well_posed(parts: Parts, *, matrices: bool = True) -> None:
    """Check the rank of B, the mass and u0, with unknowns at a draw from their priors."""
    M, B, g0 = parts.M, parts.B, parts.batched[-1]
    batch_shape(parts.batched, parts.core_ndims)
    for mass, b in _by_member(probe([M._values, B._values]) if matrices else None):
        _require_independent_rows(B._pattern.matrix(b))
        if not (parts.index or _is_regular_mass(M._pattern.matrix(mass), B._pattern.matrix(b))):
            raise ValueError(
                "M is singular on ker B for these values, and regular for others: some motion that "
                "the constraints allow has lost its mass. Give every state a mass, or write each "
                "algebraic equation as a row of M that is always zero."
            )
    if parts.m and not parts.project_u0:
        note = _drawn(B._values, parts.u0, g0)
        for b, u0, g in _by_member(probe([B._values, parts.u0, g0])):
            _require_consistent_start(B._pattern.matrix(b), u0, g, parts.u0_tolerance, note)


def require_algebraic_start(parts: Parts, traced: Traced) -> None:
    """The algebraic equations at u0, and for index 2 their derivatives, for the first member."""
    algebra, t, u, n = parts.functions.algebra, traced.t, traced.u, parts.n
    net = -(parts.A @ u) if traced.f is None else traced.f - parts.A @ u
    net = member_of(net, [t, u], [pt.constant(0)] * (net.ndim - 1))
    free = unknowns([net, parts.u0, parts.M._values], [t, u])
    if algebra is None or (drawn := probe([parts.u0, *free])) is None or not drawn[0].size:
        return
    u0, L = drawn[0].reshape(-1, n)[0], algebra.equations.rows
    sample = Sample({t: parts.t0, u: u0} | dict(zip(free, drawn[1:], strict=True)))
    direction, rng = u.type(), np.random.default_rng(0)
    along = pushforward(net, [u], [direction])
    share = np.abs(u0) + min(1.0, 1e6 * parts.u0_tolerance) * np.abs(u0).mean()

    def derivative(v: Vector) -> Vector:
        return Sample(sample.values | {direction: v})[along]

    def require_zero(residual: Vector, scale: Vector, rows: Integers, what: str) -> None:
        for k in np.flatnonzero(~(abs(residual) <= 100 * parts.u0_tolerance * scale + 1e-300))[:1]:
            raise ValueError(
                f"u0 does not satisfy {what} in row {rows[k]}{_drawn(*free)}: its residual is "
                f"{residual[k]:.6g}. Correct u0, or pass project_u0=True to PDAE, which solves "
                "for the algebraic states."
            )

    def terms(rows: sp.csr_array, size: Vector) -> Vector:
        return np.max(
            [abs(rows) @ abs(derivative(size * rng.choice([-1, 1], n))) for _ in range(6)], 0
        )

    force = sample[net]
    require_zero(L @ force, terms(L, share), algebra.equations.pivots, "the algebraic equation")
    if algebra.index == 2:
        M, B = (first_matrix(x, sample) for x in (parts.M, parts.B))
        g = parts.g(t)[0]
        slope = sample[pushforward(g, [t], [t.ones_like()])].reshape(-1)[: parts.m]
        Z = sp.block_array([[M + L.T @ algebra.massless.rows, B.T], [B, None]], format="csc")
        rate = splu(Z).solve(np.concatenate([force, slope]))[:n]
        drift, L2 = sample[pushforward(net, [t], [t.ones_like()])], algebra.hidden.rows
        size = terms(L2, abs(rate) + 0.01 * abs(rate).mean() + 1e-6 * abs(force).max()) + abs(
            L2 @ drift
        )
        what = "the time derivative of the algebraic equation"
        require_zero(L2 @ (derivative(rate) + drift), size, algebra.hidden.pivots, what)
