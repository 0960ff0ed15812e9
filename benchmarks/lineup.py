"""Who runs on each task: the configurations that won the survey, and all that it tries."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import pmpdae
from benchmarks import ours
from benchmarks.ladders import Solver
from benchmarks.tasks import Task

STIFF = "oregonator", "heat", "akzo"
ADAMS: dict[str, Any] = {
    "linear_multistep_method": "adams",
    "nonlinear_solver_iteration": "functional",
}


def our_solvers(key: str, task: Task) -> list[Solver]:
    solvers = [ours.adaptive(task, pmpdae.Radau)]
    if key not in STIFF:
        solvers += [each(task, pmpdae.DormandPrince) for each in (ours.adaptive, ours.even)]
    if key == "heat":
        solvers.append(ours.even(task, pmpdae.Radau))
    return solvers


def peers(key: str, task: Task) -> list[Solver]:
    from benchmarks.peers import with_casadi, with_diffrax, with_diffsol, with_pymc_ode

    if key == "oregonator":
        return [
            with_diffsol.solver(task, "bdf", refresh=5),
            with_casadi.solver(task),
        ]
    if key == "akzo":
        both = [with_diffsol.solver(task, "bdf", controlled=each) for each in (False, True)]
        return [*both, with_casadi.solver(task, linear_solver="qr")]
    if key == "heat":
        return [
            with_diffsol.solver(task, "bdf", "faer_sparse", "klu", controlled=True),
            with_casadi.solver(task),
            with_diffrax.adaptive(task, "Bosh3"),
        ]
    return [
        with_diffsol.solver(task, "tsit45", controlled=True),
        with_casadi.solver(task, **ADAMS),
        with_diffrax.adaptive(task, "Tsit5"),
        with_diffrax.even(task, "Tsit5"),
        with_diffrax.even(task, "Dopri8"),
        with_pymc_ode.solver(task),
    ]


def candidates(key: str, task: Task) -> Iterator[Solver]:
    from benchmarks.peers import with_casadi, with_diffrax, with_diffsol

    methods = ["bdf", "esdirk34", "tr_bdf2"] if key in STIFF else ["tsit45", "bdf", "esdirk34"]
    refresh = 5 if key == "oregonator" else None
    for method, adjoint, controlled in product(methods, (False, True), (False, True)):
        if method == methods[0] or not adjoint:
            yield with_diffsol.solver(
                task, method, adjoint=adjoint, controlled=controlled, refresh=refresh
            )
    matrices = ("faer_dense", "lu"), ("faer_sparse", "lu"), ("faer_sparse", "klu")
    for (matrix, linear), controlled in product(matrices, (False, True)):
        yield with_diffsol.solver(
            task, methods[0], matrix, linear, controlled=controlled, refresh=refresh
        )
    for refresh, controlled in product((1, 20) if key == "oregonator" else (), (False, True)):
        yield with_diffsol.solver(task, "bdf", controlled=controlled, refresh=refresh)

    yield with_casadi.solver(task)
    yield with_casadi.solver(task, adjoint=True)
    yield with_casadi.solver(task, linear_solver="qr")
    yield with_casadi.solver(task, fsens_err_con=False)
    if key not in STIFF:
        yield with_casadi.solver(task, **ADAMS)

    explicit = {"oregonator": [], "akzo": [], "heat": ["Heun", "Bosh3", "Tsit5"]}
    for method in explicit.get(key, ["Tsit5", "Dopri5", "Dopri8"]):
        yield with_diffrax.adaptive(task, method)
        yield with_diffrax.even(task, method)
    if key == "oregonator":
        yield with_diffrax.adaptive(task, "Kvaerno5")
