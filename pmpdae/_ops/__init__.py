"""The time loop and its adjoint as PyTensor Ops."""

from pmpdae._ops import numba_dispatch, rewrites

__all__ = ["numba_dispatch", "rewrites"]  # imported for what they register
