"""The controller alone: its formulas, and its steps on made-up errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pmpdae
from pmpdae._kernels.linking import Matrix, allocating_kernel
from pmpdae._kernels.loops import step_size
from pmpdae._kernels.loops.control import REJECTED, choose_first_step, judge, propose_step
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.loops.start import load_start
from pmpdae._kernels.loops.step import NO_CAUSE
from pmpdae._kernels.status import OK, TOO_MANY_STEPS, VANISHING_STEP
from tests.kernels.runs import run_of

END = 10.0


@allocating_kernel
def _drive(run: Run, before: float, after: float, attempts: Matrix) -> int:
    """The longest step within the tolerance is `before` up to half time, and then `after`."""
    step = run.step
    U = run.member.u0
    load_start(run)
    choose_first_step(run.controller, run.constraints, 0.0, U)
    for k in range(len(attempts)):
        step.cause = NO_CAUSE
        propose_step(run.controller, step, run.readings, run.events, U)
        longest = before if step.end < END / 2 else after
        step.error = (step.tau / longest) ** run.controller.traits.error_order
        verdict = judge(run.controller, step, OK, U, run.given.stepping)  # any other state
        attempts[k, 0] = step.tau
        attempts[k, 1] = verdict
        if verdict == OK:
            step.t = step.end
        if (verdict != OK and verdict != REJECTED) or step.t == END:
            return verdict
    return REJECTED


def drive(before, after, **options):
    """The last verdict, the accepted steps and the count of rejected ones."""
    run = run_of(pmpdae.PDAE([[1e-3]], u0=[1.0]), pmpdae.DormandPrince(**options), [END])
    attempts = np.full((1000, 2), np.nan)
    status = _drive(run, before, after, attempts)
    lengths, verdicts = attempts.T
    return status, lengths[verdicts == OK], np.count_nonzero(verdicts == REJECTED)


def test_steps_settle_just_below_the_longest_and_land_on_the_end_without_a_sliver():
    status, steps, rejected = drive(0.5, 0.5)
    assert status == OK and rejected <= 1
    assert steps.sum() == pytest.approx(END, rel=1e-14)
    assert_allclose(steps[1:-4], 0.9 * 0.5)
    assert 0.35 < steps[-4:].min() <= steps.max() <= 0.5


def test_a_sudden_change_costs_few_rejections():
    status, steps, rejected = drive(1.0, 0.02)
    assert status == OK and rejected <= 12
    assert np.median(steps) == pytest.approx(0.9 * 0.02)


@pytest.mark.parametrize(
    ("after", "max_steps", "failure"), [(0.01, 50, TOO_MANY_STEPS), (0.0, 900, VANISHING_STEP)]
)
def test_it_gives_up_with_a_reason(after, max_steps, failure):
    assert drive(1.0, after, max_steps=max_steps)[0] == failure


@pytest.mark.parametrize("order", [2, 5])
@pytest.mark.parametrize("error", [1e-3, 1.0, 8.0])
def test_the_step_factor_brings_the_error_to_the_same_share_of_the_tolerance(error, order):
    assert error * step_size.step_factor(error, order) ** order == pytest.approx(0.9**order)


@pytest.mark.parametrize("error", [1.01, 1e9, np.inf, np.nan])
def test_a_rejection_shrinks_the_step_within_bounds(error):
    assert 0.2 <= step_size.rejection_factor(error, 5) < 0.9


def test_the_trend_continues_a_growing_error_and_ignores_a_falling_one():
    assert step_size.trend_factor(1.0, 0.8, 1.0, 0.05, 4) == pytest.approx(0.5)
    assert step_size.trend_factor(1.0, 0.05, 1.0, 0.8, 4) == 1


@pytest.mark.parametrize(("distance", "step"), [(9.5, 1), (2.2, 2.2 / 3), (1.04, 1.04), (0.1, 0.1)])
def test_the_way_to_a_stop_is_shared_evenly(distance, step):
    assert step_size.step_towards(distance, 1.0) == pytest.approx(step)
