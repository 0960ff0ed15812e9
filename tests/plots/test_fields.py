"""Fields and solutions on their meshes, read back from the pictures."""

import subprocess
import sys
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import scipy.sparse as sp
import xarray as xr

import pmpdae
from pmpdae._problem.pdae import parts_of
from pmpdae.plots import plot_field
from tests.report.traces import prior_as_posterior, section

skfem = pytest.importorskip("skfem")

from skfem.helpers import dot, grad  # noqa: E402
from skfem.models.poisson import mass  # noqa: E402

from pmpdae import fem  # noqa: E402

MESH = skfem.MeshTri().refined(3)
BASIS = skfem.Basis(MESH, skfem.ElementTriP1())
SENSORS = np.array([[0.3, 0.55, 0.8], [0.2, 0.7, 0.45]])
TIMES = [0.02, 0.04, 0.06, 0.08]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(ax):
    """The corners of a panel's triangles, as (axis, corner), and the values there."""
    image = ax.collections[0]
    return np.array([image._triangulation.x, image._triangulation.y]), image.get_array()


def area(corners):
    x, y = corners.reshape(2, -1, 3)
    return (
        np.abs(
            (x[:, 1] - x[:, 0]) * (y[:, 2] - y[:, 0]) - (x[:, 2] - x[:, 0]) * (y[:, 1] - y[:, 0])
        ).sum()
        / 2
    )


def maps(figure):
    return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]


def trace_of(basis, values):
    """A field of 1 or 3 times these values, so with the mean 2 and the deviation 1 times them."""
    with pm.Model() as model:
        fem.Field("k", basis, pm.Normal("scale") * values)
    idata = prior_as_posterior(model, draws=1)
    idata["posterior"]["k"].values[:, 0] = np.multiply.outer([1, 3], values)
    return idata


@pytest.mark.parametrize(
    "basis",
    [
        BASIS,
        skfem.Basis(MESH, skfem.ElementTriP3()),
        skfem.Basis(MESH, skfem.ElementTriMini()),
        skfem.Basis(MESH, skfem.ElementDG(skfem.ElementTriP1())),
        skfem.Basis(skfem.MeshQuad().refined(2), skfem.ElementQuad2()),
    ],
    ids=["linear", "cubic", "bubbles", "discontinuous", "quadrilaterals"],
)
def test_nodal_values_are_drawn_at_their_nodes(basis):
    x, y = np.nan_to_num(basis.doflocs)
    mean, sd = maps(plot_field(trace_of(basis, 1 + x + 2 * y)))
    for ax, factor in (mean, 2), (sd, 1):
        (x, y), values = corners, _ = drawn(ax)
        np.testing.assert_allclose(values, factor * (1 + x + 2 * y))
        assert area(corners) == pytest.approx(1)


def test_values_by_element_are_flat_on_each():
    centres = MESH.p[:, MESH.t].mean(1)
    corners, values = drawn(maps(plot_field(trace_of(BASIS, centres[0])))[1])
    np.testing.assert_allclose(values, corners[0].reshape(-1, 3).mean(1).repeat(3))


def test_each_component_of_a_mixed_element_has_its_row():
    basis = skfem.Basis(MESH, skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP0())
    values = basis.project(lambda x: (np.array([x[0], x[1] ** 2]), 3 + 0 * x[0]))
    axes = maps(plot_field(trace_of(basis, values)))
    assert [ax.get_title() for ax in axes[1::2]] == [f"k, part {k}: sd" for k in range(3)]
    for ax, exact in zip(
        axes[1::2], [lambda x, y: x, lambda x, y: y**2, lambda x, y: 3], strict=True
    ):
        corners, found = drawn(ax)
        np.testing.assert_allclose(found, exact(*corners), atol=1e-10)


@pytest.mark.parametrize("mesh", [skfem.MeshTet().refined(2), skfem.MeshHex().refined(1)])
@pytest.mark.parametrize("y", [0.0, 0.3, 0.5, 1.0])
def test_a_solid_is_cut_by_a_plane(mesh, y):
    basis = skfem.Basis(mesh, mesh.elem())
    idata = trace_of(basis, np.array([1, 2, 4]) @ basis.doflocs)
    corners, values = drawn(maps(plot_field(idata, section=("y", y)))[1])
    np.testing.assert_allclose(values, corners[0] + 2 * y + 4 * corners[1], atol=1e-12)
    assert area(corners) == pytest.approx(1)
    with pytest.raises(ValueError, match="misses the mesh"):
        plot_field(idata, section=("x", 2))


def test_a_field_on_a_line_is_a_curve_in_its_band():
    basis = skfem.Basis(skfem.MeshLine().refined(2), skfem.ElementLineP2())
    (ax,) = plot_field(trace_of(basis, 1 + basis.doflocs[0] ** 2)).axes
    x, mean = np.concatenate(ax.collections[0].get_segments()).T
    np.testing.assert_allclose(mean, 2 + 2 * x**2)
    assert np.unique(x).size == 9


