"""Work against precision: value and gradient beside other solvers, at equal accuracy."""

import textwrap
from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from benchmarks import race
from benchmarks.findings import Findings, Row, at_least
from benchmarks.ladders import ACCURACIES
from benchmarks.race import Entry, best
from benchmarks.tables import duration, figure, table
from benchmarks.tasks import TASKS
from benchmarks.timing import isolated

# The lead over the fastest peer that we want, by task and accuracy.
TARGETS = {
    "seir": {1e-5: 2, 1e-8: 1},
    "oregonator": {1e-5: 2},
    "neuron": {1e-3: 2, 1e-6: 2},
    "heat": {1e-6: 20},
    "akzo": {1e-5: 2},
}
COLOURS = {"pmpdae": "C3", "diffsol": "C0", "diffrax": "C2", "CasADi": "C1", "pymc.ode": "0.5"}

type Races = Mapping[str, Sequence[Entry]]


def lead(entries: Sequence[Entry], accuracy: float, library: str | None = None) -> float:
    """The time of the fastest peer, or of one library, over ours. It is 0 if we fall short."""
    among = [x for x in entries if library is None or x.library in (library, "pmpdae")]
    mine, theirs = (best(among, accuracy, ours=each) for each in (True, False))
    return 0.0 if not mine else theirs.seconds / mine.seconds if theirs else float("inf")


def _cell(entries: Sequence[Entry], accuracy: float) -> str:
    mine, theirs = (best(entries, accuracy, ours=each) for each in (True, False))
    if not (mine and theirs):
        return f"{duration(mine.seconds)}, alone" if mine else "not reached"
    return f"{duration(mine.seconds)}, {figure(lead(entries, accuracy))}× {theirs.library}"


def _picture(races: Races) -> Figure:
    picture = Figure(figsize=(10.5, 6.4), layout="constrained")
    *panels, spare = picture.subplots(2, 3).flat
    lines = {}
    for ax, entries in zip(panels, races.values(), strict=True):
        for library, colour in COLOURS.items():
            own = [x for x in entries if x.library == library]
            reached = sorted({x.accuracy for x in own})
            times = [min(x.seconds for x in own if x.accuracy == each) for each in reached]
            width = 2.5 if library == "pmpdae" else 1.2
            (lines[library],) = ax.plot(reached, times, "o-", color=colour, lw=width, markersize=4)
        ax.set(title=entries[0].task, xscale="log", yscale="log", xlabel="accuracy")
        ax.invert_xaxis()
        ax.grid(alpha=0.3)
    for ax in panels[::3]:
        ax.set_ylabel("value and gradient (s)")
    spare.axis("off")
    title = "Each library's fastest method"
    spare.legend(lines.values(), lines, title=title, loc="center", frameon=False)
    return picture


def _headline(races: Races) -> str:
    leads = [
        f"{lead(races[key], 1e-5):.1f}× on {name}"
        for key, name in {
            "seir": "an SEIR model",
            "neuron": "a constrained neuron",
            "oregonator": "the stiff Oregonator",
            "akzo": "a DAE",
            "heat": "a heat equation",
        }.items()
    ]
    text = (
        "- For a value and its gradient at an accuracy of 1e-5, our speed over the fastest of "
        f"diffsol, diffrax and SUNDIALS is {', '.join(leads[:-1])} and {leads[-1]}. "
        "[Performance](docs/performance.md) has the method, and the targets that we miss."
    )
    return textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False)


def measure(quick: bool) -> Findings:
    races = {
        key: isolated(race.run, key, sorted({1e-5, *TARGETS[key]}) if quick else ACCURACIES)
        for key in TASKS
    }
    targets = [
        at_least(
            f"Lead over the fastest peer: {races[key][0].task} at {accuracy:.0e}",
            lead(races[key], accuracy),
            wanted,
        )
        for key, each in TARGETS.items()
        for accuracy, wanted in each.items()
    ]
    rows: list[Row] = [entry._asdict() for entries in races.values() for entry in entries]
    shown = [1e-5] if quick else [1e-3, 1e-5, 1e-6, 1e-8]
    leads = table(
        ["Our time, and our lead", *(f"{each:.0e}" for each in shown)],
        [[x[0].task, *(_cell(x, accuracy) for accuracy in shown)] for x in races.values()],
    )
    blocks = {"leads": leads, "headline": _headline(races)}
    return Findings(targets, {"precision": rows}, {"precision": _picture(races)}, blocks)
