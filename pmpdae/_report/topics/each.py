"""The same blocks for each of several solves or fields, within the report's bound on length."""

from collections.abc import Callable, Iterator, Sequence

from pmpdae._bayes.record import Record
from pmpdae._report.blocks import MOST_SOLVES, Block, Gap
from pmpdae._report.evidence import Evidence, reason
from pmpdae._results.fields import StoredField


def for_each[T: (Record, StoredField)](
    evidence: Evidence,
    items: Sequence[T],
    blocks_of: Callable[[Evidence, T], Iterator[Block]],
    plot: str,
) -> Iterator[Block]:
    """One that fails leaves a gap. For those past the bound, the function `plot` is named."""
    for item in items[:MOST_SOLVES]:
        try:
            yield from blocks_of(evidence, item)
        except Exception as error:
            yield Gap(f"{item.name}: {reason(error)}")
    if rest := [item.name for item in items[MOST_SOLVES:]]:
        yield Gap(f"For {', '.join(rest)}, call pmpdae.plots.{plot}.")
