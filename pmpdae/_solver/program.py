"""The code of a solve: which kernels go into its table of routines."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np

from pmpdae._analysis.functions import Code, Force
from pmpdae._forms import source
from pmpdae._forms.form import DATA, MODES, PARAMETERS, STATE, TIME, Form
from pmpdae._kernels.contract import ROUTINES, TO_MULTIPLIERS, TO_TIMES
from pmpdae._kernels.linking import Integers, Kernel
from pmpdae._kernels.method import Method
from pmpdae._kernels.nonlinear.small import MOST_STATES, small_newton
from pmpdae._kernels.problem import FEW_STATES
from pmpdae._schemes.base import AdaptiveScheme, Scheme

type Table = tuple[Kernel | None, ...]
type Named = dict[str, Kernel | None]  # by the names in `Routines`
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

    @property
    def method(self) -> Method:
        method = self.scheme.storage_method if self.code.storage else self.scheme.method
        assert method is not None
        return method

    @property
    def width(self) -> int:
        """Of a result."""
        return self.m if self.goal == TO_MULTIPLIERS else self.n

    def moves_nodes(self, wanted: frozenset[str]) -> bool:
        """Whether these gradients move any node in time."""
        by_data = "data" in wanted and self.code.clocks is not None
        return self.moving_cuts or by_data or not wanted.isdisjoint(("times", "schedule"))

    def kernels(self, wanted: Wanted = None) -> Table:
        return _table(self, wanted)

    def cells(self, wanted: Wanted = None) -> Integers:
        return np.array([x.cells.address if x else 0 for x in self.kernels(wanted)], np.int64)


class _Selection:
    """The kernels that a program needs for its values, or for these gradients too."""

    def __init__(self, program: Program, wanted: Wanted) -> None:
        self.program = program
        self.is_backward = wanted is not None
        self.moves_nodes = wanted is not None and program.moves_nodes(wanted)
        captured = {"parameters": PARAMETERS, "data": DATA}
        self.wrt = {captured[name] for name in captured.keys() & (wanted or ())}
        if self.moves_nodes:
            self.wrt.add(TIME)

    def pair(self, name: str, form: Form | None, *more: int, pulls_back: bool = True) -> Named:
        """A function, and its pullback to what is wanted and to `more`."""
        if form is None:
            return {}
        named: Named = {name: source.value_kernel(form)}
        reached = form.reads & {*self.wrt, *more}
        if self.is_backward and pulls_back and reached:
            named[f"{name}_pullback"] = source.pullback_kernel(form, reached)
        return named

    def force(self, force: Force | None, *, implicit: bool, reaches_modes: bool) -> Named:
        if force is None:
            return {}
        more = [MODES] if reaches_modes else []
        if not implicit or self.program.goal == TO_MULTIPLIERS:
            more.append(STATE)
        named = self.pair("f", force.whole, *more)
        if STATE not in force.whole.reads:
            return named

        is_adaptive = issubclass(self.program.scheme, AdaptiveScheme)
        if implicit:
            if self.program.n <= FEW_STATES:
                named["f_jacobian"] = source.jacobian_kernel(force.whole)
            if not named.get("f_jacobian"):
                named["f_near_pullback"] = source.state_pullback_kernel(force.near or force.whole)
            if self.is_backward or is_adaptive:
                named["f_state_pullback"] = source.state_pullback_kernel(force.whole)
        elif is_adaptive:
            with suppress(NotImplementedError):  # the controller can do without a derivative
                named["f_state_pullback"] = source.state_pullback_kernel(force.whole)
        return named

    def shared(self) -> Named:
        """What the problem and the equations of a consistent state both call."""
        program = self.program
        code = program.code
        uses_slope = program.method.uses_slope or program.goal == TO_MULTIPLIERS
        named = self.pair("g", code.g)
        named |= self.pair("slope", code.slope, pulls_back=uses_slope or code.merge is not None)
        return named | self.pair("guards", code.guards, pulls_back=False)

    def storage(self) -> Named:
        code = self.program.code
        if code.storage is None:
            return {}
        named = self.pair("storage", code.storage)
        named["storage_state_pullback"] = source.state_pullback_kernel(code.storage)
        if code.storage_rate and self.is_backward and self.program.goal == TO_MULTIPLIERS:
            reached = code.storage_rate.reads & {*self.wrt, STATE}
            named["storage_rate_pullback"] = source.pullback_kernel(code.storage_rate, reached)
        return named

    def of_problem(self) -> Named:
        program = self.program
        code = program.code
        method = program.method
        # The multiplier is explicit in f, whatever the scheme, unless a storage's slope vanishes.
        implicit = method.implicit and (program.goal != TO_MULTIPLIERS or code.storage is not None)
        named = self.force(code.f, implicit=implicit, reaches_modes=code.field is not None)
        if named.get("f_jacobian") and program.n <= MOST_STATES:
            named["small_newton"] = small_newton(program.n, program.m)
        named |= self.shared() | self.storage()
        named |= self.pair("clocks", code.clocks, pulls_back=self.moves_nodes)
        named |= self.pair("levels", code.levels, STATE)
        is_adaptive = issubclass(program.scheme, AdaptiveScheme)
        if is_adaptive:
            named |= self.pair("signals", code.signals, pulls_back=False)
        if is_adaptive or code.has_signals_in_switches:
            named |= self.pair("signal_bounds", code.signal_bounds, pulls_back=False)
        named |= self.pair("field", code.field, STATE)
        return named | {name: x for name, x in method._asdict().items() if name in ROUTINES}

    def of_algebra(self) -> Named:
        code = self.program.code
        if code.algebra is None:
            return {}
        has_index_2 = code.merge is not None
        named = self.force(code.algebra, implicit=True, reaches_modes=has_index_2)
        named |= self.shared()
        if has_index_2:  # its unknowns are then no state, and the guards say nothing of them
            named["guards"] = None
        return named | self.pair("merge", code.merge, STATE, MODES)

    def of_resets(self) -> Table:
        pairs = [self.pair("reset", each, STATE) for each in self.program.code.resets]
        return tuple(pair.get(name) for pair in pairs for name in ("reset", "reset_pullback"))


def _in_order(named: Named) -> Table:
    assert named.keys() <= set(ROUTINES)
    return tuple(map(named.get, ROUTINES))


@cache
def _table(program: Program, wanted: Wanted) -> Table:
    selection = _Selection(program, wanted)
    routines = _in_order(selection.of_problem()) + _in_order(selection.of_algebra())
    return routines + selection.of_resets()