@cache
def plate():
    diffusion = skfem.BilinearForm(lambda u, v, w: w.kappa * dot(grad(u), grad(v)))
    modes = np.cos(np.pi * np.arange(10)[:, None] * BASIS.doflocs[0])
    probes = BASIS.probes(SENSORS).toarray()
    unplaced = [np.full(BASIS.N, 1 / BASIS.N), probes[0] - probes[1]]  # a mean, and a difference
    with pm.Model() as model:
        weights = pm.Normal("weights", 0, 0.1, shape=10)
        kappa = fem.Field("kappa", BASIS, pm.LogNormal("level", 0, 0.1) * np.exp(weights @ modes))
        A, M = fem.assemble(diffusion, BASIS, kappa=kappa), mass.assemble(BASIS)
        problem = pmpdae.PDAE(A + sp.eye_array(BASIS.N), M=M, u0=BASIS.doflocs[0])
        H, data = np.vstack([2 * probes, unplaced]), np.zeros((4, 5))
        scheme = pmpdae.ImplicitEuler(0.02)
        pmpdae.Observed("y", problem, scheme, TIMES, H=H, noise_sd=1.0, observed=data)
    return model, prior_as_posterior(model, draws=25)


def test_a_solution_is_solved_again_and_shows_the_sensors_that_have_a_place():
    model, idata = plate()
    mean, sd = maps(plot_field(idata, "y", model=model, times=0.03))
    u = pmpdae.predict(idata, "y", [0.03], model, progressbar=False).u.squeeze("time")
    corners, _ = drawn(mean)
    at_corners = BASIS.probes(corners * (1 - 1e-12))
    np.testing.assert_allclose(drawn(mean)[1], at_corners @ u.mean(("chain", "draw")).values)
    np.testing.assert_allclose(drawn(sd)[1], at_corners @ u.std(("chain", "draw")).values)
    for ax in mean, maps(plot_field(idata, model=model))[0]:
        np.testing.assert_allclose(ax.lines[0].get_data(), SENSORS, atol=1e-8)


def test_a_result_of_solve_is_drawn_on_its_problem():
    problem = pmpdae.models.heat_2d(4)
    result = pmpdae.solve(problem, pmpdae.ImplicitEuler(0.02), [0, 0.02])
    start, _ = maps(plot_field(result, basis=problem))
    corners, values = drawn(start)
    np.testing.assert_allclose(values, np.sin(np.pi * corners).prod(0), atol=1e-12)
    with pytest.raises(ValueError, match="Pass basis="):
        plot_field(result)
    with pytest.raises(ValueError, match=r"not held at t = 0\.01"):
        plot_field(result, basis=problem, times=0.01)


def test_the_vortex_is_drawn_on_its_staggered_grid():
    problem = pmpdae.models.taylor_green(6)
    start = xr.DataArray(
        parts_of(problem).u0.eval(mode="FAST_COMPILE")[None], {"time": [0.0]}, ["time", "state"]
    )
    along_x, along_y = map(drawn, maps(plot_field(start, basis=problem)))
    (x, y), values = along_x
    np.testing.assert_allclose(values, np.sin(x) * np.cos(y), atol=1e-12)
    (x, y), values = along_y
    np.testing.assert_allclose(values, -np.cos(x) * np.sin(y), atol=1e-12)


def test_the_report_shows_a_field_in_place_of_its_coefficients(tmp_path):
    model, idata = plate()
    path = pmpdae.report(idata, tmp_path / "plate.html", model)
    page = path.read_text("utf-8")
    for alt in "Mean of kappa", "Standard deviation of kappa", "Mean of u, t = 0.08":
        assert f'alt="{alt} on the mesh"' in page
    assert "Dots mark the sensors" in section(path, "fields")
    assert "level" in section(path, "parameters") and "weights" not in section(path, "parameters")
    assert "left the field kappa open" in page


def test_a_stored_field_needs_neither_the_model_nor_scikit_fem(tmp_path):
    plate()[1].to_netcdf(tmp_path / "plate.nc")
    script = (
        "import sys; sys.modules['skfem'] = None; from pmpdae._cli.main import main; "
        "sys.exit(main(['report', 'plate.nc']))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert 'alt="Mean of kappa on the mesh"' in (tmp_path / "plate.html").read_text("utf-8")


def test_a_batch_in_a_nested_model_keeps_its_labels():
    with pm.Model(coords={"rock": ["slate", "chalk"]}) as model, pm.Model("sub"):
        fem.Field("k", BASIS, pm.Normal("a", dims="rock")[:, None] * BASIS.doflocs[0], dims="rock")
    figure = plot_field(prior_as_posterior(model, draws=5), coords={"rock": "chalk"})
    assert [ax.get_title() for ax in maps(figure)] == ["sub::k[chalk]: mean", "sub::k[chalk]: sd"]


@pytest.mark.parametrize(
    ("basis", "size", "remedy"),
    [
        (BASIS, 5, "81 nodes or the 128 elements"),
        (skfem.Basis(MESH, skfem.ElementTriRT1()), MESH.nfacets, "Lagrange element"),
        (MESH, 81, "must be a basis"),
    ],
)
def test_values_that_do_not_fit_are_refused(basis, size, remedy):
    with pm.Model() as model, pytest.raises((TypeError, ValueError), match=remedy):
        fem.Field("k", basis, np.ones(size))
    assert not model.named_vars


def test_what_a_trace_lacks_is_named():
    idata = plate()[1]
    with pytest.raises(ValueError, match="Pass model="):
        plot_field(idata, "y")
    with pytest.raises(ValueError, match=r"\['kappa', 'y'\]"):
        plot_field(idata, "kapa")
    with pytest.raises(ValueError, match="Pass basis="):
        plot_field(xr.DataTree.from_dict({"posterior": idata["posterior"].dataset}), "kappa")
