"""A double pendulum's ratios of mass and length, from two seconds of its angles.

The arms are two bodies in Cartesian coordinates, held together by the constraints on their lengths.
After the fit, a calibrated ensemble at a coarse step runs on to the end of the record.

The data are a table with the columns time_s, angle_1 and angle_2, in radians from hanging down.
The priors and the friction are those of one rig. With no file, the study simulates it.
"""

import sys
from pathlib import Path

if not __package__:  # run as a file: import from the checkout, not from this folder
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import NDArray
from pymc.blocking import DictToArrayBijection
from pytensor.tensor import TensorVariable
from scipy.optimize import approx_fprime, minimize

import pmpdae
from case_studies._command import (
    command_line,
    measured_or_simulated,
    posterior_table,
    save,
    save_fit,
    show,
)
from case_studies._reader import SECONDS, Column, DataError, read_table, without_repeats

type Tensor = TensorVariable | NDArray[np.float64]

FITTED = 2.0  # s
FRICTION = 0.041984, 0.00177  # 1/s, at the two joints: so short a record cannot tell them
GUESS = {"j": 0.55, "c": 0.5, "g1": 60.0, "g2": 28.0}
SIMULATED = {"j": 0.56, "c": 0.49, "g1": 59.0, "g2": 28.0}
ARMS = ["angle_1", "angle_2"]
STATES = ["x1", "y1", "x2", "y2", "vx1", "vy1", "vx2", "vy2", "λ1", "λ2", "μ1", "μ2"]
ANGLE = {"rad": 1.0, "deg": np.pi / 180}
COLUMNS = [Column("time", "s", SECONDS), *(Column(x, "rad", ANGLE, assumed=True) for x in ARMS)]


def arms_of(x1: Tensor, y1: Tensor, x2: Tensor, y2: Tensor) -> list[Tensor]:
    return [x1, y1, x2 - x1, y2 - y1]


def pendulum(ratios: Mapping[str, float | Tensor], angle: Tensor, spin: Tensor) -> pmpdae.PDAE:
    """The coordinates are those of the two tips, with each arm as its own unit of length.

    For the arms a and b, the kinetic energy is (|a'|² + 2 c a'·b' + j |b'|²) / 2, and the potential
    energy g1 a_y + g2 b_y.
    """
    j, c, g1, g2 = (ratios[name] for name in GUESS)
    inertia = [[1, 0], [0, 0]], [[-2, 1], [1, 0]], [[1, -1], [-1, 1]]
    first, coupling, second = (pmpdae.Operator(np.kron(each, np.eye(2))) for each in inertia)
    M = first + c * coupling + j * second

    def force(t: Tensor, q: Tensor, v: Tensor) -> list[Tensor]:
        (ax, ay, bx, by), (vax, vay, vbx, vby) = arms_of(*q), arms_of(*v)
        upper, lower = ax * vay - ay * vax, bx * vby - by * vbx  # angular velocities
        elbow = FRICTION[1] * (lower - upper)
        shoulder = FRICTION[0] * upper - elbow
        x, y = elbow * by, -elbow * bx - g2  # on the lower tip, and so against the upper one
        return [shoulder * ay - x, -shoulder * ax - g1 - y, x, y]

    def lengths(t: Tensor, q: Tensor) -> list[Tensor]:
        ax, ay, bx, by = arms_of(*q)
        return [(ax * ax + ay * ay - 1) / 2, (bx * bx + by * by - 1) / 2]

    arms = pt.stack([pt.sin(angle), -pt.cos(angle)], axis=1)
    speeds = pt.stack([spin * pt.cos(angle), spin * pt.sin(angle)], axis=1)
    q0, v0 = (x.cumsum(axis=0).ravel() for x in (arms, speeds))
    return pmpdae.models.mechanism(M, force, lengths, q0=q0, v0=v0)


def _directions(u: Tensor) -> tuple[Tensor, Tensor]:
    """x and y of the states u, each with a last axis for the two arms."""
    x, y = u[..., 0:4:2], u[..., 1:4:2]
    return x - x[..., :1] * [0, 1], y - y[..., :1] * [0, 1]


def angles(u: Tensor) -> Tensor:
    x, y = _directions(u)
    return (pt if isinstance(u, TensorVariable) else np).arctan2(x, -y)


def simulate() -> pd.DataFrame:
    times = np.arange(801) / 100
    problem = pendulum(SIMULATED, np.array([-0.5, 0.4]), np.array([7.8, -1.5]))
    exact = angles(pmpdae.solve(problem, pmpdae.Radau(rtol=1e-9), times).u.values)
    return pd.DataFrame(np.random.default_rng(0).normal(exact, 0.005), times, ARMS)


def read(path: Path) -> pd.DataFrame:
    """Time runs from the first row."""
    record = without_repeats(read_table(path, COLUMNS), ["time"]).set_index("time")
    record.index -= record.index[0]
    if (record.index <= 0.1).sum() < 5 or record.index[-1] < FITTED:
        raise DataError(f"The record must last {FITTED:g} s, with a reading at least every 25 ms.")
    if record.abs().max(axis=None) >= np.pi:
        raise DataError(
            "An angle reaches π. Give radians from hanging down, or name the columns angle_1_deg "
            "and angle_2_deg. An arm that goes over the top is beyond this study."
        )
    return record


