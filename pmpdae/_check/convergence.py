"""Which solver is as good as exact, and how fine the model's own must be to come near it."""

import math
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from pmpdae._check.refinement import Densities
from pmpdae._check.reweighting import SOLVED, distance
from pmpdae._check.solvers import Finer, Solver, Witness
from pmpdae._kernels.linking import Matrix, Vector

NEGLIGIBLE = 0.12  # a shift that a refit should stay within
_EXTRAPOLANTS = [Finer(factor, exact=True) for factor in (2, 4, 8)]
FINEST = 64  # the most that a step is divided by; from there on, its order tells


class Reference(NamedTuple):
    witness: Witness
    cheap: Solver  # the cheapest that agrees with it


class Remedy(NamedTuple):
    factor: float  # by which to divide the steps
    order: float  # that the schemes show on the way, which stiffness may have lowered
    stalled: bool  # whether two halvings brought them no nearer


def find_reference(densities: Densities, probes: Matrix) -> Reference | None:
    """A witness counts once a second solver agrees with it. Halvings of one scheme are never
    trusted for agreeing with each other: they may all miss a pulse, or take a wrong root."""

    @cache
    def values(solver: Solver) -> Vector:
        return densities.at(solver)(probes)

    def agree(solver: Solver, witness: Solver) -> bool:
        one, best = values(solver), values(witness)
        error = distance(values(Finer(1)), best)
        alike = np.array_equal(np.isfinite(one), np.isfinite(best))
        return alike and distance(one, best) < max(0.05, 0.1 * error if error < math.inf else 0)

    for deep in True, False:
        for level in range(Witness.LAST + 1):
            witness = Witness(deep, level)
            solved = np.isfinite(values(witness))
            if not solved.all() and (deep or solved.mean() <= SOLVED):
                break
            for solver in _EXTRAPOLANTS:
                with suppress(ValueError, MemoryError):  # so many steps are refused
                    if agree(solver, witness):
                        return Reference(witness, solver)
            if level and agree(Witness(deep, level - 1), witness):
                return Reference(witness, witness)
    return None


def sufficient_factor(
    densities: Densities, reference: Reference, probes: Matrix, order: float
) -> Remedy:
    exact, factor, stalled = densities.at(reference.witness.tighter())(probes), 1, False
    if not np.isfinite(exact).all():
        exact = densities.at(reference.witness)(probes)
    first = error = distance(densities.at(Finer(1))(probes), exact)
    with suppress(ValueError, MemoryError):  # so many steps are refused
        # Once the error has fallen for three halvings, the order tells the rest.
        while error > NEGLIGIBLE and factor < (8 if error < first / 4 < math.inf else FINEST):
            error, factor = distance(densities.at(Finer(2 * factor))(probes), exact), 2 * factor
            stalled |= factor == 4 and math.inf > error > 0.98 * first
    if factor > 1 and 0 < error < first < math.inf:
        order = min(max(math.log(first / error, factor), 1), order)
    if factor == FINEST and error > max(NEGLIGIBLE, first / 2):
        return Remedy(factor, order, True)
    return Remedy(factor * np.clip(error / NEGLIGIBLE, 1, 1e5) ** (1 / order), order, stalled)
