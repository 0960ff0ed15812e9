"""scikit-fem's weak forms with unknown fields, and fields that a trace can draw.

A form is called once, on arrays that stand for any test and trial function. What it returns is
then a sum of their derivatives, each with a coefficient at the quadrature points.

| Module | Job |
|---|---|
| `_assemble` | The call, and its result as an operator, a vector or a scalar. |
| `_arguments` | What the form is given: u, v, and the fields in w. |
| `_arrays` | How those answer NumPy. |
| `_integrand` | What their entries hold, and its arithmetic. |
| `_quadrature` | Integrals over the elements, summed into their places. |
"""

from importlib.util import find_spec

if find_spec("skfem") is None:
    raise ImportError("pmpdae.fem needs scikit-fem. Run: pip install scikit-fem")

from pmpdae.fem._assemble import assemble

__all__ = ["assemble"]
