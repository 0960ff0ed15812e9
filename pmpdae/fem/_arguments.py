"""What a form is called with: the functions u and v, and the fields in w."""

from collections.abc import Callable
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from skfem.assembly.basis import AbstractBasis
from skfem.element import DiscreteField

from pmpdae._graphs.arrays import as_array, as_tensor, is_symbolic
from pmpdae._graphs.evaluation import shape_of
from pmpdae.fem._arrays import PointArray, Scalar, array_of, is_located
from pmpdae.fem._entries import GRID
from pmpdae.fem._integrand import Derivative, Integrand

DERIVATIVES = ("grad", "div", "curl", "hess", "grad3", "grad4", "grad5", "grad6")


class Function(PointArray):
    """As scikit-fem's `DiscreteField`: values, with None for each derivative that they lack."""

    def __init__(self, value: PointArray, **derivatives: PointArray | None) -> None:
        super().__init__(value.integrands, located=True)
        self.value = value
        vars(self).update(dict.fromkeys(DERIVATIVES) | derivatives)

    def __getitem__(self, index: Any) -> object:
        return PointArray(self.integrands.copy(), located=True)[index]

    def zeros(self) -> "Function":
        present = {name: getattr(self, name) for name in ("value", *DERIVATIVES)}
        return Function(**{name: 0.0 * x for name, x in present.items() if x is not None})


def functions_on(
    basis: AbstractBasis, integrand: Callable[[Derivative], Integrand]
) -> list[Function]:
    """One function for each part of a mixed element, made of the integrand for each derivative."""

    def array(local: list[np.ndarray], *, is_value: bool = False) -> PointArray:
        def component(index: tuple[int, ...]) -> Integrand:
            derivative = _derivative([each[index] for each in local], is_value)
            return Integrand({}) if derivative is None else integrand(derivative)

        return array_of(local[0].shape[:-2], component)

    functions = []
    for local in zip(*basis.basis, strict=True):
        derivatives = {
            name: array([getattr(each, name) for each in local])
            for name in DERIVATIVES
            if getattr(local[0], name) is not None
        }
        value = array([np.asarray(each) for each in local], is_value=True)
        functions.append(Function(value, **derivatives))
    return functions


def _derivative(local: list[np.ndarray], is_value: bool) -> Derivative | None:
    functions = tuple(k for k, each in enumerate(local) if each.any())
    if not functions:
        return None
    values = np.stack([np.broadcast_to(local[k], GRID.get()).T for k in functions])
    if np.all(values == values[:, :1]):  # as the gradient of a linear element
        values = values[:, :1]
    # Gradients are alike on some meshes only, and the graph should be the same for all of them.
    if is_value and np.all(values == values[..., :1]):
        values = values[..., :1]
    return Derivative(functions, np.ascontiguousarray(values))


def read_field(name: str, given: Any, basis: AbstractBasis, batched: bool) -> object:
    """What the form finds in w. Numbers stay numbers, as scikit-fem would pass them."""
    if isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], AbstractBasis):
        own, values = given
        if own.dx.shape != basis.dx.shape or not _same_points(own, basis):
            raise ValueError(
                f"The basis of {name} has other quadrature points than the form's. Make it with "
                "basis.with_element(element)."
            )
        return _nodal(name, _numbers(name, values), own)
    if isinstance(given, tuple):
        return tuple(read_field(name, each, basis, batched) for each in given)
    if isinstance(given, Real) and not batched:
        as_array(name, given)
        return given
    if isinstance(given, DiscreteField):
        if not is_located(given.shape):
            raise _unfit(name, given.shape, basis)
        return given

    values = _numbers(name, given)
    shape = shape_of(values) if isinstance(values, TensorVariable) else values.shape
    if batched and not shape:
        raise ValueError(f"{name} is named in `batched`, but is a scalar. Leave it out there.")
    core = shape[1:] if batched else shape
    if not (batched or isinstance(values, TensorVariable)) and (not core or is_located(core)):
        return DiscreteField(values) if core else float(values)
    if not core:
        return Scalar(None, (Integrand.of(pt.as_tensor(values)[..., None, None]), None))
    if is_located(core):
        return _at_points(pt.as_tensor(values), core)
    return _nodal(name, values, basis)


def _numbers(name: str, given: object) -> np.ndarray | TensorVariable:
    return as_tensor(name, given) if is_symbolic(given) else as_array(name, given)


def _same_points(own: AbstractBasis, basis: AbstractBasis) -> bool:
    ours, theirs = (np.asarray(each.default_parameters()["x"]) for each in (own, basis))
    return np.allclose(ours, theirs, rtol=0, atol=1e-10 * np.abs(theirs).max())


def _at_points(values: TensorVariable, core: Any) -> Function:
    values = pt.specify_shape(values, (..., *core))
    return Function(array_of(core[:-2], lambda k: Integrand.of(values[..., *k, :, :].mT)))


def _nodal(name: str, values: np.ndarray | TensorVariable, basis: AbstractBasis) -> object:
    tensor = pt.as_tensor(values)
    shape = shape_of(tensor)
    if shape != (None,) and shape[-1:] != (basis.N,):
        raise _unfit(name, shape, basis)
    if isinstance(values, np.ndarray) and values.ndim == 1:
        return basis.interpolate(values)
    if tensor.type.shape[-1] is None:
        tensor = pt.specify_shape(tensor, (..., basis.N))

    @cache
    def local(functions: tuple[int, ...]) -> TensorVariable:
        return tensor[..., basis.element_dofs[list(functions)].astype(np.int64)]

    def interpolant(derivative: Derivative) -> Integrand:
        terms = derivative.values * local(derivative.functions)[..., None, :]
        return Integrand.of(terms.sum(-3))

    functions = functions_on(basis, interpolant)
    return functions[0] if len(functions) == 1 else tuple(functions)


def _unfit(name: str, shape: tuple[int | None, ...], basis: AbstractBasis) -> ValueError:
    if None in shape:
        return ValueError(f"{name} has the unknown shape {shape}. Use pt.specify_shape on it.")
    return ValueError(
        f"{name} has shape {shape}, but a field is a scalar, {basis.N} nodal values, or values of "
        f"shape {basis.dx.shape} at the quadrature points. For one value on each element pass "
        f"{name}[:, None], for values on another basis the pair (basis, {name}), and for a "
        f"constant vector a tuple. If its first axis is a batch, add batched=['{name}']."
    )
