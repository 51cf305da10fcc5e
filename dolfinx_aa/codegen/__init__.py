"""Fused assembly: FFCx's kernels recompiled with gather and scatter, one cell to a SIMD lane.

source → tracer → exact → graph → quadrature → emitter → kernel → vector, matrix
"""
