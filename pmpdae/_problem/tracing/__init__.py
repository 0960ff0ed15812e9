"""A user's function, called on symbols: it is read as NumPy would compute it, or refused.

To Python and NumPy a tensor is one opaque object, so `t == 1` is False and `np.ptp(u)` is zero.
While the function runs, every tensor in its hands is therefore a `Symbol`, which answers each of
their questions with a graph or with an error, and never with a number.

| Module | Job |
|---|---|
| `reading` | `trace`: the call, its result, and the remedy when it fails. |
| `watch` | Makes symbols of the tensors that reach the user's code, and restores them. |
| `symbol` | What a symbol answers. |
| `translation` | NumPy's common functions, on whole tensors. |
| `entries` | All its others: they run as they are, on an array of scalar symbols. |
| `axes` | Tells the axis of the states from that of a batch. |
"""

from pmpdae._problem.tracing.reading import trace

__all__ = ["trace"]
