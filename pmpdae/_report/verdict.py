"""The questions that open a report, and the one sentence above them."""

from collections.abc import Callable

from pmpdae._report.blocks import Finding, Level
from pmpdae._report.evidence import Evidence, reason
from pmpdae._report.topics.fit import fit
from pmpdae._report.topics.parameters import determined
from pmpdae._report.topics.sampling import convergence
from pmpdae._report.topics.solver_error import sigma, step

QUESTIONS: dict[str, Callable[[Evidence], Finding | None]] = {
    "Did the chains converge?": convergence,
    "Is the step fine enough?": step,
    "Does the model fit?": fit,
    "What did the data determine?": determined,
    "Did the data inform σ?": sigma,
}


def findings(evidence: Evidence) -> dict[str, Finding]:
    """The answers to those that apply."""
    answers = {}
    for question, answer in QUESTIONS.items():
        try:
            if found := answer(evidence):
                answers[question] = found
        except Exception as error:
            answers[question] = Finding("caution", "Unknown", reason(error))
    return answers


def headline(answers: dict[str, Finding]) -> tuple[Level, str]:
    chains, solver, model, *_ = answers.values()
    if chains.level == "bad":
        return "bad", "Do not rely on this posterior: the sampling has failed its checks."
    if solver.level == "bad":
        return "bad", "Do not rely on this posterior: the step is too coarse."
    if model.level == "bad":
        return "bad", "Do not rely on these intervals: the model does not fit the data."
    if chains.level != "good":
        return "caution", "Take care: it is not certain that the chains have converged."
    if model.level != "good" and model.answer != "Unknown":
        return "caution", "Take care: the model does not explain all that is in the data."
    if solver.level != "good":
        return "caution", "The chains have converged, but the effect of the step is unknown."
    if model.level != "good":
        return "caution", "The chains and the step are sound, but the model's fit is unknown."
    return "good", "The chains have converged, the step does not bias them, and the model fits."
