"""Finite-element problems, each with a misfit and its gradient to time.

They use only what release 2 offered, so that it can run them too:
`python -m benchmarks.meshes NAME` prints the seconds of a call, and its results, as JSON.
"""

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import scipy.sparse as sp
import skfem
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable
from scipy.sparse.linalg import splu
from skfem.models import general, poisson

import pmpdae
from benchmarks.timing import cpu_seconds, fastest
from pmpdae import PDAE, Operator, Radau

type Array = NDArray[np.float64]
type Scheme = Any

TIMES = np.linspace(0, 0.1, 9)[1:]
UNEVEN_TIMES = TIMES - np.random.default_rng(0).uniform(0.001, 0.005, 8)
KNOTS = np.linspace(0, 0.11, 14)
FLOW_TIMES = np.array([0.5, 1.0])


def at_points(basis: skfem.Basis, pick: Callable[[Any], Array]) -> sp.csr_array:
    """The matrix from nodal values to some part of the field at every quadrature point."""
    values = np.array([pick(each[0]) for each in basis.basis])  # function, *parts, element, point
    rows = np.arange(values[0].size).reshape(values[0].shape)
    columns = basis.element_dofs.reshape(len(values), *[1] * (values.ndim - 3), -1, 1)
    rows, columns = (np.broadcast_to(each, values.shape).ravel() for each in (rows, columns))
    matrix = sp.csr_array((values.ravel(), (rows, columns)), (values[0].size, basis.N))
    matrix.data[abs(matrix.data) < 1e-12 * abs(matrix.data).max()] = 0.0
    matrix.eliminate_zeros()
    return matrix


def lattice(count: int, dimensions: int = 2) -> Array:
    """Points inside the unit square or cube, by columns."""
    line = np.arange(1, count + 1) / (count + 1)
    return np.reshape(np.meshgrid(*[line] * dimensions, indexing="ij"), (dimensions, -1))


def box(cells: int, kind: type[skfem.Mesh] = skfem.MeshTri) -> skfem.Mesh:
    return kind.init_tensor(*[np.linspace(0, 1, cells + 1)] * kind().dim())


@dataclass(frozen=True)
class Case:
    """`readings` is a function of `theta`, and `saddle` the matrix whose `splu` is the unit."""

    theta: Array
    readings: Callable[[TensorVariable], TensorVariable]
    saddle: sp.sparray

    def compiled(self, mode: str | None = None) -> Callable[[], list[Array]]:
        """A call that returns the sum of the readings' squares, its gradient, and the readings."""
        theta = pt.tensor("theta", dtype="float64", shape=self.theta.shape)
        y = self.readings(theta)
        misfit = (y**2).sum()
        outputs = [misfit, pytensor.grad(misfit, theta), y]
        return partial(pytensor.function([theta], outputs, mode, trust_input=True), self.theta)

    def unit(self) -> Callable[[], object]:
        return partial(splu, sp.csc_array(self.saddle))


