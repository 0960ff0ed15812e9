"""The signals of a problem, which _analysis/signals.py explains, and the test that resolves them.

They come in the order: searched only, searched and resolved, resolved only. The first few lie in
the margins of switches.
"""

import math

from pmpdae._kernels import contract as c
from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.vectors import assign, clear
from pmpdae._kernels.linking import Vector, allocating_kernel, blank, kernel, struct
from pmpdae._kernels.problem import Problem, evaluate, evaluate_whole

# A step samples the signals at these fractions, which are uneven so that no period divides them.
# With the weights, they give τ⁴ times the fourth derivative.
FRACTIONS = 0.0, 0.17, 0.46, 0.79, 1.0
WEIGHTS = tuple(24 / math.prod(x - y for y in FRACTIONS if y != x) for x in FRACTIONS)

# A step of order 5 integrates a sine with the relative error (ωτ)⁵ / 72,000, or less.
QUADRATURE = 72_000.0
LONGEST_ANGLE = 2.0  # ωτ, beyond which five samples say little
SHORTEST_RESOLVED = 1e-9  # of the whole span: a root's infinite slope is never resolved

SURVEY_PRECISION = 2.0  # the factor within which a signal's largest size is known
MOST_SURVEY_PROBES = 500


@struct
class Signals:
    problem: Problem
    in_switches: int
    searched: int
    first_resolved: int
    follow_state: bool

    path: Vector  # the time at its far end, and then the states at both
    bounds: Vector  # of the searched ones along the path. The next four are its parts.
    near: Vector
    far: Vector
    low: Vector
    high: Vector

    # For features.py, of the searched ones.
    peaks: Vector  # their largest sizes in the solve
    sizes: Vector  # and in the step at hand
    spreads: Vector  # how far they may have changed in it
    steepest: Vector  # the slope of a narrow feature in that step, or 0
    steepest_at: Vector

    # Of the resolved ones.
    values: Vector
    differences: Vector
    scales: Vector  # their largest sizes, as far as known
    surveyed: Vector  # the same, when the rest of the span was last looked at


_blank_signals = blank(Signals)


@allocating_kernel
def new_signals(problem: Problem) -> Signals:
    counts = problem.captured.integers
    signals = _blank_signals()
    signals.problem = problem
    signals.in_switches = counts[c.SIGNALS_IN_SWITCHES]
    signals.searched = searched = counts[c.SEARCHED_SIGNALS]
    signals.first_resolved = counts[c.FIRST_RESOLVED_SIGNAL]
    signals.follow_state = counts[c.SIGNALS_FOLLOW_STATE] > 0

    signals.path = zeros(1 + 2 * problem.n if signals.follow_state else 1)
    signals.bounds = zeros(4 * searched)
    signals.near = signals.bounds[:searched]
    signals.far = signals.bounds[searched : 2 * searched]
    signals.low = signals.bounds[2 * searched : 3 * searched]
    signals.high = signals.bounds[3 * searched :]
    signals.peaks = zeros(searched)
    signals.sizes = zeros(searched)
    signals.spreads = zeros(searched)
    signals.steepest = zeros(searched)
    signals.steepest_at = zeros(searched)

    resolved = counts[c.RESOLVED_SIGNALS]
    signals.values = zeros(resolved)
    signals.differences = zeros(resolved)
    signals.scales = zeros(resolved)
    signals.surveyed = zeros(resolved)
    return signals


@kernel
def start_signals(signals: Signals) -> None:
    clear(signals.peaks)
    clear(signals.scales)
    clear(signals.surveyed)


@kernel
def enclose(signals: Signals, start: float, end: float) -> None:
    """Find the bounds between two times, for the states that `path` holds."""
    problem = signals.problem
    signals.path[0] = problem.t0 + problem.time_rate * end
    evaluate_whole(problem, problem.routines.signal_bounds, start, signals.path, signals.bounds)


@kernel
def note_sizes(values: Vector, sizes: Vector) -> None:
    for i in range(values.size):
        if sizes[i] < abs(values[i]) < math.inf:
            sizes[i] = abs(values[i])


@kernel
def _sample(signals: Signals, t: float, u: Vector) -> None:
    evaluate(signals.problem, signals.problem.routines.signals, t, u, signals.values)
    note_sizes(signals.values, signals.scales)


@kernel
def _may_exceed_scales(signals: Signals) -> bool:
    for i in range(signals.first_resolved, signals.searched):
        size = max(abs(signals.low[i]), abs(signals.high[i]))
        if size > SURVEY_PRECISION * signals.scales[i - signals.first_resolved]:
            return True
    return False


@kernel
def _survey(signals: Signals, t: float, span: float, u: Vector) -> None:
    """Raise the scales to the sizes that lie ahead, or a pulse's tail would count as much as it."""
    for fraction in FRACTIONS:
        _sample(signals, t + fraction * (span - t), u)
    reach = span - t
    if signals.first_resolved < signals.searched:
        for _ in range(MOST_SURVEY_PROBES):
            end = min(t + reach, span)
            enclose(signals, t, end)
            note_sizes(signals.far[signals.first_resolved :], signals.scales)
            if _may_exceed_scales(signals) and reach > SHORTEST_RESOLVED * span:
                reach /= 2
            elif end == span:
                break
            else:
                t = end
                reach *= 2
    assign(1.0, signals.scales, signals.surveyed)


@kernel
def _worst_difference(signals: Signals) -> float:
    worst = 0.0
    for i in range(signals.scales.size):
        share = abs(signals.differences[i]) / signals.scales[i]
        if worst < share < math.inf:
            worst = share
    return worst


@kernel
def _has_outgrown_survey(signals: Signals) -> bool:
    for i in range(signals.scales.size):
        if signals.scales[i] > SURVEY_PRECISION * signals.surveyed[i]:
            return True
    return False


@kernel
def resolution_error(
    signals: Signals, rtol: float, span: float, t: float, tau: float, u: Vector
) -> float:
    """Above 1 if a step would integrate a signal with an error of more than rtol of its scale."""
    if tau < SHORTEST_RESOLVED * span:
        return 0.0
    differences = signals.differences
    clear(differences)
    for k in range(len(FRACTIONS)):
        _sample(signals, t + FRACTIONS[k] * tau, u)
        for i in range(differences.size):
            differences[i] += WEIGHTS[k] * signals.values[i]

    allowed = min((QUADRATURE * rtol) ** 0.8, LONGEST_ANGLE**4)
    if _worst_difference(signals) > allowed and _has_outgrown_survey(signals):
        _survey(signals, t, span, u)
    return _worst_difference(signals) / allowed
