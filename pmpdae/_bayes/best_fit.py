"""The search for the anchors of a model: the point at which it fits its data best.

A result depends on the model and its data alone. The starts are seeded, the work is bounded by a
count of evaluations and not by the clock, and no search knows of an earlier one.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pmpdae._bayes.anchor import Anchor, Found
from pmpdae._bayes.ascent import ascend
from pmpdae._bayes.joint import Joint, State
from pmpdae._kernels.linking import Matrix, Vector

type Findings = dict[Anchor, Found]

FAR = 5.0  # residuals of so many times the noise are no fit, and may be a wrong mode's
SAME_HEIGHT = 0.5  # in log density, of two ascents that have found the same mode
LEAST_GAIN = 1e-6  # the point only has to lie near the posterior
FURTHER_ASCENTS = 2  # while the residuals are far above the noise
MANY_STATES = 200  # from which a solve is dear, and the search is kept short

# An allowance below this share of the noise's variance changes no width by a thousandth.
NEGLIGIBLE = 1e-3
TRIALS = 4  # the points at which it must be so
QUIETEST = 1e-3  # of the readings' spread: what an unknown noise might turn out to be


class Effort(NamedTuple):
    draws: int  # from the priors, to start from
    ascents: int  # from the best of them, unless two agree before
    evaluations: int  # in each

    @classmethod
    def of(cls, anchors: Sequence[Anchor]) -> "Effort":
        """L-BFGS needs a few evaluations for each unknown, up to a point."""
        size = max(each.size for each in anchors)
        evaluations = min(max(120, 4 * size), 300)
        if max(each.states for each in anchors) > MANY_STATES:
            return cls(8, 1, evaluations)
        return cls(32, 3, evaluations)

    @property
    def most(self) -> int:
        """Evaluations in all."""
        return self.draws + (self.ascents + FURTHER_ASCENTS) * self.evaluations


def _is_negligible(state: State, unknown_noise: bool) -> bool | None:
    """None if the solution there is zero, and so tells nothing of the error."""
    noise_sd = state.found.noise_sd
    if unknown_noise:
        noise_sd = np.minimum(noise_sd, QUIETEST * np.std(state.readings))
    if not (size := np.mean(state.mean**2)):
        return None
    growth = max(1.0, np.mean(state.readings**2) / size)  # an error grows with its solution
    return bool(np.all(growth * state.found.allowance <= NEGLIGIBLE * noise_sd**2))


def needs_no_allowance(joint: Joint, anchor: Anchor, starts: Matrix) -> bool:
    """Whether its tolerances leave an error far below the noise, wherever that was tried."""
    if anchor.corrects or not anchor.adaptive:
        return False
    states = filter(None, (joint.state(anchor, each) for each in starts[:TRIALS]))
    answers = {_is_negligible(each, joint.has_unknown_noise(anchor)) for each in states}
    return True in answers and False not in answers


def findings_at(joint: Joint, anchors: Sequence[Anchor], point: Vector) -> Findings | None:
    """None if a solve fails there. The coarsest is no part of the density."""
    states = {each: joint.state(each, point) for each in anchors}
    found = {anchor: state.found for anchor, state in states.items() if state}
    return found if len(found) == len(anchors) else None


def scale_of(starts: Matrix) -> Vector:
    """Of each entry: a first step that stays well among the starts."""
    low, high = np.nanquantile(starts, [0.3, 0.7], axis=0)
    return np.where((high > low) & np.isfinite(high - low), high - low, 1.0) / 4


def climbing(joint: Joint, scale: Vector, effort: Effort) -> Callable[[Vector], Vector]:
    """From a start to the mode above it. Discrete entries stay as they are."""
    moving = joint.layout.continuous
    if not moving.any():
        return lambda start: start
    directions = sp.diags_array(scale, format="csc")[:, moving]
    slope, budget = joint.density.slope, effort.evaluations
    if slope is None:
        slope = joint.density.slope_by_differences(scale)
        budget = math.ceil(budget / moving.sum())
    return lambda start: start + ascend(slope, start[None], directions, budget, LEAST_GAIN)


def _worst_misfit(findings: Mapping[Anchor, Found]) -> float:
    return max(each.misfit for each in findings.values())


def best_fit(
    joint: Joint, anchors: Sequence[Anchor], starts: Matrix, effort: Effort
) -> tuple[Vector, Findings] | None:
    """None if the density is zero at every start. The first is always tried."""
    scores = joint.density(starts)
    order = dict.fromkeys([int(scores.argmax()), 0, *np.argsort(-scores).tolist()])
    ranked = [k for k in order if np.isfinite(scores[k])]
    if not ranked:
        return None
    climb = climbing(joint, scale_of(starts), effort)

    best, highest, settled = None, -math.inf, False
    for count, k in enumerate(ranked[: effort.ascents + FURTHER_ASCENTS], 1):
        top = climb(starts[k])
        height = joint.density.at(top)
        settled |= abs(height - highest) < SAME_HEIGHT or count == effort.ascents
        for point, score in (top, height), (starts[k], scores[k]):
            if score > highest and (findings := findings_at(joint, anchors, point)):
                best, highest = (point, findings), score
        if settled and best and _worst_misfit(best[1]) <= FAR:
            break
    return best