class Plate:
    """Heat from a Gaussian source, from zero, with the edge held at zero by B.

    ln κ is a sum of cosine modes, 49 in the plane, and is constant on each element.
    """

    def __init__(self, mesh: skfem.Mesh, modes: int = 7) -> None:
        basis = skfem.Basis(mesh, mesh.elem())
        centres = skfem.Basis(mesh, mesh.elem(), quadrature=self._centre(mesh))
        dimensions = mesh.dim()
        self.M = sp.csr_array(poisson.mass.assemble(basis))
        self.pinned = basis.get_dofs().all()
        self.B = sp.eye_array(basis.N, format="csr")[self.pinned]
        self.gradient = at_points(centres, lambda field: field.grad)
        self.mean = at_points(centres, np.asarray)
        self.volumes = centres.dx.ravel()
        self.source = self.M @ (100 * np.exp(-50 * ((mesh.p - 0.4) ** 2).sum(axis=0)))
        self.H = sp.csr_array(basis.probes(lattice(5 if dimensions == 2 else 3, dimensions)))

        waves = np.indices([modes] * dimensions).reshape(dimensions, -1)
        x = self.mean @ mesh.p.T
        self.modes = np.cos(np.pi * x[:, :, None] * waves).prod(axis=1) / (1 + waves.sum(axis=0))
        self.theta = 0.3 * np.random.default_rng(0).standard_normal(waves.shape[1])
        self.dimensions = dimensions

    @staticmethod
    def _centre(mesh: skfem.Mesh) -> tuple[Array, Array]:
        d = mesh.dim()
        return np.full((d, 1), 1 / (d + 1)), np.array([1 / np.prod(np.arange(1, d + 1))])

    def weights(self, theta: Any) -> Any:
        """A = gradientᵀ diag(weights) gradient, for an array or a tensor."""
        element = np.tile(np.arange(self.volumes.size), self.dimensions)
        return (self.volumes * np.exp(self.modes @ theta))[element]

    def stiffness(self, theta: Array) -> sp.csr_array:
        return self.gradient.T @ sp.diags_array(self.weights(theta)) @ self.gradient

    def problem(self, theta: TensorVariable, f: Any = None) -> PDAE:
        A = Operator.weighted(self.gradient, self.weights(theta))
        f = self.source if f is None else f
        return PDAE(A, self.B, f, M=self.M, u0=np.zeros(self.source.size))

    def read(self, problem: PDAE, scheme: Scheme, times: Array = TIMES) -> TensorVariable:
        return Operator(self.H) @ pmpdae.integrate(problem, scheme, times)

    @cached_property
    def saddle(self) -> sp.sparray:
        step = self.M + 0.01 * self.stiffness(self.theta)
        return sp.block_array([[step, self.B.T], [self.B, None]])

    def case(self, scheme: Scheme, times: Array = TIMES, f: Any = None) -> Case:
        def readings(theta: TensorVariable) -> TensorVariable:
            return self.read(self.problem(theta, f), scheme, times)

        return Case(self.theta, readings, self.saddle)


def plate(refinements: int = 6) -> Plate:
    return Plate(skfem.MeshTri().refined(refinements))


def tolerances(rtol: float) -> Scheme:
    return Radau(rtol=rtol, atol=rtol / 10)


def off_the_grid(refinements: int, knots: bool) -> Case:
    """Sixteen even steps, with the readings between them, or the knots of the source's power."""
    heat, scheme = plate(refinements), Radau(TIMES[-1] / 16)
    if not knots:
        return heat.case(scheme, UNEVEN_TIMES)
    power = pmpdae.interpolate(KNOTS, 1 + 0.3 * np.sin(np.arange(KNOTS.size)))
    return heat.case(scheme, f=lambda t, u: power(t) * heat.source)


def nonlinear_diffusion(cells: int) -> Case:
    """The plate with the conductivity κ (1 + 5 u²), all of it in f."""
    heat = Plate(box(cells))
    gradient, divergence = Operator(heat.gradient), Operator(heat.gradient.T)
    mean = Operator(sp.vstack([heat.mean] * 2))

    def readings(theta: TensorVariable) -> TensorVariable:
        def f(t: TensorVariable, u: TensorVariable) -> TensorVariable:
            flux = heat.weights(theta) * (1 + 5 * (mean @ u) ** 2) * (gradient @ u)
            return heat.source - divergence @ flux

        problem = PDAE(B=heat.B, f=f, M=heat.M, u0=np.zeros(heat.source.size))
        return heat.read(problem, tolerances(1e-3))

    return Case(heat.theta, readings, heat.saddle)


def cube(cells: int) -> Case:
    return Plate(box(cells, skfem.MeshTet), 3).case(tolerances(1e-3))


def membrane(cells: int) -> Case:
    """Aristoff and Bangerth's benchmark: 64 coefficients, bilinear elements, 169 readings."""
    mesh = box(cells, skfem.MeshQuad)
    basis = skfem.Basis(mesh, skfem.ElementQuad1(), intorder=2)
    gradient = at_points(basis, lambda field: field.grad)
    column, row = (8 * np.asarray(basis.global_coordinates())).astype(int)
    patch, areas = np.tile((column + 8 * row).ravel(), 2), np.tile(basis.dx.ravel(), 2)
    B = sp.eye_array(basis.N, format="csr")[basis.get_dofs().all()]
    load, H = 10 * poisson.unit_load.assemble(basis), Operator(basis.probes(lattice(13)))

    def readings(theta: TensorVariable) -> TensorVariable:
        A = Operator.weighted(gradient, areas * np.exp(theta)[patch])
        return H @ pmpdae.steady_state(PDAE(A, B, load, u0=np.zeros(basis.N)))

    saddle = sp.block_array([[poisson.laplace.assemble(basis), B.T], [B, None]])
    return Case(np.random.default_rng(0).standard_normal(64), readings, saddle)


