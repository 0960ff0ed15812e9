"""The ways in which a solve ends, and what to tell the user about each."""

OK, PAUSED = range(2)  # a paused solve waits for more noise, or has filled its tape
BLOW_UP, SINGULAR_STEP, NO_ROOT, WILD_SPECTRUM, OVER_A_POLE, OUTSIDE_DOMAIN = range(2, 8)
OUTSIDE_TABLE, TOO_MANY_STEPS, STIFF, VANISHING_STEP, CHATTER, NOT_SETTLED = range(8, 14)
NO_CONSISTENT_STATE, TIME_OUTSIDE_TABLE, TOO_EARLY, PAST_THE_GRID, NO_NOISE = range(14, 19)
SINGULAR_MASS, INCONSISTENT_START, INCONSISTENT_ALGEBRA = range(19, 22)
TOO_MANY_SWITCHES, NOT_FINITE_AT_START, POLE_IN_TIME = range(22, 25)

# Faults of the input, which no other proposal of a sampler would mend.
BAD_INPUT = (SINGULAR_MASS, INCONSISTENT_START, INCONSISTENT_ALGEBRA)
BAD_TIMES = (TIME_OUTSIDE_TABLE, TOO_EARLY, PAST_THE_GRID, NO_NOISE)  # unless they hold unknowns

CAUSES = {
    BLOW_UP: (
        "the solution blew up or f was not finite. If the true solution stays bounded, take a "
        "smaller dt or sigma, or an implicit scheme such as Radau() for a stiff f"
    ),
    SINGULAR_STEP: (
        "the step's linear system is singular on ker B. A has a growing mode that resonates "
        "with this dt: take a smaller dt"
    ),
    NO_ROOT: (
        "Newton's iteration did not converge to a state that the solution can reach. It may blow "
        "up here, f may not be finite, or a storage may jump; otherwise take a smaller dt, or let "
        "Radau() choose it"
    ),
    WILD_SPECTRUM: (
        "A grows or oscillates too fast for its exponential to be computed over one step. "
        "Take a smaller dt or Midpoint, or give the states similar sizes"
    ),
    OVER_A_POLE: (
        "it leapt over a pole of f, to a state that the solution cannot reach, as when a "
        "saturating rate empties its store. Take a smaller dt, ImplicitEuler, or Radau()"
    ),
    OUTSIDE_DOMAIN: (
        "the solution left the domain of a root or a fractional power in f, whose argument turned "
        "negative. Take a smaller dt, or write np.maximum(x, 0) if that is what you mean"
    ),
    OUTSIDE_TABLE: (
        "a state left a table of pmpdae.interpolate, and nothing is extrapolated. Extend the "
        "table, or clip its argument"
    ),
    TOO_MANY_STEPS: (
        "it took more than max_steps steps. Raise max_steps or loosen rtol and atol; if f is "
        "rough or the solution oscillates fast, that is the cause. With an atol for each state, "
        "none is followed below it"
    ),
    TOO_MANY_SWITCHES: (
        "switches and crossings cut so many steps that they passed max_steps. Check that a period "
        "and the times share one unit, average a fast switch, or raise max_steps"
    ),
    NOT_FINITE_AT_START: (
        "f is NaN or infinite at t0 and u0, in {rows}. Look there for a quotient, a logarithm or "
        "a power of something that starts at zero, or below it"
    ),
    POLE_IN_TIME: (
        "f has a pole in time here, in {rows}, too strong for these steps. If its integral is "
        "finite, try Radau(), move the pole to t = 0, or soften it, as in (t + 1e-9) ** -0.7"
    ),
    STIFF: (
        "it took more than max_steps steps, because the problem is stiff: stability holds the "
        "step down, and not accuracy. Use Radau()"
    ),
    VANISHING_STEP: (
        "the step size vanished. The solution may blow up here, f may not be finite, a storage may "
        "jump, or the algebraic equations may lose their solution; otherwise loosen rtol and atol"
    ),
    CHATTER: (
        "a state chatters on a threshold: it is driven back from both sides, or an event fires "
        "without end. Smooth the switch, as with a narrow sigmoid, give it two thresholds by "
        "events, or stop before this time"
    ),
    NOT_SETTLED: (
        "the flow from u0 does not settle, so it has no steady state: it oscillates, drifts or "
        "grows. Start nearer to a stable rest state, or integrate through a warm-up period"
    ),
    NO_CONSISTENT_STATE: (
        "no state nearby meets the algebraic equations. Give u0 a better guess of the algebraic "
        "states, and check that the equations have a solution here"
    ),
    TIME_OUTSIDE_TABLE: (
        "a time lies outside a table of pmpdae.interpolate, and nothing is extrapolated. Extend "
        "the table, or ask for earlier times"
    ),
    TOO_EARLY: (
        "times, and those of events, must be finite, and not before t0. Pass an earlier t0 to PDAE"
    ),
    PAST_THE_GRID: (
        "a time lies past the end of the scheme's grid. Extend the grid, or use pmpdae.predict"
    ),
    NO_NOISE: (
        "xi needs one row per step and one column per state. To go past the times that a model "
        "was fitted to, use pmpdae.predict"
    ),
    SINGULAR_MASS: "M is singular on ker B, or the rows of B are dependent",
    INCONSISTENT_START: (
        "u0 does not satisfy B u0 = g(t0). Correct u0, or pass project_u0=True to PDAE"
    ),
    INCONSISTENT_ALGEBRA: (
        "u0 does not satisfy the algebraic equations. Correct u0, or pass project_u0=True to PDAE"
    ),
}


class SolverError(RuntimeError):
    """A time step failed. The message gives the time and the cause."""
