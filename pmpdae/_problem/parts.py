"""A problem as the other layers see it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable

from pmpdae._analysis.functions import Functions
from pmpdae._graphs.cells import Cells
from pmpdae._graphs.closure import Closure
from pmpdae._graphs.evaluation import shape_of
from pmpdae._graphs.operator import Operator, from_pattern


@dataclass(frozen=True, eq=False)
class Parts:
    """Tensors have the batch's dimensions first, if they vary over it."""

    t0: float
    project_u0: bool
    u0_tolerance: float
    functions: Functions
    structure: NDArray[np.uint32]
    A: Operator
    M: Operator
    B: Operator
    integers: TensorVariable  # what the functions capture
    parameters: TensorVariable
    data: TensorVariable
    u0: TensorVariable
    schedule: TensorVariable  # of the events
    amounts: TensorVariable
    g: Closure  # for checks: g, and then a lookup in each table that is read at a known time
    forcing: Closure  # for the step check: the parts of all functions that follow t alone

    event_rounding: float = 0.0  # the precision in which the events' times were given
    noise: TensorVariable | None = None  # the shapes Φ, (n, r), if the solver's noise has any
    unread: frozenset[int] = frozenset()  # states whose smallest values nobody looks at

    core_ndims: ClassVar = (1, 1, 1, 1, 1, 1, 1, 2, 2, 1)  # of `batched`

    @property
    def n(self) -> int:
        return self.B.shape[1]

    @property
    def m(self) -> int:
        return self.B.shape[0]

    @property
    def sources(self) -> int:
        """The independent variables in one step's noise."""
        return self.n if self.noise is None else int(self.noise.type.shape[1])

    @property
    def cells(self) -> Cells | None:
        """Where the states lie, if a matrix tells."""
        return self.A._pattern.cells or self.M._pattern.cells or self.B._pattern.cells

    @property
    def index(self) -> int:
        """Of the algebraic equations, or 0 without any."""
        return self.functions.algebra.index if self.functions.algebra else 0

    @property
    def has_storage(self) -> bool:
        return self.functions.code.storage is not None

    @property
    def has_events(self) -> bool:
        return bool(self.functions.code.resets)

    @property
    def has_switches(self) -> bool:
        code = self.functions.code
        return bool(code.clocks or code.levels or code.field)

    @property
    def numbers(self) -> list[TensorVariable]:
        """Integers, A, M, B, parameters, data, u0, the schedule and its amounts."""
        values = [each._values for each in (self.A, self.M, self.B)]
        rest = self.parameters, self.data, self.u0, self.schedule, self.amounts
        return [self.integers, *values, *rest]

    @property
    def batched(self) -> list[TensorVariable]:
        return [*self.numbers, self.g(pt.constant(np.float64(self.t0)))[0]]

    @property
    def batch(self) -> tuple[int, ...]:
        pairs = zip(self.numbers, self.core_ndims, strict=False)
        shapes = [shape_of(x)[:-core] for x, core in pairs if x.ndim > core]
        return np.broadcast_shapes(*shapes)  # type: ignore[arg-type]

    @property
    def tensors(self) -> list[Variable]:
        """All that ties the problem to a model."""
        shapes = [] if self.noise is None else [self.noise]
        return [*self.numbers, *self.g.captured, *self.forcing.captured, *shapes]

    def on(self, tensors: Sequence[Variable | ArrayLike]) -> "Parts":
        """The same on other `tensors`, or on their values."""
        integers, A, M, B, parameters, data, u0, schedule, amounts, *captured = (
            new if isinstance(new, Variable) else _constant_like(old, new)
            for old, new in zip(self.tensors, tensors, strict=True)
        )
        noise = None if self.noise is None else captured.pop()
        first = len(self.g.captured)
        return replace(
            self,
            A=from_pattern(self.A._pattern, A),
            M=from_pattern(self.M._pattern, M),
            B=from_pattern(self.B._pattern, B),
            integers=integers,
            parameters=parameters,
            data=data,
            u0=u0,
            schedule=schedule,
            amounts=amounts,
            noise=noise,
            g=replace(self.g, captured=tuple(captured[:first])),
            forcing=replace(self.forcing, captured=tuple(captured[first:])),
        )


def _constant_like(old: Variable, value: ArrayLike) -> Variable:
    if isinstance(old, Constant):
        return old
    return pt.constant(value) if isinstance(old, TensorVariable) else old.type.make_constant(value)
