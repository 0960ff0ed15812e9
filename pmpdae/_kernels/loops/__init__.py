"""The time loop and its adjoint.

Each piece of state has one owner, in a module of its name: `tape`, `queue`, `step`, `integrator`,
`grid`, `control` (with `scales` and `stability`), `troughs`, `signals` and `switches`. A `Run`
holds them together, and the other modules are the parts of the loops that need several.
"""
