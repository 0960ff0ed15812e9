"""The random variable of an `Observed`. Its log density is in `freezing`."""

from collections.abc import Sequence

import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable

from pmpdae._bayes.anchor import Anchor
from pmpdae._bayes.innovations import Innovations, Links
from pmpdae._ops.borrowed import Borrowed


class ReadingsRV(SymbolicRandomVariable):
    """(rng, weight, allowance, rough, mean, sd, *links) → (rng, readings)

    `allowance` is the variance for the solver's error at the present parameters, and draws use it.
    The density of given readings takes it at the `anchor` instead, and scales it by `weight`²,
    which is 1 until `check_step` replaces it. `rough` is the variance for a mesh's error, which is
    frozen already.
    """

    _print_name = ("Observed", "\\operatorname{Observed}")
    anchor: Borrowed[Anchor]

    def make_node(self, *inputs: Variable) -> Apply:
        return self.anchor.lent_by(super().make_node(*inputs))


def anchor_of(variable: TensorVariable) -> Anchor | None:
    """None for any other random variable."""
    op = variable.owner.op
    return op.anchor() if isinstance(op, ReadingsRV) else None


def law_of(parameters: Sequence[TensorVariable]) -> Innovations:
    """From the inputs after the variances."""
    mean, sd, *links = parameters
    return Innovations(mean, sd, Links(*links) if links else None)


def parameters_of(variable: TensorVariable) -> tuple[TensorVariable, Innovations]:
    """Its allowance at the present parameters, and its law without that."""
    _, _, allowance, _, *rest = variable.owner.inputs
    return allowance, law_of(rest)


def readings_rv(
    law: Innovations,
    allowance: TensorVariable,
    rough: TensorVariable,
    weight: TensorVariable,
    anchor: Anchor,
) -> TensorVariable:
    """Readings that follow `law`, with the variances `allowance` and `rough` added to each."""
    parameters = [weight, allowance, rough, law.mean, law.sd, *(law.links or ())]
    inner = [each.type() for each in parameters]
    rng = pt.random.shared_rng(seed=None)
    inner_rng = rng.type()
    own = law_of(inner[3:])
    spread = pt.sqrt(own.sd**2 + inner[1] + inner[2])
    next_rng, new = pt.random.normal(
        0, spread, rng=inner_rng, return_next_rng=True, dtype="float64"
    )
    draw = pt.specify_shape(own.mean + own.accumulated(new), law.mean.type.shape)

    whole = [f"({','.join(f'x{k}_{j}' for j in range(x.ndim))})" for k, x in enumerate(parameters)]
    cores = ["()"] * 5 + whole[5:]
    op = ReadingsRV(
        inputs=[inner_rng, *inner],
        outputs=[next_rng, draw.astype(pytensor.config.floatX)],
        extended_signature=f"[rng],{','.join(cores)}->[rng],()",
    )
    op.anchor = Borrowed(anchor)
    return op(rng, *parameters)


@_support_point.register(ReadingsRV)
def _mean(op: ReadingsRV, rv: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    return law_of(inputs[4:]).mean.astype(rv.dtype)
