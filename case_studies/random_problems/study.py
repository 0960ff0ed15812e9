"""Each problem under each scheme, and the verdict on it."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt

import pmpdae
from case_studies.random_problems.networks import FAMILIES, TIMES, Form, Numbers, draw_form
from case_studies.random_problems.reactions import Array
from pmpdae._schemes.base import Scheme, with_rtol

# Each method is a list of schemes, from coarse to fine.
STEPS = (1 / 4, 1 / 64, 1 / 256)
CLOSER = (1 / 4096, 1 / 32768)  # for a second look, where those agree on a wrong result
_KINDS = (
    pmpdae.ImplicitEuler,
    pmpdae.SemiImplicitEuler,
    pmpdae.Midpoint,
    pmpdae.ExponentialEuler,
    pmpdae.ExponentialRK2,
    pmpdae.Radau,
    pmpdae.DormandPrince,
)
METHODS: dict[str, list[Scheme | None]] = {
    "steady_state": [None],
    "Radau()": [pmpdae.Radau()],
    "DormandPrince()": [pmpdae.DormandPrince()],
    **{f"{kind.__name__}(dt)": [kind(dt) for dt in STEPS] for kind in _KINDS},
}
FIXED = [name for name, ladder in METHODS.items() if len(ladder) > 1]
FAULTS = ("wrong value", "wrong root", "wrong gradient", "NaN gradient")
OUTCOMES = ("right", "drifted", "late", "unsettled", "failed", *FAULTS)
# As shares of the largest state, u0 included. The slope is in the constants' logarithms.
ADAPTIVE_ERROR, SETTLED, FIXED_ERROR, SLOPE_ERROR = 1e-3, 1e-2, 1e-2, 1e-2
DRIFT, TIGHT_RTOL = 10, 1e-8  # errors may add up to so many limits, if this rtol mends them
LEAST_SIZE = 1e-3  # for a pulse that has all but drained away when it is read
DIFFERENCE = 1e-5  # the relative step of the reference's central differences


class Result(NamedTuple):
    u: Array
    gradient: Array  # of a weighted sum of u, in the constants


def fixed_in_turn(index: int) -> list[str]:
    """Two schemes for this form, such that four forms of a family meet them all."""
    turn, place = divmod(index, len(FAMILIES))
    return [FIXED[(place + 2 * turn + k) % len(FIXED)] for k in range(2)]


def methods_for(form: Form, fixed: list[str]) -> list[str]:
    if form.family == "steady states":
        return ["steady_state"]
    if form.family == "troughs":  # fixed steps promise no relative accuracy
        return ["Radau()", "DormandPrince()"]
    if form.variant == "algebraic":
        return ["Radau()", "Radau(dt)", "ImplicitEuler(dt)"]
    return ["Radau()", "DormandPrince()", *fixed]


def solver_of(form: Form) -> Callable[..., Result]:
    """Its results are in each state's own unit, or for troughs their logarithms."""
    n = form.n
    shapes = (len(form.reactions), 3), (5,), (n,), (n,), (n, n), (None, n)
    *tensors, weights = inputs = [pt.tensor(shape=each) for each in shapes]
    numbers = Numbers(*tensors)
    problem = form.problem(numbers)

    @cache
    def compiled(scheme: Scheme | None) -> Callable[..., list[Array]]:
        if scheme is None:
            u = pmpdae.steady_state(problem)[None]
        else:
            u = pmpdae.integrate(problem, scheme, TIMES) / numbers.units
        u = pt.log(u) if form.family == "troughs" else u
        outputs = [u, pytensor.grad((weights * u).sum(), numbers.constants)]
        return pytensor.function(inputs, outputs, "FAST_COMPILE", on_unused_input="ignore")

    return lambda scheme, numbers, weights: Result(*compiled(scheme)(*numbers, weights))


def judge(
    method: str, results: list[Result], exact: Array, size: float, direction: Array, slope: float
) -> tuple[str, float]:
    """The outcome, and the error of the finest result. `slope` is the exact one in `direction`."""
    finest = results[-1]
    error = float(np.abs(finest.u - exact).max() / size)
    solved = [each for each in results if np.isfinite(each.u).all()]
    if any(not np.isfinite(each.gradient).all() for each in solved):
        return "NaN gradient", error
    # At any step, implicit Euler has a root without a negative state, and the flow leads to it.
    if method.startswith("ImplicitEuler") and any(x.u.min() < -1e-6 * size for x in solved):
        return "wrong root", error
    if not np.isfinite(error):
        return "failed", error
    slopes = [(each.gradient * direction).sum() for each in results]
    scale, fixed = max(size, abs(slope)), len(results) > 1
    if fixed and not np.abs(finest.u - results[-2].u).max() < SETTLED * size:
        return "unsettled", error
    if error > (FIXED_ERROR if fixed else ADAPTIVE_ERROR):
        return "wrong value", error
    if fixed and not abs(slopes[-1] - slopes[-2]) < SETTLED * scale:
        return "unsettled", error
    return "right" if abs(slopes[-1] - slope) < SLOPE_ERROR * scale else "wrong gradient", error


def verdict(
    method: str,
    solve: Callable[[Scheme | None], Result],
    judged: Callable[..., tuple[str, float]],
    size: float,
) -> tuple[str, float]:
    """`judge`'s, after a second look with finer steps where a result is merely off."""
    ladder = METHODS[method]
    results = [solve(scheme) for scheme in ladder]
    outcome, error = judged(results, size=size)
    scheme = ladder[0]
    if scheme is None or outcome not in ("wrong value", "wrong gradient"):
        return outcome, error
    if scheme.adaptive:
        is_near = judged(results, size=DRIFT * size)[0] == "right"
        is_mended = judged([solve(with_rtol(scheme, TIGHT_RTOL))], size=size)[0] == "right"
        return "drifted" if is_near and is_mended else outcome, error
    outcome, error = judged([solve(type(scheme)(dt)) for dt in CLOSER], size=size)
    return outcome if outcome in FAULTS else "late", error


def trials(
    index: int, problems: int, seed: int, every_scheme: bool = False
) -> Iterator[dict[str, object]]:
    form = draw_form(index, np.random.default_rng([seed, index]))
    methods = methods_for(form, FIXED if every_scheme else fixed_in_turn(index))
    solve = solver_of(form)
    for draw in range(problems):
        rng = np.random.default_rng([seed, index, draw + 1])
        numbers = form.draw(rng)
        direction = numbers.constants * rng.normal(size=numbers.constants.shape)
        below, exact, above = (
            form.reference(numbers._replace(constants=numbers.constants + step * direction))
            for step in (-DIFFERENCE, 0, DIFFERENCE)
        )
        weights = rng.normal(size=exact.shape)
        size = 1.0 if form.family == "troughs" else max(exact.max(), numbers.u0.max(), LEAST_SIZE)
        slope = (weights * (above - below)).sum() / (2 * DIFFERENCE)
        for method in methods:
            outcome, error = verdict(
                method,
                partial(solve, numbers=numbers, weights=weights),
                partial(judge, method, exact=exact, direction=direction, slope=slope),
                size,
            )
            yield dict(  # noqa: C408
                form=index,
                draw=draw,
                family=form.family,
                method=method,
                outcome=outcome,
                error=error,
            )


def summary(table: pd.DataFrame) -> pd.DataFrame:
    counts = pd.crosstab(table["method"], table["outcome"])
    counts = counts.reindex(index=list(METHODS), columns=list(OUTCOMES), fill_value=0)
    errors = table[table["outcome"] == "right"].groupby("method")["error"]
    return counts.assign(**{"median error": errors.median(), "largest error": errors.max()})
