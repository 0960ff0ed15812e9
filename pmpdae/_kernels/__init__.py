"""The compiled numerics. Each part imports only from those before it in this list.

linking      separate, lazy compilation: the one place that touches Numba's private interface
linear       sparse products, saddle-point factorisations and φ-functions
contract     what Python hands to the kernels; `status` has what comes back
problem      the problem in numbers, and calls to its functions
method       what passes between the loops and a scheme
nonlinear    the implicit equations of a step, and consistent states
steady       steady states by Newton's method, and their stability
loops        the time loop and its adjoint, with their controllers, switches and events
"""
