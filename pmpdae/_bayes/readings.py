"""The random variable of an `Observed`."""

from collections.abc import Sequence

import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pmpdae._bayes.best_fit import BestFit
from pmpdae._bayes.innovations import Innovations, Links
from pmpdae._graphs.evaluation import unknowns
from pmpdae._ops.frozen import Frozen


class ReadingsRV(SymbolicRandomVariable):
    """(rng, weight, allowance, mean, sd, *links, *data) → (rng, readings)

    `allowance` is the variance for the solver's error at the present parameters, and draws use it.
    The density of given readings takes it from `frozen` instead, which reads the `data`. Either is
    scaled by `weight`², which is 1 until `check_step` replaces it.
    """

    _print_name = ("Observed", "\\operatorname{Observed}")
    linked: bool
    frozen: Frozen | None

    def law(self, parameters: Sequence[TensorVariable]) -> Innovations:
        return _law(parameters, self.linked)

    def data(self, parameters: Sequence[TensorVariable]) -> Sequence[TensorVariable]:
        return parameters[2 + self.linked * len(Links._fields) :]


def _law(parameters: Sequence[TensorVariable], linked: bool) -> Innovations:
    mean, sd, *rest = parameters
    return Innovations(mean, sd, Links(*rest[: len(Links._fields)]) if linked else None)


def readings_rv(
    name: str, law: Innovations, allowance: TensorVariable, weight: TensorVariable
) -> TensorVariable:
    """Readings that follow `law`, with the variance `allowance` added to each."""
    readings = law.mean.type()
    likelihood = check_parameters(law.log_density(readings), law.sd > 0).sum()
    fit = BestFit(pm.modelcontext(None).root, readings, likelihood, allowance, law.mean)
    data = fit.data if fit.possible else []

    parameters = [weight, allowance, law.mean, law.sd, *(law.links or ()), *data]
    rng, inner = pt.random.shared_rng(seed=None), [each.type() for each in parameters]
    inner_rng, own = rng.type(), _law(inner[2:], law.links is not None)
    spread = pt.sqrt(own.sd**2 + inner[1])
    next_rng, new = pt.random.normal(
        0, spread, rng=inner_rng, return_next_rng=True, dtype="float64"
    )
    draw = pt.specify_shape(own.mean + own.accumulated(new), law.mean.type.shape)

    whole = [f"({','.join(f'x{k}_{j}' for j in range(x.ndim))})" for k, x in enumerate(parameters)]
    cores = ["()"] * 4 + whole[4:]
    op = ReadingsRV(
        inputs=[inner_rng, *inner],
        outputs=[next_rng, draw.astype(pytensor.config.floatX)],
        extended_signature=f"[rng],{','.join(cores)}->[rng],()",
    )
    op.linked, op.frozen = law.links is not None, Frozen(name, fit) if fit.possible else None
    return op(rng, *parameters)


@_logprob.register(ReadingsRV)
def _log_density(
    op: ReadingsRV,
    values: Sequence[TensorVariable],
    rng: Variable,
    weight: TensorVariable,
    allowance: TensorVariable,
    *parameters: TensorVariable,
    **kwargs: object,
) -> TensorVariable:
    (readings,), law, data = values, op.law(parameters), op.data(parameters)
    if op.frozen and readings.ndim == law.mean.ndim and not unknowns([readings, *data]):
        allowance = weight**2 * op.frozen.at(readings, data)
        # The residuals lack the variance that was added, and a sampled sd would shrink to make up
        # for it. So each reading is scored on average over a perturbation of that variance.
        density = law.log_density(readings, allowance) - allowance / (law.sd**2 + allowance) / 2
    else:  # the readings are themselves unknown, so there is no fit to freeze at
        density = law.log_density(readings, weight**2 * allowance)
    density = density.astype(pytensor.config.floatX)
    return check_parameters(density, law.sd > 0, msg="noise_sd > 0, correlation_time > 0")


@_support_point.register(ReadingsRV)
def _mean(op: ReadingsRV, rv: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    return op.law(inputs[3:]).mean.astype(rv.dtype)
