"""A comparison of posteriors, by the parameters' names and in words."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pmpdae._bayes.names import entry_name
from pmpdae._check.comparison import Comparison
from pmpdae._kernels.linking import Vector

type ByName = dict[str, Any]  # a number, or an array in the parameter's shape


class Words(NamedTuple):
    subject: str
    good: str
    bad: str
    ideal: str  # what the fit is compared with


def by_name(template: xr.Dataset, flat: Vector) -> ByName:
    parts = np.split(flat, np.cumsum([each.size for each in template.values()])[:-1])
    return {
        str(name): part.reshape(each.shape) if each.ndim else part.item()
        for (name, each), part in zip(template.items(), parts, strict=True)
    }


def entry(template: xr.Dataset, place: int | np.intp) -> str:
    """The name of an entry of the flattened parameters."""
    for name, each in template.items():
        if place < each.size:
            index = zip(each.dims, np.unravel_index(place, each.shape), strict=True)
            return entry_name(str(name), each, dict(index))
        place -= each.size
    raise IndexError(place)


def finding(template: xr.Dataset, found: Comparison, words: Words) -> str:
    good, bad = f"{words.subject} {words.good}", f"{words.subject} {words.bad}"
    largest = f"{max(np.abs(found.shift).max(), 0.01):.2f} posterior standard deviations"
    if found.status == "ok":
        return f"{good}: {words.ideal} would move no parameter by more than {largest}."
    if found.status == "wide":
        return (
            f"The posterior is honest, but wider than it need be: with {words.ideal}, that of "
            f"{entry(template, found.width.argmax())} would be {found.width.max():.1f} times "
            f"narrower, and no parameter would move by more than {largest}."
        )
    if found.excess.max() <= 1:
        return (
            f"{bad}, and the posterior is overconfident: with {words.ideal}, that "
            f"of {entry(template, found.width.argmin())} would be {1 / found.width.min():.1f} "
            "times wider."
        )
    worst = (np.abs(found.shift) * (found.excess > 1)).argmax()
    return (
        f"{bad}, and the posterior is biased: {words.ideal} would move "
        f"{entry(template, worst)} {'up' if found.shift[worst] > 0 else 'down'} by "
        f"{abs(found.shift[worst]):.1f} posterior standard deviations."
    )
