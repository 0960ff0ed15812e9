"""One run through time: the owners of its state, held together."""

from pmpdae._kernels.contract import Batch, Settings
from pmpdae._kernels.linking import Integers, Matrix, Vector, allocating_kernel, struct
from pmpdae._kernels.loops.control import Controller
from pmpdae._kernels.loops.grid import Grid
from pmpdae._kernels.loops.integrator import Integrator
from pmpdae._kernels.loops.queue import Queue
from pmpdae._kernels.loops.rest import Rest
from pmpdae._kernels.loops.signals import Signals
from pmpdae._kernels.loops.step import Step
from pmpdae._kernels.loops.switches import Switches
from pmpdae._kernels.loops.tape import Tape
from pmpdae._kernels.loops.troughs import Troughs
from pmpdae._kernels.nonlinear.consistent import Constraints
from pmpdae._kernels.nonlinear.guards import Guards
from pmpdae._kernels.problem import Problem


@struct
class Member:
    """One member's part of a batch: of the inputs, or of their gradients."""

    index: int
    A: Vector
    M: Vector
    B: Vector
    parameters: Vector
    data: Vector
    u0: Vector
    times: Vector
    noise: Matrix
    schedule: Matrix
    amounts: Matrix
    states: Matrix


@struct
class Noise:
    """The perturbations of some steps of the grid. A long path gets them in stretches."""

    rows: Matrix
    first_step: int
    share: Vector  # that of the piece at hand


@struct
class Domain:
    """What tells whether a step has left the region where f is defined."""

    guards: Guards
    before: Vector  # the guards at the step's two ends
    after: Vector
    peaks: Vector  # their largest values so far


@struct
class Output:
    rows: Matrix  # one for each reading
    residual: float  # the worst violation of a constraint among them
    g: Vector  # scratch
    typical_g: Vector


@struct
class Run:
    settings: Settings
    given: Batch
    member: Member
    problem: Problem
    constraints: Constraints
    resets: Integers  # the cells of each event's reset and of its pullback

    integrator: Integrator
    noise: Noise
    step: Step
    is_adaptive: bool
    controller: Controller  # missing unless it is adaptive
    grid: Grid  # missing if it is

    readings: Queue
    events: Queue
    switches: Switches
    signals: Signals  # missing if there are none to follow
    seeks_troughs: bool
    rest: Rest  # missing unless a steady state is sought
    troughs: Troughs  # missing until a state is low
    domain: Domain  # missing if f has nothing to guard
    tape: Tape
    output: Output


@allocating_kernel
def turn_to(member: Member, batch: Batch, b: int) -> None:
    member.index = b
    member.A = batch.A[b % len(batch.A)]
    member.M = batch.M[b % len(batch.M)]
    member.B = batch.B[b % len(batch.B)]
    member.parameters = batch.parameters[b % len(batch.parameters)]
    member.data = batch.data[b % len(batch.data)]
    member.u0 = batch.u0[b % len(batch.u0)]
    member.times = batch.times[b % len(batch.times)]
    member.noise = batch.noise[b % len(batch.noise)]
    member.schedule = batch.schedule[b % len(batch.schedule)]
    member.amounts = batch.amounts[b % len(batch.amounts)]
    member.states = batch.states[b % len(batch.states)]