def build(record: pd.DataFrame) -> tuple[pm.Model, pmpdae.PDAE]:
    early, fitted = record.loc[:0.1], record.loc[: FITTED + 1e-9]
    first, slope, *_ = np.polynomial.polynomial.polyfit(early.index, early, 3)
    with pm.Model(coords={"arm": ARMS, "state": STATES}) as model:
        ratios = {name: pm.LogNormal(name, np.log(x), 0.1) for name, x in GUESS.items()}
        angle = pm.Normal("start_angle", first, 0.05, dims="arm")
        problem = pendulum(ratios, angle, pm.Normal("start_spin", slope, 1, dims="arm"))
        scheme, dims = pmpdae.Radau(dt=0.01), ("second", "state")
        u = pmpdae.Trajectory("u", problem, scheme, fitted.index, sigma=0, dims=dims)
        sd = pm.HalfNormal("noise_sd", 0.05)
        pm.Normal("angle", angles(u), sd, observed=fitted.to_numpy(), dims=("second", "arm"))
    return model, problem


def peak(model: pm.Model) -> tuple[dict[str, Tensor], Tensor]:
    """The posterior's mode and its covariance there, by Newton's method on transformed values."""
    density = model.logp_dlogp_function(ravel_inputs=True)
    density.set_extra_values({})

    def curvature(x: Tensor) -> Tensor:
        rows = approx_fprime(x, lambda y: -density(y)[1], 1e-7)
        return (rows + rows.T) / 2

    start = DictToArrayBijection.map(model.initial_point())
    found = minimize(
        lambda x: tuple(-each for each in density(x)),
        start.data,
        method="trust-exact",
        jac=True,
        hess=curvature,
        options={"initial_trust_radius": 0.1, "gtol": 1},
    )
    return DictToArrayBijection.rmap(start._replace(data=found.x)), np.linalg.inv(found.hess)


def sample(model: pm.Model, quick: bool) -> xr.DataTree:
    """The posterior is a needle among other modes, so NUTS is given its place and its shape."""
    (mode, covariance), (draws, chains) = peak(model), (300, 2) if quick else (500, 4)
    with model:
        step = pm.NUTS(scaling=covariance, is_cov=True, step_scale=1.0)
        return pm.sample(draws, tune=60, chains=chains, step=step, initvals=mode, random_seed=0)


def ensemble(problem: pmpdae.PDAE, idata: xr.DataTree, times: pd.Index, draws: int) -> xr.Dataset:
    """At the posterior's mean, with σ calibrated over the fitted time."""
    mean = idata["posterior"].to_dataset().mean(("chain", "draw"))
    point = {name: mean[name].values for name in (*GUESS, "start_angle", "start_spin")}
    scheme = pmpdae.Radau(dt=0.025)
    sigma = pmpdae.calibrate(problem, scheme, FITTED, point=point, random_seed=0).sigma
    paths = pmpdae.solve(
        problem, scheme, times, sigma=sigma, draws=draws, point=point, random_seed=0
    )
    exact = pmpdae.solve(problem, pmpdae.Radau(rtol=1e-9), times, point=point).u
    return paths.assign(exact=exact).assign_attrs(sigma=sigma).assign_coords(state=STATES)


def forecast_table(paths: xr.Dataset, record: pd.DataFrame) -> pd.DataFrame:
    """For each second: root mean squares of the angles in radians, and the rods' worst error."""
    drawn, exact = angles(paths["u"].values), angles(paths["exact"].values)
    squares = {
        "ensemble's spread": drawn.var(axis=0),
        "its mean − exact solve": (drawn.mean(axis=0) - exact) ** 2,
        "exact solve − readings": (exact - record.to_numpy()) ** 2,
    }
    second = pd.Index(np.maximum(1, np.ceil(record.index - 1e-9)).astype(int), name="second")
    table = pd.DataFrame({k: x.mean(-1) for k, x in squares.items()}).groupby(second).mean() ** 0.5
    stretch = np.abs(np.hypot(*_directions(paths["u"].values)) - 1).max(axis=(0, 2))
    return table.assign(**{"error of a length": pd.Series(stretch).groupby(second).max()})


def plot(paths: xr.Dataset, record: pd.DataFrame) -> Figure:
    coords = {"time": record.index.to_numpy(), "state": [1, 2]}
    drawn = xr.DataArray(angles(paths["u"].values), coords, ("draw", "time", "state"), "angle")
    figure = plt.figure(figsize=(9, 3.2), layout="constrained")
    pmpdae.plots.plot_trajectory(drawn, observed=record.to_numpy(), paths=0, figure=figure)
    for ax in figure.axes:
        ax.axvspan(0, FITTED, color="0.92", zorder=0)
        ax.set(xlabel="time (s); the shaded part is fitted")
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = command_line("double_pendulum", __doc__)
    parser.add_argument("path", nargs="?", type=Path, help="the data file")
    options = parser.parse_args(argv)
    record = measured_or_simulated(options.path, read, simulate, SIMULATED)
    model, problem = build(record)
    idata = sample(model, options.quick)
    save_fit(options.out, "trace", model, idata)
    show("Posterior: g1 and g2 in 1/s²", posterior_table(idata, [*GUESS, "noise_sd"]))
    paths = ensemble(problem, idata, record.index, 50 if options.quick else 200)
    save(options.out, {"ensemble": paths}, {"fit": plot(paths, record)})
    show(f"Radau(dt={paths.dt}) with σ* = {paths.sigma:.3g}", forecast_table(paths, record))


if __name__ == "__main__":
    main()
