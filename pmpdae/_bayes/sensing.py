"""The readings that a solve predicts, and the shapes that their error may take."""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import sizes
from pmpdae._ops.estimate import Estimate, estimate
from pmpdae._ops.extrapolate import without_noise
from pmpdae._ops.label import Label, recipe_of
from pmpdae._ops.sensors import Sensors
from pmpdae._ops.states import multiplier
from pmpdae._problem.pdae import PDAE, parts_of, with_parts
from pmpdae._problem.times import Times
from pmpdae._schemes.base import Scheme

# The share of an error by which a function's slope is taken. The whole of it could carry a small
# state below zero, and so out of the domain of a logarithm.
NUDGE = 2.0**-6


def read(problem: PDAE, times: Times, sensors: Sensors, u: TensorVariable) -> TensorVariable:
    """The readings of the states u, at unpadded times."""
    forces = multiplier(problem, times, u) if sensors.uses_multiplier else None
    return sensors(times.double, u, forces)


def _carried(
    problem: PDAE,
    times: Times,
    sensors: Sensors,
    u: TensorVariable,
    errors: list[TensorVariable],
) -> list[TensorVariable]:
    """What each of these errors in u does to the readings."""
    if sensors.is_linear:
        return [read(problem, times, sensors, each) for each in errors]
    # Side by side in time, they share the factorisation for the multiplier.
    states = pt.concatenate([u, *(u + np.float64(NUDGE) * each for each in errors)], -2)
    repeated = times.like(pt.concatenate([times.tensor] * (1 + len(errors)), -1))
    table, count = read(problem, repeated, sensors, states), sizes(times.tensor)[-1]
    centre, *moved = (table[..., k * count : (k + 1) * count, :] for k in range(1 + len(errors)))
    return [(each - centre) / np.float64(NUDGE) for each in moved]


def predicted_readings(
    name: str, problem: PDAE, scheme: Scheme, times: Times, sensors: Sensors
) -> tuple[Estimate, TensorVariable]:
    """The estimate as the sensors see it, and the weight on its error that `check_step` varies."""
    sensed = with_parts(problem, replace(parts_of(problem), unread=sensors.unread))
    found = estimate(sensed, scheme, times)
    recipe = replace(recipe_of(name, problem, scheme), sensors=replace(sensors, tensors=()))
    rest = times.tensor, *without_noise(problem), *parts_of(problem).tensors, *sensors.tensors
    mean = read(problem, times, sensors, Label("mean", recipe)(found.mean, *rest))
    shapes = _carried(problem, times, sensors, found.mean, found.shapes)
    weight = Label("allowance", recipe)(pt.constant(np.float64(1)), *rest)
    return Estimate(mean, shapes, found.residual), weight
