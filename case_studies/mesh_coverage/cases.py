"""The study's problems: −∇·(κ ∇u) = f in two experiments, with cosine modes in log κ."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import splu
from scipy.stats import qmc
from skfem.helpers import dot, grad
from skfem.models.poisson import mass

from pmpdae._types import Floats, Mask

WAVES = [(i, j) for i in range(3) for j in range(3)]  # of the modes; the first is constant
PRIOR_SD = np.array([0.3 / (1 + i + j) for i, j in WAVES])
SENSORS = 24
CUT = 0.43  # where a jump crosses the cells of every mesh
CONTRAST = 10.0


def square(cells: int) -> skfem.MeshTri:
    return skfem.MeshTri.init_tensor(*2 * [np.linspace(0, 1, cells + 1)])


def l_shape(cells: int) -> skfem.MeshTri:
    mesh = square(cells)
    return mesh.remove_elements(mesh.elements_satisfying(lambda x: x.min(axis=0) > 0.5))


def graded(mesh: skfem.MeshTri, corners: list[tuple[float, float]], times: int) -> skfem.MeshTri:
    """With the cells at each corner halved so many times."""
    for _ in range(times):
        distances = np.linalg.norm(mesh.p.T[:, None] - np.array(corners), axis=2)
        at_corner = distances.min(axis=1) < 1e-12
        mesh = mesh.refined(np.flatnonzero(at_corner[mesh.t].any(axis=0)))
    return mesh


def scattered(keep: Callable[[Floats], Mask] = lambda x: np.ones(len(x), bool)) -> Floats:
    """Places of sensors, (2, sensor), which lie on no mesh's nodes."""
    places = 0.06 + 0.88 * qmc.Halton(2, rng=0).random(3 * SENSORS)
    return places[keep(places)][:SENSORS].T


def along_the_edge() -> Floats:
    s = 0.11 + 0.78 * np.linspace(0, 1, SENSORS // 4)
    return np.hstack([[s, 0 * s], [s, 0 * s + 1], [0 * s, s], [0 * s + 1, s]])


def modes(x: Floats) -> Floats:
    """(..., mode)"""
    return np.stack([np.cos(np.pi * i * x[0]) * np.cos(np.pi * j * x[1]) for i, j in WAVES], -1)


def source(x: Floats) -> Floats:
    """That of the first experiment, whose edge is cold. It vanishes in the square's corners."""
    return 40 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) * (1 + x[0] - x[1] / 2) / 2


def warm_edge(x: Floats) -> Floats:
    """The boundary values of the second experiment, which has no source."""
    return np.sin(np.pi * x[0]) ** 2 * (1 - x[1]) + np.sin(np.pi * x[1]) ** 2 * x[0] / 2


@dataclass(frozen=True, eq=False)
class Case:
    mesh: Callable[[int], skfem.MeshTri]  # from the cells along a side
    fitted_mesh: Callable[[], skfem.MeshTri]  # on which quartic elements are as good as exact
    sensors: Floats
    background: Callable[[Floats], Floats] = lambda x: np.ones_like(x[0])  # a factor on κ
    reads_flux: bool = False
    velocity: Callable[[Floats], Floats] = np.zeros_like
    held: Callable[[Floats], Mask] | None = None  # the part of the edge that is not insulated
    dt: float = np.inf  # of implicit Euler from a cold start, which is part of the model
    steps: int = 1  # the sensors are read after each


@skfem.BilinearForm
def conduction(u, v, w):  # type: ignore[no-untyped-def]
    return w.kappa * dot(grad(u), grad(v)) + dot(w.velocity, grad(u)) * v


