"""From the graphs of a user's functions to kernels.

| Module | Job |
|---|---|
| `hoisting` | Parts a graph into a `Form`, which is compiled, and the numbers that it runs on. |
| `derivatives` | Pullbacks that stay finite where a power or a quotient meets zero. |
| `unrolling` | A small graph as straight scalar code. |
| `source` | The kernels. All generated source text is here and in `unrolling`. |
"""
