"""The compiled numerics. Each folder imports only from those before it in this list.

linking      separate, lazy compilation: the one place that touches Numba's private interface
linear       sparse products, saddle-point factorisations and φ-functions
nonlinear    the implicit equations of a step, and consistent states
loops        the time loop and its adjoint, with their controllers, switches and events
"""