class Discretised:
    """A case on one mesh."""

    def __init__(self, case: Case, basis: skfem.Basis) -> None:
        self.case = case
        self.basis = basis
        held = basis.mesh.facets_satisfying(case.held, boundaries_only=True) if case.held else None
        self.edge = basis.get_dofs(held).all()
        self.mass = mass.assemble(basis)
        self.points = np.array(basis.global_coordinates())
        load = skfem.LinearForm(lambda v, w: source(w.x) * v).assemble(basis)
        self.loads = np.stack([load, 0 * load], axis=1)
        self.edge_values = np.outer(warm_edge(basis.doflocs[:, self.edge]), [0, 1])

    @cached_property
    def H(self) -> sp.csr_matrix:
        """Weights of the states, or for fluxes of the multipliers."""
        probes = self.basis.probes(self.case.sensors).tocsr()
        if not self.case.reads_flux:
            return probes
        edge_mass = mass.assemble(self.basis.boundary())[self.edge][:, self.edge]
        return sp.csr_matrix(splu(edge_mass.tocsc()).solve(probes[:, self.edge].toarray().T).T)

    def stiffness(self, unknowns: Floats) -> sp.csr_matrix:
        kappa = self.case.background(self.points) * np.exp(modes(self.points) @ unknowns)
        return conduction.assemble(
            self.basis, kappa=kappa, velocity=self.case.velocity(self.points)
        )

    def readings(self, unknowns: Floats) -> Floats:
        """By experiment, then time, then sensor."""
        inertia = self.mass / self.case.dt
        A = self.stiffness(unknowns) + inertia
        free = self.basis.complement_dofs(self.edge)
        factors = splu(A[free][:, free].tocsc(), "MMD_AT_PLUS_A")
        u = np.zeros_like(self.loads)
        readings = []
        for _ in range(self.case.steps):
            loads = self.loads + inertia @ u
            u[self.edge] = self.edge_values
            u[free] += factors.solve((loads - A @ u)[free])
            readings.append(self.H @ ((loads - A @ u)[self.edge] if self.case.reads_flux else u))
        return np.transpose(readings, (2, 0, 1)).ravel()


def on_mesh(case: Case, cells: int) -> Discretised:
    return Discretised(case, skfem.Basis(case.mesh(cells), skfem.ElementTriP1()))


def exactly(case: Case) -> Discretised:
    return Discretised(case, skfem.Basis(case.fitted_mesh(), skfem.ElementTriP4()))


def _in_block(x: Floats) -> Mask:
    return (np.abs(x - 0.5) < 0.25).all(axis=0)


def _along_the_cut() -> skfem.MeshTri:
    columns = np.r_[np.linspace(0, CUT, 8), np.linspace(CUT, 1, 10)[1:]]
    mesh = skfem.MeshTri.init_tensor(columns, np.linspace(0, 1, 17))
    return graded(mesh, [(CUT, 0), (CUT, 1)], 6)


_BLOCK_CORNERS = [(x, y) for x in (0.25, 0.75) for y in (0.25, 0.75)]
SHAPING = {
    "smooth": Case(square, lambda: square(16), scattered()),
    "re-entrant corner": Case(
        l_shape,
        lambda: graded(l_shape(16), [(0.5, 0.5), (0.5, 1), (1, 0.5)], 10),
        scattered(lambda x: x.min(axis=1) < 0.47),
    ),
    "jump along cells": Case(
        square,
        lambda: graded(square(16), _BLOCK_CORNERS, 8),
        scattered(),
        lambda x: np.where(_in_block(x), CONTRAST, 1.0),
    ),
    "jump across cells": Case(
        square, _along_the_cut, scattered(), lambda x: np.where(x[0] > CUT, CONTRAST, 1.0)
    ),
    "flux readings": Case(square, lambda: square(24), along_the_edge(), reads_flux=True),
}
# These two were written after the method was fixed.
HELD_OUT = {
    "convection": Case(
        square,
        lambda: square(24),
        scattered(),
        velocity=lambda x: np.array([15 * (1 + x[1]), -10 * x[0]]),
    ),
    "half-insulated, in time": Case(
        square,
        lambda: graded(square(16), [(0.5, 0), (0.5, 1)], 14),
        scattered(),
        held=lambda x: x[0] < 0.5,
        dt=0.03,
        steps=4,
    ),
}
CASES = SHAPING | HELD_OUT
