"""What is read of a problem, and what the analyst assumes: the study's second axis."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from case_studies.coverage.cases import Array, Case

# Priors are uniform in x = log(parameter / its centre).
NARROW = (-0.6, 0.6)
VAGUE = (np.log(1 / 4), np.log(25))  # for the first parameter
NOISE_RANGE = (np.log(1 / 20), np.log(5))  # of a sampled log(noise_sd / the true one)
FREEDOM = 4  # of Student's t

type Design = Literal["sparse", "dense sensors", "dense times"]


def layout(case: Case, design: Design) -> tuple[NDArray[np.intp], list[int]]:
    """The rows of `case.all_times` and the states that are read."""
    own, rows = case.times.size, np.arange(case.all_times.size)
    if design == "dense times":
        return rows[own:], case.sensors[:2]
    return rows[:own], case.all_sensors if design == "dense sensors" else case.sensors


def read(case: Case, design: Design, states: Array) -> Array:
    """From (..., time, state) at all times to the flattened readings."""
    rows, sensors = layout(case, design)
    return states[..., rows, :][..., sensors].reshape(*states.shape[:-2], -1)


@dataclass(frozen=True)
class Scenario:
    design: Design
    precise: bool = False  # the lower of the case's two noise levels
    twist: Literal["vague prior", "sampled noise", "Student's t"] | None = None

    @property
    def name(self) -> str:
        return ", ".join(filter(None, [self.design, "precise" * self.precise, self.twist]))

    def noise_sd(self, case: Case) -> float:
        return case.noise_sds[self.precise]

    def bounds(self, case: Case) -> Array:
        """The prior's, as (parameter, 2)."""
        first = VAGUE if self.twist == "vague prior" else NARROW
        return np.array([first, *[NARROW] * (len(case.centres) - 1)])


DESIGNS: tuple[Design, ...] = ("sparse", "dense sensors", "dense times")
SCENARIOS = {
    each.name: each
    for each in (
        *(Scenario(design, precise) for design in DESIGNS for precise in (False, True)),
        Scenario("dense sensors", twist="vague prior"),
        Scenario("dense sensors", twist="sampled noise"),
        Scenario("sparse", precise=True, twist="Student's t"),
    )
}
