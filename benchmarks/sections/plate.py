"""The plate at an accuracy of 1e-4, beside the best that a user could run in its place."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from benchmarks import meshes
from benchmarks.findings import Findings, Row, at_least, at_most, column
from benchmarks.meshes import Array
from benchmarks.peers import on_the_plate as peers
from benchmarks.peers.on_the_plate import Run
from benchmarks.tables import duration, figure, table
from benchmarks.timing import cpu_seconds, fastest, isolated

type Entrant = tuple[str, Callable[..., Run], Iterable[float]]  # with the settings to try

ACCURACY = 1e-4
TOLERANCES = [1e-2, 1e-3, 1e-4, 1e-5, 1e-6]
PEER_TOLERANCES = TOLERANCES[2:]  # at 1e-3 the errors of all three are 3e-4 or more
STEPS = [8 * k for k in (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 26, 32)]
SLOW = 1.0  # seconds of a call that is timed only once


def error(found: list[Array], exact: list[Array]) -> float:
    """The worst relative one of the misfit, its gradient and the readings.

    A gradient with fewer entries is held to the first ones.
    """
    errors = [
        abs(np.ravel(x) - np.ravel(y)[: np.size(x)]).max() / np.abs(y).max()
        for x, y in zip(found, exact, strict=True)
    ]
    return float(np.nan_to_num(np.max(errors), nan=np.inf))


def reference(problem: peers.Reduced) -> list[Array]:
    return peers.by_hand(problem, "Radau, order 3", 512)()


def _first_accurate(
    name: str, at: Callable[..., Run], ladder: Iterable[float], exact: list[Array]
) -> tuple[Row, Run]:
    for setting in ladder:
        run, results = at(setting), list[list[Array]]()
        seconds = cpu_seconds(lambda run=run, results=results: results.append(run()))  # type: ignore[misc]
        if (wrong := error(results[0], exact)) <= ACCURACY:
            return {"solver": name, "setting": setting, "error": wrong, "seconds": seconds}, run
    raise RuntimeError(f"{name} does not reach {ACCURACY} on the plate.")


def _entrants(plate: meshes.Plate, problem: peers.Reduced, libraries: bool) -> Iterator[Entrant]:
    def ours(rtol: float) -> Run:
        return plate.case(meshes.tolerances(rtol)).compiled()

    yield "pmpdae, `Radau` with tolerances", ours, TOLERANCES
    for scheme in peers.POLES:
        yield f"SciPy by hand: {scheme}", partial(peers.by_hand, problem, scheme), STEPS
    if libraries:
        yield "diffsol with KLU, 1 of 49 derivatives", peers.diffsol_klu(problem), PEER_TOLERANCES
        yield "diffsol with faer's LU, adjoint", peers.diffsol_adjoint(problem), PEER_TOLERANCES
        yield "CasADi's IDAS, adjoint", partial(peers.by_idas, problem), PEER_TOLERANCES


def _race(refinements: int, libraries: bool) -> list[Row]:
    """Ours comes first."""
    plate = meshes.plate(refinements)
    problem = peers.Reduced(plate)
    exact = reference(problem)
    found = [_first_accurate(*each, exact) for each in _entrants(plate, problem, libraries)]
    quick = [found[0], *(each for each in found[1:] if float(each[0]["seconds"]) < SLOW)]
    unit, *times = fastest([plate.case(None).unit(), *(run for _, run in quick)], 3.0)
    for (row, _), seconds in zip(quick, times, strict=True):
        row["seconds"] = seconds
    nodes = plate.source.size
    return [row | {"nodes": nodes, "units": float(row["seconds"]) / unit} for row, _ in found]


def _lead(rows: list[Row]) -> float:
    ours, *others = column(rows, "seconds")
    return min(others) / ours


def measure(quick: bool) -> Findings:
    refinements = 5 if quick else 6
    full = isolated(_race, refinements, False)
    coarser = isolated(_race, refinements - 1, True)  # diffsol compiles the full one for minutes
    what = "The plate at 1e-4, given tolerances alone"
    targets = [
        at_most(what, float(full[0]["units"]), 5, " units"),
        at_least(f"{what}: lead over the fastest peer", min(_lead(full), _lead(coarser)), 2),
    ]
    cells = [
        [
            f"{row['nodes']:,}",
            row["solver"],
            f"{row['setting']:g}",
            f"{row['error']:.0e}",
            duration(float(row["seconds"])),
            figure(float(row["units"])),
        ]
        for row in full + coarser
    ]
    block = table(["Nodes", "Solver", "rtol, or steps", "Error", "Time", "Units"], cells)
    return Findings(targets, blocks={"plate": block})
