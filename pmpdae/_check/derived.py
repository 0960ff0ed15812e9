"""The deterministics that a check compares beside the parameters.

The data often pin a field down far better than any of its coefficients, so the field can move by
many of its standard deviations while each of those hardly does.
"""

from collections.abc import Callable

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pmpdae._bayes.posterior import draws_of
from pmpdae._check.refinement import Densities, Draws
from pmpdae._check.substitution import has_unlabelled_solve
from pmpdae._graphs.evaluation import unknowns
from pmpdae._kernels.linking import Matrix
from pmpdae._ops.label import find_recipes


def _is_derived(variable: Variable, parameters: list[Variable], posterior: xr.Dataset) -> bool:
    """Whether it follows from the parameters with no solve, and the trace has usable draws."""
    if variable.name not in posterior or find_recipes([variable]):
        return False
    sources = unknowns([variable])
    follows = bool(sources) and set(sources) <= set(parameters)
    draws = posterior[variable.name].values
    usable = draws.dtype.kind == "f" and bool(np.isfinite(draws).all())
    return follows and usable and not has_unlabelled_solve([variable])


class WithDerived(Densities):
    """Its `chains` and `untransformed` go on after the parameters, with the `derived` variables.

    Attributes
    ----------
    free_chains : array of shape (chain, draw, entry)
        Those of the parameters alone.
    """

    def __init__(
        self, model: pm.Model, posterior: xr.Dataset, chosen: Draws, tick: Callable[[], None]
    ) -> None:
        super().__init__(model, posterior, chosen, tick)
        self.derived = [
            x for x in model.deterministics if _is_derived(x, self.parameters, posterior)
        ]
        self._derive = self.layout.function(model.replace_rvs_by_values(self.derived))
        self.free_chains = self.chains
        rows = [x.reshape(*x.shape[:2], -1) for x in draws_of(self.derived, posterior, model)]
        self.chains = np.concatenate([self.free_chains, *rows], axis=2)

    def untransformed(self, points: Matrix) -> Matrix:
        derived = [self.layout.join(self._derive(each)) for each in points]
        return np.hstack([super().untransformed(points), derived])
