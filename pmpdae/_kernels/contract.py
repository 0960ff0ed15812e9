"""The places of things in the plain vectors that Python hands to the kernels."""

# `routines` holds the cells of a problem's kernels, with 0 for those that it does not need.
# A pullback adds to the gradients that were asked for; the two to the state alone overwrite.
F, F_STATE_PULLBACK, F_NEAR_PULLBACK, F_JACOBIAN, F_PULLBACK = range(5)
ALGEBRA = 5  # the same five again, for the equations of a consistent state
SETUP, PREPARE, STEP, STEP_PULLBACK, SMALL_NEWTON, GUARDS = range(10, 16)
# Each of these is followed by its pullback. The resets go on, a pair for each event.
G, SLOPE, CLOCKS, LEVELS, FIELD, MERGE, RESETS = range(16, 30, 2)

# `settings`
T0, CONTROL, TYPICAL_STEP, RTOL, MAX_STEPS, DEGREE, ROUNDING, GOAL, KEEP_RECORDS = range(9)
PROJECT_U0, U0_TOLERANCE, F_USES_STATE, F_IS_LOCAL, IDENTITY_MASS, INDEX = range(9, 15)
G_JUMPS, MOVING_TIMES, TAPE_GIGABYTES, DIVISIONS, SETTINGS = range(15, 20)

# The values of CONTROL. `course` then holds nothing, the grid less t0, or atol.
EVEN, GIVEN, ADAPTIVE = range(3)
# The values of GOAL: the states at given times, a steady state, or given states made consistent.
TO_TIMES, TO_REST, TO_CONSISTENCY = range(3)

# `structure` starts with the offsets of these sections. A force has four, from its pattern on.
A_PATTERN, M_PATTERN, B_PATTERN, LAYOUT, DIRECTIONS, INDEX_2_STATES = range(6)
F_SECTIONS, ALGEBRA_SECTIONS, SECTIONS = 6, 10, 14

# A row of `schedule`. Those of the events that wait for a crossing come first, with NaN as time.
EVENT_TIME, EVENT_NUMBER = range(2)

# `integers` starts with the sizes of what the switching and guarding functions return.
CLOCK_COUNT, LEVEL_COUNT, FIELD_COUNT, DENOMINATORS, BASES, TABLE_MARGINS, COUNTS = range(7)

# A row of `outcomes`.
STATUS, FAILED_AT, FAILED_STEP, RESIDUAL, OUTCOMES = range(5)
