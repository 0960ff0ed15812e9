"""What unrolled code calls, having no branches of its own."""

import math

from pmpdae._kernels.linking import Vector, inline_kernel, kernel


@inline_kernel
def larger(a: float, b: float) -> float:
    """It passes a NaN on, as np.maximum does."""
    return a if a > b or a != a else b


@inline_kernel
def item(vector: Vector, start: int, rows: float, row: float, width: int, column: int) -> float:
    """An entry of the table that lies in `vector` from `start` on, or NaN outside it."""
    if not -rows <= row < rows:
        return math.nan
    return vector[start + int(row if row >= 0 else row + rows) * width + column]


@inline_kernel
def add_item(vector: Vector, start: int, place: float, amount: float) -> float:
    """Add to the entry at this place from `start` on, unless the place is NaN."""
    if place >= 0:
        vector[start + int(place)] += amount
    return amount


@kernel
def rank(vector: Vector, start: int, length: float, x: float, right: bool) -> float:
    """np.searchsorted, on the entries of `vector` from `start` on."""
    low, high = 0, int(length)
    while low < high:
        middle = (low + high) >> 1
        if vector[start + middle] < x or (right and vector[start + middle] == x):
            low = middle + 1
        else:
            high = middle
    return low
