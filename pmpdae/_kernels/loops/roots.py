"""The first point at which any of several margins falls below its floor.

By secants through the last two points, and by halving where those stray or stall, as in Dekker's
method. The caller evaluates the margins, so that this knows nothing of steps:

    open_bracket(bracket, a, b)
    while is_open(bracket, precision):
        bracket.trial[:] = margins(bracket.point)
        narrow(bracket)
"""

from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.vectors import assign
from pmpdae._kernels.linking import Vector, allocating_kernel, blank, kernel, struct

MOST_TRIALS = 200  # every other one halves, and a hundred halvings exhaust any precision
SECANT_TRIALS = 6  # on a smooth margin these suffice; after them, halving takes turns

# In units of the precision.
OVERSHOOT = 0.3  # a trial aims so far past the root, since the search must end past it
AGREEMENT = 10.0  # between two estimates of the root, for the right end to count as found


@struct
class Bracket:
    """No margin is crossed at a, and one is at b. The vectors may hold more after the margins."""

    floors: Vector  # what each margin may fall to before it counts as crossed
    a: float
    b: float
    left: Vector  # the margins at a
    right: Vector  # at b
    point: float  # where they are wanted next
    trial: Vector
    first: int  # the margin that crosses first

    right_is_latest: bool
    older_point: float  # the one before the latest
    older: Vector
    trials: int


_blank_bracket = blank(Bracket)


@allocating_kernel
def new_bracket(margins: int, size: int) -> Bracket:
    bracket = _blank_bracket()
    bracket.floors = zeros(margins)
    bracket.left = zeros(size)
    bracket.right = zeros(size)
    bracket.trial = zeros(size)
    bracket.older = zeros(size)
    return bracket


@kernel
def is_crossed(bracket: Bracket, margins: Vector) -> bool:
    floors = bracket.floors
    for j in range(floors.size):
        if margins[j] < floors[j]:
            return True
    return False


@kernel
def open_bracket(bracket: Bracket, a: float, b: float) -> None:
    """`left` and `right` hold the margins at these two points."""
    bracket.a = a
    bracket.b = b
    bracket.first = 0
    bracket.right_is_latest = True
    bracket.older_point = a
    assign(1.0, bracket.left, bracket.older)
    bracket.trials = 0


@kernel
def _first_chord_root(bracket: Bracket) -> float:
    """Regula falsi on each crossed margin. The earliest becomes `first`."""
    width = bracket.b - bracket.a
    earliest = bracket.b
    for j in range(bracket.floors.size):
        depth = bracket.floors[j] - bracket.right[j]
        if depth > 0:
            root = bracket.b - width * depth / (bracket.left[j] - bracket.right[j])
            if root <= earliest:
                earliest = root
                bracket.first = j
    return earliest


@kernel
def _secant_root(bracket: Bracket) -> float:
    j = bracket.first
    point = bracket.b if bracket.right_is_latest else bracket.a
    margin = bracket.right[j] if bracket.right_is_latest else bracket.left[j]
    run = point - bracket.older_point
    return point - (margin - bracket.floors[j]) * run / (margin - bracket.older[j])


@kernel
def is_open(bracket: Bracket, precision: float) -> bool:
    """False once b lies within `precision` of the root. Until then, it chooses the next point."""
    a = bracket.a
    b = bracket.b
    chord = _first_chord_root(bracket)
    secant = _secant_root(bracket)
    seems_found = b - chord <= precision and abs(secant - chord) <= AGREEMENT * precision
    secant_is_chord = bracket.older_point == a or bracket.older_point == b
    is_found = seems_found and not secant_is_chord
    if is_found or b - a <= precision or bracket.trials == MOST_TRIALS:
        return False
    if seems_found:  # but a margin that levels out fools a chord
        bracket.point = b - (1 - OVERSHOOT) * precision
        return True

    guess = (secant if a - precision < secant < b else chord) + OVERSHOOT * precision
    strays = not a < guess < b
    stalls = bracket.trials > 0 and guess < a + precision
    is_halving_turn = bracket.trials >= SECANT_TRIALS and bracket.trials % 2 == 1
    bracket.point = 0.5 * (a + b) if strays or stalls or is_halving_turn else guess
    return True


@kernel
def narrow(bracket: Bracket) -> None:
    """`trial` holds the margins at `point`."""
    bracket.older_point = bracket.b if bracket.right_is_latest else bracket.a
    assign(1.0, bracket.right if bracket.right_is_latest else bracket.left, bracket.older)
    bracket.right_is_latest = is_crossed(bracket, bracket.trial)
    if bracket.right_is_latest:
        bracket.b = bracket.point
        assign(1.0, bracket.trial, bracket.right)
    else:
        bracket.a = bracket.point
        assign(1.0, bracket.trial, bracket.left)
    bracket.trials += 1
