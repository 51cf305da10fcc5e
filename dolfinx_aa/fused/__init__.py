"""Fused assembly: FFCx's kernels recompiled with gather and scatter, one cell to a SIMD lane.

source → tracer → graph → quadrature → emitter → compiler → kernel → vector, matrix
"""


class Unsupported(Exception):
    """The fused path does not cover this. The message says why, for the result record."""
