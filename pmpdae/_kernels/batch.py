"""The two loops over a batch of problems, as the Ops call them.

Every array has the batch first. One of length 1 there serves all members, and sums their gradients.
"""

import math

from pmpdae._kernels.jit import (
    Indices,
    IntegerRows,
    Integers,
    Matrix,
    Stack,
    Vector,
    entry_kernel,
    kernel,
)
from pmpdae._kernels.loop import RESIDUAL, STATUS, assemble, march, march_pullback
from pmpdae._kernels.status import INCONSISTENT_START, OK
from pmpdae._kernels.struct import struct
from pmpdae._kernels.system import Captured, Run, System


@struct
class Tape:
    """What the forward loop hands to the adjoint: each member's states and factorisations."""

    runs: list[Run]
    outcomes: Matrix


@kernel
def _spoil(rows: Matrix) -> None:
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            rows[i, j] = math.nan


@entry_kernel
def forward(
    routines: Integers,
    settings: Vector,
    structure: Indices,
    positions: Vector,
    integers: IntegerRows,
    A: Matrix,
    M: Matrix,
    B: Matrix,
    parameters: Matrix,
    data: Matrix,
    u0: Matrix,
    noise: Stack,
    g: Stack,
    slopes: Stack,
    out: Stack,
    outcomes: Matrix,
) -> Tape:
    """Fill `out`, with NaN for a member that fails, so that a sampler rejects its proposal."""
    steps = g.shape[1] - positions.size - 1
    for position in positions:
        if not 0 <= position <= steps:
            raise ValueError("times must be finite, and not before t0.")
    if 0 < noise.shape[1] < steps or noise.shape[2] != u0.shape[1]:
        raise ValueError(
            "xi needs one row per step and one column per state. To go past the times that a "
            "model was fitted to, use pmpdae.predict."
        )
    runs: list[Run] = []
    for b in range(out.shape[0]):
        theta, known = parameters[b % len(parameters)], data[b % len(data)]
        whole = integers[b % len(integers)]
        if b == 0 or max(len(A), len(M), len(B)) > 1:
            values = A[b % len(A)], M[b % len(M)], B[b % len(B)]
            system = assemble(routines, settings, structure, *values, theta, known, whole)
        else:
            s, captured = runs[0].system, Captured(theta, known, whole, known[:0], known[:0])
            system = System(
                routines, s.matrices, captured, s.f_uses_state, s.t0, s.dt, s.plan, s.mass
            )
        drive = noise[b % len(noise)], g[b % len(g)], slopes[b % len(slopes)]
        runs.append(
            march(system, settings, 0, u0[b % len(u0)], *drive, positions, out[b], outcomes[b])
        )
        if outcomes[b, STATUS] == INCONSISTENT_START:
            raise ValueError(
                "u0 does not satisfy B u0 = g(t0) for these values of the model's variables. "
                "Pass project_u0=True to PDAE."
            )
        if outcomes[b, STATUS] != OK:
            _spoil(out[b])
            outcomes[b, RESIDUAL] = math.nan
    return Tape(runs, outcomes)


@entry_kernel
def backward(
    tape: Tape,
    routines: Integers,
    settings: Vector,
    positions: Vector,
    out_bar: Stack,
    A: Matrix,
    M: Matrix,
    B: Matrix,
    parameters: Matrix,
    data: Matrix,
    u0: Matrix,
    noise: Stack,
    g: Stack,
    slopes: Stack,
) -> None:
    """Add the gradients to the arrays from A on. Those of A, M, B and noise may be left empty."""
    for b in range(out_bar.shape[0]):
        run = tape.runs[b]
        system = run.system
        system.routines = routines
        system.matrices.A.bar = A[b % len(A)]
        system.matrices.M.bar = M[b % len(M)]
        system.matrices.B.bar = B[b % len(B)]
        system.captured.parameters_bar = parameters[b % len(parameters)]
        system.captured.data_bar = data[b % len(data)]
        run.noise_bar, run.g_bar = noise[b % len(noise)], g[b % len(g)]
        run.slopes_bar, u0_bar = slopes[b % len(slopes)], u0[b % len(u0)]
        failed = tape.outcomes[b, STATUS] != OK
        if failed or march_pullback(run, settings, positions, out_bar[b], u0_bar) != OK:
            for rows in (A, M, B, parameters, data, u0):
                _spoil(rows[b % len(rows) :][:1])
            for stack in (noise, g, slopes):
                _spoil(stack[b % len(stack)])