def flow(cells: int, *, algebraic: bool = False, convection: bool = False) -> Case:
    """A stirred box with Taylor–Hood elements, from rest, in ten steps. ln ν is the unknown."""
    basis = skfem.Basis(box(cells), skfem.ElementVector(skfem.ElementTriP2()), intorder=4)
    n = basis.N
    values, slopes = at_points(basis, np.asarray), at_points(basis, lambda field: field.grad)
    testing = sp.csr_array(values.T * np.tile(basis.dx.ravel(), 2))
    M, K = testing @ values, poisson.vector_laplace.assemble(basis)
    D = sp.csr_array(general.divergence.assemble(basis, basis.with_element(skfem.ElementTriP1())))
    D = D[1:]  # the pressure is zero at one node
    walls = sp.eye_array(n, format="csr")[basis.get_dofs().all()]
    x, y = np.reshape(basis.global_coordinates(), (2, -1))
    stirring = testing @ np.append(5 * y**2, -5 * x * y)
    H = sp.csr_array(basis.probes(lattice(4)))

    def f(t: TensorVariable, u: TensorVariable) -> TensorVariable:
        velocity = (Operator(values) @ u).reshape((1, 2, x.size))
        along = ((Operator(slopes) @ u).reshape((2, 2, x.size)) * velocity).sum(axis=1)
        return stirring - Operator(testing) @ along.ravel()

    def padded(S: sp.sparray, rows: int = 0) -> sp.sparray:
        return sp.block_diag([S, sp.csr_array((rows, D.shape[0]))])

    def readings(theta: TensorVariable) -> TensorVariable:
        nu, scheme, m = np.exp(theta[0]), Radau(FLOW_TIMES[-1] / 10), D.shape[0]
        if not algebraic:
            B = sp.vstack([walls, D])
            problem = PDAE(nu * Operator(K), B, f if convection else stirring, M=M, u0=np.zeros(n))
            return Operator(H) @ pmpdae.integrate(problem, scheme, FLOW_TIMES)
        A = nu * Operator(padded(K, m)) + sp.block_array([[None, D.T], [D, None]])
        load, zero = np.append(stirring, np.zeros(m)), np.zeros(n + m)
        problem = PDAE(A, padded(walls), load, M=padded(M, m), u0=zero, project_u0=True)
        return Operator(padded(H)) @ pmpdae.integrate(problem, scheme, FLOW_TIMES)

    B = sp.vstack([walls, D])
    return Case(np.log([0.02]), readings, sp.block_array([[M + 0.002 * K, B.T], [B, None]]))


# Each takes whether to be quick, and so small.
CASES: dict[str, Callable[[bool], Case]] = {
    "plate": lambda quick: plate(5 if quick else 6).case(Radau()),
    "readings": lambda quick: off_the_grid(5 if quick else 6, knots=False),
    "knots": lambda quick: off_the_grid(5 if quick else 6, knots=True),
    "membrane": lambda quick: membrane(32),
    "stokes": lambda quick: flow(8 if quick else 15),
    "pressure": lambda quick: flow(8 if quick else 15, algebraic=True),
    "navier-stokes": lambda quick: flow(8 if quick else 15, convection=True),
    "diffusion": lambda quick: nonlinear_diffusion(30 if quick else 100),
    "cube": lambda quick: cube(8 if quick else 20),
}


if __name__ == "__main__":
    name, quick = sys.argv[1], "--quick" in sys.argv
    CASES[name](True).compiled("FAST_COMPILE")()  # this compiles the kernels
    run, results = CASES[name](quick).compiled(), list[list[Array]]()
    seconds = cpu_seconds(lambda: results.append(run()))
    if seconds < 20:  # or else the graph's own compilation is a small share
        seconds = min(seconds, *fastest([run], 1.0, rounds=1))
    print(json.dumps([seconds, *(np.ravel(each).tolist() for each in results[0])]))
