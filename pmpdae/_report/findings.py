"""The three questions that open a report, answered in plain words."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pmpdae._bayes.record import Record
from pmpdae._report.evidence import Evidence, reason
from pmpdae.plots._trace import sigma_draws, sigma_prior

type Level = Literal["good", "neutral", "caution", "bad"]

# The usual limits, and those past which estimates are of no use. Among thousands of entries
# some miss the first by chance, so latent variables are held to the second alone.
R_HAT, ESS = 1.01, 400
WORST_R_HAT, WORST_ESS = 1.05, 100


@dataclass(frozen=True)
class Finding:
    level: Level
    answer: str
    text: str


def _chain_faults(evidence: Evidence) -> Iterator[tuple[Level, str]]:
    table, sizes = evidence.summary.table, evidence.posterior.sizes
    if not table["finite"].all():
        yield "bad", f"{table['name'][~table['finite']].iloc[0]} has draws that are NaN or inf."
    if sizes["draw"] < 8:
        yield "bad", f"{sizes['draw']} draws to a chain are too few to judge. Sample for longer."
        return
    stuck = [name for name, rows in table.groupby("variable") if rows["constant"].all()]
    if table["constant"].all():
        yield "bad", "The chains never moved."
    elif stuck:
        yield "caution", f"{', '.join(stuck[:5])} never moved, which is fine only if it is fixed."

    high = table[table["r_hat"] > np.where(table["latent"], WORST_R_HAT, R_HAT)]
    if len(high):
        row = high.loc[high["r_hat"].idxmax()]
        yield (
            "bad" if row["r_hat"] > WORST_R_HAT else "caution",
            f"The chains disagree: R-hat is {row['r_hat']:.3f} for {row['name']}, and should be "
            f"at most {R_HAT}.",
        )
    low = table[table["ess_bulk"] < np.where(table["latent"], WORST_ESS, ESS)]
    if len(low):
        row = low.loc[low["ess_bulk"].idxmin()]
        yield (
            "bad" if row["ess_bulk"] < WORST_ESS else "caution",
            f"{row['name']} has only {int(row['ess_bulk'])} effective draws, and should have "
            f"{ESS}. Sample for longer.",
        )
    if count := int(np.sum(evidence.group("sample_stats").get("diverging", 0))):
        yield (
            "bad",
            f"{count:,} of {sizes['chain'] * sizes['draw']:,} transitions diverged, so part of "
            "the posterior may be missed. Raise target_accept, or tighten the priors.",
        )
    if sizes["chain"] == 1:
        yield "caution", "One chain can only be compared with itself. Run two or more."


def convergence(evidence: Evidence) -> Finding:
    if faults := list(_chain_faults(evidence)):
        text = " ".join(text for _, text in faults)
        bad = any(level == "bad" for level, _ in faults)
        return Finding("bad", "No", text) if bad else Finding("caution", "Not surely", text)
    table = evidence.summary.table
    own = table[~table["latent"] & ~table["constant"]]
    rows, which = (own, "parameters") if len(own) else (table, "entries checked")
    calm = " No transition diverged." if "diverging" in evidence.group("sample_stats") else ""
    return Finding(
        "good",
        "Yes",
        f"Among the {which}, the highest R-hat is {rows['r_hat'].max():.3f}, and the fewest "
        f"effective draws are {int(rows['ess_bulk'].min()):,}.{calm}",
    )


def step(evidence: Evidence) -> Finding:
    attrs = evidence.step_check.attrs
    answers: dict[str, tuple[Level, str]] = {
        "ok": ("good", "Yes"),
        "wide": ("good", "Yes, at a price"),
        "biased": ("bad", "No"),
    }
    return Finding(*answers.get(attrs["status"], ("caution", "Unknown")), attrs["verdict"])


def _range(values: Any) -> str:
    return "{1:.3g} (90 %: {0:.3g} to {2:.3g})".format(*values)


def _one_sigma(evidence: Evidence, record: Record) -> Finding:
    name, star = record.name, record.sigma_star
    if record.kind == "Observed":
        text = f"{name} is an Observed, which estimates the solver's error and has no σ."
        return Finding("neutral", "Does not apply", text)
    if record.sigma is None:
        text = f"{name} has σ fixed at {record.sigma_value:.3g}."
        return Finding("neutral", "Does not apply", text)
    draws, prior = sigma_draws(evidence.idata, record), sigma_prior(evidence.idata, record)
    if draws is None:
        text = f"The trace has no draws of {record.sigma}. Keep it in pm.sample(var_names=...)."
        return Finding("caution", "Unknown", text)
    if not np.isfinite(draws).all():
        return Finding("caution", "Unknown", f"{record.sigma} has draws that are NaN or inf.")
    if prior is None:
        text = (
            f"The trace does not know the prior of {record.sigma}. If it is proper, add its draws: "
            "idata['prior'] = pm.sample_prior_predictive()['prior']."
        )
        return Finding("caution", "Unknown", text)

    # A change counts from half a prior sd in the median, or a quarter of the width, in log σ.
    before, after = (np.quantile(x, [0.05, 0.5, 0.95], 0, method="hazen") for x in (prior, draws))
    old, new = np.log(before), np.log(after)
    moved, narrowed = np.abs(new[1] - old[1]), (old[2] - old[0]) - (new[2] - new[0])
    change = np.maximum(moved / 0.15, np.abs(narrowed) / 0.25) / (old[2] - old[0])
    k = int(np.argmax(change))
    text = (
        f"{'The most changed entry of ' * (draws.shape[1] > 1)}{record.sigma} went from "
        f"{_range(before[:, k])} in the prior to {_range(after[:, k])}."
    ) + (f" Calibration gave σ* = {star:.3g}." if star else "")
    if star and after[0].max() > 2 * star:
        text += " So far above σ*, the noise probably absorbs misfit of the model too."
        return Finding("caution", "Yes" if change[k] > 1 else "Hardly", text)
    if change[k] > 1:
        return Finding("good", "Yes", text)
    return Finding("neutral", "Hardly", f"{text} Its prior sets the size of the solver's noise.")


def sigma(evidence: Evidence) -> Finding:
    found = [_one_sigma(evidence, record) for record in evidence.records]
    asked = [each for each in found if each.answer != "Does not apply"] or found
    levels, answers = {each.level for each in asked}, {each.answer for each in asked}
    level: Level = "caution" if "caution" in levels else "good" if levels == {"good"} else "neutral"
    answer = answers.pop() if len(answers) == 1 else "In part"
    return Finding(level, answer, " ".join(each.text for each in found))


def findings(evidence: Evidence) -> dict[str, Finding]:
    answers = {}
    for question, answer in {
        "Did the chains converge?": convergence,
        "Is the step fine enough?": step,
        "Did the data inform σ?": sigma,
    }.items():
        try:
            answers[question] = answer(evidence)
        except Exception as error:
            answers[question] = Finding("caution", "Unknown", reason(error))
    return answers


def headline(answers: dict[str, Finding]) -> tuple[Level, str]:
    chains, solver, _ = (each.level for each in answers.values())
    if chains == "bad":
        return "bad", "Do not rely on this posterior: the sampling has failed its checks."
    if solver == "bad":
        return "bad", "Do not rely on this posterior: the step is too coarse."
    if chains != "good":
        return "caution", "Take care: it is not certain that the chains have converged."
    if solver != "good":
        return "caution", "The chains have converged, but the effect of the step is unknown."
    return "good", "The chains have converged, and the step does not bias the posterior."
