"""The questions that open a report, and the one sentence above them."""

from collections.abc import Callable

from pmpdae._report.blocks import Finding, Level, listed
from pmpdae._report.evidence import Evidence, reason
from pmpdae._report.topics.fit import fit
from pmpdae._report.topics.mesh import mesh
from pmpdae._report.topics.parameters import determined
from pmpdae._report.topics.sampling import convergence
from pmpdae._report.topics.solver_error import sigma, step

CHAINS = "Did the chains converge?"
NUMERICS = {"the step": "Is the step fine enough?", "the mesh": "Is the mesh fine enough?"}
FIT = "Does the model fit?"
QUESTIONS: dict[str, Callable[[Evidence], Finding | None]] = {
    CHAINS: convergence,
    NUMERICS["the step"]: step,
    NUMERICS["the mesh"]: mesh,
    FIT: fit,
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
    chains, model = answers[CHAINS], answers[FIT]
    numerics = {
        what: answers[question] for what, question in NUMERICS.items() if question in answers
    }
    if chains.level == "bad":
        return "bad", "Do not rely on this posterior: the sampling has failed its checks."
    for what, found in numerics.items():
        if found.level == "bad":
            return "bad", f"Do not rely on this posterior: {what} is too coarse."
    if model.level == "bad":
        return "bad", "Do not rely on these intervals: the model does not fit the data."
    if chains.level != "good":
        return "caution", "Take care: it is not certain that the chains have converged."
    if model.level != "good" and model.answer != "Unknown":
        return "caution", "Take care: the model does not explain all that is in the data."
    if unknown := [what for what, found in numerics.items() if found.level != "good"]:
        causes = " and of ".join(unknown)
        return "caution", f"The chains have converged, but the effect of {causes} is unknown."
    if model.level != "good":
        sound = listed(["The chains", *numerics])
        return "caution", f"{sound} are sound, but the model's fit is unknown."
    if not numerics:
        return "good", "The chains have converged, and the model fits."
    unbiased = f"{listed(list(numerics))} {'do' if len(numerics) > 1 else 'does'} not bias them"
    return "good", f"The chains have converged, {unbiased}, and the model fits."
