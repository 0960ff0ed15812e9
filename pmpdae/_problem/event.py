"""Jumps of the state, at given times or on a crossing."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import Numbers, as_tensor, batch_shape, sizes, with_inert_padding
from pmpdae._graphs.evaluation import current_value, fold, shape_of
from pmpdae._problem.times import read_times

type Function = Callable[[TensorVariable, TensorVariable], Numbers]


@dataclass(frozen=True, eq=False)
class Event:
    """A jump of the state, for `PDAE(..., events=[...])`: a dose, a refill, a bounce.

    The result is moved onto the constraints. A reading at an event's own time sees the state after
    it, also at t0. Events at one time fire in the order given, and those after the last reading
    have no effect. Gradients reach their times and amounts.

    Parameters
    ----------
    times : array or tensor of shape (*batch, event), optional
        When it fires, from t0 on. They may hold unknowns. NaN pads a member that has fewer.
    add : array or tensor of shape (n,) or (*batch, event, n), optional
        What it adds to the state. For one amount to each member, use shape (*batch, 1, n).
    when : callable (t, u) → scalar, in place of `times`
        It fires where this crosses zero.
    to : callable (t, u) → (n,), in place of `add`
        The state after it.
    direction : {0, 1, -1}
        Whether `when` must cross upwards (1), downwards (−1), or either way.
    """

    times: Numbers | None = None
    add: Numbers | None = None
    _: KW_ONLY
    when: Function | None = None
    to: Function | Numbers | None = None
    direction: int = 0

    def __post_init__(self) -> None:
        for one, other in ("times", "when"), ("add", "to"):
            if (getattr(self, one) is None) == (getattr(self, other) is None):
                raise TypeError(f"An Event takes exactly one of {one} and {other}.")
        if self.when is not None and (
            isinstance(self.when, TensorVariable) or not callable(self.when)
        ):
            raise TypeError("when must be a function of (t, u). For a given time, pass times.")
        if callable(self.add) and not isinstance(self.add, TensorVariable):
            raise TypeError("add must be an amount. For a function of (t, u), pass to.")
        if self.direction not in (-1, 0, 1) or (self.direction and self.when is None):
            raise ValueError(
                f"direction is 1, -1 or 0, and needs when; but it is {self.direction!r}."
            )


def in_order(events: Event | Sequence[Event]) -> list[Event]:
    """Those that wait for a crossing come first."""
    listed = list(events) if isinstance(events, list | tuple) else [events]
    for each in listed:
        if not isinstance(each, Event):
            raise TypeError(f"events must be a list of pmpdae.Event, but holds {each!r:.60}.")
    return sorted(listed, key=lambda each: each.when is None)  # type: ignore[arg-type]


def _rows(event: Event, n: int, t0: float) -> tuple[TensorVariable, TensorVariable]:
    """Its times (*batch, event) and amounts (*batch, event or 1, n)."""
    times = pt.constant(np.array([np.nan]))
    if event.times is not None:
        times = read_times(event.times, "An Event's times", empty=True).double
    present = current_value(times)
    if present is not None and np.any(present < t0 - 1e-15 * abs(t0)):
        raise ValueError(
            f"An Event's times must not be before t0 = {t0:g}, but hold {np.nanmin(present):g}. "
            "Pass an earlier t0 to PDAE, or put its effect into u0."
        )
    amounts = as_tensor("add", np.zeros(n) if event.add is None else event.add, gaps=True)
    amounts = pt.atleast_2d(with_inert_padding(amounts))
    (*_, rows, width), count = shape_of(amounts), shape_of(times)[-1]
    if width not in (None, n) or (None not in (rows, count) and rows not in (1, count)):
        raise ValueError(
            f"add must have shape (n,) = ({n},) or (event, n) = ({count}, {n}), after any batch "
            f"dimensions, but has shape {shape_of(as_tensor('add', event.add, gaps=True))}. For "
            "one state, give a column: amounts[:, None]."
        )
    known = current_value(amounts)
    if present is not None and known is not None:
        unused = np.isnan(present)[..., None] & (event.when is None)
        if np.any(np.isnan(known) & ~unused):
            raise ValueError("add holds NaN for an event that fires. NaN may only pad, with times.")
    return times, pt.specify_shape(amounts, (..., 1 if rows == 1 else None, n))


def schedule(events: Sequence[Event], n: int, t0: float) -> tuple[TensorVariable, TensorVariable]:
    """A row for each firing: (its time, the number of its event), and what it adds."""
    if not events:
        return pt.constant(np.empty((0, 2))), pt.constant(np.empty((0, n)))
    times, amounts = zip(*(_rows(each, n, t0) for each in events), strict=True)
    counts = [sizes(each)[-1] for each in times]
    rows = [pt.stack([x, pt.full_like(x, k)], axis=-1) for k, x in enumerate(times)]

    def joined(parts: Sequence[TensorVariable], width: int) -> TensorVariable:
        batch = batch_shape(parts, [2] * len(parts))
        whole = [pt.broadcast_to(x, (*batch, k, width)) for x, k in zip(parts, counts, strict=True)]
        return fold(pt.concatenate([fold(each) for each in whole], axis=-2))

    return joined(rows, 2), joined(amounts, n)
