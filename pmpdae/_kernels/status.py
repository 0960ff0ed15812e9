"""The ways in which a solve ends, and what to tell the user about each."""

OK = 0
BLOW_UP = 1
SINGULAR_STEP = 2
NO_CONVERGENCE = 3
SINGULAR_MASS = 4
WILD_SPECTRUM = 5
INCONSISTENT_START = 6

CAUSES = {
    BLOW_UP: (
        "the solution blew up or f was not finite. If the true solution stays bounded, take a "
        "smaller dt or sigma, or an implicit scheme for a stiff f"
    ),
    SINGULAR_STEP: (
        "the step's linear system is singular on ker B. A has a growing mode that resonates "
        "with this dt: take a smaller dt"
    ),
    NO_CONVERGENCE: (
        "Newton's iteration did not converge to a state that the solution can reach. It may blow "
        "up here, or f may not be finite; otherwise take a smaller dt, and move any stiff linear "
        "part of f into A"
    ),
    SINGULAR_MASS: "M is singular on ker B, or the rows of B are dependent",
    WILD_SPECTRUM: (
        "A grows or oscillates too fast for its exponential to be computed over one step. "
        "Take a smaller dt or Midpoint, or give the states similar sizes"
    ),
    INCONSISTENT_START: (
        "u0 does not satisfy B u0 = g(t0). Correct u0, or pass project_u0=True to PDAE"
    ),
}


class SolverError(RuntimeError):
    """A time step failed. The message gives the time and the cause."""
