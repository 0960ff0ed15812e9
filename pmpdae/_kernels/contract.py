"""What Python hands to the kernels. Each order is declared here, and nowhere else."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pmpdae._kernels.linking import (
    Indices,
    IntegerRows,
    Matrix,
    Stack,
    Vector,
    field_names,
    struct,
)


class Inputs[T](NamedTuple):
    """The inputs of a solve: tensors, arrays, or something that is known of each.

    From `integers` on, they may have batch dimensions. From `A` on, they have gradients.
    """

    settings: T
    structure: T  # the patterns and their analysis, in the sections below
    stepping: T  # a given grid less t0; or atol; or nothing, for even steps
    integers: T  # these, `parameters` and `data` are what the functions capture
    A: T
    M: T
    B: T
    parameters: T
    data: T
    u0: T
    times: T
    noise: T  # the perturbation e of each step; no rows if there is none
    schedule: T  # of the events
    amounts: T  # what each row of the schedule adds
    states: T  # one for each time, for the goals that take no steps


SHARED = Inputs._fields.index("integers")  # so many serve a whole batch
FIRST_REAL = Inputs._fields.index("A")
REAL = Inputs._fields[FIRST_REAL:]

_STACKS = "noise", "schedule", "amounts", "states"
CORE_NDIMS: Inputs[int] = Inputs._make(2 if name in _STACKS else 1 for name in Inputs._fields)

# As the kernels take them: with one batch axis, whose length is 1 for what all members share.
_KINDS: dict[str, Any] = dict.fromkeys(Inputs._fields, Matrix) | dict.fromkeys(_STACKS, Stack)
_KINDS |= {"settings": Vector, "structure": Indices, "stepping": Vector, "integers": IntegerRows}

if TYPE_CHECKING:
    Batch = Any
    Wanted = Any
    Arrays = tuple[Any, ...]
    Gradients = tuple[Any, ...]
else:
    Batch = struct(type("Batch", (), {"__annotations__": _KINDS}))
    Wanted = struct(type("Wanted", (), {"__annotations__": dict.fromkeys(REAL, bool)}))
    Arrays = tuple[*_KINDS.values()]
    Gradients = tuple[*(_KINDS[name] for name in REAL)]


# The values of `Settings.control`.
EVEN, GIVEN, ADAPTIVE = range(3)
# The values of `Settings.goal`: the states at given times, a steady state, given states made
# consistent, or the multipliers of given states.
TO_TIMES, TO_REST, TO_CONSISTENCY, TO_MULTIPLIERS = range(4)


@struct
class Settings:
    goal: int
    t0: float

    control: int
    typical_step: float
    rtol: float
    max_steps: int
    divisions: int  # of a step that a switch or an event cuts short
    degree: int  # of the interpolation between nodes, or 0 to step to each reading
    time_rounding: float  # the precision in which the times were given
    keeps_records: bool  # whether a gradient is to come

    projects_u0: bool
    u0_tolerance: float
    f_uses_state: bool
    f_is_local: bool  # whether the pattern J holds all of its Jacobian
    identity_mass: bool
    index: int  # of the algebraic equations, or 0 without any
    g_jumps: bool
    unread: int  # a bit for each of the first states that no result needs, as Observed knows
    moving_times: bool  # whether a time that is out of range may be in range for other unknowns


_SETTINGS = field_names(Settings)


def setting(settings: Vector, name: str) -> float:
    return float(settings[_SETTINGS.index(name)])


def with_settings(values: Mapping[str, float], settings: Vector | None = None) -> Vector:
    """A copy of `settings`, or zeros, with these fields changed."""
    changed = np.zeros(len(_SETTINGS)) if settings is None else settings.copy()
    for name, value in values.items():
        changed[_SETTINGS.index(name)] = value
    return changed


@struct
class Routines:
    """The cells of a problem's kernels, with 0 for those that it does not need.

    A table holds these for the problem; then again for the equations of a consistent state, whose
    f is Φ; and then each event's reset, followed by its pullback. A pullback adds to the gradients
    that were asked for, but the two to the state alone overwrite.
    """

    f: int
    f_state_pullback: int
    f_near_pullback: int  # to the state, through the part of f that the pattern J holds
    f_jacobian: int
    f_pullback: int
    g: int
    g_pullback: int
    slope: int  # of g
    slope_pullback: int
    guards: int
    signals: int  # the values of those that are resolved
    signal_bounds: int  # of those that are searched
    clocks: int
    clocks_pullback: int
    levels: int
    levels_pullback: int
    field: int
    field_pullback: int
    merge: int
    merge_pullback: int
    small_newton: int
    storage: int
    storage_state_pullback: int
    storage_pullback: int
    storage_rate_pullback: int  # of ∂s/∂u u', to the vector (u, u') too

    # The scheme's, as in `Method`.
    setup: int
    reset: int
    prepare: int
    step: int
    pullback: int
    dense: int
    dense_pullback: int


ROUTINES = field_names(Routines)
ALGEBRA_ROUTINES = len(ROUTINES)
RESET_ROUTINES = 2 * len(ROUTINES)

# `structure` starts with the offsets of these sections. A force has four, from its pattern on,
# and so has the storage.
A_PATTERN, M_PATTERN, B_PATTERN, LAYOUT, DIRECTIONS, INDEX_2_STATES = range(6)
F_SECTIONS, ALGEBRA_SECTIONS, STORAGE_SECTIONS, SECTIONS = 6, 10, 14, 18
JACOBIAN_PATTERN, JACOBIAN_LAYOUT, COLOUR_STARTS, COLOURED_ROWS = range(4)
CAPACITY_PATTERN = JACOBIAN_LAYOUT  # the storage has this in place of a layout

# The values in the section DIRECTIONS.
FALLING, EITHER_WAY, RISING = range(3)

# A row of `schedule`. Those of the events that wait for a crossing come first, with NaN as time.
EVENT_TIME, EVENT_NUMBER = range(2)

# `integers` starts with the sizes of what the switching and guarding functions return.
CLOCK_COUNT, LEVEL_COUNT, FIELD_COUNT, DENOMINATORS, BASES, TABLE_MARGINS = range(6)
KNOTS = 6  # of all the tables that cut steps
# Then come those of the signals, and whether any of them follows the state.
SIGNALS_IN_SWITCHES, SEARCHED_SIGNALS, FIRST_RESOLVED_SIGNAL, RESOLVED_SIGNALS = range(7, 11)
SIGNALS_FOLLOW_STATE, COUNTS = range(11, 13)

# A row of `outcomes`. It ends with the first few rows of f that are at fault, if any are.
STATUS, FAILED_AT, FAILED_STEP, RESIDUAL, FAULTY_ROW_COUNT, FAULTY_ROWS = range(6)
LISTED_ROWS = 6
OUTCOMES = FAULTY_ROWS + LISTED_ROWS
