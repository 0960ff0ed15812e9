"""scikit-fem's weak forms with unknown fields, and fields that a trace can draw.

A form is called once, on arrays that stand for any test and trial function. What it returns is
then a sum of their derivatives, each with a coefficient at the quadrature points.

| Module | Job |
|---|---|
| `_assemble` | The call, and its result as an operator, a vector or a scalar. |
| `_arguments` | What the form is given: u, v, and the fields in w. |
| `_arrays` | How those answer NumPy. |
| `_entries` | The same, entry by entry in NumPy's own arrays. |
| `_integrand` | What their entries hold, and its arithmetic. |
| `_quadrature` | Integrals over the elements, summed into their places. |
| `_field`, `_cells` | `Field`, and a basis as the cells that pictures are drawn on. |
"""

from importlib.util import find_spec

if find_spec("skfem") is None:
    raise ImportError("pmpdae.fem needs scikit-fem. Run: pip install scikit-fem")

from pmpdae.fem._assemble import assemble
from pmpdae.fem._field import Field

__all__ = ["Field", "assemble"]
