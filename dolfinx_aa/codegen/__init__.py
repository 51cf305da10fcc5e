"""Fused assembly: FFCx's kernels recompiled with gather and scatter, one cell to a SIMD lane.

source → syntax → interpreter (indices, variables, expressions, terms) → exact → graph, and then
    tracer, quadrature → emitter, which unrolls small elements, or
    blocks → dense, which keeps loops over basis functions,
→ pieces → kernel, and then
    vector, matrix (our own, in single precision), jacobian (PETSc's, through positions)

Each passes `check` before it is used, at the `states` that it sets through `inputs`.
`sharing` gives one kernel to integrals that differ only in their numbers.
`faults` leaves a form to the stock assembler after any error on the way.
"""
