"""The code of a solve: which kernels go into its table of routines."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import cast

import numpy as np

from pmpdae._analysis.functions import Code, Force
from pmpdae._forms import source
from pmpdae._forms.form import DATA, MODES, PARAMETERS, STATE, TIME, Form
from pmpdae._kernels.contract import TO_TIMES
from pmpdae._kernels.linking import Integers, Kernel
from pmpdae._kernels.nonlinear.small import MOST_STATES, small_newton
from pmpdae._kernels.nonlinear.stages import FEW_STATES
from pmpdae._schemes.base import AdaptiveScheme, Scheme

type Routines = tuple[Kernel | None, ...]
type Wanted = frozenset[str] | None  # the names of the inputs to differentiate in, if any


@dataclass(frozen=True)
class Program:
    """It holds no numbers, and so serves every value of them."""

    scheme: type[Scheme]
    code: Code
    n: int
    m: int
    moving_cuts: bool
    goal: int = TO_TIMES

    def is_timed(self, wanted: frozenset[str]) -> bool:
        """Whether these gradients move any node in time."""
        by_data = "data" in wanted and self.code.clocks is not None
        return self.moving_cuts or by_data or not wanted.isdisjoint(("times", "schedule"))

    def kernels(self, wanted: Wanted = None) -> Routines:
        return _routines(self, wanted)

    def cells(self, wanted: Wanted = None) -> Integers:
        return np.array([x.cells.address if x else 0 for x in self.kernels(wanted)], np.int64)


@cache
def _routines(program: Program, wanted: Wanted) -> Routines:
    """In the order of _kernels/contract.py."""
    code, method, n, backward = program.code, program.scheme.method, program.n, wanted is not None
    timed = wanted is not None and program.is_timed(wanted)
    adaptive = issubclass(program.scheme, AdaptiveScheme)
    vectors = {"parameters": PARAMETERS, "data": DATA}
    wrt = {vectors[name] for name in vectors.keys() & (wanted or ())} | ({TIME} if timed else set())

    def pair(form: Form | None, *more: int, needed: bool = True) -> Routines:
        if form is None:
            return None, None
        reached = form.reads & {*wrt, *more} if backward and needed else None
        return source.value_kernel(form), source.pullback_kernel(form, reached) if reached else None

    def five(force: Force | None, implicit: bool, with_modes: bool) -> Routines:
        if force is None:
            return (None,) * 5
        value, pullback = pair(force.whole, *[STATE] * (not implicit), *[MODES] * with_modes)
        if STATE not in force.whole.reads or not (implicit or adaptive):
            return value, None, None, None, pullback
        if not implicit:  # the controller can do without, if f has no derivative
            with suppress(NotImplementedError):
                return value, source.state_pullback_kernel(force.whole), None, None, pullback
            return value, None, None, None, pullback
        jacobian = source.jacobian_kernel(force.whole) if n <= FEW_STATES else None
        near = None if jacobian else source.state_pullback_kernel(force.near or force.whole)
        whole = source.state_pullback_kernel(force.whole) if backward or adaptive else None
        return value, whole, near, jacobian, pullback

    f = five(code.f, method.implicit, code.field is not None)
    return (
        *f,
        *five(code.algebra, True, code.merge is not None),
        *cast(Routines, method[:4]),
        small_newton(n, program.m) if f[3] and n <= MOST_STATES else None,
        pair(code.guards, needed=False)[0],
        *pair(code.g),
        *pair(code.slope, needed=method.uses_slope or code.merge is not None),
        *pair(code.clocks, needed=timed),
        *pair(code.levels, STATE),
        *pair(code.field, STATE),
        *pair(code.merge, STATE, MODES),
        *(kernel for each in code.resets for kernel in pair(each, STATE)),
        None,
    )
