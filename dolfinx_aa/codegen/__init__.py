"""Fused assembly: FFCx's kernels recompiled with gather and scatter, one cell to a SIMD lane.

source → tracer, integers → exact → graph, and then
    quadrature → emitter, which unrolls small elements, or
    blocks → dense, which keeps loops over basis functions,
→ kernel → vector, matrix (our own, in single precision), jacobian (PETSc's, through positions)

Each passes `check` before it is used, at the `states` that it sets through `inputs`.
"""
