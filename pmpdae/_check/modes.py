"""Chains that each mix well, but in different places: more draws would not bring them together."""

import numpy as np
from arviz_stats.base import array_stats

from pmpdae._kernels.linking import Matrix

SETTLED = 15  # effective draws of a chain on its own; one that still drifts has fewer
BULK = 0.01, 0.99  # the quantiles between which a chain counts as having been
REMEDY = (
    "start the chains in the mode that fits best, or rule the others out by the priors; if "
    "several fit, pm.sample_smc can weigh them"
)


def separate_modes(chains: Matrix) -> list[list[int]]:
    """For draws (chain, draw) of one number, the chains in each mode; or nothing, if they meet."""
    if not (np.isfinite(chains).all() and np.ptp(chains, axis=1).all()):
        return []
    with np.errstate(all="ignore"):
        own = array_stats.ess(chains.T[None], chain_axis=0, draw_axis=1, method="bulk")
    if not (own >= SETTLED).all():
        return []
    low, high = np.quantile(chains, BULK, axis=1)
    modes: list[list[int]] = []
    for k in np.argsort(low).tolist():
        if modes and low[k] <= high[modes[-1]].max():
            modes[-1].append(k)
        else:
            modes.append([k])
    return [sorted(each) for each in modes] if len(modes) > 1 else []
