"""Fused assembly: FFCx's kernels recompiled with gather and scatter, one cell to a SIMD lane.

source → tracer → exact → graph, and then
    quadrature → emitter, which unrolls small elements, or
    blocks → dense, which keeps loops over basis functions,
→ kernel → vector, matrix (our own, in single precision), jacobian (PETSc's, through positions)
"""
